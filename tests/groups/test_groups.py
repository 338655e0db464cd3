import copy
import itertools
import pickle
from fractions import Fraction

import pytest
import torch
from sympy import Rational
from sympy.physics.wigner import clebsch_gordan

from eqlayers import (
    Bias,
    Decomposition,
    EquivariantBasis,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    Space,
)
from eqlayers.groups import get_group
from eqlayers.groups.orthogonal import Orthogonal
from eqlayers.groups.unitary import SpecialUnitary
from eqlayers.testing import equivariance_error
from tests.reference import (
    F64,
    LAYOUTS,
    assert_spans,
    close,
    elements,
    null_space,
    power,
    randomized,
    weights,
)

GROUPS = ["SU2", "U2", "SU3", "U3", "SU4", "O2", "SO2", "O4", "SO4", "O5", "SO5", "SO6"]
DIMENSIONS = {
    "SU2": [("T4", "T4", 14), ("T1", "T3", 2), ("(1/2*1/2*3/2)", "(1/2*1/2*1/2)", 4)],
    "U2": [("T1", "T3", 0)],
    "SU3": [("T3", "T3", 6), ("T0", "T3", 1), ("T1", "T4", 3)],
    "U3": [("T0", "T3", 0)],
    "O2": [("T3", "T3", 10)],
    "SO2": [("T1", "T1", 2), ("T3", "T3", 20)],
    "O4": [("T2", "T2", 3), ("T1", "T3", 3)],
    "SO4": [("T2", "T2", 4), ("T1", "T3", 4)],
    "SO5": [("T2", "T3", 1)],
    "SO6": [("T3", "T3", 16)],  # the 15 pairings of six indices, and the Levi-Civita tensor
    "SO8": [("T4", "T4", 106)],  # the 105 pairings of eight, and the same
}


@pytest.mark.parametrize("group, a, b, expected", [(g, *case) for g, cases in DIMENSIONS.items() for case in cases])
def test_dimensions(group, a, b, expected):
    if expected:
        assert len(EquivariantBasis(Space(a, group=group), b)) == expected
    else:
        with pytest.raises(ValueError, match="no equivariant map"):
            EquivariantLinear(Space(a, group=group), b)


@pytest.mark.parametrize("group", GROUPS)
def test_bases_span_the_null_space(group):
    gs = elements(group)
    for a, b in itertools.combinations_with_replacement(range(7), 2):
        if len(gs[0]) ** (a + b) > 260:
            continue
        null = null_space((power(g, a), power(g, b)) for g in gs)
        pair = Space(f"T{a}", group=group), f"T{b}"
        if len(null):
            assert_spans(EquivariantBasis(*pair, dtype=F64), null)
            assert weights(EquivariantLinear(*pair)) == len(null)
        else:
            with pytest.raises(ValueError, match="no equivariant map"):
                EquivariantBasis(*pair)


@pytest.mark.parametrize("group, layout", list(itertools.product(GROUPS, LAYOUTS)))
def test_all_layers_are_equivariant(group, layout):
    space = Space("2xT0+8xT1+8xT2+[ij=ji]+2xT3+T4", group=group, layout=layout)
    layers = [
        EquivariantLinear(space, space, True),
        GatedActivation(space),
        NormLayer(space),
        Bias(space),
        Bias(space, "norm"),
    ]
    for layer in layers:
        assert equivariance_error(randomized(layer).double(), space, space, trials=2, batch=3) < 1e-11
        x = (0 * space.randn(2, dtype=F64)).requires_grad_()
        (first,) = torch.autograd.grad((layer(x) + 1).norm(), x, create_graph=True)
        assert torch.autograd.grad(first.real.sum(), x)[0].isfinite().all()
    g, tensor = elements(group)[0], Space("T3", group=group)
    x = tensor.randn(dtype=F64)
    close(tensor.transform(x, g), power(g, 3) @ x)


@pytest.mark.parametrize("group, rank", [("O4", 6), ("SO4", 6), ("SU3", 6), ("SU2", 12), ("SO2", 9)])
def test_high_ranks_are_equivariant_and_train(group, rank):
    space = Space(f"T{rank}", group=group)
    layer, x = EquivariantLinear(space, space, dtype=F64), space.randn(2, dtype=F64)
    assert equivariance_error(layer, space, space, trials=2, batch=2) < 1e-11
    before = layer(x).norm()
    before.backward()
    torch.optim.SGD(layer.parameters(), lr=0.01).step()
    assert layer(x).norm() < before


