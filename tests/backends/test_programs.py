"""Small programs of our layers and torch's operations have the same derivatives on each kernel as in PyTorch."""

import functools

import pytest
import torch
from e3nn import o3
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.func import functional_call, grad, jacfwd, jacrev, vmap

from eqlayers import Convolution, EquivariantLinear, SymmetricPower, TensorProduct, accelerate
from tests.backends.backends import KERNELS, each_kernel, running_on
from tests.reference import F64, default_dtype

SPACE, ROWS, WIDTH = "4x0e+4x1o", 5, 16
KIND, EDGES = torch.tensor([2, 0, 0, 2, 1]), torch.tensor([[0, 1, 4, 4, 2], [1, 1, 0, 3, 0]])


class Edgewise(torch.nn.Module):
    def __init__(self, b, mix=False):
        super().__init__()
        self.conv = Convolution(SPACE, b, SPACE, mix=mix)

    def forward(self, a, b):
        return self.conv(a, b[:, -self.conv.b_space.dim :], b.cos()[:, : self.conv.weight_numel], EDGES)


class Factored(Edgewise):
    def __init__(self, mix=False):
        super().__init__("0e+1o", mix)
        self.matrix = torch.nn.Parameter(torch.randn(3, self.conv.weight_numel))

    def forward(self, a, b):
        return self.conv(a, b[:, :4], (b[:, 4:7], self.matrix), EDGES)


@functools.cache
def layers():
    """Each module, and its arguments from two tensors."""
    with torch.random.fork_rng(), default_dtype(F64), running_on(KERNELS[0]):
        torch.manual_seed(0)
        one, both, with_kind = lambda a, b: (a,), lambda a, b: (a, b), lambda a, b: (a, KIND)
        return {
            "linear": (EquivariantLinear(SPACE, SPACE, True), one),
            "linear by kind": (EquivariantLinear(SPACE, SPACE, kinds=3), with_kind),
            "frozen": (EquivariantLinear(SPACE, SPACE).requires_grad_(False), one),
            "product": (TensorProduct(SPACE, SPACE, SPACE), both),
            "weighted product": (TensorProduct(SPACE, SPACE, SPACE, internal_weights=False), lambda a, b: (a, b, a)),
            "mixing product": (TensorProduct(SPACE, SPACE, SPACE, mix=True), both),
            "power": (SymmetricPower(SPACE, SPACE, 2), one),
            "power by kind": (SymmetricPower(SPACE, SPACE, 2, 3), with_kind),
            "convolution": (Edgewise("0e+1o"), both),
            "convolution by channel": (Edgewise(SPACE), both),
            "factored convolution": (Factored(), both),
            "mixing convolution": (Factored(mix=True), both),
            "accelerated": (accelerate(o3.Linear(SPACE, SPACE)), one),
        }


NAMES = ["linear", "linear by kind", "frozen", "product", "weighted product", "power", "power by kind"]
NAMES += ["convolution", "convolution by channel", "factored convolution", "accelerated"]
NAMES += ["mixing product", "mixing convolution"]


def layer(name, a, b):
    module, arguments = layers()[name]
    return module(*arguments(a, b))


def residual(a, b):
    h = a.clone()
    h += layer("frozen", h, h)
    return h


# The kinks lie away from zero, where rounding alone would decide the side.
OPERATIONS = {
    "abs": lambda a, b: (a - 0.137).abs(),
    "sgn": lambda a, b: (a + 0.291).sgn(),
    "relu": lambda a, b: (a + 0.071).relu(),
    "l1": lambda a, b: torch.nn.functional.l1_loss(a, b + 0.313, reduction="none"),
    "sin": lambda a, b: a.sin(),
    "times": lambda a, b: a * b,
    "negated view": lambda a, b: torch._neg_view(a),
    "imaginary part": lambda a, b: torch.complex(b, a).conj().imag,
    "transposed": lambda a, b: a.T.contiguous().T,
    "expanded": lambda a, b: a[2:3].expand_as(a),
    "half used": lambda a, b: torch.cat([a.chunk(2, 1)[0], b.chunk(2, 1)[1]], 1),
    "detached": lambda a, b: a.detach(),
    "residual in place": residual,
}
RESULTS = {
    "kept": lambda y: y,
    "scaled in place": lambda y: y.mul_(0.5),
    "row set": lambda y: y.index_fill_(0, KIND[:1], 1),
}
LOSSES = {
    "sum": torch.sum,
    "sin": lambda x: x.sin().sum(),
    "l1": lambda x: torch.nn.functional.l1_loss(x, torch.full_like(x, 0.173)),
    "sgn": lambda x: (x - 0.219).sgn().sum(),
    "negated": lambda x: torch._neg_view(x).tanh().sum(),
}
earlier = st.integers(1, 3)
steps = st.tuples(
    st.sampled_from(NAMES) | st.sampled_from(list(OPERATIONS)), earlier, earlier, st.sampled_from(list(RESULTS))
)


def derivatives(program, losses):
    inputs = torch.randn(3, ROWS, WIDTH, dtype=F64, generator=torch.Generator().manual_seed(1)).mul(0.5).unbind()
    values = [x.requires_grad_() for x in inputs]
    sources = [*values, *(p for module, _ in layers().values() for p in module.parameters() if p.requires_grad)]
    for name, first, second, then in program:
        a, b = values[-first], values[-second]
        values.append(OPERATIONS[name](a, b) if name in OPERATIONS else RESULTS[then](layer(name, a, b)))
    found = latest = values[-2:]
    for loss in losses:
        total = sum(LOSSES[loss](x) for x in latest)
        if not total.requires_grad:
            break
        gradients = torch.autograd.grad(total, sources, create_graph=True, materialize_grads=True)
        latest = [torch.cat([g.flatten() for g in gradients])]
        found = found + latest
    return found


