"""``GridConvolution``, beside torch's flips and turns, null spaces, and finite differences."""

import math
import warnings
from unittest import mock

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from eqlayers import BatchNorm, Bias, EquivariantLinear, GatedActivation, GridConvolution, NormLayer, Space
from eqlayers.backends.pytorch import filters
from eqlayers.ops.grid import GridMap
from eqlayers.testing import assert_equivariant_on_grid, assert_no_dead_parts
from examples import flow
from tests.backends.backends import COMPILES_KERNELS, KERNELS, each_kernel, running_on
from tests.reference import F64, LAYOUTS, close, randomized, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*(holds no invariant|always be zero)")

GROUPS = ["O3", "SO3", "Oh", "23", "-4", "1", "6/mmm", "Cinf", "4@(10,20,30)", "O2", "SO2", "D4_2d", "C4_2d", "C8_2d"]


def by_stencils(choice=True):
    return mock.patch.object(GridMap, "prefers_stencils", lambda *_: choice)


def field(conv, *shape):
    return conv.in_space.randn(2, *shape, dtype=conv._like.dtype)


@st.composite
def layers(draw, kernels=(1, 2, 3, 4)):
    """With a grid on which it is equivariant."""
    group = draw(st.sampled_from(GROUPS))
    axes = Space("T1", group=group).dim
    terms = st.builds("{}x{}".format, st.sampled_from([1, 3, 17]), st.sampled_from(["T0", "T1", "T1e", "S2", "T2"]))
    spaces = [
        Space(
            "+".join(draw(st.lists(terms, min_size=1, max_size=2))), group=group, layout=draw(st.sampled_from(LAYOUTS))
        )
        for _ in range(2)
    ]
    kernel, dilation, transposed = draw(st.sampled_from(kernels)), draw(st.sampled_from([1, 1, 3])), draw(st.booleans())
    stride, mode = draw(st.sampled_from([1, 3] if kernel % 2 else [2])), draw(st.sampled_from(["zeros", "circular"]))
    assume(kernel >= stride)
    options = {"stride": stride, "dilation": dilation, "padding_mode": mode, "transposed": transposed}
    spacing = draw(st.sampled_from([None, (1, 1, 2.5)[-axes:]]))
    try:
        conv = GridConvolution(*spaces, kernel, spacing=spacing, bias=True, dtype=F64, **options)
    except ValueError as error:
        assume("no equivariant filter" not in str(error))
        raise
    return randomized(conv), (2 if transposed else 2 * stride + 2 * (stride == 1),) * axes


@settings(max_examples=40)
@given(layers())
def test_it_is_equivariant_under_the_grid_s_elements(case):
    conv, shape = case
    assume(conv.in_space.group not in ("1", "4@(10,20,30)"))
    with warnings.catch_warnings(action="error"):
        assert_equivariant_on_grid(conv, conv.in_space, conv.out_space, shape, spacing=conv.spacing, batch=1)


def derivatives(conv, x):
    sources = [x.requires_grad_(), *conv.parameters()]
    y = conv(x)
    first = torch.autograd.grad(y.sin().sum(), sources, create_graph=True)
    return y, *first, *torch.autograd.grad(sum(g.square().sum() for g in first), sources)


@each_kernel
@pytest.mark.filterwarnings("ignore:.*not equivariant on a grid")
@settings(max_examples=20)
@given(layers(), st.data())
def test_both_ways_agree_to_the_second_derivative(backend, case, data):
    conv, shape = case
    x = field(conv, *(data.draw(st.integers(2, 7)) for _ in shape))
    assume(min(conv._map.window.result_shape(x.shape[1:-1])) > 0)
    with running_on(backend, 3) as call, by_stencils():
        found = derivatives(conv, x)
    assert "grid" in {each.args[0] for each in call.call_args_list}
    with by_stencils(False):
        for ours, expected in zip(found, derivatives(conv, x), strict=True):
            assert (ours - expected).norm() <= 1e-10 * (expected.norm() + 1)


