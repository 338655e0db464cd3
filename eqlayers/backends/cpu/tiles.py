"""The tables of ``cpp/tiles.h``: how features reach a tile's *slots*, which hold a sample in each lane."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...tables.basis import Indices, Sparse
from ...tables.forms import Operand
from .library import Record


class Stage(NamedTuple):
    """A sparse matrix for each channel, and the slots ``(channels, components)`` between which it maps."""

    matrix: Sparse
    source: Indices
    target: Indices

    def transposed(self) -> "Stage":
        row, column, value, _ = self.matrix
        return Stage(Sparse(column, row, value, self.source.shape[1]), self.target, self.source)


def sums_of(chain: list[Stage], dtype: Any) -> tuple[Any, ...]:
    """The fields of a ``Sums`` that runs the stages in turn."""
    if not chain:
        return 0, None, None, None, None
    targets, lengths, sources, values = [], [], [], []
    for (row, column, value, height), source, target in chain:
        # Rows of equal length together, so that the processor predicts where each ends.
        length = np.bincount(row, minlength=height)
        rows, entries = np.argsort(length, kind="stable"), np.lexsort((row, length[row]))
        targets.append(target[:, rows].ravel())
        lengths.append(np.tile(length[rows], len(target)))
        sources.append(source[:, column[entries]].ravel())
        values.append(np.tile(value[entries], len(target)))
    written, counts, read = (np.concatenate(parts).astype(np.int32) for parts in (targets, lengths, sources))
    return len(written), written, counts.cumsum(dtype=np.int32), read, np.concatenate(values).astype(dtype)


class Side(NamedTuple):
    """An operand's way into a tile. Its parts' slots come first, and those of features that need a sum last."""

    record: Record
    parts: int  # this and the next: in slots
    slots: int
    products: int  # of those sums


def side_of(operand: Operand, channels: Indices, first: Indices, step: Indices | int, dtype: Any) -> Side:
    """Channel c of each part lies in the slot ``first + c * step``. A part with one channel is repeated in all."""
    counts = channels[operand.part]
    entry = np.repeat(np.arange(len(counts)), counts)
    part, channel = operand.part[entry], np.arange(len(entry)) - np.repeat(counts.cumsum() - counts, counts)
    slot = first[part] + channel * np.broadcast_to(step, first.shape)[part]
    feature = operand.start[entry] + np.minimum(channel, operand.channels[part] - 1) * operand.stride[entry]
    value, parts = operand.value[entry], int(channels.sum())

    is_copy = (value == 1) & _is_unique(slot) & _is_unique(feature)
    places = np.full(operand.width, -1)
    places[feature[is_copy]] = slot[is_copy]
    sources, targets = np.flatnonzero(places < 0), np.setdiff1d(np.arange(parts), slot[is_copy])
    places[sources] = parts + np.arange(len(sources))
    rows, columns = np.searchsorted(targets, slot[~is_copy]), np.searchsorted(sources, feature[~is_copy])
    stage = Stage(Sparse(rows, columns, value[~is_copy], len(targets)), places[None, sources], targets[None])
    fields = places.astype(np.int32), *sums_of([stage], dtype), *sums_of([stage.transposed()], dtype)
    slots = parts + len(sources)
    return Side(Record(operand.width, slots, *fields), parts, slots, len(rows))


def _is_unique(numbers: NDArray[Any]) -> NDArray[np.bool_]:
    return np.bincount(numbers)[numbers] == 1
