"""Each back end that this machine has gives what the PyTorch path gives, to the second derivative."""

import copy
import math
from unittest import mock

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from eqlayers import (
    Bias,
    CartesianHarmonics,
    Convolution,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    Space,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
)
from eqlayers.backends.cpu import library
from eqlayers.backends.cpu.wide import Wide
from eqlayers.backends.kernel import partials
from tests.backends.backends import each_kernel, running_on
from tests.nn.layers import Channels
from tests.reference import F64, LAYOUTS, close, randomized

pytestmark = pytest.mark.filterwarnings("ignore:.*(holds no invariant|always be zero)")

quick = settings(max_examples=15)
LOW = ["T0", "T1", "T2", "T1e", "2e", "[ij=ji]"]
ANY = [*LOW, "T3", "T4", "T5", "T6", "T0o", "3o", "(1*2)o", "(2*2*2)o", "[ijk=ikj]", "[ijklm=jiklm=ijlkm]"]
SUBGROUPS = ["m-3m", "23", "-4", "3@(10,20,30)", "Cinf", "Cinfv", "SO2", "C3_2d"]
layouts, dtypes = st.sampled_from(LAYOUTS), st.sampled_from([torch.float32, F64])
batches = st.sampled_from([0, 1, 2, 15, 16, 17, 33, 70])
STRIDES = {
    "plain": lambda x: x,
    "transposed": lambda x: x.T.contiguous().T,
    "spaced": lambda x: x.repeat_interleave(2, 1)[:, ::2],
    "offset": lambda x: torch.cat([x.new_zeros(1), x.flatten()])[1:].view(x.shape),
    "negated": lambda x: torch._neg_view(x),
    "expanded": lambda x: x[:1].expand_as(x),
}
strides = st.sampled_from(list(STRIDES))
each_lanes = pytest.mark.parametrize("lanes", ["channels", "items"])


def specs(channels, bodies, most=3):
    terms = st.builds("{}x{}".format, st.sampled_from(channels), st.sampled_from(bodies))
    return st.lists(terms, min_size=1, max_size=most).map("+".join)


def derivatives(layer, inputs):
    dtype = layer._like.dtype
    inputs = [x.to(dtype).detach().requires_grad_() if x.is_floating_point() else x for x in inputs]
    sources, y = [x for x in (*inputs, *layer.parameters()) if x.requires_grad], layer(*inputs)
    first = torch.autograd.grad(y.sin().sum(), sources, create_graph=True)
    second = torch.autograd.grad(sum(g.square().sum() for g in first), sources, materialize_grads=True)
    return y, *first, *second


def assert_matches_torch(backend, layer, inputs, threads=3, lanes=None):
    with running_on("torch"):
        exact = derivatives(copy.deepcopy(layer).double(), inputs)
    with running_on(backend, threads, lanes) as call:
        results, again = derivatives(layer, inputs), derivatives(layer, inputs)
    assert call.called
    tolerance = 1e-11 if layer._like.dtype == F64 else 1e-3
    for actual, repeated, expected in zip(results, again, exact, strict=True):
        assert (actual - expected).norm() <= tolerance * (expected.norm() + 1)
        assert torch.equal(actual, repeated)


def features(space, batch, dtype, stride):
    return STRIDES[stride](0.5 * torch.randn(batch, space.dim, dtype=dtype))


@each_kernel
@quick
@given(
    specs([1, 2, 5], ANY), specs([1, 3], ANY), layouts, layouts, dtypes, batches, strides, st.sampled_from([None, 4])
)
def test_linear(backend, a, b, in_layout, out_layout, dtype, batch, stride, kinds):
    into, out = Space(f"{a}+19xT2", layout=in_layout), Space(f"7xT2+{b}", layout=out_layout)
    layer = randomized(EquivariantLinear(into, out, bias=True, kinds=kinds, dtype=dtype))
    assume(layer._map.kernel.suits(torch.empty(batch, 0)))
    kind = [torch.randint(3, (batch,))] if kinds else []
    assert_matches_torch(backend, layer, [features(into, batch, dtype, stride), *kind])


