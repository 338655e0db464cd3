"""Estimates of the time that each kernel takes for a product, forward and backward.

The factors are nanoseconds on two cores, fitted to 940 random layers on each of the three back ends. An estimate is
typically off by a third. ``python -m benchmarks.choice`` checks the choices that follow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...tables.forms import Form, Operand, widest_readers
from ..kernel import Rows
from .staging import staging_of


class Cost(NamedTuple):
    """An *item* is a sample or an edge, and a *node* is a row that an index names."""

    call: float = 0.0
    item: float = 0.0
    node: float = 0.0
    tile: int = 1  # the items are rounded up to a multiple of this

    def of(self, items: int, nodes: int) -> float:
        return self.call + (items + -items % self.tile) * self.item + nodes * self.node


def _vectors(channels: np.ndarray, lanes: int) -> float:
    return float((-(-channels // lanes)).sum())


def _moves(operand: Operand, is_input: bool, lanes: int) -> float:
    """The operations that stage one row, with channels in the lanes."""
    if not staging_of(operand, is_input, lanes).is_moved:
        return 0.0
    counts = operand.channels[operand.part]
    return float((np.where(operand.stride == 1, counts // lanes + counts % lanes, counts) + 3).sum())


def _by_rows(call: float, item: float, of_operands: Sequence[float], rows: Sequence[Rows], tile: int = 1) -> Cost:
    """Each operand's cost counts once for each of its rows."""
    places = [{"only": 0, "own": 1}.get(str(row), 2) for row in rows]
    once, each, node = np.bincount(places, of_operands, 3).tolist()
    return Cost(call + once, item + each, node, tile)


def with_channels(form: Form, rows: Sequence[Rows], lanes: int) -> Cost:
    """Of ``product.cpp``, whose lanes hold channels."""
    channels, last = form.operands[0].channels[form.parts[:, 0]], len(rows) - 1
    terms = (1.25 * _vectors(channels, lanes) + 0.55 * len(channels)) * (len(rows) / 4) ** 2
    vectors = [_vectors(operand.channels, lanes) for operand in form.operands]
    gathered = sum(count for count, row in zip(vectors, rows, strict=True) if row != "own")
    moved = [
        0.7 * _moves(operand, 0 < number < last, lanes) + 0.4 * operand.width + 1.25 * vectors[number]
        for number, operand in enumerate(form.operands)
    ]
    return _by_rows(7e4, 65 + terms + 1.55 * gathered, moved, rows)


def with_items(form: Form, rows: Sequence[Rows], lanes: int) -> Cost:
    """Of ``tiled.cpp``, whose lanes hold items. It reads an operand with an index for each item anew."""
    terms = int(form.operands[0].channels[form.parts[:, 0]].sum()) * (len(rows) / 4) ** 2
    moved = []
    for operand, channels, row in zip(form.operands, widest_readers(form), rows, strict=True):
        is_copy = np.array_equal(channels[operand.part], operand.channels) and (operand.value == 1).all()
        sums = 0 if is_copy else channels[operand.part].sum()
        moved.append((sums / lanes + (0.37 + 1.75 / lanes) * operand.width) * (lanes if row == "only" else 1))
    own: list[Rows] = [row if row == "only" else "own" for row in rows]
    return _by_rows(1.4e5, 20 + (0.07 + 1.3 / lanes) * terms, moved, own, lanes)


def by_node(form: Form, depth: int, lanes: int) -> Cost:
    """Of ``convolution.cpp``, which applies the couplings once for each node. ``depth`` is that of a pair, or zero."""
    g, x, y, weights = form.operands
    sums = _vectors(weights.channels[np.unique(form.parts[:, 1:], axis=0)[:, 2]], lanes)
    y_moves = len(y.part) * bool(_moves(y, True, lanes))
    edge = 65 + 0.45 * sums + (7.2 + 0.6 * depth) * _vectors(weights.channels, lanes) + 5.6 * y_moves
    moved = sum(1.1 * _moves(operand, False, lanes) + 0.9 * operand.width for operand in (g, x))
    return Cost(1e5, edge, 8.5 * _vectors(g.channels[form.parts[:, 0]], lanes) + moved)


def pooled(pools: Sequence[tuple[int, int, int]], depth: int) -> Cost:
    """Of ``pooled.py``, from each pool's components, pairs and channels. Most of its work is in calls of torch."""
    components, pairs, channels = np.array(pools, dtype=np.float64).T
    sums = depth * components * pairs
    return Cost(1.6e6 + 6e5 * len(pools), 410 * len(pools) + 0.28 * sums.sum(), sums @ (2.7 + 0.14 * channels))


def multiplying_out(depth: int, weights: int) -> Cost:
    """Of ``features @ matrix``, and its two gradients."""
    return Cost(2.8e5, 0.09 * depth * weights)
