"""One rank's atoms and the shell of other ranks' atoms that their energy depends on.

No periodic image is made. A rank receives each atom once, and searches for neighbours in the whole periodic box.
"""

from typing import Any

import numpy as np

from ..simulation.neighbours import SKIN, Configuration, Edges, Pairs, find_pairs


class Exchange:
    """Which of this rank's atoms each other rank needs. Without a communicator, there is no other."""

    def __init__(self, world: Any, fractions: np.ndarray, margins: np.ndarray, periodic: np.ndarray) -> None:
        self.world = world
        self.sent = np.zeros(0, dtype=np.int64)
        if world is None:
            return
        own = _extent(fractions)
        chosen = [self.sent] * world.size
        for rank, other in enumerate(world.allgather(own)):
            if rank == world.rank or own is None or other is None:
                continue
            if _are_near(own[0], other[0], own[1] + other[1] + margins, periodic):
                chosen[rank] = np.flatnonzero(_are_near(fractions, other[0], other[1] + margins, periodic))
        self.sent, self.sent_counts = np.concatenate(chosen), np.array([len(atoms) for atoms in chosen])
        self.received_counts = np.array(world.alltoall(self.sent_counts.tolist()))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From rows for this rank's atoms to those and rows for the atoms that it receives."""
        if self.world is None:
            return values
        return np.concatenate([values, self._swap(values[self.sent], self.sent_counts, self.received_counts)])

    def collect(self, values: np.ndarray) -> np.ndarray:
        """The transpose: each received atom's row is added at its owner."""
        if self.world is None:
            return values
        own, others = np.split(values, [len(values) - self.received_counts.sum()])
        np.add.at(own, self.sent, self._swap(others, self.received_counts, self.sent_counts))
        return own

    def _swap(self, rows: np.ndarray, out: np.ndarray, into: np.ndarray) -> np.ndarray:
        result, width = np.empty((into.sum(), rows.shape[1])), rows.shape[1]
        self.world.Alltoallv([np.ascontiguousarray(rows, dtype=np.float64), out * width], [result, into * width])
        return result


def _extent(fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The centre and the half widths of a box around the atoms."""
    if not len(fractions):
        return None
    low, high = fractions.min(0), fractions.max(0)
    return (low + high) / 2, (high - low) / 2


def _are_near(points: np.ndarray, centre: np.ndarray, reach: np.ndarray, periodic: np.ndarray) -> Any:
    apart = points - centre
    return (np.abs(apart - apart.round() * periodic) <= reach).all(-1)


class Shell:
    """Of the atoms that a rank holds, those within ``rounds`` edges of its own, nearest first.

    After each round, the outermost layer of atoms is no longer needed.
    """

    def __init__(self, held: Configuration, own: int, cutoff: float, rounds: int) -> None:
        target, source, shifts, lengths = find_pairs(*held, cutoff + SKIN)
        steps = np.where(np.arange(len(held.positions)) < own, 0, rounds + 1)
        for step in range(rounds):
            reached = source[steps[target] == step]
            steps[reached] = np.minimum(steps[reached], step + 1)
        order = np.argsort(steps, kind="stable")
        place, kept = np.argsort(order), steps[target] < rounds
        self.cutoff, self.atoms = cutoff, order[: np.count_nonzero(steps <= rounds)]
        self.needed = [int(np.count_nonzero(steps <= step)) for step in reversed(range(rounds))]
        self._pairs = Pairs(place[target[kept]], place[source[kept]], shifts[kept], lengths[kept])

    def edges(self, held: Configuration) -> Edges:
        return self._pairs.edges(held.positions[self.atoms], held.periods, self.cutoff)
