"""Every layer behaves as those of torch.nn do."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn

from eqlayers import BatchNorm, EquivariantLinear, GatedActivation, NormLayer, SymmetricPower, backend
from eqlayers.testing import equivariance_error
from tests.backends.backends import running_on
from tests.nn.layers import MAKERS, SecondKind, Square, ends, sample
from tests.reference import F64, close, randomized


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


@pytest.fixture
def layer(make):
    return randomized(make(dtype=F64))


def test_leading_axes_and_strides(layer):
    x = sample(layer, 2, 3)
    y = layer(x)
    assert y.is_contiguous()
    close(layer(x[1, 2]), y[1, 2])
    close(layer(x.transpose(0, 1)), y.transpose(0, 1))
    close(layer(x[0].T.contiguous().T), y[0])
    close(layer(x.repeat_interleave(2, -1)[..., ::2]), y)
    close(layer(x[0, 0].expand(4, -1)), y[0, 0].expand(4, -1))
    for batch in [(0,), (2, 0)]:
        empty = sample(layer, *batch).requires_grad_()
        assert layer(empty).shape == (*batch, y.shape[-1])
        layer(empty).sum().backward()
    assert not any(parameter.grad.any() for parameter in layer.parameters())


def test_output_can_be_changed_in_place(layer):
    x = sample(layer, 3).requires_grad_()
    expected = torch.autograd.grad((2 * layer(x)).sum(), x)
    close(torch.autograd.grad(layer(x).mul_(2).sum(), x), expected)


def test_low_precision(layer):
    x = sample(layer, 16)
    expected = layer(x)
    layer.float()
    with torch.autocast("cpu", torch.bfloat16):
        results = [layer(x.float()), layer(x.bfloat16())]
    if isinstance(layer, EquivariantLinear):
        assert results[0].dtype == torch.bfloat16
    results.append(copy.deepcopy(layer).bfloat16()(x.bfloat16().requires_grad_()))
    assert results[-1].dtype == torch.bfloat16
    for y in results:
        assert (y - expected).norm() < 0.03 * expected.norm()
        if y.requires_grad:
            y.sum().backward(retain_graph=True)
    assert equivariance_error(layer.bfloat16().double(), *ends(layer), trials=2) < 1e-12


def test_copies(make, layer):
    x, fresh = sample(layer, 3), make(dtype=F64)
    statistics = ["running_mean", "running_var", "num_batches_tracked"] if isinstance(layer, BatchNorm) else []
    assert list(layer.state_dict()) == [name for name, _ in layer.named_parameters()] + statistics
    fresh.load_state_dict(layer.state_dict())
    expected = layer(x)
    others = [fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    for name, buffer in layer.named_buffers():
        if name not in statistics:
            buffer.zero_()
    others.append(make(dtype=F64))
    others[-1].load_state_dict(layer.state_dict())
    for other in others:
        assert torch.equal(other(x), expected)


def test_a_copy_of_an_unused_layer_has_the_same_gradient(make):
    layer = make(dtype=F64)
    others, x = [copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))], sample(layer, 3).requires_grad_()
    *found, expected = (torch.autograd.grad(each(x).sin().sum(), x)[0] for each in (*others, layer))
    assert all(torch.equal(gradient, expected) for gradient in found)


def test_meta_device(make, layer):
    x = sample(layer, 3)
    with torch.device("meta"):
        in_context = make(dtype=F64)
    assert in_context(x.to("meta")).shape == layer(x).shape
    for empty in (in_context, make(device="meta", dtype=F64)):
        assert all(tensor.is_meta for tensor in [*empty.parameters(), *empty.buffers()])
        nn.Sequential(empty).to_empty(device="cpu")
        empty.load_state_dict(layer.state_dict())
        close(empty(x), layer(x))
    assigned = make(device="meta", dtype=None if layer.state_dict() else F64)
    assigned.load_state_dict(layer.state_dict(), assign=True)
    close(assigned(x), layer(x))


@pytest.mark.long
def test_cold_caches_under_meta_and_inference_mode():
    script = """
import torch, eqlayers
from eqlayers import *
with torch.device("meta"):
    EquivariantLinear("T5+[ijk=ikj]", "T3")
    EquivariantLinear(Space("T3", group="SO4"), "T3")
early = EquivariantLinear("T5+[ijk=ikj]", "T3")
with torch.inference_mode():
    early(torch.ones(270))
    GatedActivation("T4+[ij=ji]")(Space("T4+[ij=ji]").randn())
    Space("3e").transform(torch.ones(7), torch.eye(3))
for layer, dim in ((early, 270), (GatedActivation("T4+[ij=ji]"), 90)):
    layer(torch.randn(dim, requires_grad=True)).square().sum().backward()
    assert all(p.grad.any() for p in layer.parameters())
