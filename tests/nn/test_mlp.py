"""EquivariantMLP: its hidden irreps, its scale, and that it learns."""

import ast
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import eqlayers
from benchmarks.functions import FUNCTIONS
from eqlayers import EquivariantMLP, Space, mlp
from eqlayers.testing import assert_no_dead_parts, equivariance_error
from examples import turbulence
from tests.reference import F64, LAYOUTS, close, randomized

SAVED = Path(__file__).parents[1] / "fixtures/mlp_v1.pt"
PINNED = {
    "natural": lambda: EquivariantMLP("T0 + T1", "[ijkl=jikl=klij]", channels=1),
    "pseudo": lambda: EquivariantMLP("3xT1", "T0o + T1", channels=1),
    "given": lambda: EquivariantMLP(Space("T2", group="SO3"), "T1", channels=1, layers=2, hidden="2x0 + 1"),
}
terms = st.sampled_from(["T0", "2xT0o", "T1", "2xT1", "T1e", "S2", "[ij=ji]", "T2", "2o", "3o"])
sums = st.lists(terms, min_size=1, max_size=3).map("+".join)


def hidden_irreps(network):
    return [list(block.out_space.multiplicities) for block in network.blocks]


@settings(max_examples=12)
@given(sums, sums, st.sampled_from(LAYOUTS))
@pytest.mark.filterwarnings("ignore:.*always be zero")
def test_it_is_equivariant_and_reads_all_of_its_input_with_all_of_its_weights(a, b, layout):
    a = Space(a, layout=layout)
    try:
        network = EquivariantMLP(a, b, channels=3, layers=4, dtype=F64)
    except ValueError as error:
        assume("no equivariant function" not in str(error))
        raise
    assert equivariance_error(network, a, b, trials=2) < 1e-11
    try:
        assert_no_dead_parts(network, a, network.out_space, batch=4)
    except AssertionError as error:  # symmetry may forbid a part of the output
        assert all(line.endswith("is always zero.") for line in str(error).splitlines()[1:])


@pytest.mark.parametrize(("group", "a", "b"), [("SO3", "3xT1", "T0 + T2"), ("SU2", "2xT1", "T0 + T1 + T2")])
def test_other_groups(group, a, b):
    network = EquivariantMLP(Space(a, group=group), b, channels=4, dtype=F64)
    assert equivariance_error(network, network.in_space, b) < 1e-11
    assert_no_dead_parts(network, network.in_space, b)


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ("2xT1", "T0", [["0e", "1o"], ["0e", "1o"], ["0e"]]),
        ("3xT1", "T0o", [["0e", "1e", "1o"], ["0e", "0o", "1e", "1o"], ["0o"]]),
        ("T1", "T2", [["0e", "1o", "2e"], ["0e", "1o", "2e"], ["0e", "2e"]]),  # u × u = 0
        ("[ij=ji]", "T2", [["0e", "2e"], ["0e", "2e"], ["0e", "2e"]]),  # a matrix commutes with its powers
        ("2x[ij=ji]", "T1e", [["0e", "1e", "2e"], ["0e", "1e", "2e"], ["1e"]]),
        ("T0", "T0", [["0e"]] * 3),
    ],
)
def test_the_hidden_irreps_lie_on_a_way_from_the_input_to_the_output(a, b, expected):
    assert hidden_irreps(EquivariantMLP(a, b)) == expected


def test_hidden_sets_the_irreps_or_their_copies_too():
    by_irreps, by_copies = (EquivariantMLP("2xT1", "T0", channels=4, hidden=h) for h in ("T0 + T2", "8x0e + 2x2e"))
    assert [str(network.blocks[0].out_space) for network in (by_irreps, by_copies)] == [
        "4x0e + 4x1e + 4x2e",
        "8x0e + 2x2e",
    ]
    assert_no_dead_parts(by_copies, "2xT1", "T0")


