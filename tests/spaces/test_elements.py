"""Group elements: drawing them, their matrices on a space, and the forms in which they may be given."""

import numpy as np
import pytest
import scipy.stats
import torch
from e3nn import o3
from hypothesis import given
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from eqlayers import MemoryLimitError, Space
from tests.nn.layers import MAKERS, sample
from tests.reference import F64, close, default_dtype, elements, power, spaces


def test_the_matrix_on_irreps_is_e3nn_s():
    irreps, gs = o3.Irreps("2x0o + 3x1o + 2e + 2x4o"), elements("O3")
    with default_dtype(F64):
        close(Space(irreps).matrix(gs), torch.stack([irreps.D_from_matrix(g) for g in gs]), 1e-10)


@pytest.mark.parametrize("group", ["O3", "SU2", "O4", "U3"])
def test_the_matrix_on_tensors_is_a_kronecker_product(group):
    g, two = elements(group)[0], torch.eye(2)
    close(Space("T0 + 2xT2", group=group).matrix(g), torch.block_diag(power(g, 0), torch.kron(two, power(g, 2))))
    close(Space("2xT2", group=group, layout="channels_last").matrix(g), torch.kron(power(g, 2), two))


@given(spaces)
def test_the_matrix_acts_as_transform_does(space):
    gs, x = elements(space.group, 2).unsqueeze(0), space.randn(1, 2, dtype=F64)
    close((space.matrix(gs) @ x.unsqueeze(-1)).squeeze(-1), space.transform(x, gs))


def test_the_matrix_is_differentiable_and_checked():
    space, angles = Space("1e + T2 + 3o"), torch.randn(2, 3, 3, dtype=F64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda a: space.matrix((a - a.mT).matrix_exp()), angles, fast_mode=True)
    assert space.matrix([[0, 1, 0], [1, 0, 0], [0, 0, 1]]).dtype == torch.float32
    assert space.matrix(torch.empty(0, 3, 3)).shape == (0, 19, 19)
    with pytest.raises(ValueError, match="not orthonormal"):
        space.matrix(torch.ones(3, 3))
    with pytest.raises(MemoryLimitError, match="the matrix of an element on T12"):
        Space("T12").matrix(torch.eye(3))


@pytest.mark.parametrize("group", ["O3", "SU2"])
@pytest.mark.parametrize("convert", [torch.Tensor.tolist, np.asarray, lambda g: tuple(map(tuple, g.tolist()))])
def test_a_list_or_an_array_keeps_its_digits(group, convert):
    space, g = Space("T2", group=group), elements(group)[0]
    x = space.randn(3, dtype=F64)
    close(space.transform(x, convert(g)), x @ power(g, 2).T, 1e-14)
    close(space.matrix(convert(g)), power(g, 2), 1e-14)


@pytest.mark.parametrize("group", ["O3", "SO3", "O2", "SO4", "SU2", "U3"])
def test_random_elements_are_uniform(group):
    space = Space("T1", group=group)
    gs = space.random_element(1000, 2, dtype=F64)
    close(gs @ gs.mH, torch.eye(space.dim, dtype=gs.dtype).expand_as(gs))
    for column in gs.unbind(1):  # no place in a batch is special
        assert scipy.stats.ks_2samp(column[:, 0, 1].real, elements(group, 1000)[:, 0, 1].real).pvalue > 1e-3
        assert abs(column.det().mean() - float(group.startswith("S"))) < 0.12
    assert abs((gs[:, 0] @ gs[:, 1]).det().mean() - float(group.startswith("S"))) < 0.12


def test_a_single_random_element():
    space, state = Space("T2"), torch.get_rng_state()
    draws = [space.random_element(generator=torch.Generator().manual_seed(seed % 20)) for seed in range(21)]
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(draws[0], draws[20])
    assert draws[0].dtype == torch.float32 and set(torch.stack(draws).det().round().tolist()) == {-1, 1}
    assert space.random_element(0, 2, device="meta").shape == (0, 2, 3, 3)
    with torch.device("meta"):
        assert space.random_element().is_meta
    with pytest.raises(TypeError, match="floating-point"):
        space.random_element(dtype=torch.int64)


class WithoutDoubles(TorchDispatchMode):
    """The meta device stands for one of Apple's GPUs, which have no float64."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not any(x.is_meta and x.dtype == F64 for x in tree_leaves(result) if torch.is_tensor(x)), function
        return result


def test_nothing_puts_double_precision_on_the_features_device():
    space, gs = Space("T0o + S2 + [ij=ji] + 4e"), elements("O3")
    with WithoutDoubles():
        for g in (gs, gs[0], gs[0].tolist(), space.random_element(device="meta")):
            assert space.transform(space.randn(4, device="meta"), g).is_meta
        for make in MAKERS.values():
            layer = make(device="meta")
            assert layer(sample(layer, 3, dtype=torch.float32).to("meta")).is_meta
