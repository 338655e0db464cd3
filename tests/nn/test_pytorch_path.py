"""The PyTorch paths are lean. On the meta device, whatever reads a value or waits for one raises an error."""

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from eqlayers import Convolution, Space, SymmetricPower, TensorProduct
from tests.backends.backends import KERNELS, running_on
from tests.counting import costs
from tests.gpu.convolutions import CARTESIAN, PUBLISHED, Gathered, e3nn_product, graph_inputs
from tests.reference import F64, LAYOUTS, close, randomized

pytestmark = pytest.mark.filterwarnings("ignore:.*(always be zero|weights are redundant)")

BATCH = 2048
FORMULAS = ["ij,jk->ik", "ij,j->i", "ij,i->j", "i,j->ji", "ij,->ji", ",i->i", "ij,ij->", "i,j->k", "1o,1o->2e"]


def irreps(channels, top):
    return "+".join(f"{channels}x{l}{'eo'[l % 2]}" for l in range(top + 1))


def product_inputs(product, batch, **options):
    widths = [product.a_space.dim, product.b_space.dim] + [product.weight_numel] * (not product.internal_weights)
    return [torch.randn(batch, width, **options) for width in widths]


def assert_bounded(layer, inputs, rows, order=2):
    """``rows`` is the number of messages."""
    sizes = [x.nbytes for x in (*inputs, *layer.parameters()) if x.is_floating_point()]
    assert costs(layer, inputs, layer.parameters(), order).largest <= max(4 * rows * layer.out_space.dim, *sizes)


@st.composite
def layers(draw, channels, **options):
    """A product or a convolution, of any kind."""

    def space(counts, bodies):
        terms = st.builds("{}x{}".format, st.sampled_from(counts), st.sampled_from(bodies))
        return Space("+".join(draw(st.lists(terms, min_size=1, max_size=3))), layout=draw(st.sampled_from(LAYOUTS)))

    way = draw(st.sampled_from(["summed", "separate", "mix"]))
    bodies = ["T0", "T1", "T2", "T1e", "2e", "S2", "3o"]
    counts = [1, 2, channels] if way == "mix" else [1, channels, channels]
    spaces = space(counts, [*bodies, "T3"]), space(counts, bodies), space([channels], bodies)
    options |= {"separate": way == "separate", "mix": way == "mix"}
    cls, internal = draw(st.sampled_from([(Convolution, None), (TensorProduct, False), (TensorProduct, True)]))
    options |= {} if internal is None else {"internal_weights": internal}

    def build(couplings):
        try:
            return cls(*spaces, couplings=couplings, **options)
        except ValueError:  # nothing couples
            return None

    layer = build([name for name in FORMULAS if build([name])] or None if draw(st.booleans()) else None)
    assume(layer is not None)
    return layer


@settings(max_examples=25)
@given(layers(16, device="meta"))
def test_no_tensor_of_a_product_outgrows_its_operands(layer):
    if isinstance(layer, Convolution):
        assert_bounded(layer, graph_inputs(layer, device="meta"), 10_000, 1)
    else:
        assert_bounded(layer, product_inputs(layer, BATCH, device="meta"), BATCH, 1)


@pytest.mark.skipif(not KERNELS, reason="the kernels were not built")
@given(layers(5, dtype=F64), st.sampled_from([0, 1, 6]))
def test_the_pytorch_path_gives_what_the_kernel_gives(layer, batch):
    is_graph = isinstance(randomized(layer), Convolution)
    inputs = graph_inputs(layer, 3, batch, dtype=F64) if is_graph else product_inputs(layer, batch, dtype=F64)
    sources, results = [x.requires_grad_() for x in (*inputs, *layer.parameters()) if x.is_floating_point()], []
    for backend in ("torch", KERNELS[0]):
        with running_on(backend):
            y = layer(*inputs)
            results.append([y, *torch.autograd.grad(y.sin().sum(), sources)])
    close(*results)


@pytest.mark.parametrize("name", PUBLISHED)
def test_no_tensor_of_a_published_convolution_outgrows_its_operands(name):
    conv = Convolution(*PUBLISHED[name], device="meta")
    assert_bounded(conv, graph_inputs(conv, device="meta"), 10_000, 1 if name == "Cartesian" else 2)


