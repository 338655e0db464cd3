"""``EdgeFrames``, beside convolutions with harmonics, which have no frame."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from eqlayers import Convolution, EdgeFrames, EquivariantLinear, GatedActivation, Space, SphericalHarmonics
from eqlayers.testing import assert_equivariant
from tests.backends.backends import KERNELS, running_on
from tests.reference import F64, close, spaces, weights

each_backend = pytest.mark.parametrize("backend", [*KERNELS, "torch"])


def awkward_bonds():
    """Along each axis and each diagonal, and next to each."""
    exact = torch.tensor([each for each in itertools.product((-1, 0, 1), repeat=3) if any(each)], dtype=F64)
    return torch.cat([exact + size * torch.randn_like(exact) for size in (0, 1e-14, 1e-7, 1e-2)])


def messages(frames, layer, x, bonds):
    index = torch.arange(len(x))
    return frames.scatter(layer(frames.gather(x, bonds, index)), bonds, index, len(x))


def with_two_derivatives(f, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    y = f(*inputs)
    first = torch.autograd.grad(y.sin().sum(), inputs, create_graph=True, materialize_grads=True)
    return y, *first, *torch.autograd.grad(sum(g.sin().sum() for g in first), inputs, materialize_grads=True)


@each_backend
@pytest.mark.parametrize("l", [1, 2, 5, 8])
def test_two_derivatives_are_right_along_any_axis(backend, l):
    """The order zero of a weight is its component along the bond's harmonics."""
    frames, harmonics = EdgeFrames(f"{l}{'eo'[l % 2]}", 0, dtype=F64), SphericalHarmonics([l], True, dtype=F64)
    bonds = awkward_bonds()
    x = frames.space.randn(len(bonds), dtype=F64)

    def projected(x, bonds):
        y = harmonics(bonds)
        return y * (x * y).sum(1, keepdim=True) / (2 * l + 1)

    with running_on(backend):
        found = with_two_derivatives(lambda *inputs: messages(frames, torch.nn.Identity(), *inputs), x, bonds)
    close(found, with_two_derivatives(projected, x, bonds), 1e-8)


@each_backend
@pytest.mark.parametrize("group", ["O3", "SO3"])
def test_the_frame_s_other_axes_never_show(backend, group):
    """The same bonds, turned away from all axes, get quite other frames."""
    frames = EdgeFrames(Space("0e + T1 + T1e + T2 + 8e", group=group), dtype=F64)
    local, space, bonds = frames.local_space, frames.space, awkward_bonds()
    layer = torch.nn.Sequential(EquivariantLinear(local, local), GatedActivation(local, norms=True)).double()
    x, g = space.randn(len(bonds), dtype=F64), space.random_element(dtype=F64)
    with running_on(backend):
        found = with_two_derivatives(lambda x, r: messages(frames, layer, x, r), x, bonds)
        turned = with_two_derivatives(
            lambda x, r: space.transform(messages(frames, layer, space.transform(x, g), r @ g.T), g.T), x, bonds
        )
    close(found, turned, 1e-6)
    assert_equivariant(lambda x, r: messages(frames, layer, x, r), [space, "T1"], space, dtype=F64)


@pytest.mark.parametrize("group, spec", [("O3", "0e + 1o + 2e"), ("SO3", "0 + 1 + 2"), ("O3", "T2 + T1 + T0o")])
def test_a_linear_layer_in_the_frame_spans_the_convolution_with_all_harmonics(group, spec):
    frames = EdgeFrames(Space(spec, group=group), dtype=F64)
    space, harmonics = frames.space, SphericalHarmonics(4, True, group=group, dtype=F64)
    linear = EquivariantLinear(frames.local_space, frames.local_space, dtype=F64)
    conv = Convolution(space, harmonics.out_space, space, dtype=F64)
    x, bonds, count = space.randn(30, dtype=F64), torch.randn(30, 3, dtype=F64), conv.weight_numel
    edge_index = torch.arange(30).repeat(2, 1)
    theirs = [conv(x, harmonics(bonds), unit.expand(30, -1), edge_index) for unit in torch.eye(count, dtype=F64)]
    ours = []
    for _ in range(count + 5):
        for weight in linear.parameters():
            torch.nn.init.normal_(weight)
        ours.append(messages(frames, linear, x, bonds).detach())
    ranks = [torch.linalg.matrix_rank(torch.stack(maps).flatten(1)) for maps in (ours, theirs, ours + theirs)]
    assert ranks == [count] * 3 and weights(linear) == count


