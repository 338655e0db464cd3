"""The rules by which kernels join autograd, and a multilinear kernel's derivatives of any order."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch import transforms_are_active
from .batching import run_batched
from .kernel import Kernel, partials, shape_only
from .tensors import alive, below_vmap, is_ordinary, is_used, note_leaving, obstacle_in, without_old_batching

_SMALL = 2**14  # numbers in an input


def is_small(size: int) -> bool:
    """Whether a needless gradient costs less than asking if it is needed, for an input of this size.

    Comparing a compiler's symbolic size would make it compile again for larger batches.
    """
    return not isinstance(size, int) or size <= _SMALL


class KernelFunction(torch.autograd.Function):
    """A function of a task and tensors. A subclass gives ``run`` and ``backward``, where a gradient may be ``None``."""

    @staticmethod
    def run(task: Any, tensors: Sequence[Any]) -> tuple[Any, ...]:
        raise NotImplementedError

    @staticmethod
    def save(ctx: Any, tensors: Sequence[Any]) -> None:
        ctx.save_for_backward(*tensors)

    @classmethod
    def call(cls, task: Any, *tensors: Any) -> Any:
        """Most backward passes record no graph, and can spare the cost of a node."""
        if transforms_are_active():
            return _transformed(cls).apply(task, *tensors)
        return cls.call_plain(task, *alive(tensors))

    @classmethod
    def call_plain(cls, task: Any, *tensors: Any) -> Any:
        """With no function transform active, and no tensor of one."""
        if not torch.is_grad_enabled():
            return cls.run(task, tensors)
        # Function.apply would only look for transforms and unwrap their tensors, which costs a tenth of a small call.
        return super(torch.autograd.Function, cls).apply(task, *tensors)  # type: ignore[misc]

    @classmethod
    def forward(cls, ctx: Any, task: Any, *tensors: Any) -> tuple[Any, ...]:
        ctx.task = task
        ctx.set_materialize_grads(False)
        cls.save(ctx, tensors)
        return cls.run(task, tensors)


@functools.cache
def _transformed(function: type[KernelFunction]) -> type[torch.autograd.Function]:
    """The same function, in the form that ``torch.func`` needs. That form costs more on each call."""

    class Transformed(torch.autograd.Function):
        backward, vmap = staticmethod(function.backward), staticmethod(function.vmap)

        @staticmethod
        def forward(task: Any, *tensors: Any) -> tuple[Any, ...]:
            return function.run(task, tensors)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            ctx.task = inputs[0]
            ctx.set_materialize_grads(False)
            function.save(ctx, inputs[1:])

    return Transformed


PyTorchPath = Callable[..., Tensor]


class Origin(NamedTuple):
    """A call's first input is ``make(source)``. The source is saved in its place, to make it anew when needed."""

    make: Callable[[Tensor], Tensor]
    source: Tensor


class Task:
    """Which partial derivatives a call computes. Its tensors are ``count`` indices, then the operands.

    ``is_plain`` says that no function transform has wrapped them. It is no tuple, in which ``torch.func`` would look
    for tensors.
    """

    __slots__ = ("count", "in_pytorch", "is_plain", "kernel", "origin", "wanted")

    def __init__(
        self,
        kernel: Kernel,
        in_pytorch: PyTorchPath | None,
        wanted: list[int],
        count: int,
        is_plain: bool = False,
        origin: Origin | None = None,
    ) -> None:
        self.kernel, self.in_pytorch, self.wanted, self.count = kernel, in_pytorch, wanted, count
        self.is_plain, self.origin = is_plain, origin


def apply(task: Task, *tensors: Any) -> Sequence[Tensor]:
    if transforms_are_active() and (results := below_vmap(functools.partial(_apply_batched, task), tensors)):
        return results
    return Partials.call(task, *tensors)


