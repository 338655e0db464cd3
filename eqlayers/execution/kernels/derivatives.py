"""A kernel's derivatives of any order."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batching import run_batched
from .kernel import Kernel, partials, shape_only
from .notices import note_leaving
from .tensors import alive, below_vmap, obstacle_in, transforms_are_active, without_old_batching

Definition = Callable[..., Tensor]

_SMALL = 2**14  # numbers in a call's first two inputs


class Task:
    """Which partial derivatives a call computes. Its tensors are ``count`` indices, then the operands.

    It is no tuple, in which ``torch.func`` would look for tensors.
    """

    __slots__ = ("count", "define", "kernel", "wanted")

    def __init__(self, kernel: Kernel, define: Definition | None, wanted: list[int], count: int) -> None:
        self.kernel, self.define, self.wanted, self.count = kernel, define, wanted, count

    def run(self, tensors: Sequence[Any]) -> tuple[Tensor, ...]:
        return tuple(partials(self.kernel.key, self.wanted, tensors[: self.count], tensors[self.count :]))


def apply(task: Task, *tensors: Any) -> Sequence[Tensor]:
    """Most backward passes record no graph, and can spare the cost of a node."""
    if transforms_are_active():
        return below_vmap(functools.partial(_apply_batched, task), tensors) or _TransformedPartials.apply(
            task, *tensors
        )
    return Partials.apply(task, *tensors) if torch.is_grad_enabled() else task.run(alive(tensors))


class Partials(torch.autograd.Function):
    """∂S/∂operand for each wanted operand. Its backward pass is itself, with a result's gradient as an operand."""

    @staticmethod
    def forward(ctx: Any, task: Task, *tensors: Any) -> tuple[Tensor, ...]:
        _save(ctx, task, tensors)
        return task.run(tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        task = ctx.task
        given = {number: c for number, c in zip(task.wanted, cotangents, strict=True) if c is not None}
        indices, operands = _restore(ctx)
        obstacle = task.define and next(
            filter(None, (obstacle_in(without_old_batching(c)[0]) for c in given.values())), None
        )
        if obstacle:
            note_leaving(obstacle)
            grads = _by_definition(task.define, alive(indices), alive(operands), given)
        else:
            grads = _by_kernel(task, indices, operands, given, _needed_factors(ctx, operands))
        return None, *[None] * task.count, *map(grads.get, range(len(operands)))


class _TransformedPartials(torch.autograd.Function):
    """The same, in the form that ``torch.func`` needs. That form costs more on each call."""

    backward = staticmethod(Partials.backward)

    @staticmethod
    def forward(task: Task, *tensors: Any) -> tuple[Tensor, ...]:
        return task.run(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _save(ctx, inputs[0], inputs[1:])

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], task: Task, *tensors: Any) -> Any:
        results = _apply_batched(task, info.batch_size, tensors, axes[1:])
        return tuple(results), (0,) * len(results)


def _apply_batched(task: Task, size: int, tensors: Sequence[Any], axes: Sequence[int | None]) -> list[Tensor]:
    def run(kernel: Kernel, indices: Sequence[Tensor], operands: Sequence[Any]) -> Sequence[Tensor]:
        define = task.define
        if define is not None and len(indices) > task.count:
            define = _for_each_sample(define, kernel, len(operands) - 1)
        return apply(Task(kernel, define, task.wanted, len(indices)), *indices, *operands)

    return run_batched(run, task.kernel, task.wanted, task.count, size, tensors, axes)


def _for_each_sample(define: Definition, kernel: Kernel, inputs: int) -> Definition:
    """The definition of a call in which each sample of a batch has its own weights, as a kind."""

    def stacked(*tensors: Tensor) -> Tensor:
        first = kernel.factors - 2
        weights = [w.unsqueeze(1) if kernel.weights_are_rows else w for w in tensors[first:inputs]]
        rows = [x.unflatten(0, (len(weights[0]), -1)) for x in tensors[:first]]
        return torch.func.vmap(define)(*rows, *weights).flatten(0, 1)

    return stacked


