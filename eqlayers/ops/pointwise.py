"""A layer that is not multilinear: the choice between its PyTorch path and its circuit, and its derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._torch import count_dispatch_modes
from ..backends.autograd import KernelFunction, PyTorchPath, is_small
from ..backends.cpu import circuit as kernel
from ..backends.pytorch.circuit import interpret
from ..backends.tensors import is_plain, is_used, note_leaving, obstacle_in
from ..tables.circuits import Circuit
from .dispatch import can_run


def evaluate(build: Callable[[], Circuit | None], in_pytorch: PyTorchPath, inputs: Sequence[Tensor]) -> Tensor:
    """``in_pytorch(*inputs)``, by the kernel where that is possible."""
    circuit = build() if takes(inputs) else None
    return in_pytorch(*inputs) if circuit is None else run(circuit, inputs)


def takes(inputs: Sequence[Tensor]) -> bool:
    """Whether a circuit can run on these. A compiler does better with the PyTorch path."""
    if torch.compiler.is_compiling() or not can_run(inputs):
        return False
    if not (are_plain := all(map(is_plain, inputs))):
        note_leaving("a circuit, such as a gate, a norm, a bias, harmonics or a rotation, under torch.func")
    return are_plain


def run(circuit: Circuit, inputs: Sequence[Tensor]) -> Tensor:
    """On the kernel, for inputs that it :func:`takes`."""
    return _Run.call(circuit, *inputs)[0]


class _Run(KernelFunction):
    """It saves only its inputs. Its backward pass runs the circuit's pullback, which computes again what it needs."""

    @staticmethod
    def run(circuit: Circuit, tensors: Sequence[Tensor]) -> tuple[Tensor | None, ...]:
        return interpret(circuit, tensors) if count_dispatch_modes() else kernel.run(circuit, tensors)

    @staticmethod
    def vmap(*_: Any) -> None:
        """Only plain tensors come here within ``torch.func``, as when a checkpoint is recomputed."""
        raise AssertionError("torch asks for a rule, but no tensor here is batched")

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        given = {number: gradient for number, gradient in enumerate(gradients) if gradient is not None}
        is_cheap = is_small(inputs[0].numel())
        edges = enumerate(ctx.next_functions)
        wanted = tuple(n for n, (node, _) in edges if node is not None and (n == 0 or is_cheap or is_used(node)))
        pullback, tensors = ctx.task.pullback(tuple(given), wanted), [*inputs, *given.values()]
        if all(is_plain(x) and not obstacle_in(x) for x in tensors):
            results = _Run.call(pullback, *tensors)
        else:
            note_leaving("a batched gradient, or one with a tangent, in a circuit, such as a gate or a norm")
            results = interpret(pullback, tensors)
        return None, *map(dict(zip(wanted, results, strict=True)).get, range(len(inputs)))
