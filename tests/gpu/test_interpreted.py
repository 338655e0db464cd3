"""Triton's kernels in its interpreter, beside the PyTorch paths. ``make test-triton`` sets the environment."""

import copy
import logging
from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import eqlayers
from eqlayers import Convolution, Space, SymmetricPower, TensorProduct
from eqlayers.backends.cpu import library
from eqlayers.backends.triton import kernel, source, trial
from eqlayers.backends.triton import kernel as triton_kernel
from eqlayers.ops.product import EDGE_ROWS
from eqlayers.tables.forms import Form, plain_operand
from tests.backends.backends import running_on
from tests.backends.test_kernels import STRIDES, derivatives
from tests.gpu.convolutions import graph_inputs
from tests.reference import F64, LAYOUTS, close, randomized

pytestmark = [pytest.mark.triton, pytest.mark.filterwarnings("error::RuntimeWarning")]


@pytest.fixture(autouse=True)
def launches():
    assert eqlayers.backend() == "triton" and library.interprets_triton
    with mock.patch.object(triton_kernel, "launch", wraps=triton_kernel.launch) as launches:
        yield launches


def assert_matches_pytorch(layer, inputs):
    with running_on("torch"), mock.patch.object(library, "uses_triton", False):
        exact = derivatives(copy.deepcopy(layer).double(), inputs)
    with running_on(library.chosen) as call:
        results = derivatives(layer, inputs)
    assert not call.called
    tolerance = 1e-11 if layer._like.dtype == F64 else 1e-4
    for actual, expected in zip(results, exact, strict=True):
        assert (actual - expected).norm() <= tolerance * (expected.norm() + 1)


CONVOLUTIONS = {
    "separate": lambda **k: Convolution("5x0e+3x1o", "0e+1o", "0e+1o", True, **k),
    "cartesian": lambda **k: Convolution(Space("3xT2", layout="channels_last"), "T1", "3xT1+3xT0", **k),
    "two blocks of channels": lambda **k: Convolution("131x1o", "1o", "131x0e", **k),
    "y has channels": lambda **k: Convolution("0e+3x1o", "3x1o", "3x0e+3x1o", **k),
    "formulas": lambda **k: Convolution("2xT1", "T1", "2xT1e+2xT0", couplings=["i,j->k", "i,i->"], **k),
    "mix": lambda **k: Convolution("2x0e", "1o", "3x1o", mix=True, **k),
}


@pytest.mark.filterwarnings("ignore:.*always be zero")
@pytest.mark.parametrize("name", CONVOLUTIONS)
def test_convolution(name, launches):
    conv = CONVOLUTIONS[name](dtype=F64 if len(name) % 2 else torch.float32)
    *features, _ = graph_inputs(conv, 4, 4, dtype=F64)
    assert_matches_pytorch(conv, [*features, torch.tensor([[0, 3, 0, 1], [2, 2, 0, 2]])])  # 1 and 3 receive nothing
    assert launches.called


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(1, 3), st.integers(1, 4), st.sampled_from(list(STRIDES)), st.sampled_from(LAYOUTS))
def test_strided_inputs(nodes, edges, stride, layout):
    conv = Convolution(Space("3x1o", layout=layout), "1o", "3x0e", dtype=F64)
    assert_matches_pytorch(conv, [STRIDES[stride](x) for x in graph_inputs(conv, nodes, edges, dtype=F64)])


@pytest.mark.parametrize("nodes", [0, 3])
def test_a_graph_without_edges(nodes):
    conv = CONVOLUTIONS["separate"](dtype=F64)
    features = conv.a_space.randn(nodes), conv.b_space.randn(0), torch.randn(0, conv.weight_numel)
    assert_matches_pytorch(conv, [*features, torch.zeros(2, 0, dtype=torch.long)])


def test_a_pair_of_weights_and_other_targets():
    conv = Convolution("3x1o", "1o", "3x0e", dtype=F64)
    x, y, features, matrix = (torch.randn(shape, dtype=F64) for shape in [(2, 9), (3, 3), (3, 2), (2, 3)])
    edge_index = torch.tensor([[0, 1, 1], [4, 0, 4]])
    messages = (x.view(2, 3, 3)[edge_index[0]] @ y.unsqueeze(2)).squeeze(2) * (features @ matrix) / 3**0.5
    with running_on(library.chosen) as call:
        result = conv(x, y, (features, matrix), edge_index, targets=5)
    close(result, torch.zeros(5, 3, dtype=F64).index_add(0, edge_index[1], messages))
    assert not call.called


@pytest.mark.parametrize("internal, dtype", [(True, F64), (False, torch.float32)])
def test_product(internal, dtype):
    product = randomized(TensorProduct("3xT0+3xT1", "3xT1", "3xT1+3xS2", False, internal, dtype=dtype))
    weight = [] if internal else [torch.randn(2, product.weight_numel)]
    assert_matches_pytorch(product, [product.a_space.randn(2), product.b_space.randn(2), *weight])


@pytest.mark.parametrize("kinds, dtype", [(None, torch.float32), (3, F64)])
def test_power(kinds, dtype):
    power = SymmetricPower("3x0e+3x1o", "3x0e", 3 if kinds is None else 2, kinds, dtype=dtype)
    assert_matches_pytorch(power, [0.5 * power.in_space.randn(3), *[torch.tensor([2, 0, 2])] * (kinds is not None)])


