"""Messages between the ranks through mpi4py, for the fix.

No periodic image is made. A rank receives each atom once, and searches for neighbours in the whole periodic box.
"""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .model import describe


def world_of(lmp: Any) -> Any:
    """mpi4py's communicator, or ``None`` on one rank."""
    if lmp.extract_setting("world_size") == 1:
        return None
    if (world := lmp.get_mpi_comm()) is None:
        raise RuntimeError("several ranks need mpi4py, built for the MPI that LAMMPS uses")
    return world


def written_by(lmp: Any, command: str) -> str:
    """On each rank, what LAMMPS's first rank writes, when this command is given a file's name as its last word."""
    world = world_of(lmp)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "text"
        lmp.command(f'{command} "{path}"')
        text = path.read_text(encoding="utf-8", errors="surrogateescape") if path.exists() else ""
    return text if world is None else world.bcast(text)


@contextlib.contextmanager
def together(world: Any) -> Iterator[None]:
    """An exception on any rank is raised on all, so that none waits for another."""
    failure, text = None, None
    try:
        yield
    except BaseException as error:
        failure, text = error, describe(error)
    messages = [] if world is None else world.allgather(text)
    if failure is not None:
        raise failure
    for rank, message in enumerate(messages):
        if message is not None:
            raise RuntimeError(f"{message} (on rank {rank})")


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

    def move(self, is_forward: bool, rows: np.ndarray) -> None:
        """See :data:`model.Move`."""
        own, others = np.split(rows, [len(rows) - self.received_counts.sum()])
        if is_forward:
            others[:] = self._swap(own[self.sent], self.sent_counts, self.received_counts)
        else:
            np.add.at(own, self.sent, self._swap(others, self.received_counts, self.sent_counts).astype(rows.dtype))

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
