"""In eager float32 on a CPU, a linear layer takes the sparse transforms. In float64 it takes the blocks."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

from eqlayers import EquivariantLinear, Space
from tests.reference import LAYOUTS, close, randomized

pytestmark = pytest.mark.filterwarnings("ignore:.*(holds no invariant|always be zero)")

LOW = ["T0", "T1", "T2", "T3", "T4", "T1e", "2e", "(1*2)o", "[ij=ji]", "[ijk=ikj]"]
ANY = ["T0", "T1", "T2", "T4", "T5", "T6", "T0o", "3o", "(2*2*2)o"]


def specs(channels, bodies):
    terms = st.builds("{}x{}".format, st.sampled_from(channels), st.sampled_from(bodies))
    return st.lists(terms, min_size=1, max_size=3).map("+".join)


def is_fused(y):
    return "Fused" in y.grad_fn.next_functions[0][0].name()


def derivatives(layer, x, create_graph):
    x = x.to(next(layer.parameters()).dtype).requires_grad_()
    sources, y = [x, *layer.parameters()], layer(x)
    first = torch.autograd.grad(y.sin().sum(), sources, create_graph=create_graph)
    second = torch.autograd.grad(sum(g.square().sum() for g in first), sources) if create_graph else ()
    return y, *first, *second


def assert_equals_float64(layer, x):
    for create_graph in (False, True):
        exact = derivatives(copy.deepcopy(layer).double(), x, create_graph)
        for actual, expected in zip(derivatives(layer, x, create_graph), exact, strict=True):
            assert (actual - expected).norm() <= 1e-4 * (expected.norm() + 1)


@given(specs([8, 16, 24], LOW), specs([8, 16], LOW), st.sampled_from(LAYOUTS), st.sampled_from(LAYOUTS), st.data())
def test_rows_of_channels(a, b, in_layout, out_layout, data):
    into, out = Space(f"{a}+8xT2", layout=in_layout), Space(f"48xT2+{b}", layout=out_layout)
    layer, x = randomized(EquivariantLinear(into, out, bias=True)), into.randn(data.draw(st.integers(1, 20)))
    assert is_fused(layer(x))
    assert_equals_float64(layer, x)


@given(specs([1, 2], ANY), specs([1, 3], ANY), st.sampled_from(LAYOUTS), st.sampled_from(["O3", "SO3"]), st.data())
def test_rows_of_samples(a, b, layout, group, data):
    into = Space(f"{a}+4xT6+T1", layout=layout, group=group)
    layer = randomized(EquivariantLinear(into, f"T2+{b}", bias=True))
    x = into.randn(data.draw(st.integers(8, 20)))
    assert is_fused(layer(x))
    assert_equals_float64(layer, x)


@given(
    specs([1, 3, 8], ["T0", "T1", "2e", "T1e"]),
    st.sampled_from(["2x0e+1o+3x2e+0e+3o", "8xT2"]),
    st.sampled_from(LAYOUTS),
)
def test_rows_of_irreps(a, b, layout):
    into = Space(f"{a}+0e+2e", layout=layout)
    layer, x = randomized(EquivariantLinear(into, b, bias=True)), into.randn(5)
    assert is_fused(layer(x))
    assert_equals_float64(layer, x)


@pytest.mark.parametrize("spec, group", [("8xT0+8xT2", "O4"), ("T4", "SO4"), ("8xT3", "O2"), ("8xT2", "SO2")])
def test_other_groups(spec, group):
    layer = EquivariantLinear(Space(spec, group=group), spec)
    assert_equals_float64(layer, layer.in_space.randn(9))


@pytest.fixture(params=["8xT0+8xT4", "T5+T0", "4x0e+3x2e"])
def layer(request):
    return randomized(EquivariantLinear(request.param, request.param, bias=True))


def test_a_batch_larger_than_the_tables(layer):
    assert_equals_float64(layer, layer.in_space.randn(2051))


def test_strides_offsets_and_writing_in_place(layer):
    x = layer.in_space.randn(12)
    y = layer(x)
    close(layer(x[2:]), y[2:], 1e-5)
    close(layer(x.T.contiguous().T), y, 1e-5)
    close(layer(x.view(3, 4, -1)), y.view(3, 4, -1), 1e-5)
    assert layer(x[:0]).shape == (0, y.shape[1])
    expected = torch.autograd.grad((2 * y).sum(), layer.parameters())
    close(torch.autograd.grad(layer(x).mul_(2).sum(), layer.parameters()), expected, 1e-5)


def test_a_nan_stays_in_its_sample_and_its_call(layer):
    x = layer.in_space.randn(16)
    x[11] = torch.nan
    assert layer(x).isnan().any(1).nonzero().flatten().tolist() == [11]
    assert_equals_float64(layer, x[:9])


def test_inference_first_then_copies_and_threads(layer):
    xs = layer.in_space.randn(16, 100)

    def infer_then_train(x):
        with torch.inference_mode():
            layer(x)
        return derivatives(layer, x.clone(), False)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(infer_then_train, xs))
    other = pickle.loads(pickle.dumps(layer))
    close(results, [derivatives(other, x.clone(), False) for x in xs], 1e-4)


def test_tracers_and_transforms_agree_with_eager(layer):
    x, tangent = layer.in_space.randn(2, 9)
    y, matrix = layer(x), layer.matrix()
    torch._dynamo.reset()
    traced = [
        torch.compile(layer, fullgraph=True, backend="aot_eager"),
        torch.export.export(layer, (x,)).module(),
        make_fx(layer)(tangent),
        torch.func.vmap(layer),
        lambda x: checkpoint(layer, x, use_reentrant=False),
    ]
    for function in traced:
        close(function(x), y, 1e-5)
    with torch.autograd.forward_ad.dual_level():
        dual = layer(torch.autograd.forward_ad.make_dual(x, tangent))
        close(torch.autograd.forward_ad.unpack_dual(dual).tangent, tangent @ matrix.T, 1e-5)
    close(torch.autograd.functional.jacobian(lambda x: layer(x)[0, :5], x, vectorize=True)[:, 0], matrix[:5], 1e-5)
