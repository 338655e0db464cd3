"""What works on a module of torch.nn works on the circuits. The layers' PyTorch paths give the expected values."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from eqlayers import Bias, CartesianHarmonics, GatedActivation, NormLayer, SphericalHarmonics
from tests.backends.backends import each_kernel, running_on
from tests.reference import F64, close, randomized


@pytest.fixture
def model():
    space = "T0+T1+[ij=ji]"
    layers = CartesianHarmonics(2, True), Bias(space), Bias(space, "norm"), NormLayer(space), GatedActivation(space)
    return randomized(torch.nn.Sequential(*layers)).double()


def jacobian(model, x):
    with running_on("torch"):
        return torch.func.jacrev(model)(x)


def test_a_checkpoint_whose_backward_pass_runs_in_another_mode(model):
    x, gradients = torch.randn(4, 3, dtype=F64).requires_grad_().clone(), torch.randn(3, 4, 13, dtype=F64)
    expected, y = torch.tensordot(gradients, jacobian(model, x), 2), checkpoint(model, x, use_reentrant=False)

    def pull_back(gradient):
        return torch.autograd.grad(y, x, gradient, retain_graph=True)[0]

    with FlopCounterMode(display=False):
        close(pull_back(gradients[0]), expected[0], 1e-9)
    close(torch.func.vmap(pull_back)(gradients), expected, 1e-9)
    close(torch.autograd.grad(y, x, gradients, is_grads_batched=True)[0], expected, 1e-9)


def test_batched_gradients_can_be_differentiated(model):
    x, results = torch.randn(2, 3, dtype=F64), []
    for vectorize in (False, True):
        first = torch.autograd.functional.jacobian(model, x, True, vectorize=vectorize)
        second = torch.autograd.functional.hessian(lambda x: model(x).sin().sum(), x, vectorize=vectorize)
        results.append([second, *torch.autograd.grad(first.square().sum(), model.parameters())])
    close(*results, 1e-8)


def test_tracing_and_a_gradient_with_a_tangent(model):
    (x, other), (gradient, tangent) = torch.randn(2, 4, 3, dtype=F64), torch.randn(2, 4, 13, dtype=F64)
    y = model(x.requires_grad_())
    close(make_fx(model)(other)(x), y, 1e-12)
    with forward_ad.dual_level():
        (dual,) = torch.autograd.grad(y, x, forward_ad.make_dual(gradient, tangent))
        close(forward_ad.unpack_dual(dual).tangent, torch.tensordot(tangent, jacobian(model, x), 2), 1e-9)


def test_a_nan_stays_in_its_sample(model):
    x = torch.randn(300, 3, dtype=F64)
    x[11] = torch.nan
    assert model(x).isnan().any(1).nonzero().flatten().tolist() == [11]


def test_a_changed_setting_takes_effect():
    norm, gate, x = NormLayer("T1"), GatedActivation("T0"), torch.ones(1, 3)
    norm(x), gate(x[:, :1])
    norm.eps, gate.activation = 3, torch.ones_like
    close([norm(x), gate(x[:, :1])], [x / 2, x[:, :1]], 1e-6)


@pytest.mark.parametrize("kind", [CartesianHarmonics, SphericalHarmonics])
def test_harmonics_of_rank_zero_add_no_gradient(kind):
    x = torch.randn(5, 3, requires_grad=True)
    (gradient,) = torch.autograd.grad((kind(0, True)(x) * x).sum(), x, create_graph=True)
    assert torch.equal(gradient, torch.ones(5, 3))


@each_kernel
@pytest.mark.parametrize(
    "kind, function", [(torch.nn.SiLU, torch.nn.functional.silu), (torch.nn.Sigmoid, torch.sigmoid)]
)
def test_a_gate_takes_torchs_modules_to_the_kernel_unless_they_may_differ(kind, function, backend):
    class Doubled(kind):
        def forward(self, x):
            return 2 * super().forward(x)

    gate, x = GatedActivation("2xT0+T1", lambda x: function(x)), torch.randn(3, 5)
    expected, hooked = gate(x), kind()
    hooked.register_forward_hook(lambda module, inputs, output: 2 * output)
    for activation, factor, calls in [(kind(), 1, 1), (Doubled(), 2, 0), (hooked, 2, 0)]:
        gate.activation = activation
        with running_on(backend) as call:
            close(gate(x), factor * expected, 1e-6)
        assert call.call_count == calls
