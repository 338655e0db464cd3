"""A channel-wise product, and its sum over edges. A contraction's tensor meets its two factors in one of these ways:

- ``shared``: the second factor has no channels, so it makes one matrix that serves all of the first's.
- ``paired``: each component meets only its like, as in a dot product.
- ``cross``: the cross product.
- ``outer``: each component meets every other.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...spaces import Structure
from ...tables.basis import Indices
from ...tables.contractions import Contraction, are_equal, halves, is_identity, joined_contractions
from ...tables.forms import Form
from ..constants import Device
from ..kernel import Rows
from .functional import add_transformed, split
from .product import Factors, PyTorchProduct

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))


def way_of(contraction: Contraction) -> str:
    tensor = contraction.tensor
    if contraction.channels[0] > contraction.channels[1]:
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


class _Output(NamedTuple):
    block: int
    weights: int  # the number of their block
    copies: int
    size: int  # K


class _Plan(NamedTuple):
    """A :class:`Contraction` in plain numbers, which a compiler can read."""

    is_swapped: bool
    blocks: tuple[int, int]  # of the first factor and the second
    shape: tuple[int, ...]  # copies, repeats and I of the first factor; copies and J of the second
    way: str
    piece: int  # how many of the I components are coupled at a time
    tables: list[str | None]  # for each piece; None for an identity
    scale: float  # of the weights, in place of a multiple of an identity
    outputs: list[_Output]
    weighed: str  # "first", "second" or "results"


class Bilinear(PyTorchProduct):
    """Each contraction couples two blocks by constants, and then weighs its results."""

    def __init__(
        self, spaces: Sequence[Structure], form: Form, rows: Sequence[Rows], device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__(spaces, form, rows, device, dtype)
        joined = joined_contractions(form, [self.out.terms, self.a.terms, self.b.terms])
        contractions = [fitted for contraction in joined for fitted in self._fitted(contraction)]
        places = self._order_weights(
            form, [output.weights for contraction in contractions for output in contraction.outputs]
        )
        self.contractions = [self._compiled(contraction, places) for contraction in contractions]

    def _fitted(self, contraction: Contraction) -> list[Contraction]:
        parts = halves(contraction) if max(_sizes(contraction)) > self.limit else []
        return [fitted for half in parts for fitted in self._fitted(half)] or [contraction]

    def _order_weights(self, form: Form, blocks: list[Indices]) -> Iterator[int]:
        """Plan to split the weights into these blocks, and give the place of each among those."""
        order = np.argsort([block.flat[0] for block in blocks])
        parts = np.concatenate([blocks[number].ravel() for number in order])
        self.weight_sizes = [int(form.operands[3].channels[blocks[number]].sum()) for number in order]
        # The weights are moved in runs whose length divides every coupling's channels.
        lengths = form.operands[3].channels // np.gcd.reduce(form.operands[3].channels)
        self.weight_count = int(lengths.sum())
        if not np.array_equal(parts, np.arange(len(parts))):
            runs = np.split(np.arange(self.weight_count), lengths.cumsum()[:-1])
            self._register_array("order", np.concatenate([runs[part] for part in parts]), *self._placement)
        return iter(np.argsort(order).tolist())

    def _compiled(self, contraction: Contraction, places: Iterator[int]) -> _Plan:
        tensor, way = contraction.tensor, way_of(contraction)
        piece = self._piece(tensor.shape[1], _sizes(contraction)[1]) if way != "cross" else 3
        matrices = [matrix_of(way, tensor, slice(start, start + piece)) for start in range(0, tensor.shape[1], piece)]
        scale = float(matrices[0][0, 0]) if way == "cross" else 1.0
        tables = [None if len(matrices) == 1 and is_identity(m / scale) else self._table(m) for m in matrices]
        outputs = [
            _Output(self._add(self.out, output.rows), next(places), len(output.rows), len(output.tensor))
            for output in contraction.outputs
        ]
        shape = *contraction.first.shape, *contraction.second.shape
        return _Plan(
            contraction.is_swapped,
            self._add_factors(contraction),
            shape,
            way,
            piece,
            tables,
            scale,
            outputs,
            _weighed(contraction),
        )

    def _products(self, a: list[Tensor], b: list[Tensor], weight: Tensor, source: Tensor | None) -> dict[int, Tensor]:
        sums: dict[int, Tensor] = {}
        if "order" in self._constants:
            by_coupling = weight.unflatten(1, (self.weight_count, weight.shape[1] // self.weight_count))
            weight = by_coupling.index_select(1, self._constant("order", weight)).flatten(1)
        weights, factors = split(weight, self.weight_sizes, 1), Factors(a, b, source, self.channels_first)
        for contraction in self.contractions:
            pieces = factors.pieces(
                contraction.is_swapped, contraction.blocks[0], contraction.shape[2], contraction.piece
            )
            (second,) = factors.pieces(
                not contraction.is_swapped, contraction.blocks[1], contraction.shape[4], contraction.shape[4]
            )
            shares = [weights[output.weights] for output in contraction.outputs]
            shares = shares if contraction.scale == 1 else [share * contraction.scale for share in shares]
            if contraction.weighed != "results":
                lone = shares[0].unsqueeze(1).unsqueeze(1)
                pieces = [piece * lone for piece in pieces] if contraction.weighed == "first" else pieces
                second = second * lone if contraction.weighed == "second" else second
            tables = [None if name is None else self._constant(name, weight) for name in contraction.tables]
            coupled = couple(contraction.way, pieces, second, tables, self.channels_first)
            results = split(coupled, [output.size for output in contraction.outputs], 3)
            for output, y, share in zip(contraction.outputs, results, shares, strict=True):
                y = _weigh(contraction, output, y, share) if contraction.weighed == "results" else y.flatten(1, 3)
                sums[output.block] = sums[output.block] + y if output.block in sums else y
        return sums


def _sizes(contraction: Contraction) -> tuple[int, int]:
    """The most numbers in a row of a contraction's results, and those that it needs for each component of a piece."""
    (first, _, out), lanes = contraction.channels, math.prod(contraction.first.shape[:2])
    results = len(contraction.second) * len(contraction.tensor)
    weighted = max(output.rows.size * output.weights[0].size for output in contraction.outputs)
    needed = {"shared": max(first, results), "outer": contraction.second.size * first}.get(
        way_of(contraction), len(contraction.second) * first
    )
    return max(lanes * results * first, weighted * out), lanes * needed


def _weighed(contraction: Contraction) -> str:
    """The weights of a single coupling multiply whichever is smallest."""
    if len(contraction.outputs) > 1 or contraction.outputs[0].weights.size > 1:
        return "results"
    sizes = {
        "results": contraction.outputs[0].rows.size,
        "first": contraction.first.size,
        "second": contraction.second.size,
    }
    channels = dict(zip(("first", "second", "results"), contraction.channels, strict=True))
    return min((name for name in sizes if channels[name] == channels["results"]), key=sizes.__getitem__)


def _weigh(contraction: _Plan, output: _Output, results: Tensor, weight: Tensor) -> Tensor:
    """An output's block, summed over the copies of both factors."""
    copies, repeats, _, others, _ = contraction.shape
    grid = output.copies, copies, 1, others, 1
    weight = weight.unflatten(1, (*grid, weight.shape[1] // math.prod(grid)))
    weighted = results.unflatten(1, (1, copies, repeats)) * weight
    return weighted.sum((2, 4)).flatten(1, 3) if copies * others > 1 else weighted.flatten(1, 5)
