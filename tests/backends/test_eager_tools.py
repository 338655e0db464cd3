"""What works on a module of torch.nn works on the kernels."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from eqlayers import EquivariantLinear
from tests.reference import close, randomized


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


@pytest.fixture(params=["8xT0+8xT4", "T5+T0", "4x0e+3x2e"])
def layer(request):
    return randomized(EquivariantLinear(request.param, request.param, bias=True))


def test_a_large_batch(layer):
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


@pytest.mark.long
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


def test_a_checkpoint_whose_backward_pass_runs_in_another_mode(layer):
    x = layer.in_space.randn(9).requires_grad_().clone()  # the counter cannot follow a leaf
    gradients = layer.out_space.randn(3, 9)
    expected = gradients @ layer.matrix()
    y = checkpoint(layer, x, use_reentrant=False)

    def pull_back(gradient):
        return torch.autograd.grad(y, x, gradient, retain_graph=True)[0]

    with FlopCounterMode(display=False) as counter:
        close(pull_back(gradients[0]), expected[0], 1e-5)
    assert counter.get_total_flops() >= 2 * 9 * sum(weight.numel() for weight in layer.weights.values())
    close(torch.func.vmap(pull_back)(gradients), expected, 1e-5)
    close(torch.autograd.grad(y, x, gradients, is_grads_batched=True)[0], expected, 1e-5)


def test_batched_gradients_can_be_differentiated(layer):
    x = layer.in_space.randn(2)
    results = []
    for vectorize in (False, True):
        jacobian = torch.autograd.functional.jacobian(lambda x: layer(x)[0, :4].sin(), x, True, vectorize=vectorize)
        hessian = torch.autograd.functional.hessian(
            lambda t: layer(t * x).sin().sum(), torch.ones(2, 1), vectorize=vectorize
        )
        results.append([hessian, *torch.autograd.grad(jacobian.square().sum(), layer.parameters())])
    close(*results, 1e-4)


@pytest.mark.long
def test_function_transforms_under_compile(layer):
    x, tangent = layer.in_space.randn(3), layer.in_space.randn(3)
    torch._dynamo.reset()
    compiled = torch.compile(lambda x, t: torch.func.jvp(layer, (x,), (t,))[1], fullgraph=True, backend="aot_eager")
    close(compiled(x, tangent), tangent @ layer.matrix().T, 1e-5)