@pytest.mark.parametrize(
    "group, into, out", [("O3", "2xT1+T0", "T2+2xT1"), ("SO2", "3xT1+T0", "2xS2"), ("23", "regular", "T1+2x{E}")]
)
def test_each_way_to_the_dense_filter_gives_the_same(group, into, out):
    convs = []
    for entries, matrix in ((0, 0), (math.inf, 0), (math.inf, math.inf)):
        with mock.patch.multiple(filters, _MOST_ENTRIES=entries, _LARGEST_MATRIX=matrix):
            convs.append(GridConvolution(Space(into, group=group), out, 3, dtype=F64))
        convs[-1].load_state_dict(convs[0].state_dict())
    assert len({type(conv._map.filter) for conv in convs}) == 3
    for conv in convs[1:]:
        close(conv.to_conv().weight, convs[0].to_conv().weight)


@pytest.mark.filterwarnings("ignore:.*not equivariant")
@pytest.mark.parametrize("mode", ["zeros", "circular"])
@pytest.mark.parametrize(
    "kernel, options",
    [
        (3, {}),
        (4, {}),
        (3, {"padding": "valid", "dilation": 2}),
        ((3, 5), {"padding": (2, 1), "stride": (2, 1)}),
        (4, {"stride": 2, "transposed": True}),
        (3, {"stride": 2, "transposed": True}),
        (3, {"dilation": 2, "transposed": True}),
    ],
)
def test_to_conv_has_the_same_map(mode, kernel, options):
    conv = GridConvolution(Space("T0+T1", group="O2"), "2xT1+T2", kernel, padding_mode=mode, bias=True, **options)
    x, plain = field(randomized(conv), 6, 7), conv.to_conv()
    assert all(type(part).__module__.startswith("torch.nn") for part in plain.modules())
    for choice in (False, True):
        with by_stencils(choice):
            close(conv(x), plain(x.movedim(-1, 1)).movedim(1, -1), 1e-4)


def test_a_quarter_turn_and_a_flip_of_pixels():
    conv = GridConvolution(Space("T0+T1", group="O2"), "T1", 5, dtype=F64)
    x = field(conv, 6, 9)

    def turned(x):
        *scalar, u, v = torch.rot90(x, 1, (1, 2)).unbind(-1)
        return torch.stack([*scalar, -v, u], -1)

    def flipped(x):
        *scalar, u, v = x.flip(1).unbind(-1)
        return torch.stack([*scalar, -u, v], -1)

    for move in (turned, flipped):
        close(conv(move(x)), move(conv(x)))


def test_a_quarter_turn_and_a_flip_of_voxels():
    conv = GridConvolution("T1", "T2", 4, stride=2, dtype=F64)
    x, turn = field(conv, 4, 6, 8), torch.tensor([[1, 0, 0], [0, 0, -1], [0, 1, 0]], dtype=F64)
    mirror = torch.diag(torch.tensor([1, 1, -1], dtype=F64))
    for g, move in ((turn, lambda x: torch.rot90(x, 1, (2, 3))), (mirror, lambda x: x.flip(3))):
        close(conv(move(x) @ g.T), move(conv(x)) @ torch.kron(g, g).T)


def filters_of(conv):
    """Each weight's, as a row."""
    rows, count = [], weights(conv)
    for unit in torch.eye(count, dtype=F64):
        torch.nn.utils.vector_to_parameters(unit, conv.parameters())
        rows.append(conv.to_conv().weight.detach().flatten())
    return torch.stack(rows)


