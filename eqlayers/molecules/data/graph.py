"""Structures as one graph: the only way into a model, and the only search for neighbours."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from eqlayers.simulation.neighbours import SKEWED, compact

from .geometry import SHORTEST, Structure, check_edges, check_geometry


class Edges(NamedTuple):
    ends: np.ndarray  # (2, edges): sources, then targets
    vectors: np.ndarray  # (edges, 3): from each target to its source

    @property
    def lengths(self) -> np.ndarray:
        return np.sqrt(np.einsum("ei,ei->e", self.vectors, self.vectors))


NO_EDGES = Edges(np.zeros((2, 0), dtype=np.int64), np.zeros((0, 3)))


def find_edges(structures: Sequence[Structure], cutoff: float) -> Edges:
    """Every pair within ``cutoff`` in both directions, periodic images too. The atoms are numbered throughout."""
    positions, frame = _joined(structures)
    if not any(len(structure.periods) for structure in structures):
        source, target = _tree(positions, frame, cutoff).query_pairs(cutoff, output_type="ndarray").T
        vectors = positions.take(source, axis=0) - positions.take(target, axis=0)
        ends = np.stack([np.concatenate([source, target]), np.concatenate([target, source])], dtype=np.int64)
        return Edges(ends, np.concatenate([vectors, -vectors]))
    points, atom, is_original = _images(positions, frame, _cells(structures), cutoff)
    positions = points[is_original]
    inside, around = _tree(positions, frame, cutoff), _tree(points, frame[atom], cutoff)
    pairs = inside.sparse_distance_matrix(around, cutoff, output_type="ndarray")
    is_other = np.flatnonzero(is_original)[pairs["i"]] != pairs["j"]
    target, image = pairs["i"][is_other], pairs["j"][is_other]
    vectors = points.take(image, axis=0) - positions.take(target, axis=0)
    return Edges(np.stack([atom[image], target], dtype=np.int64), vectors)


def find_nearest(structures: Sequence[Structure], kinds: np.ndarray, cutoff: float) -> tuple[np.ndarray, ...]:
    """Atoms, kinds and distances: each atom's nearest neighbour of its own kind, and of each later one, or infinity."""
    (positions, frame), count = _joined(structures), kinds.max() + 1
    points, image_of, is_original = _images(positions, frame, _cells(structures), cutoff)
    is_present = np.zeros((len(structures), count), dtype=bool)
    is_present[frame, kinds] = True
    atom, kind = np.nonzero(is_present[frame] & (np.arange(count) >= kinds[:, None]))
    tree = _tree(points, (frame * count + kinds)[image_of], cutoff)
    asked = _apart(points[is_original][atom], frame[atom] * count + kind, cutoff)
    first, second = tree.query(asked, k=2, distance_upper_bound=cutoff)[0].T
    return atom, kind, np.where(kind == kinds[atom], second, first)  # an atom is its own nearest


def _joined(structures: Sequence[Structure]) -> tuple[np.ndarray, np.ndarray]:
    """All positions, and each atom's structure."""
    sizes = [len(structure.numbers) for structure in structures]
    return np.concatenate([structure.positions for structure in structures]), np.arange(len(sizes)).repeat(sizes)


def _apart(points: np.ndarray, groups: np.ndarray, cutoff: float) -> np.ndarray:
    """Most structures are too small for a search each, so a fourth coordinate keeps them apart in one."""
    return np.column_stack([points, groups * (100.0 * cutoff)])


def _tree(points: np.ndarray, groups: np.ndarray, cutoff: float) -> KDTree:
    return KDTree(_apart(points, groups, cutoff), leafsize=16, balanced_tree=False, compact_nodes=False)


