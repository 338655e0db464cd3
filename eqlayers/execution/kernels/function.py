"""The rules by which a kernel joins autograd, which multilinear kernels and circuits share."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from ..._torch import transforms_are_active
from .tensors import alive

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
        return cls.apply(task, *tensors) if torch.is_grad_enabled() else cls.run(task, alive(tensors))

    @classmethod
    def forward(cls, ctx: Any, task: Any, *tensors: Any) -> tuple[Any, ...]:
        cls.record(ctx, task, tensors)
        return cls.run(task, tensors)

    @classmethod
    def record(cls, ctx: Any, task: Any, tensors: Sequence[Any]) -> None:
        ctx.task = task
        ctx.set_materialize_grads(False)
        cls.save(ctx, tensors)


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
            function.record(ctx, inputs[0], inputs[1:])

    return Transformed
