"""Structures as one graph: the only way into a model, and the only search for neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from eqlayers.simulation.neighbours import find_vectors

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
    if any(len(structure.periods) for structure in structures):
        found = (find_vectors(structure.positions, structure.periods, cutoff) for structure in structures)
        return join([Edges(np.stack([source, target]), vectors) for target, source, vectors in found], structures)
    # Molecules are too small for a search each, so a fourth coordinate keeps them apart in one.
    positions = np.concatenate([structure.positions for structure in structures])
    apart = np.arange(len(structures)).repeat([len(structure.numbers) for structure in structures]) * 2.0 * cutoff
    pairs = (
        KDTree(np.column_stack([positions, apart]), balanced_tree=False).query_pairs(cutoff, output_type="ndarray").T
    )
    vectors = positions.take(pairs[0], axis=0) - positions.take(pairs[1], axis=0)
    return Edges(
        np.concatenate([pairs, pairs[::-1]], axis=1).astype(np.int64, order="C"), np.concatenate([vectors, -vectors])
    )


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
