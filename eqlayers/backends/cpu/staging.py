"""The tables of ``cpp/staging.h``: how a row reaches the layout that the kernels compute in."""

from typing import Any, NamedTuple

import numpy as np

from ...tables.basis import Indices
from ...tables.forms import Operand

MOVE = np.dtype([("from", "i4"), ("stride", "i4"), ("at", "i4"), ("count", "i4"), ("value", "f8")])


class Staging(NamedTuple):
    fields: tuple[Any, ...]  # of a ``Layout``: width, staged_width, moves, move
    at: Indices  # where each part begins in a staged row
    shared: np.ndarray  # whether each part is one number for all channels

    @property
    def is_moved(self) -> bool:
        """If not, a row is read as it is, with any numbers that belong to no part."""
        return self.fields[2] > 0


def staging_of(operand: Operand, is_input: bool, lanes: int) -> Staging:
    shared = (operand.channels == 1) & is_input
    sizes = np.where(shared, 1, -(-operand.channels // lanes) * lanes)
    count = operand.channels[operand.part]
    is_copy = np.array_equal(operand.part, np.arange(len(sizes))) and (operand.value == 1).all()
    is_aligned = shared.all() or operand.width % lanes == 0  # a vector across two cache lines costs two loads
    if is_copy and is_aligned and (sizes == operand.channels).all() and ((operand.stride == 1) | shared).all():
        return Staging((operand.width, operand.width, 0, None), operand.start, shared)
    # Shared parts come last, so that the others begin on whole vectors.
    order = np.argsort(shared, kind="stable")
    at = np.empty_like(sizes)
    at[order] = sizes[order].cumsum() - sizes[order]
    moves = np.empty(len(count), dtype=MOVE)
    moves["from"], moves["stride"], moves["at"] = operand.start, operand.stride, at[operand.part]
    moves["count"], moves["value"] = count, operand.value
    return Staging((operand.width, int(-(-sizes.sum() // lanes) * lanes), len(moves), moves), at, shared)