def _cells(structures: Sequence[Structure]) -> np.ndarray:
    """``(structures, 3, 3)``: compact periods, filled up with zeros."""
    cells = np.zeros((len(structures), 3, 3))
    for cell, (_, _, periods, volume) in zip(cells, structures, strict=True):
        is_compact = len(periods) == 3 and volume > SKEWED * math.prod(math.hypot(*side) for side in periods.tolist())
        cell[: len(periods)] = periods if is_compact or not len(periods) else compact(periods)[0]
    return cells


def _images(positions: np.ndarray, frame: np.ndarray, cells: np.ndarray, cutoff: float) -> tuple[np.ndarray, ...]:
    """All images within ``cutoff`` of their cell, in the order of the atoms: places, atoms, and which are inside."""
    is_periodic = np.count_nonzero(cells, axis=2) > 0
    reciprocal = np.linalg.solve(cells @ cells.swapaxes(1, 2) + np.eye(3) * ~is_periodic[:, None], cells)
    wraps, fractions = np.divmod(np.einsum("nij,nj->ni", reciprocal[frame], positions), 1)
    points = positions - np.einsum("ni,nij->nj", wraps, cells[frame])
    margins = cutoff * np.linalg.norm(reciprocal, axis=2)[frame]
    first, last = np.ceil(-margins - fractions), np.floor(1 + margins - fractions) * is_periodic[frame]
    counts = (last - first + 1).astype(np.int64)
    atom, is_original = np.arange(len(points)), np.ones(len(points), dtype=bool)
    for axis in range(3):
        repeats = counts[atom, axis]
        parent = np.arange(len(atom)).repeat(repeats)
        shift = np.arange(len(parent)) + (first[atom, axis] - (repeats.cumsum() - repeats))[parent]
        atom, is_original = atom[parent], is_original[parent] & (shift == 0)
        points = points.take(parent, axis=0) + shift[:, None] * cells[:, axis].take(frame[atom], axis=0)
    return points, atom, is_original


def join(edges: Sequence[Edges], structures: Sequence[Structure]) -> Edges:
    if len(edges) == 1:
        return edges[0]
    starts = np.cumsum([0, *(len(structure.numbers) for structure in structures[:-1])])
    ends = np.concatenate([own.ends + start for own, start in zip(edges, starts, strict=True)], axis=1)
    return Edges(ends, np.concatenate([own.vectors for own in edges]))


def checked_edges(structure: Structure, cutoff: float, shortest: float = SHORTEST) -> Edges:
    """The edges of a user's structure, which must pass the checks."""
    check_geometry(structure, cutoff, shortest)
    edges = find_edges([structure], cutoff)
    check_edges(edges.ends[0], edges.ends[1], edges.lengths, cutoff, shortest)
    return edges


class Graph(NamedTuple):
    """It is on the CPU, in float64."""

    numbers: Tensor  # atomic
    positions: Tensor
    frame: Tensor  # each atom's structure
    edge_index: Tensor
    vectors: Tensor
    sizes: Tensor  # of each structure
    volumes: Tensor  # NaN without a periodic cell

    @staticmethod
    def of(structures: Sequence[Structure], edges: Edges) -> "Graph":
        numbers, positions, _, volumes = zip(*structures, strict=True)
        sizes = np.array([len(own) for own in numbers])
        atoms = np.concatenate(numbers, dtype=np.int64), np.concatenate(positions), np.arange(len(sizes)).repeat(sizes)
        return Graph(*map(torch.from_numpy, (*atoms, *edges, sizes, np.array(volumes))))

    def total(self, values: Tensor, atoms: Tensor | slice = slice(None)) -> Tensor:
        """The sum over each structure's atoms. ``values`` may be of some ``atoms`` only."""
        return values.new_zeros(len(self.sizes), values.shape[1]).index_add(0, self.frame[atoms], values)

    def centred(self) -> Tensor:
        """The positions from each molecule's centre of nuclear charge."""
        charges = self.numbers.unsqueeze(1).double()
        return self.positions - (self.total(charges * self.positions) / self.total(charges))[self.frame]