@pytest.mark.parametrize(
    "group, into, out, kernel",
    [
        ("Oh", "T1", "T0+T1", 3),
        ("23", "{E}", "T1+{E}", 3),
        ("-4", "T1", "T1", 2),
        ("D4_2d", "regular", "T1", 5),
        ("C4_2d", "T1", "T0+T1", 4),
    ],
)
def test_it_spans_the_null_space_of_the_constraint(group, into, out, kernel):
    conv = GridConvolution(Space(into, group=group), out, kernel, padding="valid", dtype=F64)
    elements, constraints = conv.in_space.elements(dtype=F64), []
    offsets = torch.cartesian_prod(*[torch.arange(kernel, dtype=F64) - (kernel - 1) / 2] * elements.shape[1])
    for g in elements:
        taps = (torch.cdist(offsets, offsets @ g.T) < 1e-3).double()
        action = torch.kron(
            torch.kron(conv.out_space.matrix(g).contiguous(), conv.in_space.matrix(g).contiguous()), taps
        )
        constraints.append(action - torch.eye(len(action), dtype=F64))
    constraint, held = torch.cat(constraints), filters_of(conv)
    close(constraint @ held.T, torch.zeros(len(constraint), len(held), dtype=F64))
    nullity = constraint.shape[1] - torch.linalg.matrix_rank(constraint.T @ constraint, hermitian=True)
    assert torch.linalg.matrix_rank(held) == len(held) == nullity


@pytest.mark.parametrize(
    "group, kernel, rank, highest",
    [("O3", 3, None, [0, 2, 1]), ("O3", 5, 2, [0, 2, 2, 2]), ("O2", 3, None, [0, 3]), ("O2", 5, None, [0, 3, 5, 1])],
)
def test_each_shell_has_the_harmonics_that_it_resolves(group, kernel, rank, highest):
    out = "+".join(f"{l}{'eo'[l % 2]}" if group == "O3" or l == 0 else str(l) for l in range(7))
    conv = GridConvolution(Space("T0", group=group), out, kernel, filter_rank=rank, dtype=F64)
    assert [w.shape[1] for w in conv.weights.values()] == [
        sum(l <= top for top in highest) for l in range(max(highest) + 1)
    ]
    assert torch.linalg.matrix_rank(filters_of(conv)) == weights(conv)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (1, 0.7, 2)])
def test_a_filter_from_scalars_to_vectors_is_a_gradient(spacing):
    conv, slope = GridConvolution("T0", "T1", 5, padding="valid", spacing=spacing, dtype=F64), torch.randn(3, dtype=F64)
    points = torch.cartesian_prod(*(torch.arange(5, dtype=F64) * length for length in spacing))
    y = conv((points @ slope + 7).view(5, 5, 5, 1)).flatten()
    close(y, slope * (y @ slope) / (slope @ slope), 1e-10)
    assert y.norm() > 1e-3


@pytest.mark.parametrize(
    "group, spacing", [("O3", (1, 1, 1)), ("O3", (1, 1.5, 2)), ("O2", (1, 1)), ("Cinfv", (1, 1, 1))]
)
def test_any_rotation_s_error_falls_as_the_square_of_the_voxel_s_size(group, spacing):
    conv = GridConvolution(Space("T0+T1+S2", group=group), "T0+T1+S2", 5, padding="valid", spacing=spacing, dtype=F64)
    space, axes = conv.in_space, len(spacing)
    points = torch.cartesian_prod(*(torch.arange(-2, 3, dtype=F64) * length for length in spacing))
    waves, phases, amplitudes = (
        torch.randn(axes, 8, dtype=F64),
        torch.rand(30, 1, 8, dtype=F64),
        space.randn(8, dtype=F64),
    )
    g = space.random_element(dtype=F64)

    def error(size):
        before, after = ((size * r @ waves + 7 * phases).sin() @ amplitudes for r in (points, points @ g))
        found = conv(space.transform(after, g).unflatten(1, (5,) * axes))
        return (found - space.transform(conv(before.unflatten(1, (5,) * axes)), g)).norm() / found.norm()

    assert error(0.01) < error(0.1) / 50