@pytest.mark.parametrize("backend", KERNELS)
@settings(max_examples=12)
@given(spaces, st.sampled_from([None, 0, 2]), st.sampled_from([0, 1, 37]), st.sampled_from(["channels", "items"]))
def test_scatter_is_the_transpose_of_gather_and_the_kernels_are_the_pytorch_path(backend, space, order, edges, lanes):
    frames, index = EdgeFrames(space, order, dtype=F64), torch.randint(4, (edges,))
    x, h, bonds = (
        torch.randn(*shape, dtype=F64) for shape in ((5, space.dim), (edges, frames.local_space.dim), (edges, 3))
    )

    def both(x, h, bonds):
        return torch.cat([frames.gather(x, bonds, index).flatten(), frames.scatter(h, bonds, index, 5).flatten()])

    with running_on(backend, 3, lanes):
        found = with_two_derivatives(both, x, h, bonds)
    with running_on("torch"):
        close(found, with_two_derivatives(both, x, h, bonds), 1e-7)
    close((frames(x, bonds, index) * h).sum(), (x * frames.scatter(h, bonds, index, 5)).sum(), 1e-9)
    if order is None:
        x = space.randn(edges, dtype=F64)
        close(messages(frames, torch.nn.Identity(), x, bonds), x, 1e-10)


@each_backend
@settings(max_examples=10)
@given(spaces, st.sampled_from([None, 1]), st.sampled_from([0, 1, 37]), st.booleans(), st.booleans())
def test_factors_are_a_scale_and_both_ends_lie_side_by_side(backend, space, order, edges, is_shared, on_items):
    frames, edge_index = EdgeFrames(space, order, dtype=F64), torch.randint(4, (2, edges))
    local, (source, target) = frames.local_space, edge_index
    widths = local.dim, 3, *((1, 1) if is_shared else (2 * local.channels, local.channels))
    inputs = [torch.randn(5, space.dim, dtype=F64), *(torch.randn(edges, width, dtype=F64) for width in widths)]

    def fused(x, h, bonds, before, after):
        results = frames.gather(x, bonds, edge_index, before), frames.scatter(h, bonds, target, 5, after)
        return torch.cat([each.flatten() for each in results])

    def apart(x, h, bonds, before, after):
        ends = torch.cat([frames.gather(x, bonds, source), frames.gather(x, bonds, target)], 1)
        gathered = (local + local).scale(ends, before.expand(-1, 2 * local.channels))
        summed = frames.scatter(local.scale(h, after.expand(-1, local.channels)), bonds, target, 5)
        return torch.cat([gathered.flatten(), summed.flatten()])

    with running_on(backend, 3, "items" if on_items else "channels"):
        found = with_two_derivatives(fused, *inputs)
    with running_on("torch"):
        close(found, with_two_derivatives(apart, *inputs), 1e-6)


@pytest.mark.parametrize("backend", KERNELS)
def test_the_kernels_store_no_wigner_matrix(backend):
    frames, index, saved = EdgeFrames("2x6e"), torch.randint(4, (100,)), []
    x, bonds = frames.space.randn(4).requires_grad_(), torch.randn(100, 3, requires_grad=True)
    with running_on(backend), torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        h = frames.gather(x, bonds, index)
        frames.scatter(h, bonds, index, 4)
    assert {each.data_ptr() for each in saved if each.is_floating_point()} == {y.data_ptr() for y in (x, bonds, h)}


