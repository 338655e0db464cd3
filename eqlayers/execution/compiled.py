"""The kernels under ``torch.compile``."""

import torch
from torch import Tensor

from .dispatch import Partials
from .kernel import find


@torch.compiler.allow_in_graph
def forward(key: str, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
    return Partials.apply((find(key), None, [0], len(indices)), *indices, None, *inputs)[0]
