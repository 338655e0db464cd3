"""``Gate``, beside e3nn's and beside its formula."""

import copy

import pytest
import torch
from e3nn import nn as e3nn_nn
from hypothesis import given, settings
from torch.nn.functional import silu

from eqlayers import EdgeFrames, Gate, Space
from eqlayers.testing import assert_equivariant
from tests.backends.backends import KERNELS, running_on
from tests.nn.test_frames import with_two_derivatives
from tests.reference import F64, LAYOUTS, close, spaces

each_backend = pytest.mark.parametrize("backend", [*KERNELS, "torch"])


@each_backend
def test_it_is_e3nn_s_gate_without_the_rescaled_activations(backend):
    gate, theirs = (
        Gate("3x0e + 2x0o + 2x1o + 2e"),
        e3nn_nn.Gate("3x0e", [silu], "5x0e", [torch.sigmoid], "2x0o+2x1o+2e"),
    )
    theirs.act_scalars.acts[0].cst = theirs.act_gates.acts[0].cst = 1.0
    gates, scalars, others = (torch.randn(9, width) for width in (5, 3, 13))
    with running_on(backend):
        found = gate(torch.cat([gates, scalars, others], 1))
    close(found, theirs(torch.cat([others[:, :2], scalars, gates, others[:, 2:]], 1)), 1e-6)  # it sorts 0o first


@pytest.mark.parametrize("backend", KERNELS)
@settings(max_examples=15)
@given(spaces)
def test_it_is_equivariant_and_the_kernel_is_the_pytorch_path(backend, space):
    gate = Gate(space, dtype=F64)
    x = torch.randn(37, gate.in_space.dim, dtype=F64)
    with running_on(backend, 3):
        found = with_two_derivatives(gate, x)
        assert_equivariant(gate, gate.in_space, gate.out_space, dtype=F64)
    with running_on("torch"):
        close(found, with_two_derivatives(gate, x), 1e-9)


@each_backend
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("group", ["O3", "SO3"])
def test_in_a_frame_it_is_the_gate_outside_it(backend, layout, group):
    """All orders of a channel share its gate, so the turn and the gate commute."""
    frames = EdgeFrames(Space("2xT1 + 3xT0 + 2xT2 + T1e", group=group, layout=layout), 1, dtype=F64)
    inside, outside, index = Gate(frames, dtype=F64), Gate(frames.space, dtype=F64), torch.arange(6)
    gates, x, bonds = torch.randn(6, 5, dtype=F64), frames.space.randn(6, dtype=F64), torch.randn(6, 3, dtype=F64)
    with running_on(backend):
        found = inside(torch.cat([gates, frames.gather(x, bonds, index)], 1))
    close(found, frames.gather(outside(torch.cat([gates, x], 1)), bonds, index), 1e-10)


def test_a_deep_copy_has_the_gradient_of_the_formula():
    x = torch.randn(9, 12, requires_grad=True)  # of a space that no other test has
    expected = x[:, :1].sigmoid() * x[:, 1:]
    found = copy.deepcopy(Gate("5o"))(x)
    close(*(torch.autograd.grad(y.sin().sum(), x) for y in (found, expected)), 1e-5)


def test_scalars_alone_need_no_gates():
    gate, x = Gate("4xT0"), torch.randn(3, 4)
    assert gate.in_space == gate.out_space
    close(gate(x), silu(x), 1e-6)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="those of SU2 are complex"):
        Gate(Space("T1", group="SU2"))
    with pytest.raises(ValueError, match="T0 \\+ T1"):
        Gate("T1")(torch.zeros(3))