class _Unsaved(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype


def _save(ctx: Any, task: Task, tensors: Sequence[Any]) -> None:
    """Save only what a gradient needs, so that the rest may be freed or changed in place.

    The gradient of factor f, through the result for factor w, needs all factors but those two.
    """
    last, count = task.kernel.factors - 1, task.count
    results = {min(number, last) for number in task.wanted}
    moving = {min(number, last) for number, needs in enumerate(ctx.needs_input_grad[count + 1 :]) if needs}
    unneeded = set(range(last + 1))
    for w in results:
        for f in moving - {w}:
            unneeded &= {w, f}
    saved, ctx.unsaved = list(tensors), {}
    for number, x in enumerate(tensors[count:]):
        if x is not None and min(number, last) in unneeded:
            saved[count + number], ctx.unsaved[number] = None, _Unsaved(x.shape, x.dtype)
    ctx.task = task
    ctx.save_for_backward(*saved)
    ctx.set_materialize_grads(False)


def _restore(ctx: Any) -> tuple[Sequence[Tensor], list[Any]]:
    saved, count = ctx.saved_tensors, ctx.task.count
    operands = list(saved[count:])
    for number, unsaved in ctx.unsaved.items():
        operands[number] = shape_only(*unsaved)
    return saved[:count], operands


def _needed_factors(ctx: Any, operands: Sequence[Any]) -> set[int]:
    """Those whose gradient this backward pass uses. Forces need no weight's, though ``needs_input_grad`` asks."""
    last, needed = ctx.task.kernel.factors - 1, set()
    present = range(operands[0] is None, len(operands))
    for number, (node, _) in zip(present, ctx.next_functions[ctx.task.count :], strict=True):
        factor = min(number, last)
        if node is None or factor in needed:
            continue
        # Asking about a leaf can cost as much as a small kernel, so ask about no leaf but the weights of a large one.
        is_cheap = factor < last or operands[1].numel() + operands[2].numel() < _SMALL
        if is_cheap and hasattr(node, "variable") or _is_used(node):
            needed.add(factor)
    return needed


def _is_used(node: Any) -> bool:
    try:
        return torch._C._will_engine_execute_node(node)  # type: ignore[attr-defined]
    except (AttributeError, RuntimeError, TypeError):  # it raises for a leaf whose gradient is asked for
        return True


def _by_kernel(
    task: Task, indices: Sequence[Tensor], operands: list[Any], given: dict[int, Tensor], needed: set[int]
) -> dict[int, Tensor]:
    """One call for each factor whose result has a gradient, with that gradient in the factor's place."""
    last = task.kernel.factors - 1
    factors = [min(number, last) for number in range(len(operands))]
    grads: dict[int, Tensor] = {}
    if 1 in given and 2 in given and needed and (joint := task.kernel.for_tangents()):
        grads = _by_joint_kernel(
            Task(joint, _with_tangents(task.define), sorted(needed), task.count), indices, operands, given
        )
        given = {number: c for number, c in given.items() if number not in (1, 2)}
    for factor in sorted({factors[number] for number in given}):
        others = [number for number, own in enumerate(factors) if own in needed and own != factor]
        if not others:
            continue
        replaced = list(operands)
        for number, own in enumerate(factors):
            if own == factor:
                replaced[number] = given[number] if number in given else torch.zeros_like(operands[number])
        results = _apply_to_gradients(Task(task.kernel, task.define, others, task.count), [*indices, *replaced])
        for number, result in zip(others, results, strict=True):
            grads[number] = grads[number] + result if number in grads else result
    return grads


def _by_joint_kernel(
    task: Task, indices: Sequence[Tensor], operands: list[Any], given: dict[int, Tensor]
) -> dict[int, Tensor]:
    g, x, y, *weights = operands
    joined = torch.cat([x, given[1]], dim=1), torch.cat([y, given[2]], dim=1)
    results = zip(task.wanted, _apply_to_gradients(task, [*indices, g, *joined, *weights]), strict=True)
    return {
        number: result.narrow(1, 0, operands[number].shape[1]) if number in (1, 2) else result
        for number, result in results
    }


def _with_tangents(define: Definition | None) -> Definition | None:
    if define is None:
        return None

    def joint(xs: Tensor, ys: Tensor, *rest: Tensor) -> Tensor:
        (x, x_tangent), (y, y_tangent) = xs.chunk(2, dim=1), ys.chunk(2, dim=1)
        return define(x_tangent, y, *rest) + define(x, y_tangent, *rest)

    return joint


def _apply_to_gradients(task: Task, tensors: list[Tensor]) -> Sequence[Tensor]:
    unwrapped, wrappers = zip(*map(without_old_batching, tensors), strict=True)
    if not any(wrappers):
        return apply(task, *tensors)
    size, wrap = next((len(x), wrap) for x, wrap in zip(unwrapped, wrappers, strict=True) if wrap)
    return [wrap(result) for result in _apply_batched(task, size, unwrapped, [wrap and 0 for wrap in wrappers])]


def _by_definition(
    define: Definition, indices: Sequence[Tensor], operands: Sequence[Any], cotangents: dict[int, Tensor]
) -> dict[int, Tensor]:
    """The backward pass for gradients that no kernel can take, such as those with tangents."""

    def forward(*inputs: Tensor) -> Tensor:
        return define(*inputs, *indices)

    def derivatives(g: Tensor, *inputs: Tensor) -> list[Tensor]:
        output, pull_back = torch.func.vjp(forward, *inputs)[:2]
        results = (output, *pull_back(g))
        return [results[number] for number in cotangents]

    if operands[0] is None:
        return dict(enumerate(torch.func.vjp(forward, *operands[1:])[1](cotangents[0]), 1))
    return dict(enumerate(torch.func.vjp(derivatives, *operands)[1](list(cotangents.values()))))
