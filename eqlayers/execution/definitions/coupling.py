"""The ways to apply a step's tensor to its two factors.

- ``shared``: the second factor has no channels, so it makes one matrix that serves all of the first's.
- ``paired``: each component meets only its like, as in a dot product.
- ``cross``: the cross product.
- ``outer``: each component meets every other.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...tables.steps import Step, are_equal
from .ops import add_transformed, split

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))


def way_of(step: Step) -> str:
    tensor = step.tensor
    if step.channels[0] > step.channels[1]:
        return "shared"
    if tensor.shape[1] == tensor.shape[2] and not (tensor * (1 - np.eye(tensor.shape[1]))).any():
        return "paired"
    return "cross" if tensor.shape == (3, 3, 3) and are_equal(tensor, tensor[0, 1, 2] * _LEVI_CIVITA) else "outer"


def matrix_of(way: str, tensor: NDArray[np.float64], piece: slice) -> NDArray[np.float64]:
    """The constant for some components of the first factor."""
    if way == "shared":
        return tensor[:, piece].reshape(-1, tensor.shape[2])
    if way == "paired":
        return tensor.diagonal(axis1=1, axis2=2)[:, piece]
    return tensor[0, 1, 2] * np.eye(3) if way == "cross" else tensor[:, piece].reshape(len(tensor), -1)


def couple(
    way: str, pieces: Sequence[Tensor], second: Tensor, tables: Sequence[Tensor | None], channels_first: bool
) -> Tensor:
    """Pieces ``(batch, m, i, channels)`` and ``(batch, n, J, channels)``, to ``(batch, m, n, K, channels)``."""
    seconds = split(second, [x.shape[2] for x in pieces], 2) if way == "paired" else [second] * len(pieces)
    total = None
    for first, other, table in zip(pieces, seconds, tables, strict=True):
        if way == "shared":
            total = add_transformed(total, _matrices(other, table, first.shape[2]), first, channels_first)
        else:
            products = _products(way, first, other, channels_first)
            total = products if table is None else add_transformed(total, table, products, channels_first)
    assert total is not None
    return total.unflatten(2, (second.shape[1], total.shape[2] // second.shape[1])) if way == "shared" else total


def _matrices(second: Tensor, table: Tensor | None, columns: int) -> Tensor:
    """``(batch, 1, n * K, columns)``."""
    entries = second.flatten(0, 1).squeeze(2)
    entries = entries if table is None else entries @ table.T
    return entries.reshape(second.shape[0], 1, second.shape[1] * entries.shape[1] // columns, columns)


def _products(way: str, first: Tensor, second: Tensor, channels_first: bool) -> Tensor:
    """``(batch, m, n, products, channels)``, computed with the axes in the order that they have in memory."""
    axis = 4 if channels_first else 3  # of the components
    left, right = first.unsqueeze(2), second.unsqueeze(1)
    if channels_first:
        left, right = left.movedim(4, 1), right.movedim(4, 1)
    if way == "outer":
        products = (left.unsqueeze(axis + 1) * right.unsqueeze(axis)).flatten(axis, axis + 1)
    else:
        products = left * right if way == "paired" else torch.linalg.cross(left, right, dim=axis)
    return products.movedim(1, 4) if channels_first else products
