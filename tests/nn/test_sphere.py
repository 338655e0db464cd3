"""``SphereGrid``, and harmonics of chosen weights."""

import math
import pickle

import pytest
import torch
from e3nn import o3
from hypothesis import given, settings
from hypothesis import strategies as st

from eqlayers import EdgeFrames, Space, SphereGrid, SphericalHarmonics
from eqlayers.testing import assert_equivariant, equivariance_error
from tests.backends.backends import KERNELS, running_on
from tests.nn.test_frames import messages, with_two_derivatives
from tests.reference import F64, LAYOUTS, close

weight_lists = st.lists(st.integers(0, 7), min_size=1, max_size=4, unique=True)


def signal(weights, channels=1, **options):
    return Space("+".join(f"{channels}x{l}{'eo'[l % 2]}" for l in weights), **options)


@given(weight_lists, st.booleans())
def test_harmonics_of_chosen_weights(weights, normalize):
    layer, r = SphericalHarmonics(weights, normalize, dtype=F64), torch.randn(5, 3, dtype=F64)
    expected = torch.cat([o3.spherical_harmonics(l, r, normalize, "component") for l in weights], dim=1)
    for each in (layer, pickle.loads(pickle.dumps(layer))):
        close(each(r), expected, 1e-10)
    close(torch.func.vmap(layer)(r), expected, 1e-10)
    assert layer.out_space == signal(weights) and f"max_weight={weights}" in repr(layer)


@pytest.mark.parametrize("weights", [[], [1, 1], [-1], [101], [1.0], "12", [True], None])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="or a list of different ones"):
        SphericalHarmonics(weights)


@given(weight_lists, st.integers(1, 3), st.sampled_from(LAYOUTS), st.sampled_from(["O3", "SO3", "4mm"]))
def test_values_are_sums_of_harmonics_and_the_least_degree_undoes_them(weights, channels, layout, group):
    space = signal(weights, channels, layout=layout, group=group)
    grid, x = SphereGrid(space, 2 * max(weights), dtype=F64), space.randn(2, 3, dtype=F64)
    parts = [part if layout == "channels_last" else part.mT for part in space.split(x)]
    harmonics = [o3.spherical_harmonics(l, grid.directions, True, "component") for l in weights]
    expected = sum(y @ part for y, part in zip(harmonics, parts, strict=True)) / math.sqrt(space.dim / channels)
    close(grid(x), expected, 1e-10)
    close(grid.from_grid(expected), x, 1e-10)


def test_the_weights_integrate():
    grid = SphereGrid("0e", 6, dtype=F64)
    close((grid.weights * grid.directions[:, 0] ** 6).sum().item(), 4 * math.pi / 7)
    assert grid.degree == 7 and grid.float().directions.dtype == torch.float32


def test_a_symmetric_tensor_s_function_is_its_quadratic_form():
    grid = SphereGrid("S2", dtype=F64)
    x = grid.space.randn(dtype=F64)
    form = torch.einsum("pi,ij,pj->p", grid.directions, x.view(3, 3), grid.directions)
    close(grid(x)[:, 0], form * 1.5**0.5)


@pytest.mark.parametrize("highest", range(9))
def test_the_default_degree_keeps_a_silu_s_error_under_a_hundredth(highest):
    for weights in (range(highest + 1), [highest], range(highest % 2, highest + 1, 2)):
        grid = SphereGrid(signal(weights, 4))
        error = equivariance_error(lambda x, g=grid: g.from_grid(torch.nn.functional.silu(g(x))), *[grid.space] * 2)
        assert error < 0.01
        assert 0.9 < grid(grid.space.randn(500)).std() < 1.1


@given(weight_lists, st.integers(1, 3), st.sampled_from(LAYOUTS), st.sampled_from(["O3", "SO3"]), st.integers(0, 7))
def test_a_grid_in_a_frame_has_the_signal_of_the_orders_that_it_keeps(weights, channels, layout, group, order):
    """A bond along z has the frame of the axes."""
    frames = EdgeFrames(signal(weights, channels, layout=layout, group=group), order, dtype=F64)
    grid, bonds = SphereGrid(frames, 2 * min(order, max(weights)), dtype=F64), torch.eye(3, dtype=F64)[2:]
    kept = messages(frames, torch.nn.Identity(), frames.space.randn(1, dtype=F64), bonds)
    parts = [part if layout == "channels_last" else part.mT for part in frames.space.split(kept)]
    harmonics = [o3.spherical_harmonics(l, grid.directions, True, "component") for l in weights]
    expected = sum(y @ part for y, part in zip(harmonics, parts, strict=True)) / math.sqrt(grid.space.dim / channels)
    h = frames.gather(kept, bonds, torch.tensor([0]))
    close(grid(h), expected, 1e-10)
    close(grid.from_grid(expected), h, 1e-10)


@pytest.mark.parametrize("highest, order", [(1, None), (2, None), (4, 1), (6, 2), (6, 3), (6, None), (8, 2)])
def test_the_default_degree_in_a_frame_keeps_that_error_under_a_hundredth(highest, order):
    grid = SphereGrid(EdgeFrames(signal(range(highest + 1), 4), order))
    assert equivariance_error(grid.activate, grid.space, grid.space) < 0.01


@pytest.mark.parametrize("backend", [*KERNELS, "torch"])
@settings(max_examples=8)
@given(
    st.sampled_from([1, 3, 16, 40]),
    st.sampled_from(LAYOUTS),
    st.sampled_from([(), (0,), (2, 7)]),
    st.sampled_from([torch.nn.SiLU(), torch.sigmoid, torch.tanh]),
    st.booleans(),
)
def test_activate_goes_to_the_grid_and_back(backend, channels, layout, batch, activation, is_in_frame):
    space = signal([2, 0, 1], channels, layout=layout)
    grid = SphereGrid(EdgeFrames(space, 1) if is_in_frame else space, dtype=F64)
    x = grid.space.randn(*batch, dtype=F64)
    with running_on(backend, 3):
        found = with_two_derivatives(lambda x: grid.activate(x, activation), x)
    close(found, with_two_derivatives(lambda x: grid.from_grid(activation(grid.to_grid(x))), x), 1e-9)


def test_an_odd_function_of_pseudo_tensors_is_equivariant():
    grid = SphereGrid("2x0o + 2xT1e", 4, dtype=F64)
    assert_equivariant(lambda x: grid.from_grid(grid(x) ** 3), grid.space, grid.space, dtype=F64)


@pytest.mark.parametrize(
    "space, degree, reason",
    [
        ("2x0e + 1o", None, "differ in their channels"),
        ("T0 + [ij=ji]", None, "holds one weight twice"),
        ("T2", None, "mixes tensors and pseudo-tensors, in 0e, 1e, 2e"),
        (Space("T1", group="O2"), None, "under O2"),
        (Space("{E}", group="3m"), None, "under 3m"),
        ("3o", 5, "needs a whole degree from 6.* got 5"),
        ("1o", 133, "the highest is 131"),
        ("1o", 7.0, "whole degree"),
        ("40e", None, "the default would be 165"),
    ],
)
def test_what_is_no_signal_is_refused(space, degree, reason):
    with pytest.raises(ValueError, match=reason):
        SphereGrid(space, degree)


def test_values_of_another_shape_are_refused():
    with pytest.raises(ValueError, match=r"the 6 points and the 2 channels .* got shape \(2, 6\)"):
        SphereGrid("2x1o", 3).from_grid(torch.zeros(2, 6))
