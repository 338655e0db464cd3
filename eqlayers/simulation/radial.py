"""The weights of a network's convolutions, from tables where those are good enough, or else from the network."""

import functools
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..execution.kernels import library
from ..execution.kernels.convolution import TABLE_DEPTH, ConvolutionKernel, Spline
from ..execution.kernels.derivatives import Task, apply
from . import splines
from .neighbours import Edges

SHORTEST = 0.5  # Å, where the tables begin
MOST_PAIRS = 100  # of elements, in one structure
_TOLERANCE = {torch.float32: 1e-5, torch.float64: 3e-10}
_KEPT_BYTES = 2**28  # of tables for elements that are no longer present

_log = logging.getLogger("eqlayers")


class Radial(ABC):
    """All of a network that depends on one edge's length and on the types at its ends alone."""

    kernels: list[ConvolutionKernel]
    matrices: list[Tensor]  # in float64: a convolution's weights are its features times this
    cutoff: float
    by_pair: bool  # whether the types matter

    @abstractmethod
    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        """In float64, from lengths and types: each convolution's features, then any numbers to sum at each target."""

    def breaks(self, source: int, target: int) -> list[float]:
        """The lengths at which the functions are not smooth, equally many for each pair, and last its cutoff."""
        return [self.cutoff]


class _Table(NamedTuple):
    """Of some pairs of types, each with a spline for each segment between its breaks."""

    ends: Tensor  # (pairs, segments): the length at which each ends
    grid: (
        Tensor  # (pairs * segments, 4): its origin in log(1 + r), intervals in a unit of that, last interval, first row
    )
    weights: list[Tensor]  # for each convolution, in its tiles
    numbers: list[Tensor]  # (rows, 1) each