def test_vmap_and_compile():
    conv = Convolution("3x1o", "1o", "3x0e", dtype=F64)
    x, *rest = graph_inputs(conv, 2, 3, dtype=F64)
    expected = conv._product.pytorch(x.requires_grad_(), *rest[:2], *rest[2])
    close(torch.func.vmap(lambda x: conv(x, *rest))(torch.stack([x, 2 * x])), torch.stack([expected, 2 * expected]))
    trial._failure.cache_clear()
    with running_on(library.chosen) as call, mock.patch.object(conv._product.pytorch, "forward", None):
        result = torch.compile(conv, fullgraph=True, backend="aot_eager")(x, *rest)
        close(*([y, *torch.autograd.grad(y.square().sum(), x)] for y in (result, expected)))
    assert not call.called


def test_no_two_programs_write_one_address(monkeypatch):
    """The interpreter runs one program after another, so a race would change no result."""
    from triton.runtime.interpreter import interpreter_builder as builder

    writers, store, run, grids = defaultdict(set), builder.create_masked_store, triton_kernel.launch, []

    def record(pointers, value, mask, *rest):
        for address in pointers.data[np.broadcast_to(mask.data, pointers.data.shape)].tolist():
            writers[address].add(builder.grid_idx)
        return store(pointers, value, mask, *rest)

    def checked(piece, grid, tensors):
        writers.clear()
        run(piece, grid, tensors)
        start, end = tensors[0].data_ptr(), tensors[0].data_ptr() + tensors[0].nbytes
        assert writers and all(len(programs) == 1 and start <= at < end for at, programs in writers.items())
        grids.append(grid)

    monkeypatch.setattr(builder, "create_masked_store", record)
    monkeypatch.setattr(triton_kernel, "launch", checked)
    monkeypatch.setattr(kernel, "_FEWEST_ITEMS", 1)  # so that programs share a row's items
    monkeypatch.setattr(source, "_MOST_TERMS", 2)  # and a later piece adds to an earlier one's result
    conv, product = Convolution("129x1o", "1o", "129x0e", dtype=F64), TensorProduct("7x1o", "1o", "7x0e", dtype=F64)
    assert_matches_pytorch(conv, graph_inputs(conv, 2, 4, dtype=F64))
    assert_matches_pytorch(product, [product.a_space.randn(3), product.b_space.randn(3)])
    assert np.min(np.max(grids, axis=0)) > 1


def test_offsets_past_two_to_the_31():
    """Rows of 2³⁰ numbers, of which only the first is used. No other page of them is touched."""
    wide = plain_operand(2**30, [1], [0])
    program = kernel.Program(Form((wide,) * 4, np.zeros((1, 4), dtype=np.int64), np.ones(1)), EDGE_ROWS)
    rows, result = (torch.empty(3, 2**30, dtype=torch.float32) for _ in range(2))
    rows[:, 0], ends = torch.tensor([2.0, 3.0, 5.0]), [torch.tensor([2, 0, 2]), torch.tensor([2, 2, 1])]
    for number, expected in ((0, [0, 5 * 5 * 5, 5 * 2 * 2 + 2 * 3 * 3]), (3, [5 * 5 * 2, 5 * 2 * 3, 3 * 5 * 5])):
        with mock.patch.object(torch.Tensor, "zero_"):
            program.write(number, ends, [rows] * 4, 3, result)
        assert result[:, 0].tolist() == expected


def test_an_index_out_of_range_reaches_no_kernel(monkeypatch):
    """On a GPU the layer does not look, as it would have to wait."""
    monkeypatch.setattr("eqlayers.nn.convolution.check_range", lambda *_: None)
    conv = Convolution("3x1o", "1o", "3x0e", dtype=F64)
    for edge_index in ([[2], [0]], [[0], [-1]]):
        with pytest.raises(RuntimeError, match="out of range"):
            conv(*graph_inputs(conv, 2, 1, dtype=F64)[:3], torch.tensor(edge_index))


@pytest.mark.parametrize(
    "old, new, message",
    [("sum_0 +=", "sum_0 += 1e-3 +", "differs from its PyTorch path"), ("tl.store", "tl.missing", "did not compile")],
)
def test_a_faulty_kernel_gives_way_to_pytorch(old, new, message, monkeypatch, launches):
    """The fault is in the weights' gradient alone."""
    jitted = triton_kernel.jitted
    monkeypatch.setattr(
        triton_kernel, "jitted", lambda text: jitted(text if "operand_3" in text else text.replace(old, new))
    )
    product = TensorProduct(f"{len(message)}x0e", "0e", f"{len(message)}x0e", internal_weights=False)
    a, b, weight = (torch.randn(2, n) for n in (len(message), 1, len(message)))
    state = torch.get_rng_state()
    with pytest.warns(RuntimeWarning, match=message):
        close(product(a, b, weight), a * b * weight, 1e-6)
    launches.reset_mock()
    close(product(a, b, weight), a * b * weight, 1e-6)
    assert not launches.called and torch.equal(state, torch.get_rng_state())


def test_what_the_kernels_leave_to_pytorch(caplog, launches):
    large, small = TensorProduct("4xT3", "4xT3", "4xT4"), TensorProduct("4x1o", "1o", "4x0e", dtype=torch.bfloat16)
    with caplog.at_level(logging.INFO, "eqlayers"):
        large(large.a_space.randn(1), large.b_space.randn(1))
        small(torch.ones(1, 12).bfloat16(), torch.ones(1, 3).bfloat16())
    assert "coefficients" in caplog.text and "bfloat16" in caplog.text and not launches.called