def assert_same(actual, expected):
    """A derivative that one side knows to be constant, the other may compute as zero."""
    assert all(not x.any() for x in [*actual[len(expected) :], *expected[len(actual) :]])
    for one, other in zip(actual, expected, strict=False):
        assert one.shape == other.shape and (one - other).norm() <= 1e-9 * (other.norm() + 1)


@pytest.mark.long
@each_kernel
@settings(max_examples=60)
@given(st.lists(steps, min_size=2, max_size=6), st.lists(st.sampled_from(list(LOSSES)), min_size=3, max_size=3))
@example([("linear", 1, 1, "kept"), ("convolution", 1, 2, "kept")], ["sgn", "sum", "sum"])
@example([("power", 1, 1, "kept"), ("accelerated", 1, 1, "kept")], ["l1", "l1", "l1"])
@example([("residual in place", 1, 1, "kept"), ("product", 1, 2, "kept")], ["negated", "negated", "sin"])
def test_a_program_to_the_third_derivative(backend, program, losses):
    with running_on("torch"):
        expected = derivatives(program, losses)
    with running_on(backend, 2):
        assert_same(derivatives(program, losses), expected)


def transformed(name):
    module, arguments = layers()[name]
    a, b = torch.randn(2, 3, ROWS, WIDTH, dtype=F64, generator=torch.Generator().manual_seed(2)) / 2
    weights = {key: value.detach() for key, value in module.named_parameters()}
    ensemble = {key: torch.stack([value, 2 * value, -value]) for key, value in weights.items()}

    def loss(weights, a, b):
        return functional_call(module, weights, arguments(a, b)).sin().sum()

    def batched_gradients(batching):
        x = a[0].clone().requires_grad_()
        sources = [x, *(p for p in module.parameters() if p.requires_grad)]
        (force,) = torch.autograd.grad(layer(name, x, b[0]).sin().sum(), x, create_graph=True)
        rows = batching(force, sources)
        return [*rows, *torch.autograd.grad(sum(row.square().sum() for row in rows), x)]

    def by_vmap(y, sources):
        return vmap(lambda v: torch.autograd.grad(y, sources, v, create_graph=True))(b)

    yield [vmap(functools.partial(layer, name), (1, None))(a.transpose(0, 1), b[0])]
    yield [vmap(grad(loss, 1), (None, 0, 0), chunk_size=1)(weights, a, b)]
    yield [vmap(functools.partial(layer, name), chunk_size=1)(a, b)]
    yield [vmap(vmap(functools.partial(layer, name), (0, None)), (None, 0))(a, b)]
    yield [*grad(loss)(weights, a[0], b[0]).values(), grad(loss, 1)(weights, a[0], b[0])]
    yield [*vmap(grad(loss), (None, 0, 0))(weights, a, b).values(), vmap(grad(loss, 1), (None, 0, 0))(weights, a, b)]
    yield [vmap(grad(loss, 1), (0, None, 0))(ensemble, a[0], b)]
    yield [jacrev(jacrev(loss, 1), 1)(weights, a[0], b[0])]
    with torch.no_grad():
        pulled = torch.func.vjp(functools.partial(layer, name), a[0], b[0])[1](b[1])
    yield pulled
    yield batched_gradients(by_vmap)
    yield batched_gradients(lambda y, x: torch.autograd.grad(y, x, b, create_graph=True, is_grads_batched=True))


@each_kernel
@pytest.mark.parametrize("name", NAMES)
def test_batching_and_torch_func_stay_on_the_kernel(backend, name, monkeypatch):
    with running_on("torch"):
        expected = list(transformed(name))
    for place in ("ops.dispatch", "backends.autograd"):
        monkeypatch.setattr(f"eqlayers.{place}.note_leaving", pytest.fail)
    with running_on(backend, 2) as call:
        for actual, other in zip(transformed(name), expected, strict=True):
            assert call.called
            assert_same(actual, other)
            call.reset_mock()


@pytest.mark.parametrize("name", NAMES)
def test_forward_mode_and_functionalize(name):
    layers()  # vmap refuses to draw their weights
    a, b = torch.randn(2, ROWS, WIDTH, dtype=F64) / 2

    def energy(t):
        return layer(name, t[0] * a, t[1] * b).sin().sum()

    def results():
        t = torch.tensor([0.7, 1.2], dtype=F64)
        pull_back = torch.func.vjp(vmap(grad(energy)), t.expand(2, 2))[1]
        yield from [jacfwd(jacfwd(energy))(t), jacfwd(jacrev(energy))(t), jacrev(jacfwd(energy))(t)]
        yield from [jacfwd(pull_back)(torch.eye(2, dtype=F64))[0], torch.func.functionalize(energy)(t)]

    with running_on("torch"):
        expected = list(results())
    with running_on(KERNELS[0]):
        assert_same(list(results()), expected)


@each_kernel
def test_a_batched_index_cannot_reach_another_sample(backend):
    conv, edges = layers()["convolution"][0].conv, torch.stack([EDGES + 1, EDGES])
    x = torch.randn(ROWS, WIDTH, dtype=F64)
    with running_on(backend), pytest.raises(IndexError):
        vmap(lambda edges: conv(x, x[:, :4], x, edges))(edges)