@pytest.mark.parametrize("group", ["SU2", "U3", "O2", "SO2", "O4", "SO4", "SO5"])
def test_index_symmetry(group):
    n = get_group(group).n
    ict = Decomposition(Space("[ijk=ikj]", group=group), dtype=F64)
    x = Space("T3", group=group).randn(dtype=F64).view(n, n, n)
    close(ict.from_spherical(ict.to_spherical(x.flatten())), (x + x.mT).flatten() / 2)


@pytest.mark.parametrize("a, b", [("1/2", "1/2"), ("1/2", "3/2"), ("2", "1/2"), ("3/2", "5/2"), ("2", "1")])
def test_su2_follows_condon_shortley(a, b):
    ict = Decomposition(Space(f"({a}*{b})", group="SU2"), dtype=F64)
    for path in ict.paths:
        spins = [Rational(a), Rational(b), Rational(path.irrep)]
        ms = [[j - step for step in range(2 * j + 1)] for j in spins]
        expected = [float(clebsch_gordan(*spins, *m)) for m in itertools.product(*ms)]
        close(ict.path_matrix(path).flatten(), torch.tensor(expected, dtype=torch.complex128))


def test_su2_notation():
    space = Space("(0.5*0.5*1.5) + 2x1", group="SU2")
    assert space == Space("(1/2*1/2*3/2)+2x1", group="SU2") == pickle.loads(pickle.dumps(space))
    assert space.multiplicities == {"1/2": 1, "1": 2, "3/2": 2, "5/2": 1}
    assert Decomposition(space).paths[0].weights == (0, Fraction(3, 2), 1, 0.5)


@pytest.mark.parametrize("kind, n", [(Orthogonal, 4), (SpecialUnitary, 3)])
def test_coefficients_do_not_depend_on_the_eigensolver(kind, n, monkeypatch):
    def coefficients(group):
        shapes = [(1,), (2,), (1, 1), (2, 1), (2, 2), (3, 1)]
        return [group.clebsch_gordan((1,), w, b) for w in shapes for b in range(len(group.couple((1,), w)))]

    expected, eigh = coefficients(kind(n)), torch.linalg.eigh

    def other_solver(matrix):
        turn = torch.linalg.qr(torch.randn_like(matrix)).Q
        values, vectors = eigh(turn.T @ matrix @ turn)
        return values, turn @ vectors

    monkeypatch.setattr(torch.linalg, "eigh", other_solver)
    close(coefficients(kind(n)), expected, 1e-11)


def test_casts_change_the_precision_of_complex_layers_only():
    space = Space("T0+T2", group="SU2")
    model = torch.nn.Sequential(EquivariantLinear(space, space, True), GatedActivation(space), NormLayer(space))
    x = space.randn(3)
    expected = randomized(model)(x)
    assert model[0].bias.dtype == torch.complex64 and model[1].weight.dtype == torch.float32
    with pytest.warns(UserWarning, match="Complex modules"):
        casts = [
            copy.deepcopy(model).double(),
            copy.deepcopy(model).to(F64),
            copy.deepcopy(model).to(torch.complex128),
        ]
    for cast in casts:
        assert cast[0].bias.dtype == torch.complex128 and cast[1].weight.dtype == F64
        close(cast(x.to(torch.complex128)), expected.to(torch.complex128), 1e-5)
        assert equivariance_error(cast, space, space) < 1e-12


def test_the_checker_knows_the_groups_apart():
    for special, full, a, b in [
        ("SO4", "O4", "T2", "T2"),
        ("SU3", "U3", "T1", "T4"),
        ("SO2", "O2", "T1", "T1"),
    ]:
        layer = randomized(EquivariantLinear(Space(a, group=special), b))
        assert equivariance_error(layer, Space(a, group=full), b) > 0.01


@pytest.mark.parametrize(
    "spec, group, reason",
    [
        ("T1", "O1", "unknown group"),
        ("T1", "SU17", "unknown group"),
        ("T1e", "O4", "no parity"),
        ("2", "SU3", "tensor powers"),
        ("1/3", "SU2", "multiple of 1/2"),
        ("1/0", "SU2", "multiple of 1/2"),
        ("{A1}", "O3", "irreps of a point group"),
        ("regular", "SO2", "SO2 is infinite"),
    ],
)
def test_what_is_not_supported_is_refused(spec, group, reason):
    with pytest.raises(ValueError, match=reason):
        Space(spec, group=group)
