"""A space's operations on channels, and a rotation for each sample."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from eqlayers import Space
from tests.backends.backends import KERNELS, each_kernel, running_on
from tests.reference import F64, close, elements, power, spaces, wigner

backends = st.sampled_from([*KERNELS, "torch"])


def channel_of(space):
    """``(dim, channels)``: one where a feature belongs to a channel."""
    blocks = []
    for term in space.terms:
        units, ones = torch.eye(term.channels, dtype=F64), torch.ones(term.dim // term.channels, 1, dtype=F64)
        blocks.append(torch.kron(ones, units) if space.layout == "channels_last" else torch.kron(units, ones))
    return torch.block_diag(*blocks)


def derivatives(y, sources, order=3):
    found = [y]
    for _ in range(order):
        found += (gradients := torch.autograd.grad(y.sin().sum(), sources, create_graph=True))
        y = torch.cat([g.flatten() for g in gradients]) / 30
    return found


def test_terms_and_channels():
    space = Space("3xT0 + 2xS2 + 1", group="SO3", layout="channels_last")
    assert space.channels == 6 and sum(space.terms[1:], space.terms[0]) == space
    assert space.terms[1] == Space("2xS2", group="SO3", layout="channels_last") == space.terms[1].terms[0]


@given(spaces, backends)
def test_dot_norm_and_scale(space, backend):
    members = channel_of(space)
    shapes = (2, 1, space.dim), (3, space.dim), (3, space.channels)
    x, y, s = (torch.randn(shape, dtype=F64, requires_grad=True) for shape in shapes)
    with running_on(backend):
        close(derivatives(space.dot(x, y), [x, y]), derivatives(x * y @ members, [x, y]), 1e-8)
        close(derivatives(space.scale(x, s), [x, s]), derivatives(x * (s @ members.T), [x, s]), 1e-8)
        close(derivatives(space.norm(x), [x]), derivatives((x * x @ members + 1e-8).sqrt(), [x]), 1e-6)


@each_kernel
def test_they_run_on_the_kernel(backend):
    space, x = Space("2xT0+2xT1"), torch.ones(5, 8)
    with running_on(backend) as call:
        space.scale(x, space.dot(x, x) + space.norm(x)), space.transform(x, torch.eye(3).expand(5, 3, 3))
    assert call.call_count == 4


def test_other_types():
    space, z = Space("T1", group="SU2"), torch.tensor([3j, 4])
    close([space.dot(z, 2j * z), space.norm(z)], [torch.tensor([50j]), torch.tensor([5.0])], 1e-6)
    close(Space("T1").scale(torch.tensor([1, 2, 3]), torch.tensor([2])), torch.tensor([2.0, 4, 6]))
    x = torch.zeros(3, dtype=torch.float16, requires_grad=True)
    assert torch.autograd.grad(Space("T1").norm(x), x)[0].tolist() == [0, 0, 0]


@given(spaces, backends)
def test_the_norm_of_small_features(space, backend):
    x = 1e-5 * space.randn(3)
    with running_on(backend):
        close(1e5 * space.norm(x, eps=1e-30), 1e5 * (x.square() @ channel_of(space).float()).sqrt(), 1e-5)
    with pytest.raises(ValueError, match="eps must be zero or more"):
        space.norm(x, eps=-1)


def test_bad_shapes():
    space = Space("2xT1")
    with pytest.raises(ValueError, match="a factor for each of the 2 channels of 2xT1, got shape .5, 6."):
        space.scale(torch.ones(5, 6), torch.ones(5, 6))
    with pytest.raises(TypeError, match="got float"):
        space.scale(torch.ones(6), 2.0)
    with pytest.raises(ValueError, match="last axis of 6"):
        space.dot(torch.ones(6), torch.ones(2, 3))
    with pytest.raises(RuntimeError, match=r"batch shapes \(4,\) and \(5,\)"):
        space.dot(torch.ones(4, 6), torch.ones(5, 6))


@given(spaces, backends)
def test_a_rotation_for_each_sample(space, backend):
    gs, x = elements(space.group), space.randn(2, 4, dtype=F64)
    with running_on("torch"):
        expected = torch.stack([space.transform(x[:, n], g) for n, g in enumerate(gs)], dim=1)
    with running_on(backend):
        close(space.transform(x, gs), expected)
        close(space.transform(x[0, 0], gs)[0], expected[0, 0])
        close(torch.func.vmap(space.transform, (1, 0), 1)(x, gs), expected)
        close(torch.func.vmap(space.transform, (0, None))(x, gs), expected)
        assert space.transform(x[:, :0], gs[:0]).shape == (2, 0, space.dim)


@each_kernel
@pytest.mark.parametrize("batches", [((), (5,)), ((5,), ()), ((5,), (5,)), ((2, 1), (5,)), ((1,), (1, 1))])
def test_a_rotation_and_its_derivatives_are_those_of_einsum(backend, batches):
    """Either of the two may be shared by all samples."""
    space = Space("T3")
    x, g = space.randn(*batches[0], dtype=F64), space.random_element(*batches[1], dtype=F64)
    sources = [x.requires_grad_(), g.requires_grad_()]
    expected = torch.einsum("...ai,...bj,...ck,...ijk->...abc", g, g, g, x.unflatten(-1, (3, 3, 3))).flatten(-3)
    with running_on(backend) as call:
        close(derivatives(space.transform(x, g), sources, 2), derivatives(expected, sources, 2), 1e-9)
    assert call.called


def test_each_samples_matrix_is_the_known_one():
    gs, space = elements("O3"), Space("T2o + 3e + 5o")
    for g, matrix in zip(gs, space.transform(torch.eye(space.dim, dtype=F64), gs[:, None]).mT, strict=True):
        sign = g.det()
        close(matrix, torch.block_diag(sign * power(g, 2), wigner(3, sign * g), sign * wigner(5, sign * g)), 1e-10)


@pytest.mark.parametrize("group", ["SU2", "O4", "U3"])
def test_other_groups(group):
    space, gs = Space("2xT1+T2", group=group), elements(group)
    x = space.randn(4, dtype=F64)
    close(space.transform(x, gs), torch.stack([space.transform(row, g) for row, g in zip(x, gs, strict=True)]))


class Turn(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.space = Space("2xT0+2xT1+2e+S2+3o+5e", layout="channels_last")

    def forward(self, x, g):
        return self.space.transform(x, g) + (self.space.matrix(g) @ x[..., None])[..., 0]


@pytest.mark.long
def test_derivatives_compiling_and_export():
    x, angles = Turn().space.randn(4, dtype=F64).requires_grad_(), torch.randn(4, 3, 3, dtype=F64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda x, a: Turn()(x, (a - a.mT).matrix_exp()), (x, angles), fast_mode=True)
    gs = elements("O3")
    close(torch.compile(Turn(), fullgraph=True, backend="aot_eager")(x, gs), Turn()(x, gs))
    for strict in (False, True):
        close(torch.export.export(Turn(), (x, gs), strict=strict).module()(x, gs.flip(0)), Turn()(x, gs.flip(0)))
    assert Turn()(x.to("meta"), gs.to("meta")).shape == x.shape


def test_a_bad_matrix_in_a_batch_is_named():
    gs = elements("SO3")
    with pytest.raises(ValueError, match=r"SO3 at \[2\]: the matrix's determinant"):
        Space("T1", group="SO3").transform(torch.ones(3), gs * torch.tensor([1, 1, -1, 1]).view(4, 1, 1))
    gs[1, 0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"O3 at \[1\]: the matrix's columns"):
        Space("T1").transform(torch.ones(3), gs)