class Partials(KernelFunction):
    """∂S/∂operand for each wanted operand. Its backward pass is itself, with a result's gradient as an operand."""

    @staticmethod
    def run(task: Task, tensors: Sequence[Any]) -> tuple[Tensor, ...]:
        return tuple(partials(task.kernel.key, task.wanted, tensors[: task.count], tensors[task.count :]))

    @staticmethod
    def save(ctx: Any, tensors: Sequence[Any]) -> None:
        """Only what a gradient needs, so that the rest may be freed or changed in place."""
        task, saved, ctx.unsaved = ctx.task, list(tensors), {}
        for number in _unneeded(task.kernel.factors, tuple(task.wanted), ctx.needs_input_grad[task.count + 1 :]):
            if (x := saved[task.count + number]) is not None:
                saved[task.count + number], ctx.unsaved[number] = None, _Unsaved(x.shape, x.dtype, x.device)
        if task.origin:
            saved[task.count + 1] = task.origin.source
        ctx.save_for_backward(*saved)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], task: Task, *tensors: Any) -> Any:
        results = _apply_batched(task, info.batch_size, tensors, axes[1:])
        return tuple(results), (0,) * len(results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        task, tensors = ctx.task, list(ctx.saved_tensors)
        if task.origin:
            tensors[task.count + 1] = task.origin.make(tensors[task.count + 1])
        for number, unsaved in ctx.unsaved.items():
            tensors[task.count + number] = shape_only(*unsaved)
        indices, operands = tensors[: task.count], tensors[task.count :]
        if task.wanted == [0] and is_ordinary(cotangents[0]):
            needed, operands[0] = _needed(ctx, operands), cotangents[0]
            return _first_derivatives(task, indices, operands, needed)
        given = {number: c for number, c in zip(task.wanted, cotangents, strict=True) if c is not None}
        obstacles = (obstacle_in(without_old_batching(c)[0]) for c in given.values())
        if task.in_pytorch and (obstacle := next(filter(None, obstacles), None)):
            note_leaving(obstacle)
            found = _by_pytorch(task.in_pytorch, alive(indices), alive(operands), given)
        else:
            found = _by_kernel(task, indices, operands, given, _needed(ctx, operands))
        return None, *[None] * task.count, *map(found.get, range(len(operands)))


def _first_derivatives(task: Task, indices: list[Tensor], operands: list[Any], needed: set[int]) -> tuple[Any, ...]:
    """The most common backward pass, at the least cost: one call, with no graph to record."""
    last, first = task.kernel.factors - 1, 1 + task.count
    grads: list[Any] = [None] * (first + len(operands))
    wanted = sorted(needed - {0, last})
    wanted += range(last, len(operands)) if last in needed else ()
    if not task.is_plain:
        indices, operands = alive(indices), alive(operands)
    for number, result in enumerate(wanted and partials(task.kernel.key, wanted, indices, operands)):
        grads[first + wanted[number]] = result
    return tuple(grads)


def _apply_batched(task: Task, size: int, tensors: Sequence[Any], axes: Sequence[int | None]) -> list[Tensor]:
    def run(kernel: Kernel, indices: Sequence[Tensor], operands: Sequence[Any]) -> Sequence[Tensor]:
        in_pytorch = task.in_pytorch
        if in_pytorch is not None and len(indices) > task.count:
            in_pytorch = _for_each_sample(in_pytorch, kernel, len(operands) - 1)
        return apply(Task(kernel, in_pytorch, task.wanted, len(indices)), *indices, *operands)

    return run_batched(run, task.kernel, task.wanted, task.count, size, tensors, axes)


def _for_each_sample(in_pytorch: PyTorchPath, kernel: Kernel, inputs: int) -> PyTorchPath:
    """The PyTorch path of a call in which each sample of a batch has its own weights, as a kind."""

    def stacked(*tensors: Tensor) -> Tensor:
        first = kernel.factors - 2
        weights = [w.unsqueeze(1) if kernel.weights_are_rows else w for w in tensors[first:inputs]]
        rows = [x.unflatten(0, (len(weights[0]), -1)) for x in tensors[:first]]
        return torch.func.vmap(in_pytorch)(*rows, *weights).flatten(0, 1)

    return stacked


class _Unsaved(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


@functools.cache
def _unneeded(factors: int, wanted: tuple[int, ...], is_moving: tuple[bool, ...]) -> list[int]:
    """The gradient of factor f, through the result for factor w, needs all factors but those two."""
    factor_of = [min(number, factors - 1) for number in range(len(is_moving))]
    moving = {factor for factor, moves in zip(factor_of, is_moving, strict=True) if moves}
    unneeded = set(factor_of)
    for w in (factor_of[number] for number in wanted):
        for f in moving - {w}:
            unneeded &= {w, f}
    return [number for number, factor in enumerate(factor_of) if factor in unneeded]


def _needed(ctx: Any, operands: Sequence[Any]) -> set[int]:
    """The factors whose gradient this pass uses. Forces need no weight's, though ``needs_input_grad`` asks."""
    last, needed = ctx.task.kernel.factors - 1, set()
    present = range(operands[0] is None, len(operands))
    for number, (node, _) in zip(present, ctx.next_functions[ctx.task.count :], strict=True):
        factor = number if number < last else last
        if node is None or factor in needed:
            continue
        # Asking about a leaf can cost as much as a small kernel, so ask about no leaf but the weights of a large one.
        is_cheap = factor < last or is_small(operands[1].numel()) and is_small(operands[2].numel())
        if is_cheap and hasattr(node, "variable") or is_used(node):
            needed.add(factor)
    return needed


def _by_kernel(
    task: Task, indices: Sequence[Tensor], operands: list[Any], given: dict[int, Tensor], needed: set[int]
) -> dict[int, Tensor]:
    """One call for each factor whose result has a gradient, with that gradient in the factor's place."""
    last = task.kernel.factors - 1
    factors = [min(number, last) for number in range(len(operands))]
    grads: dict[int, Tensor] = {}
    if 1 in given and 2 in given and needed and (joint := task.kernel.for_tangents()):
        grads = _by_joint_kernel(
            Task(joint, _with_tangents(task.in_pytorch), sorted(needed), task.count), indices, operands, given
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
        results = _apply_to_gradients(Task(task.kernel, task.in_pytorch, others, task.count), [*indices, *replaced])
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


def _with_tangents(in_pytorch: PyTorchPath | None) -> PyTorchPath | None:
    if in_pytorch is None:
        return None

    def joint(xs: Tensor, ys: Tensor, *rest: Tensor) -> Tensor:
        (x, x_tangent), (y, y_tangent) = xs.chunk(2, dim=1), ys.chunk(2, dim=1)
        return in_pytorch(x_tangent, y, *rest) + in_pytorch(x, y_tangent, *rest)

    return joint


def _apply_to_gradients(task: Task, tensors: list[Tensor]) -> Sequence[Tensor]:
    unwrapped, wrappers = zip(*map(without_old_batching, tensors), strict=True)
    if not any(wrappers):
        return apply(task, *tensors)
    size, wrap = next((len(x), wrap) for x, wrap in zip(unwrapped, wrappers, strict=True) if wrap)
    return [wrap(result) for result in _apply_batched(task, size, unwrapped, [wrap and 0 for wrap in wrappers])]


def _by_pytorch(
    in_pytorch: PyTorchPath, indices: Sequence[Tensor], operands: Sequence[Any], cotangents: dict[int, Tensor]
) -> dict[int, Tensor]:
    """The backward pass for gradients that no kernel can take, such as those with tangents."""

    def forward(*inputs: Tensor) -> Tensor:
        return in_pytorch(*inputs, *indices)

    def derivatives(g: Tensor, *inputs: Tensor) -> list[Tensor]:
        output, pull_back = torch.func.vjp(forward, *inputs)[:2]
        results = (output, *pull_back(g))
        return [results[number] for number in cotangents]

    if operands[0] is None:
        return dict(enumerate(torch.func.vjp(forward, *operands[1:])[1](cotangents[0]), 1))
    return dict(enumerate(torch.func.vjp(derivatives, *operands)[1](list(cotangents.values()))))
