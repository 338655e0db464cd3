"""The terms ``S0``, ``S1``, ``S2`` and so on, and the harmonics that have them."""

import math
import pickle

import pytest
import torch
from e3nn import o3

from eqlayers import (
    BatchNorm,
    Bias,
    CartesianHarmonics,
    Decomposition,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    Space,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
)
from eqlayers.testing import assert_equivariant
from tests.backends.backends import KERNELS, running_on
from tests.reference import F64, close, randomized, symmetric_part, weights


def test_notation():
    space = Space("S0 + 2xS1e + 16xS2 + S3e + S40")
    assert str(space) == "S0 + 2xS1e + 16xS2 + S3e + S40" and pickle.loads(pickle.dumps(space)) == space
    assert space.multiplicities == {"0e": 1, "1e": 2, "2e": 16, "3e": 1, "40e": 1}
    assert Space("16xS2").dim == 144 and Space("S2") != Space("T2")
    with pytest.raises(ValueError, match="a rank, as in S2"):
        Space("8xS")


@pytest.mark.parametrize("rank", range(6))
def test_it_is_the_symmetric_traceless_part(rank):
    space = Space(f"2xS{rank}")
    x = torch.randn(3, space.dim, dtype=F64)
    expected = space.join([symmetric_part(space.split(x)[0], f"S{rank}")])
    close(Decomposition(space, dtype=F64).project(x, f"{rank}{'eo'[rank % 2]}"), expected)
    drawn = space.split(space.randn(2000, dtype=F64))[0]
    close(symmetric_part(drawn, f"S{rank}"), drawn)
    assert drawn.square().sum() / 4000 == pytest.approx(2 * rank + 1, rel=0.1)


@pytest.mark.parametrize("backend", [KERNELS[0], "torch"] if KERNELS else ["torch"])
@pytest.mark.parametrize("rank", [3, 5])
@pytest.mark.parametrize(
    "make",
    [
        NormLayer,
        GatedActivation,
        BatchNorm,
        Bias,
        lambda space: Bias(space, "norm"),
        lambda space: EquivariantLinear(space, space),
        lambda space: SymmetricPower(space, space, 2),
    ],
)
def test_each_layer_reads_and_gives_that_part_alone(make, rank, backend):
    space = Space(f"2xS0+2xS2+2xS{rank}", layout="channels_first")
    layer, x = randomized(make(space)).double(), torch.randn(4, space.dim, dtype=F64)

    def projected(z):
        return space.join([symmetric_part(part, "S") for part in space.split(z)])

    with running_on(backend):
        close(layer(x), projected(layer(projected(x))), 1e-10)
        assert_equivariant(layer, space, space, trials=2)


@pytest.mark.parametrize("group", ["O2", "SO2", "O4", "SO4", "SU2", "SU3", "U2"])
def test_other_groups(group):
    space, n = Space("S3", group=group), int(group[-1])
    (x,) = space.split(space.randn(60, dtype=F64))
    close([x.transpose(2, 3), x.mT], [x, x])
    assert torch.linalg.matrix_rank(x.flatten(1), atol=1e-9) == math.comb(n + 2, 3) - n * ("O" in group)
    layer = EquivariantLinear(space, space, dtype=F64)
    assert weights(layer) == 1 + (group == "SO2")
    assert_equivariant(layer, space, space)


@pytest.mark.parametrize("backend", [*KERNELS, "torch"])
@pytest.mark.parametrize("rank", [0, 1, 4, 7])
def test_irreducible_harmonics_have_e3nn_s_spherical_components(rank, backend):
    harmonics, r = CartesianHarmonics(rank, irreducible=True, dtype=F64), torch.randn(5, 3, dtype=F64)
    with running_on(backend):
        spherical = Decomposition(harmonics.out_space, dtype=F64).to_e3nn(harmonics(r))
    close(spherical, o3.spherical_harmonics(list(range(rank + 1)), r, False, "component"), 1e-10)


@pytest.mark.parametrize("kind", [CartesianHarmonics, SphericalHarmonics])
def test_harmonics_for_a_network_without_reflections(kind):
    harmonics, vectors = kind(2, group="SO3"), Space("4xT1", group="SO3")
    product = TensorProduct(vectors, harmonics.out_space, vectors)
    assert_equivariant(lambda x, r: product(x, harmonics(r)), [vectors, harmonics.in_space], vectors)
    assert torch.equal(harmonics(torch.ones(3)), kind(2)(torch.ones(3))) and "group='SO3'" in repr(harmonics)
    with pytest.raises(ValueError, match="O3 and SO3, .* not 'O4'"):
        kind(2, group="O4")
