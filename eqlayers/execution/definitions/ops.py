"""Torch operations in the forms that copy least and export well."""

from collections.abc import Sequence

import torch
from torch import Tensor


def cat(parts: Sequence[Tensor], dim: int) -> Tensor:
    """``torch.cat`` that does not copy a lone tensor."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def split(x: Tensor, sizes: Sequence[int], dim: int) -> Sequence[Tensor]:
    """``torch.split`` whose backward pass does not copy a lone part."""
    return [x] if len(sizes) == 1 else x.split(list(sizes), dim)


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """``matrix @ x`` for ``(p, q)`` and ``(batch, q, r)``, without the copy that ``matmul`` makes of ``x``."""
    if x.shape[2] == 1:
        return (x.squeeze(2) @ matrix.T).unsqueeze(2)
    return torch.bmm(matrix.expand(x.shape[0], -1, -1), x)


def sum_messages(messages: Tensor, target: Tensor, nodes: int) -> Tensor:
    """``index_add`` into zeros, by ``scatter_add``: in ONNX, the former drops repeated targets."""
    return messages.new_zeros(nodes, messages.shape[1]).scatter_add(
        0, target.unsqueeze(1).expand_as(messages), messages
    )