@pytest.mark.parametrize("group", ["O3", "Oh", "SO2"])
@pytest.mark.parametrize("kernel, options", [(3, {}), (4, {"stride": 2}), (4, {"stride": 2, "transposed": True})])
def test_the_initial_weights_keep_unit_variance(group, kernel, options):
    conv = GridConvolution(Space("4xT0+4xT1", group=group), "8xT0+8xT1", kernel, padding_mode="circular", **options)
    y = conv(field(conv, *[24 if group == "SO2" else 8] * len(conv.kernel_size)))
    assert all(0.85 < term.std() < 1.15 for term in conv.out_space.split(y))


def test_the_state_dict_holds_the_weights_alone_and_knows_its_filters():
    conv = GridConvolution("T1", "T0+T1", 3, bias=True)
    assert list(conv.state_dict()) == list(conv.eval().state_dict()) == ["bias", "weights.0e", "weights.1o"]
    GridConvolution("T1", "T0+T1", 3, bias=True, spacing=(1, 1, 2), dilation=2).load_state_dict(conv.state_dict())
    with pytest.raises(RuntimeError, match="differ in the stencils"):
        GridConvolution("T1", "T0+T1", 4, stride=2, bias=True).load_state_dict(conv.state_dict())


@pytest.mark.parametrize(
    "kernel, options, shape, advice",
    [
        (3, {"stride": 2}, (6, 6), "use a kernel of 2 or 4"),
        (4, {"stride": 2}, (6, 7), "crop that axis to 8 points"),
        (4, {}, (6, 6), "use an odd one"),
        (3, {"stride": 2, "transposed": True, "padding_mode": "circular"}, (6, 6), "use a kernel of 2 or 4"),
        ((3, 5), {}, (6, 6), "treats the axes 0 and 1 differently"),
    ],
)
def test_a_setting_that_breaks_the_symmetry_warns(kernel, options, shape, advice):
    with pytest.warns(UserWarning, match=advice), pytest.raises(AssertionError, match="under the element"):
        conv = GridConvolution(Space("T1", group="O2"), "T1", kernel, **options)
        assert_equivariant_on_grid(conv, conv.in_space, conv.out_space, shape)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "group, kernel, options, shape",
    [
        ("O3", 3, {"stride": 2}, (5, 5, 5)),
        ("O3", 3, {"stride": 2, "transposed": True}, (4, 4, 4)),
        ("O3", (5, 5, 3), {"spacing": (1, 1, 2)}, (6, 6, 6)),
        ("4mm", (3, 3, 2), {"stride": (1, 1, 2)}, (4, 4, 5)),
    ],
)
def test_a_setting_that_keeps_it_does_not(group, kernel, options, shape):
    conv = GridConvolution(Space("T1", group=group), "T1", kernel, **options)
    assert_equivariant_on_grid(conv, conv.in_space, conv.out_space, shape, spacing=conv.spacing)


def test_the_check_turns_the_grid_and_the_tensors():
    def divergence(u):
        return sum(u.roll(-1, axis + 1)[..., axis] - u.roll(1, axis + 1)[..., axis] for axis in range(3))[..., None]

    assert_equivariant_on_grid(divergence, "T1", "T0", (4, 4, 4))
    assert_equivariant_on_grid(lambda u, s: (u * s).mean((1, 2, 3)), ["T1", "T0"], "T1", (3, 4, 5))
    for f, out in ((divergence, "T0o"), (lambda u: u.roll(1, 1), "T1"), (lambda u: divergence(u.flip(-1)), "T0")):
        with pytest.raises(AssertionError, match="on a grid of"):
            assert_equivariant_on_grid(f, "T1", out, (4, 4, 4))
    with pytest.raises(ValueError, match="only the identity"):
        assert_equivariant_on_grid(divergence, Space("T1", group="3"), "T0", (4, 4, 4))