@each_kernel
@pytest.mark.parametrize(
    "spec, group", [("8xT0+8xT2", "O4"), ("T4", "SO4"), ("8xT3", "O2"), ("T8", "O3"), ("300x0e+150x1o", "SO3")]
)
def test_linear_on_other_groups_and_large_blocks(backend, spec, group):
    layer = EquivariantLinear(Space(spec, group=group), spec, dtype=F64)
    assert_matches_torch(backend, layer, [layer.in_space.randn(37, dtype=F64)])


@each_kernel
@quick
@given(
    st.sampled_from(SUBGROUPS), specs([1, 5], [*LOW, "T4", "3o"]), layouts, dtypes, batches, st.sampled_from([None, 4])
)
def test_linear_under_subgroups(backend, group, spec, layout, dtype, batch, kinds):
    into = Space(f"{spec}+19xT1+3xT2", group=group, layout=layout)
    layer = randomized(EquivariantLinear(into, "7xT2+2xT1+T3", bias=True, kinds=kinds, dtype=dtype))
    assume(layer._map.kernel.suits(torch.empty(batch, 0)))
    kind = [torch.randint(3, (batch,))] if kinds else []
    assert_matches_torch(backend, layer, [features(into, batch, dtype, "plain"), *kind])


@each_kernel
@pytest.mark.parametrize("group", ["23", "3m@(10,20,30)", "Cinf", "SO2"])
def test_all_other_layers_under_subgroups(backend, group):
    space = Space("5xT0+5xT1+5x[ij=ji]", group=group)
    (x, y), vectors = space.randn(2, 19, dtype=F64), Space("T1", group=group).randn(19, dtype=F64)
    for make in SPACE_LAYERS.values():
        assert_matches_torch(backend, randomized(make(space, dtype=F64)), [x])
    assert_matches_torch(backend, SymmetricPower(space, space.terms[1], 2, dtype=F64), [x])
    assert_matches_torch(backend, CartesianHarmonics(3, True, True, group=group, dtype=F64), [vectors])
    assert_matches_torch(backend, SphericalHarmonics(4, True, group=group, dtype=F64), [vectors])
    for mix, lanes in ((False, "channels"), (False, "items"), (True, None)):
        assert_matches_torch(backend, TensorProduct(space, space, "5xT1", mix=mix, dtype=F64), [x, y], lanes=lanes)
    conv = Convolution(space, "T1", space, dtype=F64)
    assert_matches_torch(backend, conv, [x, vectors, torch.randn(19, conv.weight_numel), torch.randint(19, (2, 19))])


SPACE_LAYERS = {
    "gate": GatedActivation,
    "silu": lambda space, **k: GatedActivation(space, torch.nn.functional.silu, **k),
    "gate on norms": lambda space, **k: GatedActivation(space, norms=True, **k),
    "norm": NormLayer,
    "shared norm": lambda space, **k: NormLayer(space, shared=True, **k),
    "plain norm": lambda space, **k: NormLayer(space, 0.3, False, **k),
    "bias": lambda space, **k: Bias(space, "norm", **k),
}


@each_kernel
@pytest.mark.parametrize("name", SPACE_LAYERS)
@settings(max_examples=8)
@given(
    specs([1, 2, 19], [*LOW, "T3", "T4", "T0o", "(1*2)o", "[ijk=ikj]", "[ij=-ji]"]), layouts, dtypes, batches, strides
)
def test_gates_norms_and_biases(backend, name, spec, layout, dtype, batch, stride):
    assume(dtype == F64 or name in ("gate", "silu", "plain norm"))  # float32 cannot follow a length near zero
    layer = randomized(SPACE_LAYERS[name](Space(spec, layout=layout), dtype=dtype))
    assert_matches_torch(backend, layer, [features(layer.space, batch, dtype, stride)])