class Filters:
    """A :class:`Radial`'s tables, made for each pair of types when it is first met."""

    def __init__(self, radial: Radial, dtype: torch.dtype) -> None:
        self.radial, self.dtype, self.depth = radial, dtype, TABLE_DEPTH[dtype]
        self.matrices = [matrix.to(dtype) for matrix in radial.matrices]
        # Features are fitted, which are fewer than the weights. These give them the weights' errors.
        factors = [torch.linalg.qr(matrix.T) for matrix in radial.matrices]
        self._metrics = [(triangle.T, orthogonal.T) for orthogonal, triangle in factors]
        self._pairs: dict[tuple[int, int], _Table | None] = {}
        self._joined: tuple[Any, Tensor, _Table | None] | None = None

    def bonds(self, edges: Edges, present: tuple[int, ...], kind: Tensor) -> "Bonds":
        """``present`` lists the structure's types, and ``kind`` is each atom's place in that."""
        cutoffs, table = self._for(present)
        pair = None
        if len(cutoffs) > 1:
            pair = kind.index_select(0, edges.source) * len(present) + kind.index_select(0, edges.target)
        if cutoffs.min() < self.radial.cutoff:
            inside = edges.lengths < cutoffs[0 if pair is None else pair]
            edges, pair = edges.select(inside), None if pair is None else pair[inside]
        if table is not None and len(edges.lengths) and edges.lengths.min() < SHORTEST:
            _note_once(f"two atoms are within {SHORTEST} Å")
            table = None
        if table is None:
            return _NetworkBonds(self, edges, torch.tensor(present)[kind])
        return _TabulatedBonds(self, edges, len(kind), table, pair)

    def _for(self, present: tuple[int, ...]) -> tuple[Tensor, _Table | None]:
        """Each pair's cutoff, and their tables as one."""
        types = present if self.radial.by_pair else (0,)
        key = types, library.chosen
        if self._joined is None or self._joined[0] != key:
            pairs = [(source, target) for source in types for target in types]
            cutoffs = torch.tensor([self.radial.breaks(*pair)[-1] for pair in pairs], dtype=torch.float64)
            self._joined = key, cutoffs, self._join(pairs)
        return self._joined[1:]

    def _join(self, pairs: list[tuple[int, int]]) -> _Table | None:
        if len(pairs) > MOST_PAIRS:
            _note_once(f"over {MOST_PAIRS} pairs of elements are present")
            return None
        if sum(w.nbytes for table in self._pairs.values() if table for w in table.weights) > _KEPT_BYTES:
            self._pairs = {pair: table for pair, table in self._pairs.items() if pair in pairs}
        tables = []
        for pair in pairs:
            if pair not in self._pairs:
                self._pairs[pair] = self._tabulate(*pair)
            if (table := self._pairs[pair]) is None:
                _note_once("no table is accurate enough")
                return None
            tables.append(table)
        joined = _concatenate(tables)
        weights = zip(self.radial.kernels, joined.weights, self._metrics, strict=True)
        tiled = [kernel.tiled((rows @ metric[1]).to(self.dtype)) for kernel, rows, metric in weights]
        return joined._replace(weights=tiled, numbers=[rows.to(self.dtype) for rows in joined.numbers])

    @torch.no_grad()
    def _tabulate(self, source: int, target: int) -> _Table | None:
        count = len(self._metrics)

        def functions(lengths: Tensor) -> list[Tensor]:
            values = self.radial.functions(lengths, *(torch.full(lengths.shape, t) for t in (source, target)))
            return [*(f @ metric[0] for f, metric in zip(values, self._metrics, strict=False)), *values[count:]]

        *inner, cutoff = self.radial.breaks(source, target)
        if cutoff < SHORTEST + 0.2:
            return None
        ends = [*(min(max(length, SHORTEST + 0.05), cutoff - 0.05) for length in inner), cutoff]
        segments = []
        for low, high in zip([SHORTEST, *ends], ends, strict=False):
            fitted = splines.fit(functions, low, high, self.depth, _TOLERANCE[self.dtype])
            if fitted is None:
                return None
            intervals = len(fitted[0]) - self.depth + 1
            grid = [math.log1p(low), intervals / (math.log1p(high) - math.log1p(low)), intervals - 1, 0]
            end, grid_row = (torch.tensor([row], dtype=torch.float64) for row in ([high], grid))
            segments.append(_Table(end, grid_row, fitted[:count], fitted[count:]))
        joined = _concatenate(segments)
        return joined._replace(ends=joined.ends.T)


def _concatenate(tables: Sequence[_Table]) -> _Table:
    grids, rows = [], 0
    for table in tables:
        grids.append(table.grid + table.grid.new_tensor([0, 0, 0, rows]))
        rows += len(table.weights[0])
    weights = [torch.cat(parts) for parts in zip(*(table.weights for table in tables), strict=True)]
    numbers = [torch.cat(parts) for parts in zip(*(table.numbers for table in tables), strict=True)]
    return _Table(torch.cat([table.ends for table in tables]), torch.cat(grids), weights, numbers)


@functools.cache
def _note_once(reason: str) -> None:
    _log.info("the radial networks are evaluated, not looked up: %s", reason)


class Ghosts(NamedTuple):
    """Where ranks divide a structure, the atoms after the first ``own`` are another's, and no edge ends at them."""

    own: int
    share: Callable[[Tensor], Tensor]  # from a row for each own atom to one for each atom. All ranks call it together


class Bonds(ABC):
    """The edges of one structure, with their weights. The energy is differentiated by ``vectors`` and ``lengths``."""

    sums: list[Tensor]  # (atoms, 1) each: the radial numbers, summed at each target
    ghosts: Ghosts | None = None

    def __init__(self, filters: Filters, edges: Edges) -> None:
        self.edges, self._kernels = edges, filters.radial.kernels
        self.vectors = edges.vectors.to(filters.dtype, copy=True).requires_grad_()
        self.lengths = edges.lengths.to(filters.dtype, copy=True).requires_grad_()

    @abstractmethod
    def convolve(self, number: int, x: Tensor, y: Tensor, targets: int) -> Tensor:
        """A row for each of the first ``targets`` atoms."""

    def _sum(self, numbers: Tensor, atoms: int) -> Tensor:
        return numbers.new_zeros(atoms).index_add(0, self.edges.target, numbers.flatten()).unsqueeze(1)


