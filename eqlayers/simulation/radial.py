"""The weights of a network's convolutions, from tables where those are good enough, or else from the network."""

import functools
import logging
import math
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..backends.cpu import library
from ..backends.cpu.convolution import TABLE_DEPTH, ConvolutionKernel
from . import splines
from .bonds import Bonds, Evaluated, Table, Tabulated, Values
from .kept import Kept
from .neighbours import Edges

SHORTEST = 0.5  # Å, where the tables begin
MOST_PAIRS = 100  # of elements, in one structure
_TOLERANCE = {torch.float32: 1e-5, torch.float64: 3e-10}
# In edges that run through the network: what one pair's table costs, and what a call costs beside its edges. These are
# counts and no timings, so that results repeat.
PRICE, _EDGES_OF_A_CALL = 3000, 200
_PAIRS_THAT_PAY = 4 * MOST_PAIRS  # a pair that returns after so many others would rarely find its table still kept

Pair = tuple[int, int]  # the types of a source and a target

_log = logging.getLogger("eqlayers")


class Radial(ABC):
    """All of a network that depends on one edge's length and on the types at its ends alone."""

    kernels: list[ConvolutionKernel]
    # In float64: a convolution's weights are its features times this. With none, they are the features themselves.
    matrices: Sequence[Tensor | None]
    cutoff: float
    by_pair: bool  # whether the types matter

    @abstractmethod
    def functions(self, lengths: Tensor, source: Tensor, target: Tensor) -> list[Tensor]:
        """From lengths and types: each convolution's features, then any numbers to sum at each target.

        The lengths are float64, and so is the basis made from them: its rounding would show in the forces.
        """

    def breaks(self, source: int, target: int) -> list[float]:
        """The lengths at which the functions are not smooth, equally many for each pair."""
        return []

    def reach(self, source: int, target: int) -> float:
        """This pair's own cutoff."""
        return self.cutoff


Maker = Callable[[torch.dtype], Radial]


@dataclass
class _Present:
    """The pairs of the last structure's types, and their tables as one."""

    key: tuple[tuple[int, ...], str]
    pairs: list[Pair]
    cutoffs: Tensor
    table: Table | None = None
    is_settled: bool = False  # whether the table is there, or can never be