@each_kernel
@pytest.mark.parametrize("name", SPACE_LAYERS)
@pytest.mark.parametrize("spec, group", [("20xT1+3xT3", "O3"), ("9xT0+5xT2", "O4"), ("3xT2+T1", "SO2")])
def test_circuits_on_several_shares_and_other_groups(backend, name, spec, group):
    layer = randomized(SPACE_LAYERS[name](Space(spec, group=group), dtype=F64))
    assert_matches_torch(backend, layer, [features(layer.space, 1301, F64, "plain")])


@each_kernel
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_invariant_bias_with_an_index_symmetry(backend, layout):
    layer = randomized(Bias(Space("2xT0+T1+3x[ij=ji]+2xT4", layout=layout), dtype=F64))
    assert_matches_torch(backend, layer, [features(layer.space, 21, F64, "plain")])


@each_kernel
@quick
@given(st.sampled_from([CartesianHarmonics, SphericalHarmonics]), st.integers(1, 5), st.booleans(), dtypes, batches)
def test_harmonics(backend, kind, rank, normalize, dtype, batch):
    vectors = torch.nn.functional.normalize(torch.randn(5 * batch, 3)) * (0.5 + 0.5 * torch.rand(5 * batch, 1))
    assert_matches_torch(backend, kind(rank, normalize, dtype=dtype), [vectors])


@each_kernel
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_the_gate_s_sigmoid_over_the_whole_range(backend, dtype):
    layer = GatedActivation("T0+T0o", dtype=dtype)
    layer.load_state_dict({"weight": torch.ones(2, 1), "bias": torch.zeros(2)})
    x = torch.cat([torch.linspace(-80, 80, 999), torch.tensor([-1e30, -800, 0, 800, 1e30, torch.nan])]).to(dtype)
    with running_on(backend):
        found = layer(torch.stack([x, torch.ones_like(x)], dim=1))[:, 1]
    torch.testing.assert_close(found, x.sigmoid(), rtol=4 * torch.finfo(dtype).eps, atol=0, equal_nan=True)


@each_kernel
def test_a_circuit_s_third_derivative_and_its_empty_lanes(backend):
    """Without eps, the lanes that hold no sample divide zero by zero."""
    model = randomized(torch.nn.Sequential(NormLayer("2xT0+T1", eps=0), GatedActivation("2xT0+T1"))).double()
    x, found = torch.randn(3, 5, dtype=F64, requires_grad=True), []
    for name in (backend, "torch"):
        with running_on(name):
            results = [model(x)]
            for _ in range(3):
                loss = sum(result.sin().sum() for result in results)
                results = torch.autograd.grad(loss, [x, *model.parameters()], create_graph=True)
        found.append(results)
    torch.testing.assert_close(*found)


@each_kernel
def test_a_circuit_refuses_a_weight_of_another_shape(backend):
    layer = NormLayer("3xT1")
    layer.weight.data = torch.ones(2)
    with running_on(backend), pytest.raises(ValueError, match=r"shape \(3,\)"):
        layer(torch.ones(4, 9))


@st.composite
def products(draw):
    channels, separate = draw(st.sampled_from([1, 4, 7, 16, 50, 128])), draw(st.booleans())
    layout = draw(layouts)
    a = draw(specs([1, channels, 3] if separate else [1, channels], LOW, 2))
    b = draw(specs([1] if separate else [1, channels], LOW, 2))
    out = draw(specs([channels], LOW, 2))
    return Space(f"{a}+{channels}xT1", layout=layout), f"T1+{b}", f"{out}+{channels}xT0", separate


@each_kernel
@each_lanes
@quick
@given(products(), dtypes, batches, strides, st.booleans())
def test_product(backend, lanes, arguments, dtype, batch, stride, internal):
    layer = TensorProduct(*arguments, internal_weights=internal, dtype=dtype)
    inputs = [features(space, batch, dtype, stride) for space in (layer.a_space, layer.b_space)]
    weights = [] if internal else [torch.randn(batch, layer.weight_numel, dtype=dtype) / 4]
    assert_matches_torch(backend, layer, inputs + weights, lanes=lanes)


