"""Neighbours, and the checks that a structure has few enough of them, at distances that make sense."""

import math
from typing import NamedTuple

import numpy as np
import vesin
from ase import Atoms
from ase.geometry import complete_cell, minkowski_reduce
from scipy.spatial import KDTree

from ..errors import UserError

SAME_PLACE, SHORTEST = 0.01, 0.4  # Å; the shortest bond, in H₂, is 0.74
MOST_NEIGHBOURS = 1000  # of an atom, within the cutoff
_SAMPLE = 64  # atoms whose neighbours are counted before any list is made
UNITS = "Are the lengths in nm or in fractions of the cell? They must be in Å"


class TooClose(UserError):
    """Two atoms are nearer than any bond."""


class Edges(NamedTuple):
    ends: np.ndarray  # (2, edges): sources, then targets
    vectors: np.ndarray  # (edges, 3): from each target to its source


def periodic_axes(atoms: Atoms) -> np.ndarray:
    """A zero cell vector is no period, whatever ``pbc`` says."""
    return atoms.pbc & atoms.cell.array.any(axis=1)


def check_geometry(atoms: Atoms, cutoff: float, shortest: float = SHORTEST) -> None:
    """Refuse, in time that grows with the atoms alone, what is no structure or has too many neighbours."""
    if not len(atoms):
        raise UserError("it has no atoms")
    if not (finite := np.isfinite(atoms.positions).all(axis=1)).all():
        raise UserError(f"atom {finite.argmin() + 1} has a coordinate that is NaN or infinite")
    if np.abs(atoms.positions).max() > 1e9:
        raise UserError("a coordinate is over 1e9 Å in size")
    periodic = periodic_axes(atoms)
    if periodic.any():
        _check_cell(atoms, periodic, cutoff)
    positions = _wrapped(atoms, periodic)[0]
    tree = KDTree(positions)
    distance, nearest = tree.query(positions, k=2)
    first = distance[:, 1].argmin()
    _check_distance(first, next(other for other in nearest[first] if other != first), distance[first, 1], shortest)
    sample = positions[:: max(1, len(atoms) // _SAMPLE)]
    _check_count(tree.query_ball_point(sample, cutoff, return_length=True).max() - 1, cutoff)


def _check_cell(atoms: Atoms, periodic: np.ndarray, cutoff: float) -> None:
    vectors = atoms.cell.array[periodic]
    if not np.isfinite(vectors).all() or np.abs(vectors).max() > 1e9:
        raise UserError("its cell is NaN, infinite or over 1e9 Å in size")
    size = math.sqrt(max(np.linalg.det(vectors @ vectors.T), 0))
    if size <= 1e-7 * np.linalg.norm(vectors, axis=1).prod():
        raise UserError("its cell is flat: the periodic vectors are not independent")
    ball = (2 * cutoff, math.pi * cutoff**2, 4 / 3 * math.pi * cutoff**3)[len(vectors) - 1]
    neighbours = ball / size * (len(atoms) if periodic.all() else 1)
    if neighbours > MOST_NEIGHBOURS:
        raise UserError(
            f"its cell is so small that an atom has about {neighbours:,.0f} neighbours within {cutoff:g} Å, "
            f"and the limit is {MOST_NEIGHBOURS:,}. {UNITS}"
        )
    shortest = np.linalg.norm(_wrapped(atoms, periodic)[1][periodic], axis=1).min()
    if shortest < SHORTEST:
        raise UserError(f"its cell is so small that an atom is {shortest:.2g} Å from its own image. {UNITS}")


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


def _wrapped(atoms: Atoms, periodic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions inside the most compact cell of the same lattice, and that cell."""
    if not periodic.any():
        return atoms.positions, np.zeros((3, 3))
    cell = np.asarray(minkowski_reduce(complete_cell(atoms.cell.array * periodic[:, None]), periodic)[0])
    return atoms.positions - np.floor(atoms.positions @ np.linalg.inv(cell)) * periodic @ cell, cell


def find_edges(atoms: Atoms, cutoff: float, shortest: float = SHORTEST) -> Edges:
    """Every pair within ``cutoff`` in both directions, periodic images too, of a structure that passes the checks."""
    check_geometry(atoms, cutoff, shortest)
    periodic = periodic_axes(atoms)
    positions, cell = _wrapped(atoms, periodic)
    if periodic.any():
        search = vesin.NeighborList(cutoff=cutoff, full_list=True, n_threads=1)
        target, source, vectors = search.compute(positions, cell, periodic.tolist(), "ijD")
    else:
        pairs = KDTree(positions).query_pairs(cutoff, output_type="ndarray")
        source, target = np.concatenate([pairs, pairs[:, ::-1]]).T
        vectors = positions[source] - positions[target]
    index = np.stack([source, target]).astype(np.int64)
    check_edges(index[0], index[1], np.linalg.norm(vectors, axis=1), cutoff, shortest)  # across the cell's faces too
    return Edges(index, vectors)


def check_edges(source: np.ndarray, target: np.ndarray, lengths: np.ndarray, cutoff: float, shortest: float) -> None:
    if len(lengths):
        edge = lengths.argmin()
        _check_distance(int(source[edge]), int(target[edge]), lengths[edge], shortest)
        _check_count(np.bincount(target).max(), cutoff)
