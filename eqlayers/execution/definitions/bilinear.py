"""The PyTorch definition of a channel-wise product, and of its sum over edges."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...spaces.structure import Structure
from ...tables.forms import Form
from ...tables.sparse import Indices
from ...tables.steps import Step, halves, is_identity, joined_steps
from ..constants import Device
from ..kernels.kernel import Rows
from .coupling import couple, matrix_of, way_of
from .ops import gather, split
from .stepwise import Stepwise


class _Output(NamedTuple):
    block: int
    weights: int  # the number of their block
    copies: int
    size: int  # K


class _Step(NamedTuple):
    """A :class:`Step` in plain numbers, which a compiler can read."""

    is_swapped: bool
    blocks: tuple[int, int]  # of the first factor and the second
    shape: tuple[int, ...]  # copies, repeats and I of the first factor; copies and J of the second
    way: str
    piece: int  # how many of the I components are coupled at a time
    tables: list[str | None]  # for each piece; None for an identity
    outputs: list[_Output]
    weighed: str  # "first", "second" or "results"


class Bilinear(Stepwise):
    """Each step couples two blocks by constants, and then weighs its results."""

    def __init__(
        self, spaces: Sequence[Structure], form: Form, rows: Sequence[Rows], device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__(spaces, form, rows, device, dtype)
        joined = joined_steps(form, [self.out.terms, self.a.terms, self.b.terms])
        steps = [fitted for step in joined for fitted in self._fitted(step)]
        places = self._order_weights(form, [output.weights for step in steps for output in step.outputs])
        self.steps = [self._compiled(step, places) for step in steps]

    def _fitted(self, step: Step) -> list[Step]:
        parts = halves(step) if max(_sizes(step)) > self.limit else []
        return [fitted for half in parts for fitted in self._fitted(half)] or [step]

    def _order_weights(self, form: Form, blocks: list[Indices]) -> Iterator[int]:
        """Plan to split the weights into these blocks, and give the place of each among those."""
        order = np.argsort([block.flat[0] for block in blocks])
        parts = np.concatenate([blocks[number].ravel() for number in order])
        self.weight_sizes = [int(form.operands[3].channels[blocks[number]].sum()) for number in order]
        self.weight_count = len(parts)
        if not np.array_equal(parts, np.arange(len(parts))):  # only in a sum, whose couplings have equal channels
            self._register_array("order", parts, *self._placement)
        return iter(np.argsort(order).tolist())

    def _compiled(self, step: Step, places: Iterator[int]) -> _Step:
        tensor, way = step.tensor, way_of(step)
        piece = self._piece(tensor.shape[1], _sizes(step)[1]) if way != "cross" else 3
        matrices = [matrix_of(way, tensor, slice(start, start + piece)) for start in range(0, tensor.shape[1], piece)]
        tables = [None if len(matrices) == 1 and is_identity(each) else self._table(each) for each in matrices]
        outputs = [
            _Output(self._add(self.out, output.rows), next(places), len(output.rows), len(output.tensor))
            for output in step.outputs
        ]
        shape = *step.first.shape, *step.second.shape
        return _Step(step.is_swapped, self._add_factors(step), shape, way, piece, tables, outputs, _weighed(step))

    def _products(
        self, a: list[Tensor], b: list[Tensor], weight: Tensor, source: Tensor | None
    ) -> Iterator[tuple[int, Tensor]]:
        if "order" in self._constants:
            by_coupling = weight.unflatten(1, (self.weight_count, weight.shape[1] // self.weight_count))
            weight = by_coupling.index_select(1, self._constant("order", weight)).flatten(1)
        weights, factors = split(weight, self.weight_sizes, 1), _Factors(a, b, source, self.channels_first)
        for step in self.steps:
            pieces, second = factors.of(step)
            if step.weighed != "results":
                lone = weights[step.outputs[0].weights][:, None, None]
                pieces = [piece * lone for piece in pieces] if step.weighed == "first" else pieces
                second = second * lone if step.weighed == "second" else second
            tables = [None if name is None else self._constant(name, weight) for name in step.tables]
            coupled = couple(step.way, pieces, second, tables, self.channels_first)
            for output, y in zip(step.outputs, split(coupled, [each.size for each in step.outputs], 3), strict=True):
                is_weighed = step.weighed != "results"
                yield output.block, y.flatten(1, 3) if is_weighed else _weigh(step, output, y, weights[output.weights])


def _sizes(step: Step) -> tuple[int, int]:
    """The most numbers in a row of a step's results, and those that it needs for each component of a piece."""
    (first, _, out), lanes = step.channels, math.prod(step.first.shape[:2])
    results = len(step.second) * len(step.tensor)
    weighted = max(output.rows.size * output.weights[0].size for output in step.outputs)
    needed = {"shared": max(first, results), "outer": step.second.size * first}.get(
        way_of(step), len(step.second) * first
    )
    return max(lanes * results * first, weighted * out), lanes * needed


def _weighed(step: Step) -> str:
    """The weights of a single coupling multiply whichever is smallest."""
    if len(step.outputs) > 1 or step.outputs[0].weights.size > 1:
        return "results"
    sizes = {"results": step.outputs[0].rows.size, "first": step.first.size, "second": step.second.size}
    channels = dict(zip(("first", "second", "results"), step.channels, strict=True))
    return min((name for name in sizes if channels[name] == channels["results"]), key=sizes.__getitem__)


class _Factors:
    """One call's blocks of a and b. With ``source``, those of a are gathered when a step first needs them."""

    def __init__(self, a: list[Tensor], b: list[Tensor], source: Tensor | None, channels_first: bool) -> None:
        self.a, self.b, self.source, self.channels_first = a, b, source, channels_first
        self.sent: dict[tuple[int, ...], Tensor] = {}

    def of(self, step: _Step) -> tuple[list[Tensor], Tensor]:
        """Pieces ``(batch, copies * repeats, piece, channels)``, and ``(batch, copies, J, channels)``."""
        (copies, repeats, size, others, other_size), (one, other) = step.shape, step.blocks
        first = self.b[one] if step.is_swapped else self.a[one]
        second = self._at_edges(self.a[other], other) if step.is_swapped else self.b[other]
        if step.piece == size:
            pieces = [(first if step.is_swapped else self._at_edges(first, one)).unflatten(1, (copies * repeats, size))]
        else:
            pieces = list(first.unflatten(1, (copies * repeats, size)).split(step.piece, 2))
            if not step.is_swapped:
                pieces = [self._at_edges(x, one, size, step.piece, number) for number, x in enumerate(pieces)]
        return pieces, second.unflatten(1, (others, other_size))

    def _at_edges(self, x: Tensor, *key: int) -> Tensor:
        if self.source is None:
            return x
        if key not in self.sent:
            self.sent[key] = gather(x, self.source, self.channels_first)
        return self.sent[key]


def _weigh(step: _Step, output: _Output, results: Tensor, weight: Tensor) -> Tensor:
    """An output's block, summed over the copies of both factors."""
    copies, repeats, _, others, _ = step.shape
    grid = output.copies, copies, 1, others, 1
    weight = weight.unflatten(1, (*grid, weight.shape[1] // math.prod(grid)))
    weighted = results.unflatten(1, (1, copies, repeats)) * weight
    return weighted.sum((2, 4)).flatten(1, 3) if copies * others > 1 else weighted.flatten(1, 5)