@each_kernel
@pytest.mark.parametrize("batch", [1, 33, 4099])
def test_a_stiffness_and_a_strain_on_many_points(backend, batch):
    """Tiles of every width, on several shares, with sums for the symmetric parts."""
    specs = "[ijkl=jikl=klij]+T0", "[ij=ji]+T1", "[ij=ji]+T1"
    layer = randomized(TensorProduct(*specs, couplings=["ijkl,kl->ij", ",i->i"], dtype=F64))
    inputs = [features(space, batch, F64, "plain") for space in (layer.a_space, layer.b_space)]
    assert_matches_torch(backend, layer, inputs, lanes="items")


@each_kernel
@settings(max_examples=25)
@given(*[specs([1, 2, 9, 37], [*LOW, "S2"], 2)] * 3, layouts, dtypes, st.sampled_from([0, 1, 17, 50, 400]), strides)
def test_mixing(backend, a, b, out, layout, dtype, batch, stride):
    """The weights meet whichever of the three sides has the most channels."""
    spaces = Space(f"{a}+3xT1", layout=layout), f"2xT1+{b}", f"{out}+5xT0"
    layer = TensorProduct(*spaces, mix=True, dtype=dtype)
    assume(layer.weight_numel * batch < 10**7)
    inputs = [features(space, batch, dtype, stride) for space in (layer.a_space, layer.b_space)]
    assert_matches_torch(backend, layer, inputs)


@each_kernel
@pytest.mark.parametrize("channels", [(40, 3, 5), (3, 40, 5), (5, 3, 40)])
@pytest.mark.parametrize("wanted", [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)])
def test_mixing_with_some_gradients(backend, channels, wanted):
    layer = TensorProduct(*(f"{n}xT1+{n}xT2" for n in channels), mix=True, couplings=["ij,j->i", "i,j->ij"], dtype=F64)
    tensors = [layer.a_space.randn(21, dtype=F64), layer.b_space.randn(21, dtype=F64), layer.weight]
    sources, found = [x for n, x in enumerate(tensors) if x.requires_grad_(n in wanted).requires_grad], []
    for name in (backend, "torch"):
        with running_on(name, 2):
            found.append(torch.autograd.grad(layer(*tensors[:2]).sin().sum(), sources))
    torch.testing.assert_close(*found)


class Factored(Convolution):
    def forward(self, x, y, features, matrix, edge_index):
        return super().forward(x, y, (features, matrix), edge_index)


def assert_convolution_matches(
    backend, arguments, dtype, nodes, edge_index, depth, stride="plain", threads=3, lanes=None
):
    layer, edges = (Convolution if depth is None else Factored)(*arguments, dtype=dtype), edge_index.shape[1]
    x, y = features(layer.a_space, nodes, dtype, stride), features(layer.b_space, edges, dtype, stride)
    shapes = [(edges, layer.weight_numel)] if depth is None else [(edges, depth), (depth, layer.weight_numel)]
    weights = [STRIDES[stride](torch.randn(shape, dtype=dtype) / 8) for shape in shapes]
    assert_matches_torch(backend, layer, [x, y, *weights, edge_index], threads, lanes)


@each_kernel
@each_lanes
@quick
@given(products(), dtypes, st.integers(1, 12), batches, strides, st.sampled_from([None, 3]))
def test_convolution_of_any_spaces(backend, lanes, arguments, dtype, nodes, edges, stride, depth):
    edge_index = torch.randint(nodes, (edges, 2)).T
    assert_convolution_matches(backend, arguments, dtype, nodes, edge_index, depth, stride, lanes=lanes)


