"""A structure's geometry, and the checks that it has few enough neighbours, at distances that make sense."""

import math
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from eqlayers.simulation.neighbours import SKEWED, compact, in_box

from ..errors import UserError

SAME_PLACE, SHORTEST = 0.01, 0.4  # Å; the shortest bond, in H₂, is 0.74
MOST_NEIGHBOURS = 1000  # of an atom, within the cutoff
_SAMPLE = 64  # atoms whose neighbours are counted before any list is made
UNITS = "Are the lengths in nm or in fractions of the cell? They must be in Å"


class TooClose(UserError):
    """Two atoms are nearer than any bond."""


class Structure(NamedTuple):
    """All that a model sees of an ``Atoms``."""

    numbers: np.ndarray  # one byte each
    positions: np.ndarray
    periods: np.ndarray  # the cell's periodic vectors: none to three rows
    volume: float  # NaN without a periodic cell

    @staticmethod
    def of(atoms: Atoms) -> "Structure":
        periods = atoms.cell.array[periodic_axes(atoms)]
        return Structure(atoms.numbers.astype(np.uint8), atoms.positions, periods, periodic_volume(atoms))


def _measure(vectors: list[list[float]]) -> float:
    """The length, area or volume that one to three vectors span. For nine numbers, NumPy would take far longer."""
    if len(vectors) == 1:
        return math.hypot(*vectors[0])
    (a, b, c), (d, e, f), *third = vectors
    x, y, z = b * f - c * e, c * d - a * f, a * e - b * d
    return abs(x * third[0][0] + y * third[0][1] + z * third[0][2]) if third else math.hypot(x, y, z)


def periodic_axes(atoms: Atoms) -> np.ndarray:
    """A zero cell vector is no period, whatever ``pbc`` says."""
    return atoms.pbc & atoms.cell.array.any(axis=1)


def periodic_volume(atoms: Atoms) -> float:
    """NaN, for a molecule or a cell without a volume."""
    return any(atoms.pbc.tolist()) and _measure(atoms.cell.array.tolist()) or math.nan


def check_geometry(structure: Structure, cutoff: float, shortest: float = SHORTEST) -> None:
    """Refuse what is no structure, or would make a search for neighbours long. Then come :func:`check_edges`."""
    _, positions, periods, _ = structure
    if not len(positions):
        raise UserError("it has no atoms")
    if not np.abs(positions).max() <= 1e9:
        if not (finite := np.isfinite(positions).all(axis=1)).all():
            raise UserError(f"atom {finite.argmin() + 1} has a coordinate that is NaN or infinite")
        raise UserError("a coordinate is over 1e9 Å in size")
    images = _check_cell(periods, len(positions), cutoff) if len(periods) else 1
    if len(positions) * max(images, 1) <= MOST_NEIGHBOURS:
        return
    positions = in_box(positions, periods).positions
    tree = KDTree(positions)
    distance, nearest = tree.query(positions, k=2)
    first = distance[:, 1].argmin()
    _check_distance(first, next(other for other in nearest[first] if other != first), distance[first, 1], shortest)
    sample = positions[:: max(1, len(positions) // _SAMPLE)]
    _check_count(tree.query_ball_point(sample, cutoff, return_length=True).max() - 1, cutoff)


def _check_cell(periods: np.ndarray, atoms: int, cutoff: float) -> float:
    """Gives about how many images of an atom lie within the cutoff."""
    sides = [math.hypot(*period) for period in periods.tolist()]
    if not all(side <= 1e9 for side in sides):
        raise UserError("its cell is NaN, infinite or over 1e9 Å in size")
    if (size := _measure(periods.tolist())) <= 1e-7 * math.prod(sides):
        raise UserError("its cell is flat: the periodic vectors are not independent")
    images = (2 * cutoff, math.pi * cutoff**2, 4 / 3 * math.pi * cutoff**3)[len(periods) - 1] / size
    if (neighbours := images * (atoms if len(periods) == 3 else 1)) > MOST_NEIGHBOURS:
        raise UserError(
            f"its cell is so small that an atom has about {neighbours:,.0f} neighbours within {cutoff:g} Å, "
            f"and the limit is {MOST_NEIGHBOURS:,}. {UNITS}"
        )
    if size <= SKEWED * math.prod(sides):
        sides = np.linalg.norm(compact(periods)[0], axis=1).tolist()
    if (shortest := min(sides)) < SHORTEST:
        raise UserError(f"its cell is so small that an atom is {shortest:.2g} Å from its own image. {UNITS}")
    return images


def _check_distance(first: int, second: int, distance: float, shortest: float) -> None:
    pair = f"atoms {min(first, second) + 1} and {max(first, second) + 1}"
    if distance < SAME_PLACE:
        raise TooClose(f"{pair} are in the same place (under {SAME_PLACE} Å apart)")
    if distance < shortest:
        raise TooClose(f"{pair} are {distance:.2g} Å apart, far below any bond; the limit is {shortest:.2g} Å. {UNITS}")


def _check_count(count: int, cutoff: float) -> None:
    if count > MOST_NEIGHBOURS:
        raise UserError(
            f"an atom has {count:,} neighbours within {cutoff:g} Å, and the limit is {MOST_NEIGHBOURS:,}. {UNITS}"
        )


def check_edges(source: np.ndarray, target: np.ndarray, lengths: np.ndarray, cutoff: float, shortest: float) -> None:
    if len(lengths):
        edge = lengths.argmin()
        _check_distance(int(source[edge]), int(target[edge]), lengths[edge], shortest)
        _check_count(np.bincount(target).max(), cutoff)