@pytest.mark.parametrize("kinds", [None, 89])
@pytest.mark.parametrize("spaces", [(irreps(128, 3), irreps(128, 1), 3), ("32xT0+32xT1+32xT2", "32xT2", 2)])
def test_no_tensor_of_a_power_outgrows_its_operands(spaces, kinds):
    power = SymmetricPower(*spaces, kinds, device="meta")
    kind = [torch.empty(BATCH, dtype=torch.long, device="meta")] * (kinds is not None)
    assert_bounded(power, [power.in_space.randn(BATCH, device="meta"), *kind], BATCH, 1)


@pytest.mark.parametrize("harmonics", ["0e+1o+2e", "T0+T1+T2+T3"])
def test_a_weight_of_a_cartesian_convolution_costs_few_operations(harmonics):
    """A dense table in the Cartesian basis takes 1,576 and more, forward and backward."""
    conv = Convolution(CARTESIAN, harmonics, CARTESIAN, device="meta")
    assert costs(conv, graph_inputs(conv, device="meta")).operations < 100 * 10_000 * conv.weight_numel


def assert_leaner(ours, theirs, inputs):
    for order in (0, 1):
        own, other = (costs(module, inputs, module.parameters(), order) for module in (ours, theirs.to("meta")))
        assert own.bytes <= other.bytes and own.launches <= other.launches


@pytest.mark.parametrize(
    "spaces, mix",
    [
        (PUBLISHED["MACE"], False),
        (PUBLISHED["NequIP"], False),
        (("128x0e", irreps(1, 3), irreps(1, 3), True), False),
        ((irreps(64, 2), irreps(1, 2), irreps(64, 2), False), False),
        (("48x0e+10x1o+10x1e+48x0o", irreps(1, 2), "48x0e+10x1o+10x1e+48x0o", False), True),
    ],
)
def test_a_convolution_moves_and_launches_no_more_than_e3nn(spaces, mix):
    conv = Convolution(*spaces, mix=mix, device="meta")
    assert_leaner(conv, Gathered(e3nn_product(*spaces, mix=mix)), graph_inputs(conv, device="meta"))


@pytest.mark.parametrize(
    "arguments, mix",
    [
        (("64x1o", "64x1o", "64x0e+64x1e+64x2e", False, True), False),
        (("64x1o", "64x1o", "64x1e", False, True), False),
        ((irreps(64, 2), irreps(64, 2), "64x0e", False, True), False),
        ((irreps(1, 2), irreps(64, 2), irreps(64, 2), False, True), False),
        ((irreps(64, 2), irreps(64, 2), irreps(64, 2), False, False), False),
        ((irreps(64, 3), irreps(64, 3), irreps(64, 3), True, True), False),
        ((irreps(64, 2), irreps(1, 2), irreps(64, 2), False, True), True),
    ],
)
def test_a_product_moves_and_launches_no_more_than_e3nn(arguments, mix):
    product = TensorProduct(*arguments, mix=mix, device="meta")
    assert_leaner(product, e3nn_product(*arguments, mix=mix), product_inputs(product, BATCH, device="meta"))


@pytest.mark.long
def test_every_way_of_coupling_exports_for_any_batch():
    product = TensorProduct("8x1o+8x2e", "8x1o+0e", "8x0e+8x1o", dtype=F64)
    cross = TensorProduct("8x1o", "8x1o", "8x1e", dtype=F64)
    assert {each.way for layer in (product, cross) for each in layer._product.pytorch.contractions} == {
        "shared",
        "paired",
        "cross",
        "outer",
    }
    assert any(len(each.tables) > 1 for each in product._product.pytorch.contractions)
    for layer in (product, cross):
        batch = [{0: torch.export.Dim("batch", min=2)}] * 2
        program = torch.export.export(layer, (*product_inputs(layer, 4, dtype=F64),), dynamic_shapes=batch, strict=True)
        inputs = product_inputs(layer, 7, dtype=F64)
        close(program.module()(*inputs), layer(*inputs))


def test_the_count_of_a_known_computation():
    x, matrix = torch.empty(10, 4, device="meta"), torch.empty(4, 6, device="meta")
    counted = costs(lambda x, matrix: (x @ matrix).T * x[:, 0], [x, matrix], order=0)
    assert (counted.launches, counted.operations) == (2, 2 * 10 * 4 * 6 + 60)
    assert (counted.bytes, counted.largest, counted.peak) == (4 * (40 + 24 + 60 + 60 + 10 + 60), 240, 480)