def test_the_order_of_the_local_channels():
    frames = EdgeFrames(Space("2xT1 + T0 + T1e", layout="channels_last"))
    assert frames.local_space == Space("3x{m0} + {m0-} + 3x{m1}", group="Cinfv", layout="channels_last")
    x = frames.space.join(
        [torch.tensor([[[1.0, 4], [2, 5], [3, 6]]]), torch.tensor([[7.0]]), torch.tensor([[8.0, 9, 10]])]
    )
    h = frames.gather(x, torch.tensor([[0, 0, 2]]), torch.tensor([0]))
    close(h, torch.tensor([[7.0, 3, 6, 10, 9, 1, 4, -8, 2, 5]]), 1e-6)


@pytest.mark.parametrize("group", ["O3", "SO3"])
def test_local_components_are_the_real_harmonics_about_z(group):
    point, frames = torch.randn(1, 3, dtype=F64), EdgeFrames(Space("2e", group=group), dtype=F64)
    h = frames(SphericalHarmonics([2], dtype=F64)(point), torch.tensor([[0, 0, 1]]), torch.tensor([0]))
    x, y, z = point[0]
    expected = [(2 * z * z - x * x - y * y) / 12**0.5, x * z, y * z, (x * x - y * y) / 2, x * y]
    close(h[0], 15**0.5 * torch.stack(expected))


@each_backend
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_bond_of_length_zero_counts_as_one_along_z(backend, dtype):
    frames = EdgeFrames("1o + 3o", 1, dtype=dtype)
    x, bonds = (
        frames.space.randn(dtype=dtype).expand(3, -1),
        torch.tensor([[0, 0, 1], [0, 0, 0], [1e-13, 0, 0]], dtype=dtype),
    )
    with running_on(backend):
        y, _, by_bonds, *second = with_two_derivatives(
            lambda x, r: messages(frames, torch.nn.Identity(), x, r), x, bonds
        )
    close(y[1:], y[:1].expand(2, -1), 1e-6)
    assert not by_bonds[1:].any() and all(each.isfinite().all() for each in second)


def test_a_term_too_large_for_the_kernel():
    frames = EdgeFrames("T7", dtype=F64)
    x = frames.space.randn(2, dtype=F64)
    close(messages(frames, torch.nn.Identity(), x, torch.randn(2, 3, dtype=F64)), x, 1e-10)


def test_bad_input_is_refused():
    frames, x, bonds, index = EdgeFrames("T1"), torch.zeros(2, 3), torch.ones(4, 3), torch.tensor([0, 1, 1, 0])
    for call, error, reason in (
        (lambda: EdgeFrames(Space("T1", group="Oh")), ValueError, "needs O3 or SO3; got m-3m"),
        (lambda: EdgeFrames("T1", -1), ValueError, "max_order is a whole number"),
        (lambda: frames.gather(x[None], bonds, index), ValueError, r"expected x \(nodes, 3\)"),
        (lambda: frames.gather(x, bonds.T, index), ValueError, r"expected bonds \(edges, 3\)"),
        (lambda: frames.gather(x, bonds.numpy(), index), TypeError, "bonds is a real tensor"),
        (lambda: frames.gather(x, bonds, index[:3]), ValueError, r"expected index of shape \(4,\)"),
        (lambda: frames.gather(x, bonds, index + 1), IndexError, "index holds 2"),
        (lambda: frames.gather(x, bonds, index.repeat(3, 1)), ValueError, r"expected index of shape \(2, 4\)"),
        (lambda: frames.gather(x, bonds, index, bonds), ValueError, r"expected factors \(4, 2\)"),
        (lambda: frames.gather(x, bonds, index.repeat(2, 1), bonds[:, :2]), ValueError, r"\(4, 4\) .* at both ends"),
        (lambda: frames.scatter(bonds, bonds, index, 2, bonds[:, 0]), ValueError, r"or \(4, 1\); got shape \(4,\)"),
        (lambda: frames.scatter(bonds, bonds, index, 2, 0.5), TypeError, "the factors are a torch.Tensor"),
        (lambda: frames.scatter(x, bonds, index, 2), ValueError, "each of the 4 bonds"),
        (lambda: frames.scatter(bonds, bonds, index, 1), IndexError, "there are 1 nodes"),
        (lambda: frames.scatter(bonds, bonds, index, 2.0), ValueError, "nodes is the number of rows"),
    ):
        with pytest.raises(error, match=reason):
            call()
