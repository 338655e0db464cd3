"""The choice between a layer's PyTorch definition and its kernel, and the kernel's derivatives of any order."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import library
from .constants import is_plain
from .kernel import Kernel, partials

Definition = Callable[..., Tensor]

# torch 2.6 cannot tell exporting from compiling, and then gets standard operators for both.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)


def evaluate(
    kernel: Kernel | None, define: Definition, inputs: Sequence[Tensor], indices: Sequence[Tensor] = ()
) -> Tensor:
    """``define(*inputs, *indices)``, by the kernel where that is possible."""
    if kernel is None or not can_run(inputs, indices):
        return define(*inputs, *indices)
    if torch.compiler.is_compiling():
        from .compiled import forward  # importing the compiler takes a second, so wait until it is in use

        return forward(kernel.key, list(inputs), list(indices))
    return _apply((kernel, define, [0], len(indices)), *indices, None, *inputs)[0]


def can_run(inputs: Sequence[Tensor], indices: Sequence[Tensor] = ()) -> bool:
    """Whether a kernel can take these tensors.

    Dispatch modes and function transforms that leave the tensors alone do not count: under them, a checkpoint's
    recomputation must take the path that the forward pass took.
    """
    dtype = inputs[0].dtype
    if library.chosen == "torch" or dtype not in (torch.float32, torch.float64):
        return False
    if not all(x.is_cpu for x in (*inputs, *indices)) or not all(x.dtype == dtype for x in inputs):
        return False
    if torch.is_autocast_enabled("cpu") or _is_exporting() or torch.jit.is_tracing():
        return False
    if torch.compiler.is_compiling():
        # The compiler cannot ask a tensor for its memory, and there is no public name for this.
        plain = not torch._C._are_functorch_transforms_active()
    else:
        plain = all(map(is_plain, (*inputs, *indices)))
    return plain and not any(map(_has_tangent, inputs))


def _has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None


def _is_used(node: Any) -> bool:
    """Whether this backward pass needs a node. Forces need no weight's gradient, but ``needs_input_grad`` asks."""
    try:
        return torch._C._will_engine_execute_node(node)  # type: ignore[attr-defined]
    except (AttributeError, RuntimeError, TypeError):  # it raises for a leaf whose gradient is asked for
        return True


class Partials(torch.autograd.Function):
    """∂S/∂operand for each wanted operand. Its backward pass is itself, with a result's gradient as an operand."""

    @staticmethod
    def forward(task: tuple[Kernel, Definition | None, list[int], int], *tensors: Any) -> tuple[Tensor, ...]:
        kernel, _, wanted, count = task
        return tuple(partials(kernel.key, wanted, tensors[:count], tensors[count:]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.task = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def vmap(*_: Any) -> Any:
        """torch demands this rule under ``vmap`` even for tensors that are not batched, and then skips it."""
        raise AssertionError("batched tensors take the PyTorch definition")

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        kernel, define, wanted, count = ctx.task
        saved = ctx.saved_tensors
        indices, operands = saved[:count], saved[count:]
        given = {number: c for number, c in zip(wanted, cotangents, strict=True) if c is not None}
        grads: dict[int, Tensor] = {}
        if define is not None and not all(is_plain(c) and not _has_tangent(c) for c in given.values()):
            grads = _by_definition(define, indices, operands, given)
            given = {}

        present = [number for number, operand in enumerate(operands) if operand is not None]
        nodes = zip(present, ctx.next_functions[count:], strict=True)
        needed: set[int] = set()
        for number, (node, _) in nodes:
            factor = kernel.factor(number)
            # Asking about a leaf can cost as much as a small kernel, so ask about no leaf but the weights.
            is_input_leaf = factor < kernel.factors - 1 and hasattr(node, "variable")
            if node is not None and factor not in needed and (is_input_leaf or _is_used(node)):
                needed.add(factor)
        for factor in sorted(set(map(kernel.factor, given))):
            others = [number for number in range(len(operands)) if kernel.factor(number) in needed - {factor}]
            if not others:
                continue
            replaced = list(operands)
            for number, operand in enumerate(operands):
                if kernel.factor(number) == factor:
                    replaced[number] = given[number] if number in given else torch.zeros_like(operand)
            results = _apply((kernel, define, others, count), *indices, *replaced)
            for number, result in zip(others, results, strict=True):
                grads[number] = grads[number] + result if number in grads else result
        return None, *[None] * count, *map(grads.get, range(len(operands)))


# Function.apply looks the signature up on every call.
Partials.forward.__signature__ = inspect.signature(Partials.forward)  # type: ignore[attr-defined]


def _apply(task: tuple[Kernel, Definition | None, list[int], int], *tensors: Any) -> tuple[Tensor, ...]:
    """Most backward passes record no graph, and can spare the cost of a node."""
    return Partials.apply(task, *tensors) if torch.is_grad_enabled() else Partials.forward(task, *tensors)


def _by_definition(
    define: Definition, indices: Sequence[Tensor], operands: Sequence[Any], cotangents: dict[int, Tensor]
) -> dict[int, Tensor]:
    """The backward pass for gradients that are batched or carry tangents."""

    def forward(*inputs: Tensor) -> Tensor:
        return define(*inputs, *indices)

    def derivatives(g: Tensor, *inputs: Tensor) -> list[Tensor]:
        output, pull_back = torch.func.vjp(forward, *inputs)[:2]
        results = (output, *pull_back(g))
        return [results[number] for number in cotangents]

    if operands[0] is None:
        return dict(enumerate(torch.func.vjp(forward, *operands[1:])[1](cotangents[0]), 1))
    return dict(enumerate(torch.func.vjp(derivatives, *operands)[1](list(cotangents.values()))))
