import copy
import pickle

import pytest
import torch
from e3nn import o3
from hypothesis import given
from hypothesis import strategies as st

from eqlayers import Space
from tests.reference import F64, close, elements, multiplicity, power, spaces, wigner


@given(spaces)
def test_prints_back_and_copies(space):
    same = [
        Space(str(space), group=space.group, layout=space.layout),
        Space(space),
        eval(repr(space)),
        pickle.loads(pickle.dumps(space)),
        copy.deepcopy(space),
    ]
    assert {space, *same} == {space}


@given(spaces, st.sampled_from([(), (0,), (2, 3)]))
def test_split_gives_views_that_join(space, batch):
    x = space.randn(*batch)
    parts = space.split(x)
    assert torch.equal(space.join(parts), x)
    for part in parts:
        part.zero_()
    assert not x.any()


@given(st.text("T012x+*()[]eo=ij-/. ", max_size=12))
def test_any_text_is_read_or_located(text):
    try:
        space = Space(text)
    except ValueError as error:
        assert "position" in str(error)
    else:
        assert Space(str(space)) == space


def test_notation():
    assert Space("2x(1⊗2)o ⊕ T1o") == Space("2x(1*2)o+T1") == "2x(1*2)o" + Space("T1")
    assert str(Space("1xT1e+T0o+ 3 x 2e")) == "T1e + T0o + 3x2e"
    assert Space(o3.Irreps("2x1o+0x3e+0e")) == Space("2x1o+0e")
    assert Space.cartesian(3, channels=2) == Space("2xT3") != Space("2xT3", layout="channels_last")
    assert Space("T1e+2o", group="SO3").multiplicities == {"1": 1, "2": 1}
    with pytest.raises(AttributeError):
        Space("T1").dim = 4


def test_a_multiple_has_more_channels():
    space = Space("T0 + 2xS2 + [ij=ji]", group="SO3", layout="channels_last")
    assert 3 * space == space * 3 == Space("3xT0 + 6xS2 + 3x[ij=ji]", group="SO3", layout="channels_last")
    with pytest.raises(ValueError, match="whole number from 1, got 0"):
        0 * space
    for factor in (1.5, True, space):
        with pytest.raises(TypeError):
            factor * space


def test_layouts():
    x = torch.arange(18.0)
    assert torch.equal(Space("2xT2").split(x)[0], x.view(2, 3, 3))
    assert torch.equal(Space("2xT2", layout="channels_last").split(x)[0], x.view(3, 3, 2))


def test_join_takes_tensors_without_a_channel_axis():
    assert Space("T2").join([torch.zeros(4, 3, 3)]).shape == (4, 9)
    assert Space("T2").join([torch.zeros(1, 3, 3)]).shape == (9,)  # as split would give it
    for n in (1, 4):  # the first term settles that n is the batch
        assert Space("2xT0+T2").join([torch.zeros(n, 2), torch.zeros(n, 3, 3)]).shape == (n, 11)
    with pytest.raises(ValueError, match=r"\(2, 3, 3\), got \(4, 3, 3\)"):
        Space("2xT2").join([torch.zeros(4, 3, 3)])
    with pytest.raises(ValueError, match="batch shapes"):
        Space("T1+T1").join([torch.zeros(4, 3), torch.zeros(5, 3)])


@pytest.mark.parametrize(
    "spec, position, reason",
    [
        ("64xT0 + 32xQ2", 11, "expected a term"),
        ("T2 +", 4, "found the end"),
        ("", 0, "expected a term"),
        ("8T2", 1, "channels are written"),
        ("(1*2)", 5, "parity"),
        ("(1*2o", 4, r"\* or \)"),
        ("1/2e", 0, "SU2"),
        ("T101", 1, "highest rank"),
        ("101e", 0, "highest weight"),
        ("T0+[ij=jk]", 4, "not a permutation"),
    ],
)
def test_a_typo_is_located(spec, position, reason):
    with pytest.raises(ValueError, match=f"position {position}: .*{reason}"):
        Space(spec)


def test_bad_arguments():
    for options, message in [({"group": "E8"}, "unknown group"), ({"layout": "last"}, "unknown layout")]:
        with pytest.raises(ValueError, match=message):
            Space("T1", **options)
    with pytest.raises(TypeError, match="got int"):
        Space(3)
    with pytest.raises(ValueError, match="different groups"):
        Space("T1") + Space("T1", group="SO3")
    with pytest.raises(ValueError, match="layouts differ"):
        Space("T1") + Space("T1", layout="channels_last")
    with pytest.raises(ValueError, match="orthonormal"):
        Space("T1").transform(torch.ones(3), 2 * torch.eye(3))
    with pytest.raises(ValueError, match="determinant"):
        Space("T1", group="SO3").transform(torch.ones(3), -torch.eye(3))


@pytest.mark.parametrize("rank", [2, 3, 7, 30])
def test_multiplicities_follow_the_closed_form(rank):
    expected = {f"{l}{'eo'[rank % 2]}": multiplicity(rank, l) for l in range(rank + 1)}
    assert Space(f"T{rank}").multiplicities == expected


@pytest.mark.parametrize("g", elements("O3", 2))
def test_transform_is_a_kronecker_product(g):
    sign, two = torch.linalg.det(g), torch.eye(2, dtype=F64)
    cases = {
        Space("T3"): power(g, 3),
        Space("T1e"): sign * g,
        Space("T0o"): sign.view(1, 1),
        Space("(1*2)o"): sign * torch.kron(wigner(1, sign * g), wigner(2, sign * g)),
        Space("5e"): wigner(5, sign * g),
        Space("2xT2"): torch.kron(two, power(g, 2)),
        Space("2xT2", layout="channels_last"): torch.kron(power(g, 2), two),
    }
    for space, matrix in cases.items():
        x = space.randn(2, 3, dtype=F64)
        close(space.transform(x, g), x @ matrix.T)


@pytest.mark.parametrize(
    "spec",
    [
        "4x0e+0x1e+2x1o",
        [(4, "0e"), (0, "1e"), (2, "1o")],
        [(4, (0, 1)), (2, o3.Irrep("1o"))],
        list(o3.Irreps("4x0e+2x1o")),
    ],
)
def test_e3nn_s_spellings(spec):
    assert Space(spec) == Space("4x0e+2x1o")


@pytest.mark.parametrize("spec", ["", " ", "0xT1", [], o3.Irreps(""), o3.Irreps("0x1o")])
def test_an_empty_space_says_so(spec):
    with pytest.raises(ValueError, match="is empty.*at least one channel"):
        Space(spec)