@pytest.mark.parametrize("make", [lambda s: EquivariantLinear(s, s), GatedActivation, NormLayer, Bias, BatchNorm])
def test_other_layers_do_not_copy_a_field(make):
    space = Space("4xT0+4xT1")
    x = space.randn(2, 3, 4, 5).requires_grad_()
    with torch.profiler.profile(record_shapes=True) as profile:
        y = make(space)(x)
    copied = [each.input_shapes[0] for each in profile.events() if each.name in ("aten::copy_", "aten::clone")]
    assert y.is_contiguous() and x.numel() not in map(math.prod, copied)


def test_bad_input_is_refused():
    conv = GridConvolution("T1", "T1", 3, padding="valid")
    for call, error, reason in (
        (lambda: conv(torch.zeros(2, 3, 4, 4, 4)), ValueError, r"channels at axis 1, pass x.movedim\(1, -1\)"),
        (lambda: NormLayer("T1")(torch.zeros(2, 3, 4, 4)), ValueError, "channels at axis 1"),
        (lambda: conv(torch.zeros(4, 4, 3)), ValueError, "A grid of pixels needs a group"),
        (lambda: conv(torch.zeros(2, 4, 4, 3)), ValueError, r"a grid of \(2, 4, 4\) is too small"),
        (lambda: GridConvolution(Space("T1", group="SO4"), "T1", 3), ValueError, "got SO4"),
        (lambda: GridConvolution("T0", "3o", 3), ValueError, "A larger kernel_size"),
        (lambda: GridConvolution("T1", "T1", (3, 3)), ValueError, "each of the grid's 3 axes"),
        (lambda: GridConvolution("T1", "T1", 3, stride=0), ValueError, "stride is a whole number from 1"),
        (lambda: GridConvolution("T1", "T1", 3, padding="full"), ValueError, 'padding is "same", "valid"'),
        (lambda: GridConvolution("T1", "T1", 3, padding_mode="periodic"), ValueError, '"circular" for a periodic'),
        (lambda: GridConvolution("T1", "T1", 3, spacing=(1, 0, 1)), ValueError, "a positive length"),
        (lambda: GridConvolution("T1", "T1", 3, filter_rank=-1), ValueError, "filter_rank is a whole number"),
        (lambda: GridConvolution("T1", "T1", 4, transposed=True), ValueError, "has no centre"),
        (lambda: GridConvolution("T1", "T1", 3001), MemoryError, "the filter of"),
    ):
        with pytest.raises(error, match=reason):
            call()


@pytest.mark.long
@pytest.mark.skipif(not KERNELS, reason="the kernels were not built")
def test_a_compiled_layer_keeps_its_stencils_on_each_grid():
    conv, graphs = GridConvolution("32x0e+32x1o", "32x0e+32x1o", 3), []
    torch._dynamo.reset()
    compiled = torch.compile(conv, fullgraph=True, backend=lambda graph, _: graphs.append(graph.code) or graph)
    with running_on(KERNELS[0]):
        for size in (3, 4, 5):
            x = field(conv, size, 3, 3)
            close(compiled(x), conv.to_conv()(x.movedim(-1, 1)).movedim(1, -1), 1e-4)
    assert graphs and any("conv3d" in code for code in graphs) != COMPILES_KERNELS


@pytest.mark.long
def test_the_flow_example_learns_and_has_no_dead_parts(tmp_path):
    errors = flow.main(["--steps", "120", "--picture", str(tmp_path / "flow.png")])
    assert errors["Equivariant"] < 0.6 and (tmp_path / "flow.png").stat().st_size
    network = OnSquares(flow.equivariant())
    assert_no_dead_parts(network, flow.VELOCITY, flow.VELOCITY, batch=256)


class OnSquares(torch.nn.Sequential):
    """The samples are the pixels of one field."""

    def forward(self, x):
        return super().forward(x.view(1, 16, 16, -1)).view_as(x)