class _NetworkBonds(Bonds):
    def __init__(self, filters: Filters, edges: Edges, types: Tensor) -> None:
        super().__init__(filters, edges)
        self._matrices, count = filters.matrices, len(filters.matrices)
        exact = filters.radial.functions(self.lengths.double(), types[edges.source], types[edges.target])
        self._features = [values.to(filters.dtype) for values in exact]
        self.sums = [self._sum(numbers, len(types)) for numbers in self._features[count:]]

    def convolve(self, number: int, x: Tensor, y: Tensor, targets: int) -> Tensor:
        task, weights = Task(self._kernels[number], None, [0], 2), (self._features[number], self._matrices[number])
        return first(apply(task, *self.edges[:2], None, x, y, *weights)[0], targets)


class _TabulatedBonds(Bonds):
    def __init__(self, filters: Filters, edges: Edges, atoms: int, table: _Table, pair: Tensor | None) -> None:
        super().__init__(filters, edges)
        self._tables, self._spline = table.weights, _locate(table, edges.lengths, pair, filters.dtype)
        self.sums = []
        for rows in table.numbers:
            near = rows.flatten().unfold(0, filters.depth, 1).index_select(0, self._spline.first_row)
            value, slope = (torch.linalg.vecdot(near, factors) for factors in self._spline[1:])
            self.sums.append(self._sum(value.addcmul(slope, self.lengths - self.lengths.detach()), atoms))

    def convolve(self, number: int, x: Tensor, y: Tensor, targets: int) -> Tensor:
        tables = self._kernels[number], self.edges[:2], self._spline, self._tables[number]
        return _TabulatedConvolution.apply(tables, targets, x, y, self.lengths)


def first(x: Tensor, rows: int) -> Tensor:
    """``x[:rows]``, with no node in the graph if that is all."""
    return x if x.shape[0] == rows else x[:rows]


def _locate(table: _Table, lengths: Tensor, pair: Tensor | None, dtype: torch.dtype) -> Spline:
    segments, depth = table.ends.shape[1], TABLE_DEPTH[dtype]
    number = None if pair is None else pair * segments
    for ends in table.ends.T[:-1]:
        is_past = lengths > (ends if pair is None else ends.index_select(0, pair))
        number = is_past.long() if number is None else number + is_past
    origin, density, last, first_row = (table.grid if number is None else table.grid.index_select(0, number)).unbind(1)
    place = (lengths.log1p() - origin) * density
    interval = place.trunc().minimum(last)
    powers, basis = splines.powers((place - interval).to(dtype), depth), splines.basis(depth).to(dtype)
    rate = (density / (1 + lengths)).to(dtype).unsqueeze(1)
    return Spline((first_row + interval).long(), powers @ basis[0], (powers * rate) @ basis[1])


class _TabulatedConvolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tables: tuple[Any, ...], atoms: int, x: Tensor, y: Tensor, lengths: Tensor) -> Tensor:
        ctx.tables = kernel, *rest = tables
        ctx.save_for_backward(x, y)
        result = x.new_empty(atoms, kernel.out_width)
        kernel.run_tabulated(*rest, [None, x, y], [result, None, None, None])
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (kernel, *rest), (x, y) = ctx.tables, ctx.saved_tensors
        by_x = x.new_empty(x.shape) if ctx.needs_input_grad[2] else None
        results = None, by_x, y.new_empty(y.shape), y.new_empty(len(y))
        kernel.run_tabulated(*rest, [g, x, y], results)
        return None, *results
