"""These run under e3nn 0.6, and in `make test-mace` under 0.4.4."""

import copy
import io
import logging
import threading
from unittest import mock

import pytest
import torch
from e3nn import o3
from e3nn.nn import Gate
from torch import nn
from torch.nn.utils import prune

from eqlayers import accelerate
from eqlayers.backends.cpu import library
from tests.adapters.checks import planned
from tests.backends.backends import COMPILES_KERNELS
from tests.reference import F64, close, default_dtype, randomized

A, B, OUT = "5x0e+3x1o+3x2e", "0e+1o+2e", "5x1o+3x2o+3x2e+4x0o"
UVU = [(0, 1, 0, "uvu", True), (1, 2, 1, "uvu", True), (2, 1, 1, "uvu", True, 0.3), (1, 1, 2, "uvu", True)]
MODULES = {
    "linear": lambda: o3.Linear("4x0e+3x1o+0x2e+2x1o+3o", "2x0e+5x1o+3x0e+2x2e", biases=True),
    "sparse linear": lambda: o3.Linear("2x1o+3x1o", "4x1o+1o", instructions=[(0, 0), (1, 1)]),
    "uvu": lambda: o3.TensorProduct(A, B, OUT, UVU),
    "uvu, weights for each sample": lambda: o3.TensorProduct(A, B, OUT, UVU, shared_weights=False),
    "uvu, weights from outside": lambda: o3.TensorProduct(A, B, OUT, UVU, shared_weights=True, internal_weights=False),
    "uuu and uvv": lambda: o3.TensorProduct(
        "3x1o+2e", "3x2e", "3x1o+3x2e", [(0, 0, 0, "uuu", True), (1, 0, 1, "uvv", True)]
    ),
    "element-wise": lambda: o3.ElementwiseTensorProduct("3x1o+2x2e", "3x0e+2x1o"),
    "by element": lambda: o3.FullyConnectedTensorProduct(A, "4x0e", "2x0e+6x1o+1e"),
    "fully connected": lambda: o3.FullyConnectedTensorProduct(A, "0e+0x1o+7x1o+2e", OUT),
    "fully connected, with scalars": lambda: o3.FullyConnectedTensorProduct(A, "3x0e", A, path_normalization="path"),
    "fully connected, weights for each sample": lambda: o3.FullyConnectedTensorProduct(A, B, OUT, shared_weights=False),
}


@pytest.fixture(autouse=True)
def _double_precision():
    with default_dtype(F64):
        yield


def inputs_of(module):
    if isinstance(module, o3.Linear):
        return [torch.randn(2, 3, module.irreps_in.dim, requires_grad=True)]
    inputs = [torch.randn(6, irreps.dim, requires_grad=True) for irreps in (module.irreps_in1, module.irreps_in2)]
    if module.irreps_in2 == o3.Irreps("4x0e"):
        inputs[1] = torch.eye(4)[[0, 3, 3, 1, 0, 3]]
    if module.weight_numel and not module.internal_weights:
        inputs.append(torch.randn(*[6] * (not module.shared_weights), module.weight_numel, requires_grad=True))
    return inputs


def derivatives(module, inputs):
    sources, y = [x for x in (*inputs, *module.parameters()) if x.requires_grad], module(*inputs)
    first = torch.autograd.grad(y.sin().sum(), sources, create_graph=True)
    batched = torch.autograd.grad(y, sources, torch.stack([y.detach()] * 2), retain_graph=True, is_grads_batched=True)
    return y, *first, *batched, *torch.autograd.grad(sum(g.square().sum() for g in first), sources)


@pytest.mark.parametrize("name", MODULES)
def test_a_replacement_is_its_original_on_the_kernel(name):
    module = randomized(MODULES[name]())
    fast, inputs = accelerate(module), inputs_of(module)
    assert isinstance(fast, type(module)) and repr(fast) == repr(module)
    assert list(fast.state_dict()) == list(module.state_dict())
    with mock.patch.object(library, "call", wraps=library.call) as call:
        close(derivatives(fast, inputs), derivatives(module, inputs), 1e-9)
    assert call.called


@pytest.mark.long
@pytest.mark.skipif(not COMPILES_KERNELS, reason="torch 2.6 gets e3nn's own code, which is TorchScript")
@pytest.mark.parametrize("name", ["linear", "uvu, weights for each sample", "fully connected"])
def test_a_replacement_compiles_to_one_graph(name):
    module = randomized(MODULES[name]())
    fast, inputs = torch.compile(accelerate(module), fullgraph=True, backend="aot_eager"), inputs_of(module)
    with mock.patch.object(library, "call", wraps=library.call) as call:
        close(*((y, *torch.autograd.grad(y.sin().sum(), inputs)) for y in (fast(*inputs), module(*inputs))), 1e-9)
    assert call.called


