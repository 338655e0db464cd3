"""Low rank and many channels: a row is a run of channels, and one pass applies the whole of D."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._cache import constant
from ..._linalg import ZERO
from ...groups import Irrep
from ...spaces import Space
from ..blocks import WIDE, dense_matrix
from ..stages import ONLY_STAGE
from .base import SCRATCH, Entries, SparseTransform, Table, scratch

_MOST_ENTRIES = 2**21  # of one table, which repeats D for each sample


def _width(space: Space) -> int:
    return math.gcd(*(term.channels for term in space._terms))


def _most(space: Space) -> int:
    """The largest batch, a power of two, for which the tables and the scratch buffer suffice."""
    # An estimate: in three dimensions, the reflections of the axes alone make three quarters of D zero.
    entries = sum(term.dim * (1 if term.is_irrep else 1 + term.size // 4) for term in space._terms) // _width(space)
    return 2 ** min(_MOST_ENTRIES // entries, SCRATCH // space.dim).bit_length() // 2


def _capacity(batch: int) -> int:
    """Tables are made for powers of two, so a changing batch size finds its own in the cache."""
    return 1 << (batch - 1).bit_length()


class ChannelRows(SparseTransform):
    def __init__(self, space: Space, irreps: tuple[Irrep, ...]) -> None:
        super().__init__(space, irreps)
        self.width, self.most = _width(space), _most(space)
        self.rows = [dim * copies // self.width for dim, copies in self.shapes]
        starts = itertools.accumulate((term.dim for term in space._terms), initial=0)
        self.terms = [(start, term.size, term.channels) for term, start in zip(space._terms, starts, strict=False)]

    @staticmethod
    def suits(space: Space) -> bool:
        return _width(space) >= WIDE and all(term.size <= ONLY_STAGE for term in space._terms) and _most(space) >= 64

    def analyze(self, x: Tensor) -> list[Tensor]:
        batch, x = x.shape[0], x.detach().contiguous()
        if not self.space._channels_last:
            first, x = x, scratch()[: x.numel()]
            for target, source in self._both_layouts(x, first, batch):
                target.copy_(source)
        x, pairs = x.view(-1, self.width), zip(_analysis(self, _capacity(batch)), self.shapes, strict=True)
        return [table.multiply(x, batch).view(-1, copies) for table, (_, copies) in pairs]

    def synthesize(self, parts: Sequence[Tensor], weights: Sequence[Tensor], bias: Tensor | None, batch: int) -> Tensor:
        buffer, capacity, start = scratch(), _capacity(batch), 0
        for part, weight, (dim, copies) in zip(parts, weights, self.shapes, strict=True):
            mixed = torch.mm(part, weight, out=buffer.as_strided((batch * dim, copies), (copies, 1), start))
            if bias is not None and not start:
                mixed += bias
            start += capacity * dim * copies
        y = _synthesis(self, capacity).multiply(buffer[:start].view(-1, self.width), batch)
        if not self.space._channels_last:
            for source, target in self._both_layouts(buffer[: y.numel()].copy_(y.view(-1)), y, batch):
                target.copy_(source)
        return y

    def _both_layouts(self, last: Tensor, first: Tensor, batch: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Views ``(batch, components, channels)`` of each term, in contiguous features of each layout."""
        for start, size, channels in self.terms:
            shape = (batch, size, channels)
            yield (
                last.as_strided(shape, (self.dim, channels, 1), last.storage_offset() + start),
                first.as_strided(shape, (self.dim, 1, size), first.storage_offset() + start),
            )


@constant
def _entries(space: Space, irrep: Irrep) -> Entries:
    """From the Cartesian rows of one sample, with channels last, to one irrep's."""
    found, copy, start, width = [], 0, 0, _width(space)
    for term in space._terms:
        pieces, paths = term.channels // width, term.irreps.get(irrep, 0)
        if paths:
            matrix = dense_matrix([term], [irrep]).view(irrep.dim, paths, term.size, 1).expand(-1, -1, -1, pieces)
            m, path, component, piece = where = (matrix.abs() > ZERO).nonzero(as_tuple=True)
            row = m * (space._counts[irrep] // width) + copy + path * pieces + piece
            found.append(Entries(row, start + component * pieces + piece, matrix[where]))
        copy, start = copy + paths * pieces, start + term.size * pieces
    return Entries.join(found)


@functools.lru_cache(maxsize=32)
def _analysis(transform: ChannelRows, capacity: int) -> list[Table]:
    step, pairs = transform.dim // transform.width, zip(transform.irreps, transform.rows, strict=True)
    return [Table(_entries(transform.space, irrep), rows, capacity, step) for irrep, rows in pairs]


@functools.lru_cache(maxsize=32)
def _synthesis(transform: ChannelRows, capacity: int) -> Table:
    """The source holds the irreps in turn, each with room for ``capacity`` samples."""
    found, steps, start = [], [], 0
    for irrep, rows in zip(transform.irreps, transform.rows, strict=True):
        spherical, cartesian, value = _entries(transform.space, irrep)
        found.append(Entries(cartesian, start + spherical, value))
        steps.append(torch.full_like(spherical, rows))
        start += capacity * rows
    return Table(Entries.join(found), transform.dim // transform.width, capacity, torch.cat(steps))