class Filters:
    """A :class:`Radial` and its tables. Those of some pairs of types are made once the network has cost as much.

    ``make`` gives the radial part with its networks at a precision. ``more`` gives further numbers, which have
    tables of their own: a repulsion depends on the pair where the weights may not.
    """

    def __init__(self, make: Maker, dtype: torch.dtype, kept: Kept, more: Maker | None = None) -> None:
        self.radial, self.dtype, self.depth = make(torch.float64), dtype, TABLE_DEPTH[dtype]
        self.plain = self.radial if dtype == torch.float64 else make(dtype)  # it runs where there is no table
        self._more = None if more is None else Filters(more, dtype, kept)
        self._matrices = [None if matrix is None else matrix.to(dtype) for matrix in self.radial.matrices]
        # Features are fitted, which are fewer than the weights. These give them the weights' errors.
        factors = [None if matrix is None else torch.linalg.qr(matrix.T) for matrix in self.radial.matrices]
        self._to_fitted, self._to_weights = ([f and f[place].T for f in factors] for place in (1, 0))
        self._kept, self._paid, self._is_eager = kept, OrderedDict[Pair, float](), False
        self._present: _Present | None = None

    @property
    def nbytes(self) -> int:
        """Of all that is kept for types and pairs, with the last structure's tables."""
        table = self._present and self._present.table
        return self._kept.nbytes + (sum(rows.nbytes for rows in table.weights) if table else 0)

    def expect_many_calls(self, many: bool = True) -> None:
        self._is_eager = many
        if self._more is not None:
            self._more.expect_many_calls(many)

    def bonds(self, edges: Edges, present: tuple[int, ...], kind: Tensor) -> Bonds:
        """``present`` lists the structure's types, and ``kind`` is each atom's place in that."""
        cutoffs = self._for(present).cutoffs
        if cutoffs.min() < self.radial.cutoff:
            pair = self._pair(edges, present, kind)
            edges = edges.select(edges.lengths < cutoffs[0 if pair is None else pair])
        bonds = Bonds(edges, self.dtype)
        bonds.weights = self._values(bonds, present, kind)
        bonds.add_sums(bonds.weights, len(kind))
        if self._more is not None:
            bonds.add_sums(self._more._values(bonds, present, kind), len(kind))
        return bonds

    def _pair(self, edges: Edges, present: tuple[int, ...], kind: Tensor) -> Tensor | None:
        if len(present) == 1 or not self.radial.by_pair:
            return None
        return kind.index_select(0, edges.source) * len(present) + kind.index_select(0, edges.target)

    def _values(self, bonds: Bonds, present: tuple[int, ...], kind: Tensor) -> Values:
        edges, kernels = bonds.edges, self.radial.kernels
        if len(edges.lengths) and edges.lengths.min() < SHORTEST:
            _note_once(f"two atoms are within {SHORTEST} Å")
        elif (table := self._table(self._for(present), len(edges.lengths))) is not None:
            return Tabulated(bonds, kernels, table, self._pair(edges, present, kind))
        types = torch.tensor(present)[kind]
        ends = types.index_select(0, edges.source), types.index_select(0, edges.target)
        return Evaluated(bonds, kernels, self._matrices, self.plain.functions(bonds.lengths.double(), *ends))

    def _for(self, present: tuple[int, ...]) -> _Present:
        types = present if self.radial.by_pair else (0,)
        if self._present is None or self._present.key != (types, library.chosen):
            pairs = [(source, target) for source in types for target in types]
            cutoffs = torch.tensor([self.radial.reach(*pair) for pair in pairs], dtype=torch.float64)
            self._present = _Present((types, library.chosen), pairs, cutoffs)
        return self._present

    def _table(self, current: _Present, edges: int) -> Table | None:
        if not current.is_settled and (len(current.pairs) > MOST_PAIRS or self._pays(current.pairs, edges)):
            current.table, current.is_settled = self._join(current.pairs), True
        return current.table

    def _pays(self, pairs: list[Pair], edges: int) -> bool:
        """Charge this call to the pairs that lack a table, and tell whether they have paid for theirs."""
        missing = [pair for pair in pairs if (id(self), pair) not in self._kept]
        for pair in missing:
            self._paid[pair] = self._paid.pop(pair, 0) + (edges + _EDGES_OF_A_CALL) / len(missing)
        if self._is_eager or sum(self._paid[pair] for pair in missing) >= PRICE * len(missing):
            for pair in missing:
                del self._paid[pair]
            return True
        while len(self._paid) > _PAIRS_THAT_PAY:
            self._paid.popitem(last=False)
        return False

    def _join(self, pairs: list[Pair]) -> Table | None:
        if len(pairs) > MOST_PAIRS:
            _note_once(f"over {MOST_PAIRS} pairs of elements are present")
            return None
        tables = []
        for pair in pairs:
            key = id(self), pair
            table = self._kept.get(key) if key in self._kept else self._kept.add(key, self._tabulate(*pair))
            if table is None:
                _note_once("no table is accurate enough")
                return None
            tables.append(table)
        joined = _concatenate(tables)
        weights = zip(self.radial.kernels, map(_times, joined.weights, self._to_weights), strict=True)
        tiled = [kernel.tiled(rows.to(self.dtype)) for kernel, rows in weights]
        return joined._replace(weights=tiled, numbers=[rows.to(self.dtype) for rows in joined.numbers])

    @torch.no_grad()
    def _tabulate(self, source: int, target: int) -> Table | None:
        count = len(self._matrices)

        def functions(lengths: Tensor) -> list[Tensor]:
            values = self.radial.functions(lengths, *(torch.full(lengths.shape, t) for t in (source, target)))
            return [*map(_times, values, self._to_fitted), *values[count:]]

        inner, cutoff = self.radial.breaks(source, target), self.radial.reach(source, target)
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
            segments.append(Table(end, grid_row, fitted[:count], fitted[count:]))
        joined = _concatenate(segments)
        return joined._replace(ends=joined.ends.T)


def _times(rows: Tensor, matrix: Tensor | None) -> Tensor:
    return rows if matrix is None else rows @ matrix


def _concatenate(tables: Sequence[Table]) -> Table:
    grids, rows = [], 0
    for table in tables:
        grids.append(table.grid + table.grid.new_tensor([0, 0, 0, rows]))
        rows += len([*table.weights, *table.numbers][0])
    weights = [torch.cat(parts) for parts in zip(*(table.weights for table in tables), strict=True)]
    numbers = [torch.cat(parts) for parts in zip(*(table.numbers for table in tables), strict=True)]
    return Table(torch.cat([table.ends for table in tables]), torch.cat(grids), weights, numbers)


@functools.cache
def _note_once(reason: str) -> None:
    _log.info("the radial networks are evaluated, not looked up: %s", reason)