Space("3e").transform(torch.ones(7).double().requires_grad_(), torch.eye(3).double().requires_grad_()).sum().backward()
import sys
assert not {"lightning", "hydra", "torch_geometric", "ase", "matplotlib.pyplot"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_two_derivatives_are_finite_at_zero(layer, dtype):
    x = (0 * sample(layer, 2, dtype=dtype)).requires_grad_()
    y = layer.to(dtype)(x)
    (first,) = torch.autograd.grad((y + 1).square().sum(), x, create_graph=True)
    second = torch.autograd.grad((first + 1).square().sum(), [x, *layer.parameters()], materialize_grads=True)
    assert all(tensor.isfinite().all() for tensor in (y, first, *second))


def test_gradients(layer):
    names = [name for name, _ in layer.named_parameters()]

    def call(x, *parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), x)

    inputs = (sample(layer, 2).requires_grad_(), *layer.parameters())
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True, check_fwd_over_rev=True)


def test_function_transforms(make, layer):
    x, tangent = sample(layer, 3), sample(layer)
    close(torch.func.vmap(layer)(x), layer(x))
    jacobian = torch.autograd.functional.jacobian(layer, x[0])
    close(torch.func.jacrev(layer)(x[0]), jacobian)
    close(torch.func.jvp(layer, (x[0],), (tangent,))[1], jacobian @ tangent)
    ensemble = [layer, randomized(make(dtype=F64))]
    if parameters := torch.func.stack_module_state(ensemble)[0]:
        results = torch.func.vmap(lambda p: torch.func.functional_call(layer, p, x))(parameters)
        close(results, torch.stack([member(x) for member in ensemble]))


def assert_compiles(layer, backend, batches):
    torch._dynamo.reset()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
    for number, batch in enumerate(batches):
        x = sample(layer, batch).requires_grad_()
        with torch._dynamo.config.patch(error_on_recompile=number > 0):
            results = [
                (y, torch.autograd.grad(y.square().sum(), [x, *layer.parameters()])) for y in (compiled(x), layer(x))
            ]
        close(*results, 1e-9)


@pytest.mark.long
def test_compile_traces_one_graph_for_any_batch(layer):
    assert_compiles(layer, "aot_eager", (5, 7, 300))


@pytest.mark.slow
def test_compile_with_inductor(layer):
    # Inductor itself compiles once more when a product with one column outgrows its kernel for small sizes.
    assert_compiles(layer, "inductor", (5, 7))
    assert_compiles(layer, "inductor", (40, 57, 300))


@pytest.mark.long
@pytest.mark.parametrize("strict", [False, True])
def test_export(layer, strict):
    program = torch.export.export(
        layer, (sample(layer, 4),), dynamic_shapes=[{0: torch.export.Dim("batch", min=2)}], strict=strict
    )
    x = sample(layer, 9)
    close(program.module()(x), layer(x))
    assert "eqlayers" not in str(program.graph)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
def test_trace(layer):
    traced, x = torch.jit.trace(layer, sample(layer, 4)), sample(layer, 9)
    close(traced(x), layer(x))
    assert "eqlayers::" not in str(traced.inlined_graph)


@pytest.mark.slow
def test_onnx(make, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    layer, path = randomized(make()).eval(), tmp_path / "layer.onnx"
    x = sample(layer, 4, dtype=torch.float32)
    torch.onnx.export(layer, (x,), path, input_names=["x"], dynamo=True)
    close(torch.from_numpy(runtime.InferenceSession(path).run(None, {"x": x.numpy()})[0]), layer(x), 1e-4)


NARROW = {  # each has a weight with an axis of length one
    "scalars": lambda: EquivariantLinear("8xT0", "T0"),
    "to one scalar": lambda: EquivariantLinear("8xT0+T1", "T0+4xT1"),
    "from one vector": lambda: EquivariantLinear("T0+8xT1", "4xT0+T1"),
    "kinds": lambda: SecondKind(EquivariantLinear("8xT1", "T1", kinds=2)),
    "one invariant": lambda: GatedActivation("T0+4xT1"),
    "one channel": lambda: Square(1),
    "one coupling": lambda: Square(8, couplings=["i,j->ij"]),
    "one channel's powers": lambda: SymmetricPower("T1", "T0+T2", 2),
    "one polynomial": lambda: SecondKind(SymmetricPower("4xT1", "4xT0", 2, 3)),
}


@pytest.mark.filterwarnings("ignore:.*always be zero")
@pytest.mark.parametrize("has_forces", [False, True])
@pytest.mark.parametrize("is_defined", [False, True])
@pytest.mark.parametrize("name", NARROW)
def test_gradients_have_their_weights_strides_as_ddp_expects(name, is_defined, has_forces):
    layer = NARROW[name]()
    x = sample(layer, 5, dtype=torch.float32).requires_grad_()
    with running_on("torch" if is_defined else backend()):
        y = layer(x.sin())
        forces = torch.autograd.grad(y.sum(), x, create_graph=True)[0] if has_forces else x
        (y.square().sum() + forces.square().sum()).backward()
    assert [p.grad.stride() for p in layer.parameters()] == [p.stride() for p in layer.parameters()]


def test_a_newer_state_dict_is_refused():
    layer = NormLayer("T1")
    state = layer.state_dict()
    assert state._metadata[""]["version"] == 1
    state._metadata[""]["version"] = 2
    with pytest.raises(RuntimeError, match="Upgrade eqlayers"):
        layer.load_state_dict(state)