@pytest.mark.parametrize("layers", [1, 3, 12, 48])
def test_the_output_keeps_its_scale_at_any_depth(layers):
    space = Space("16x0e + 16x1o + 16x2e")
    network, x = EquivariantMLP(space, space, layers=layers), space.randn(64).requires_grad_()
    y = network(x)
    y.backward(torch.randn_like(y))
    assert 0.3 < y.std() < 1.5 and 0.3 < x.grad.std() < 3
    assert network(30 * x).isfinite().all()


def test_an_irrep_that_takes_several_products_does_not_start_near_zero():
    sizes = [EquivariantMLP("4xT1", "4x6e")(torch.randn(64, 12)).std() for _ in range(5)]
    assert 0.1 < torch.stack(sizes).median() < 10


@pytest.mark.long
@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=lambda function: function.sample.__name__)
def test_it_learns(function):
    """The best constant has an error of 1. The benchmark trains four times as long, and has the real figures."""
    training, (x, y) = function.sample(256), function.sample(256)
    network = turbulence.fit(EquivariantMLP(function.in_space, function.out_space), *training, steps=150)
    assert (network(x) - y).norm() < 0.35 * (y - y.mean(0)).norm()
    assert_no_dead_parts(network, function.in_space, function.out_space)


def test_bad_arguments_name_their_cause():
    for a, b, options, message in [
        ("T1", "T1e", {}, "no equivariant function from T1 to T1e: .* none of 1e"),
        ("2xT1", "T0o", {}, "no equivariant function"),
        ("T2", "T1", {}, "no equivariant function"),
        ("3xT1", "T0o", {"hidden": "0e + 1o"}, "through these hidden irreps"),
        ("3xT1", "T0o", {"layers": 1}, "0o cannot be reached with layers=1; it takes 2"),
        ("T1", "T1", {"hidden": "3e"}, "none of the hidden irreps"),
        ("T1", "T1", {"layers": 0}, "layers is a whole number from 1"),
        ("T1", "T1", {"channels": 2.0}, "channels is a whole number from 1"),
        ("T1", "11o", {}, "holds 11o.*hidden="),
        (Space("T1", group="O4"), "T1", {}, "supports O3, SO3 and SU2, .* not O4"),
        (Space("T1"), "T1", {"hidden": Space("T1", group="SO3")}, "different groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            EquivariantMLP(a, b, **options)
    with pytest.warns(UserWarning, match="output's 3o cannot be reached with layers=1; it takes 2") as caught:
        EquivariantMLP("T1", "T3", layers=1)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="input's 0e cannot reach the output"):
        EquivariantMLP("T0 + 2xT1", "T1e", layers=1)
    with pytest.warns(UserWarning, match="input's 1/2 cannot reach the output. Products take no complex conjugate"):
        EquivariantMLP(Space("1/2", group="SU2"), "0")
    with pytest.raises(ValueError, match=r"last axis of 9 for T2, got shape \(5, 3, 3\)"):
        EquivariantMLP("T2", "T2")(torch.zeros(5, 3, 3))


def test_a_copy_of_its_file_works_and_uses_public_layers(tmp_path):
    copied = runpy.run_path(shutil.copy(mlp.__file__, tmp_path / "mine.py"))["EquivariantMLP"]("T1", "T1")
    network, x = randomized(EquivariantMLP("T1", "T1")), torch.randn(4, 3)
    copied.load_state_dict(network.state_dict())
    close(copied(x), network(x))
    for node in ast.walk(ast.parse(Path(mlp.__file__).read_text(encoding="utf-8"))):
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_") and node.attr != "__init__")
        if isinstance(node, ast.ImportFrom) and node.module == "eqlayers":
            assert {name.name for name in node.names} <= set(eqlayers.__all__)


@pytest.mark.parametrize("name", PINNED)
def test_saved_weights_keep_their_meaning(name):
    saved, network = torch.load(SAVED, weights_only=True)[name], PINNED[name]()
    network.load_state_dict(saved["state_dict"])
    close(network(saved["input"]), saved["output"], 2e-5)
