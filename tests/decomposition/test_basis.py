import pytest
import torch
from hypothesis import given

from eqlayers import Decomposition, EquivariantBasis, EquivariantLinear, Space
from tests.reference import F64, assert_spans, close, elements, null_space, spaces, weights


def test_dimensions_of_the_cartesian_spaces():
    expected = [1, 3, 15, 91, 603, 4213, 30537, 227475, 1730787]
    assert [len(EquivariantBasis(f"T{n}", f"T{n}")) for n in range(1, 10)] == expected
    assert [weights(EquivariantLinear(f"T{n}", f"T{n}")) for n in range(1, 10)] == expected


def test_the_papers_example():
    assert [len(Decomposition(spec).paths) for spec in ("(2*2*2)o", "(1*3)o", "(3*4)o")] == [19, 3, 7]
    pair = "(2*2*2)o + (1*3)o", "(3*4)o"
    assert len(EquivariantBasis(*pair)) == weights(EquivariantLinear(*pair)) == 21


@pytest.mark.parametrize(
    "a, b, group",
    [
        ("T2", "T2", "O3"),
        ("T3", "T1+T0o", "O3"),
        ("2xT1+T1e", "T2+(1*2)o", "O3"),
        ("T3", "T2", "SO3"),
        ("T3", "T3", "O3"),
    ],
)
def test_the_basis_spans_the_null_space(a, b, group):
    pair = Space(a, group=group), Space(b, group=group)
    actions = [[s.transform(torch.eye(s.dim, dtype=F64), g).T for s in pair] for g in elements(group)]
    assert_spans(EquivariantBasis(*pair, dtype=F64), null_space(actions))


@pytest.mark.parametrize("a, b, group", [("2xT2+T1", "T3+[ij=ji]", "O3"), ("T3", "2xT1", "SO2"), ("T3", "T3", "SU3")])
def test_project_and_matrix_agree_with_the_elements(a, b, group):
    basis = EquivariantBasis(Space(a, group=group), b, dtype=F64)
    stack = torch.stack(list(basis))
    matrix = torch.randn_like(stack[0])
    shares = (stack * matrix).sum((1, 2)) / stack.square().sum((1, 2))
    close(basis.project(matrix), torch.tensordot(shares, stack, 1))
    layer = EquivariantLinear(basis.in_space, b, dtype=F64)
    close(layer.matrix(), torch.tensordot(torch.cat([w.flatten() for w in layer.weights.values()]), stack, 1))


@given(spaces)
def test_elements_have_the_papers_norm(space):
    basis = EquivariantBasis(space, space, dtype=F64)
    highest = max(irrep.dim for _, irrep in space.irreps)
    assert basis[-1].square().sum().item() == pytest.approx(highest)


def test_errors():
    with pytest.raises(ValueError, match="no equivariant map"):
        EquivariantBasis("T1", "T2")
    with pytest.raises(IndexError):
        EquivariantBasis("T2", "T2")[3]
    with pytest.raises(ValueError, match=r"shape \(3, 27\)"):
        EquivariantBasis("T3", "T1").project(torch.zeros(27, 3))