def test_what_is_unknown_or_disagrees_is_left_alone_and_logged(caplog):
    class Doubled(o3.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    tampered = o3.Linear("2x1o", "2x1o")
    tampered.instructions = [tampered.instructions[0]._replace(path_weight=3.0)]
    full = o3.TensorProduct("2x1o", "2x1o", "4x0e", [(0, 0, 0, "uvuv", True)])
    model = nn.ModuleDict({"plain": o3.Linear("1o", "1o"), "sub": Doubled("1o", "1o"), "bad": tampered, "full": full})
    with caplog.at_level(logging.INFO, "eqlayers"):
        fast = accelerate(model)
    assert planned(fast) == {"plain"} and type(fast["bad"]) is o3.Linear
    for message in ("replaced plain", "left sub (Doubled) alone", "would differ", "left full"):
        assert message in caplog.text


@pytest.mark.parametrize("name", ["uvu", "fully connected"])
def test_loaded_constants_are_followed(name):
    module = MODULES[name]()
    fast, inputs = accelerate(module), inputs_of(module)
    state = {key: -value if "w3j" in key else value for key, value in module.state_dict().items()}
    before = module(*inputs)
    for target in (module, fast):
        target.load_state_dict(state)
    assert planned(fast) and not torch.allclose(module(*inputs), before)
    close(fast(*inputs), module(*inputs))


@pytest.mark.parametrize(
    "use", [lambda module: module, copy.deepcopy, pytest.param("compiled", marks=pytest.mark.long)]
)
@pytest.mark.parametrize("name", ["uvu", "fully connected"])
def test_constants_that_are_written_are_followed(name, use):
    module = MODULES[name]()
    fast, inputs = accelerate(module), inputs_of(module)
    before = module(*inputs)
    for target in (module, fast):
        for buffer in (buffer for key, buffer in target.named_buffers() if "w3j" in key):
            buffer.data.neg_()
    fast = torch.compile(fast, fullgraph=COMPILES_KERNELS, backend="eager") if use == "compiled" else use(fast)
    close(fast(*inputs), module(*inputs))
    assert planned(fast) and not torch.allclose(module(*inputs), before)


def test_an_ensemble_under_vmap_and_a_pruned_weight_keep_the_plan():
    members = [accelerate(randomized(MODULES["linear"]())) for _ in range(2)]
    base, (x,) = copy.deepcopy(members[0]), inputs_of(members[0])
    plan, weights = base._plan, torch.func.stack_module_state(members)[0]
    results = torch.vmap(lambda own: torch.func.functional_call(base, own, x))(weights)
    close(list(results), [o3.Linear.forward(member, x) for member in members])
    assert planned(base) and base._plan is plan
    plan = prune.l1_unstructured(base, "weight", 0.5).current_plan()
    close(base(x), o3.Linear.forward(base, x))
    assert planned(base) and base._plan is plan


def test_off_the_cpu_the_original_runs():
    fast = accelerate(MODULES["linear"]()).to("meta")
    assert not planned(fast) and fast(torch.empty(5, fast.irreps_in.dim, device="meta")).shape == (5, 30)


def test_a_model_with_nothing_to_replace(caplog):
    model = nn.Linear(2, 2)
    fast = accelerate(model)
    assert fast is not model and torch.equal(fast.weight, model.weight) and "nothing to replace" in caplog.text
    with pytest.raises(TypeError, match="got str"):
        accelerate("model.pt")


@pytest.mark.parametrize(
    "make",
    [
        lambda: Gate("2x0o+3x0e", [torch.tanh, torch.relu], "3x0e+2x0e", [torch.sigmoid] * 2, "3x2e+2x1o"),
        lambda: Gate("3x0e", [torch.tanh], "", [], ""),
        lambda: o3.SphericalHarmonics([0, 1, 2, 3], True, "component"),
        lambda: o3.SphericalHarmonics([0, 1, 2], False, "integral"),
    ],
)
def test_gates_and_harmonics(make):
    module = make()
    fast, x = accelerate(module), torch.randn(2, 3, module.irreps_in.dim)
    assert "" in planned(fast) and list(fast.state_dict()) == list(module.state_dict())
    close(derivatives(fast, [x.requires_grad_()]), derivatives(module, [x]), 1e-9)


def test_the_voxel_convolution_which_refuses_a_deep_copy():
    from e3nn.nn.models.v2104.voxel_convolution import Convolution

    model, x = Convolution("2x0e+1o", "2x0e+1o", "0e+1o", 3.0, 2, (1.0, 1.0, 1.0)), torch.randn(2, 5, 4, 4, 4)
    model.cached = 2 * model.weight  # torch refuses to copy this too
    fast = accelerate(model)
    assert planned(fast) and fast.state_dict().keys() == model.state_dict().keys()
    results = [(y, torch.autograd.grad(y.sin().sum(), m.weight)) for m in (fast, model) for y in [m(x)]]
    close([*results[0], fast.cached], [*results[1], model.cached], 1e-5)
    assert not {p.data_ptr() for p in fast.parameters() if p.numel()} & {p.data_ptr() for p in model.parameters()}


def test_an_accelerated_model_is_copied_too():
    model, x = nn.Sequential(o3.Linear("2x1o", "2x1o")), torch.randn(3, 6)
    again = accelerate(accelerate(model))
    close(again(x), model(x), 1e-5)
    assert planned(again)


def test_what_cannot_be_copied_is_named():
    model = nn.Sequential(o3.Linear("1o", "1o"), nn.Identity())
    model[1].lock = threading.Lock()
    with pytest.raises(TypeError, match="accelerate works on a copy .* attribute '1.lock' cannot be copied"):
        accelerate(model)


def test_a_cap_that_is_patched_into_a_class_acts_in_a_model_and_in_its_saved_copy(monkeypatch):
    """The input on which a replacement is compared never reaches it."""
    model, x = o3.Linear("16x0e + 16x1o", "16x0e + 16x1o"), 1000 * torch.randn(5, 64)
    fast, file, forward = accelerate(model), io.BytesIO(), o3.Linear.forward
    torch.save(fast, file)
    assert planned(fast) and fast(x).max() > 100
    monkeypatch.setattr(o3.Linear, "forward", lambda *arguments: forward(*arguments).clamp(max=100))
    for other in (fast, torch.load(io.BytesIO(file.getvalue()), weights_only=False), accelerate(model)):
        torch.testing.assert_close(other(x), model(x))