@each_kernel
def test_edges_in_the_lanes_on_several_shares(backend):
    arguments, edge_index = ("T0+T1+2e", "T0+T1", "T1+S2"), torch.randint(50, (2, 3001))
    assert_convolution_matches(backend, arguments, F64, 50, edge_index, None, lanes="items")
    key = Convolution("T1", "T0", "T1")._product.kernels.by_edge.key
    for ends in ([[2], [0]], [[0], [-1]]):
        with running_on(backend, lanes="items"), pytest.raises(IndexError):
            partials(key, [0], list(torch.tensor(ends)), [None, torch.ones(2, 3), torch.ones(1, 1), torch.ones(1, 1)])


@each_kernel
@pytest.mark.parametrize(
    "layer, batch, kernel",
    [
        (lambda: TensorProduct("T2", "T1", "T1"), 500, "tiled"),
        (lambda: TensorProduct(*[Space("64xT1", layout="channels_last")] * 2, "64xT0"), 1, "product"),
        (lambda: Convolution("T0+T1", "T1", "T0+T1"), 20_000, "tiled"),
        (lambda: Convolution("64x0e+64x1o+64x2e", "0e+1o+2e", "0e+1o+2e", separate=True), 2_000, "convolution"),
    ],
)
def test_few_channels_put_items_in_the_lanes(backend, layer, batch, kernel):
    layer = layer()
    a, b, rest = layer.a_space.randn(batch), layer.b_space.randn(batch), ()
    if isinstance(layer, Convolution):
        a, rest = a[: batch // 20], (torch.ones(batch, layer.weight_numel), torch.randint(batch // 20, (2, batch)))
    with mock.patch.object(library, "chosen", backend), mock.patch.object(library, "call") as call:
        layer(a, b, *rest)
    assert [arguments[0] for arguments, _ in call.call_args_list] == [kernel]


@st.composite
def filters(draw):
    """Products whose second operand all channels share."""
    channels, separate = draw(st.sampled_from([1, 7, 16, 32, 50])), draw(st.booleans())
    a = Space(draw(specs([channels, 3] if separate else [channels], LOW, 2)) + f"+{channels}x1o", layout=draw(layouts))
    b = draw(st.sampled_from(["1o", "0e+1o+2e+3o", "T0+T1+T2", "1o+4e"]))
    return a, b, f"{channels}x0e+{channels}x3o+" + draw(specs([channels], LOW, 2)), separate


@each_kernel
@settings(max_examples=25)
@given(filters(), dtypes, st.sampled_from([1, 2, 9, 40]), st.sampled_from([0, 1, 17, 300]), strides, st.data())
def test_convolution(backend, arguments, dtype, nodes, edges, stride, data):
    depth = data.draw(st.sampled_from([None, None, 1, 8, 21, 140]))
    assert_convolution_matches(backend, arguments, dtype, nodes, torch.randint(nodes, (edges, 2)).T, depth, stride)


@pytest.mark.long
@each_kernel
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_convolution_in_several_rounds(backend, layout):
    """Wide features on many shares leave each room for few sources. One node has more edges than fit."""
    edge_index = torch.randint(700, (2, 2500))
    edge_index[1, ::5] = 350
    arguments = Space("8x1o+1000x2e", layout=layout), "1o", "0e+1e", True
    assert_convolution_matches(backend, arguments, F64, 700, edge_index, 4, threads=4)


@each_kernel
@each_lanes
@quick
@given(st.sampled_from([1, 5, 48]), st.integers(1, 4), layouts, dtypes, batches, strides, st.data())
def test_power(backend, lanes, channels, degree, layout, dtype, batch, stride, data):
    space = Space(f"{data.draw(specs([1, channels], LOW, 1))}+{channels}xT1", layout=layout)
    kinds = data.draw(st.sampled_from([None, 3]))
    layer = SymmetricPower(space, f"{channels}xT1+{data.draw(specs([channels], LOW, 1))}", degree, kinds, dtype=dtype)
    kind = [torch.randint(3, (batch,))] if kinds else []
    assert_matches_torch(backend, layer, [features(space, batch, dtype, stride), *kind], lanes=lanes)


@each_kernel
@settings(max_examples=25)
@given(specs([1, 3, 16, 21], [*LOW, "3o", "T3", "T6"]), layouts, dtypes, st.sampled_from([0, 1, 5, 700]), strides)
def test_dot_and_scale(backend, spec, layout, dtype, batch, stride):
    space = Space(spec, layout=layout)
    assume(space.dim * batch < 10**6)
    layer = Channels(space, 0, dtype=dtype)
    assert_matches_torch(backend, layer, [features(space, batch, dtype, stride) / math.sqrt(space.dim)])


@each_kernel
def test_a_long_sum_keeps_its_digits(backend):
    with running_on(backend):
        close(Space("T13").norm(torch.full((3**13,), 0.1)), torch.tensor([0.1 * 3**6.5]), 2e-4)


@each_kernel
def test_the_operator_refuses_what_would_leave_its_arrays(backend):
    linear, conv = (
        EquivariantLinear("2xT1", "3xT1", kinds=2)._map.kernel.key,
        Convolution("T1", "T0", "T1")._product.kernels.whole.key,
    )
    x, weight, index = torch.ones(4, 6), torch.ones(2, 3, 2), torch.zeros(4, dtype=torch.long)
    freed = torch.ones(4, 6)
    freed.untyped_storage().resize_(0)
    edges = [torch.ones(2, 3), torch.ones(4, 1), torch.ones(4, 1)]
    with running_on(backend):
        for error, key, indices, operands in [
            (IndexError, linear, [index + 2], [x, weight]),
            (IndexError, linear, [index - 1], [x, weight]),
            (ValueError, linear, [index[:3]], [x, weight]),
            (ValueError, linear, [index.int()], [x, weight]),
            (ValueError, linear, [index], [x[:, :5], weight]),
            (ValueError, linear, [index], [x, weight[:, :2]]),
            (ValueError, linear, [index], [x.double(), weight]),
            (ValueError, linear, [index], [x, weight, weight]),
            (TypeError, linear, [index], [x.half(), weight.half()]),
            (RuntimeError, linear, [index], [freed, weight]),
            (IndexError, conv, [index + 2, index], edges),
            (IndexError, conv, [index, index - 1], edges),
            (ValueError, conv, [index], edges),
        ]:
            with pytest.raises(error):
                partials(key, [0], indices, [None, *operands])


@each_kernel
def test_tensors_whose_memory_does_not_hold_their_values(backend):
    layer = EquivariantLinear("2xT1", "3xT1", kinds=2, dtype=F64)
    x, kind = torch.randn(4, 6, dtype=F64), torch.tensor([0, 1, 1, 0])
    matrices, zeros = layer.matrix()[kind].detach(), torch._efficientzerotensor
    with running_on(backend):
        close(layer(torch._neg_view(x), kind), -(matrices @ x.unsqueeze(2)).squeeze(2))
        close(layer(x, torch._neg_view(-kind)), layer(x, kind))
        close(layer(x, zeros(4, dtype=torch.long)), layer(x, 0 * kind))
        assert not layer(zeros(4, 6, dtype=F64), kind).any()
        assert not layer(zeros(5, 6, dtype=F64)[1:], kind).any()  # its address is not null, only its memory's
        layer(x.requires_grad_(), kind).sgn().sum().backward()
        assert not x.grad.any() and not layer.weights["1o"].grad.any()


@each_kernel
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_linear_layer_whose_weights_outgrow_the_cache(backend, dtype, threads):
    layer = EquivariantLinear("512x0e+256x1o+3xT2", "403x0e+512x1o+2e", dtype=dtype)
    assert_matches_torch(backend, layer, [features(layer.in_space, 125, dtype, "plain")], threads)


@each_kernel
@quick
@given(st.data(), st.sampled_from(["Cinf", "Cinfv", "SO3"]), layouts, layouts, dtypes, st.sampled_from([0, 1, 7, 400]))
def test_the_wide_linear_kernel(backend, data, group, in_layout, out_layout, dtype, batch):
    irreps = ["0", "1", "4"] if group == "SO3" else ["{m0}", "{m1}", "{m2}"]
    a, b = (data.draw(specs([1, 5, 16, 70, 140], irreps)) for _ in range(2))
    into = Space(f"{a}+19x{irreps[1]}", group=group, layout=in_layout)
    out = Space(f"7x{irreps[1]}+{b}", group=group, layout=out_layout)
    layer = EquivariantLinear(into, out, bias=True, dtype=dtype)
    with mock.patch.object(Wide, "pays", lambda *_: True):
        assert_matches_torch(backend, layer, [features(into, batch, dtype, "plain")])


@each_kernel
@pytest.mark.parametrize(
    "into, out, batch, kernels",
    [
        ("128x{m0}+128x{m1}", "128x{m0}+128x{m1}", 512, {"wide"}),
        ("128x{m0}+128x{m1}", "128x{m0}+128x{m1}", 100, {"linear"}),
        ("8x{m0}+8x{m1}", "8x{m0}+8x{m1}", 512, {"linear"}),
        ("128xT1", "128xT1", 512, {"linear"}),
        ("8xT0", "512xT0", 4096, {"wide"}),
        ("8xT0", "512xT0", 512, set()),
    ],
)
def test_a_wide_layer_on_many_samples_puts_channels_in_the_lanes(backend, into, out, batch, kernels):
    layer = EquivariantLinear(Space(into, group="Cinf"), out)
    x, matrix = layer.in_space.randn(batch), layer.matrix()
    with running_on(backend, 2) as call:
        close(layer(x), x @ matrix.T, 1e-4)
    is_left_to_torch = backend == "baseline" and into == "8xT0"
    assert {each.args[0] for each in call.call_args_list} == (set() if is_left_to_torch else kernels)


@each_kernel
@pytest.mark.parametrize("threads", [7, 64])
def test_many_shares(backend, threads):
    """Shares that begin and end within one row's items, and a linear layer that sums its gradient in rounds."""
    kind = torch.tensor([3] * 40 + [0] * 2 + [1] * 18)
    power = SymmetricPower("24x0e+24x1o+24x2e", "24x0e+24x1o", 3, 5, dtype=F64)
    assert_matches_torch(backend, power, [features(power.in_space, 60, F64, "plain"), kind], threads)
    product = TensorProduct(*["40xT0+40xT1+40xT2"] * 3, dtype=F64)
    assert_matches_torch(backend, product, [features(product.a_space, 60, F64, "plain")] * 2, threads)
    linear = EquivariantLinear("640x0e+2x1o", "400x0e+2x1o", kinds=4, dtype=F64)
    x, g = features(linear.in_space, 180, F64, "plain"), features(linear.out_space, 180, F64, "plain")
    with running_on(backend, threads):
        (gradient,) = torch.autograd.grad(linear(x, kind.repeat(3)), linear.weights["0e"], g)
    for number in range(4):
        chosen = kind.repeat(3) == number
        close(gradient[number], g[chosen, :400].T @ x[chosen, :640])


@each_kernel
@pytest.mark.parametrize("b, nodes", [("0e", 3), ("0e", 5000), ("2x0e", 300)])
def test_enough_edges_to_sort_in_parallel(backend, b, nodes):
    layer, edges = Convolution("2x0e", b, "2x0e", dtype=F64), 100_000
    x, y = features(layer.a_space, nodes, F64, "plain"), features(layer.b_space, edges, F64, "plain")
    weight = torch.randn(edges, 2, dtype=F64) * (nodes / edges) ** 0.5
    assert_matches_torch(backend, layer, [x, y, weight, torch.randint(nodes, (2, edges))], 5)
