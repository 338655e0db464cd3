import itertools

import pytest
import torch
from e3nn import o3
from e3nn.io import CartesianTensor
from hypothesis import given
from hypothesis import strategies as st

from eqlayers import Bias, Decomposition, EquivariantLinear, GatedActivation, NormLayer, Space
from tests.reference import F64, LAYOUTS, close, path_matrices, randomized, weights

TABLE = {
    "ij=ji": "0e+2e",
    "ij=-ji": "1e",
    "ijk=-jik=-ikj": "0o",
    "ijk=ikj": "2x1o+1x2o+1x3o",
    "ijkl=jikl=klij": "2x0e+2x2e+1x4e",
    "ijkl=jikl=ijlk": "2x0e+1x1e+3x2e+1x3e+1x4e",
    "ijklmn=jiklmn=klijmn=ijmnkl": "3x0e+3x2e+1x3e+2x4e+1x6e",
}


@pytest.mark.parametrize("formula", TABLE)
def test_multiplicities(formula):
    space, irreps = Space(f"[{formula}]"), o3.Irreps(TABLE[formula])
    assert space.irreps == irreps
    assert dict(map(reversed, CartesianTensor(formula).regroup())) == dict(map(reversed, irreps))
    assert weights(EquivariantLinear(space, space)) == sum(count**2 for count, _ in irreps)


def test_fully_symmetric_rank_eight():
    space = Space("[abcdefgh=bacdefgh=bcdefgha]")
    assert space.multiplicities == {"0e": 1, "2e": 1, "4e": 1, "6e": 1, "8e": 1}
    y = EquivariantLinear(space, space, dtype=F64)(torch.randn(3**8, dtype=F64)).view([3] * 8)
    close(y, y.permute(3, 0, 7, 1, 6, 2, 5, 4))


@given(st.lists(st.tuples(st.sampled_from(["", "-"]), st.permutations("ijkl")), min_size=1, max_size=2))
def test_any_formula_gives_the_solutions_of_its_equations(generators):
    formula = "=".join(["ijkl", *(sign + "".join(letters) for sign, letters in generators)])
    eye = torch.eye(81, dtype=F64).view(81, 3, 3, 3, 3)
    equations = [eye - int(sign + "1") * torch.einsum(f"n{''.join(p)}->nijkl", eye) for sign, p in generators]
    equations = torch.cat([equation.flatten(1).T for equation in equations])
    solutions = torch.eye(81, dtype=F64) - torch.linalg.pinv(equations) @ equations
    if solutions.trace() < 0.5:
        with pytest.raises(ValueError, match="only the zero tensor"):
            Space(f"[{formula}]")
    else:
        close(sum(Decomposition(f"[{formula}]", dtype=F64).projectors()), solutions, 1e-10)


@pytest.mark.parametrize("formula", ["ij=ji=-ji", "ijk=jik=-ikj", "ijkl=-jikl=-jkli"])
def test_a_formula_that_only_zero_satisfies(formula):
    with pytest.raises(ValueError, match="only the zero tensor"):
        Space(f"[{formula}]")


def test_the_basis_is_gram_schmidt_on_the_symmetrized_paths():
    ict = Decomposition("[ijkl=jikl=ijlk]", dtype=F64)
    plain = path_matrices([1] * 4)
    expected = {}
    for path in sorted(plain, key=lambda path: path[::-1]):
        matrix = plain[path].view(3, 3, 3, 3, -1)
        matrix = matrix + matrix.transpose(0, 1)
        matrix = (matrix + matrix.transpose(2, 3)).flatten(0, 3)
        for earlier in expected.values():
            matrix = matrix - earlier @ (earlier.T @ matrix)
        if matrix.norm() > 1e-6:
            expected[path] = matrix / matrix.norm(dim=0)
    assert [path.weights for path in ict.paths] == list(expected)
    for path in ict.paths:
        close(ict.path_matrix(path), expected[path.weights])


@pytest.mark.parametrize("layout, channels", list(itertools.product(LAYOUTS, [2, 8])))
def test_layers_read_and_write_the_symmetric_part(layout, channels):
    space = Space(f"T0+{channels}x[ijk=ikj]", layout=layout)
    axes = (-1, -2) if layout == "channels_first" else (-2, -3)

    def symmetric(x):
        scalar, tensor = space.split(x)
        return space.join([scalar, (tensor + tensor.transpose(*axes)) / 2])

    x = torch.randn(4, space.dim, dtype=F64)
    for layer in [
        EquivariantLinear(space, space),
        GatedActivation(space),
        NormLayer(space),
        Bias(space),
        Bias(space, "norm"),
    ]:
        y = randomized(layer).double()(x)
        close(y, layer(symmetric(x)))
        close(y, symmetric(y))
    sample = space.randn(3, dtype=F64)
    close(sample, symmetric(sample))
