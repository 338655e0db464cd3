"""Neighbour lists that are kept while the atoms move little."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

SKIN = 0.5  # Å beyond the cutoff
SKEWED = 0.5  # a cell's volume over the product of its sides, under which a more compact cell is sought


class Edges(NamedTuple):
    source: Tensor
    target: Tensor
    vectors: Tensor  # (edges, 3) in float64, from each target to its source
    lengths: Tensor

    @classmethod
    def within(cls, cutoff: float, source: Tensor, target: Tensor, vectors: Tensor) -> "Edges":
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        return cls(source, target, vectors, lengths).select(lengths < cutoff)

    def select(self, kept: Tensor) -> "Edges":
        """Those for which ``kept`` is true."""
        chosen = kept.nonzero().squeeze(1)
        return Edges(*(values.index_select(0, chosen) for values in self))


def differences(positions: np.ndarray, source: Tensor, target: Tensor) -> Tensor:
    points = torch.from_numpy(positions)
    return points.index_select(0, source).sub_(points.index_select(0, target))


def by_target_and_length(target: np.ndarray, lengths: np.ndarray) -> Tensor:
    """In this order, one node's edges read neighbouring rows of a radial table."""
    return torch.from_numpy(target + lengths / (2 * lengths.max(initial=1))).argsort(stable=True)


class Pairs:
    """What :func:`find_pairs` found within the cutoff and the skin."""

    def __init__(self, target: np.ndarray, source: np.ndarray, shifts: np.ndarray, lengths: np.ndarray) -> None:
        order = by_target_and_length(target, lengths)
        self._source, self._target, self._shifts = (
            torch.from_numpy(values).index_select(0, order) for values in (source, target, shifts.astype(np.float64))
        )

    def edges(self, positions: np.ndarray, periods: np.ndarray, cutoff: float) -> Edges:
        vectors = differences(np.array(positions), self._source, self._target)
        if len(periods):
            vectors.addmm_(self._shifts, torch.from_numpy(np.array(periods)))
        return Edges.within(cutoff, self._source, self._target, vectors)


class Configuration(NamedTuple):
    positions: np.ndarray
    periods: np.ndarray  # the cell's periodic vectors: none to three rows, which must be independent

    def is_near(self, before: "Configuration", cutoff: float, is_whole: bool = True) -> bool:
        """Whether the pairs found ``before`` still hold. Others have come closer by the strain and two moves, at most.

        If these are all the atoms, a move of all together does not count.
        """
        if self.positions.shape != before.positions.shape or self.periods.shape != before.periods.shape:
            return False
        expected, reach = before.positions, cutoff + SKIN
        if not np.array_equal(self.periods, before.periods):
            strain = np.eye(3) + np.linalg.pinv(before.periods) @ (self.periods - before.periods)
            expected, reach = np.einsum("ni,ij->nj", expected, strain), reach * float(np.linalg.norm(strain, -2))
        moves = self.positions - expected
        if is_whole:
            moves -= moves.mean(0)
        return bool(reach - 2 * np.sqrt(np.einsum("ni,ni->n", moves, moves).max(initial=0)) > cutoff)


class Neighbours:
    """Every pair within a cutoff, in both directions. It searches again only when it might have missed one."""

    def __init__(self, cutoff: float) -> None:
        self.cutoff, self._searched = cutoff, Configuration(np.zeros((0, 3)), np.zeros((0, 3)))

    def edges(self, positions: np.ndarray, periods: np.ndarray, check: Callable[[], object] | None = None) -> Edges:
        """``check`` is called before a new search, and may refuse the structure."""
        if not Configuration(positions, periods).is_near(self._searched, self.cutoff):
            if check is not None:
                check()
            self._pairs = Pairs(*find_pairs(positions, periods, self.cutoff + SKIN))
            self._searched = Configuration(positions.copy(), periods.copy())
        return self._pairs.edges(positions, periods, self.cutoff)


def are_independent(periods: np.ndarray) -> bool:
    if not np.isfinite(periods).all():
        return False
    return np.linalg.det(periods @ periods.T) > 1e-14 * np.square(periods).sum(1).prod()


def compact(periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Short, nearly orthogonal vectors of the same lattice, and the whole numbers that make them from these."""
    gram, count = periods @ periods.T, len(periods)
    if np.linalg.det(gram) > math.prod(gram.diagonal()) * SKEWED**2:
        return periods, np.eye(count)
    from ase.geometry import minkowski_reduce

    cell, change = minkowski_reduce(np.concatenate([periods, _normals(periods)]), np.arange(3) < count)
    return np.array(cell)[:count], change[:count, :count]


def _normals(periods: np.ndarray) -> np.ndarray:
    return np.linalg.svd(periods)[2][len(periods) :] if len(periods) else np.eye(3)


class Box(NamedTuple):
    """A compact cell of the lattice, and across it a box that just holds the atoms."""

    positions: np.ndarray
    cell: np.ndarray
    periodic: np.ndarray
    wraps: np.ndarray  # the cells by which each atom was moved
    change: np.ndarray  # as :func:`compact` gives it


def in_box(positions: np.ndarray, periods: np.ndarray) -> Box:
    (cell, change), periodic = compact(periods), np.arange(3) < len(periods)
    if len(periods) < 3:
        normals = _normals(periods)
        heights = positions @ normals.T
        cell = np.concatenate([cell, normals * (np.ptp(heights, axis=0) + 1)[:, None]])
        positions = positions - (heights.min(0) - 0.5) @ normals
    wraps = np.floor(positions @ np.linalg.inv(cell)) * periodic
    return Box(positions - wraps @ cell, cell, periodic, wraps, change)


def find_pairs(positions: np.ndarray, periods: np.ndarray, cutoff: float) -> tuple[np.ndarray, ...]:
    """Targets, sources, shifts and lengths. A source's image lies at its position plus ``shift @ periods``."""
    box = in_box(positions, periods)
    target, source, shifts, lengths = _searcher()(box, cutoff)
    target, source = target.astype(np.int64), source.astype(np.int64)
    return target, source, (shifts + box.wraps[target] - box.wraps[source])[:, : len(periods)] @ box.change, lengths


@functools.cache
def _searcher() -> Any:
    try:
        import vesin
    except ImportError:
        from ase.neighborlist import primitive_neighbor_list

        logging.getLogger("eqlayers").warning("neighbours are found by ASE, which is slow; pip install vesin")
        return lambda box, cutoff: primitive_neighbor_list("ijSd", box.periodic, box.cell, box.positions, cutoff)

    def search(box: Box, cutoff: float) -> Any:
        pairs = vesin.NeighborList(cutoff=cutoff, full_list=True, n_threads=1)
        return pairs.compute(box.positions, box.cell, box.periodic.tolist(), "ijSd")

    return search
