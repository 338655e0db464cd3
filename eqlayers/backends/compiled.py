"""The kernels under ``torch.compile``."""

import torch
from torch import Tensor

from . import tensors
from .autograd import Partials, Task
from .kernel import find


@torch.compiler.assume_constant_result
def note_leaving(reason: str) -> bool:
    """It runs once, while tracing."""
    tensors.note_leaving(reason)
    return True


@torch.compiler.allow_in_graph
def forward(key: str, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
    return Partials.apply(Task(find(key), None, [0], len(indices)), *indices, None, *inputs)[0]
