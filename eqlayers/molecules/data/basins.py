"""Which frames may be compared. Forces say nothing about the energy between two basins, such as two isomers."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from ase.data import covalent_radii
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from .geometry import Structure
from .graph import Edges

_BOND_ENDS = np.linspace(1.1, 1.5, 9)  # where a bond may end, in sums of covalent radii
_UNCLEAR = 0.3  # distances in a frame that may lie within 5% of a bond's end
_BLUR = 0.25  # Å, of each distance in a frame's description
_SAME_CELL = 0.25  # the strain within which two cells count as one

Pairs = np.ndarray  # (pairs, 2): numbers of frames


def in_one_basin(structures: Sequence[Structure], edges: Sequence[Edges], cutoff: float) -> Pairs:
    """Frames with the same bonds, each with the most similar other.

    Conformers and polymorphs may share their bonds. Joining near frames alone leaves one pair between two such groups.
    """
    kinds = [_kinds(structure, own) for structure, own in zip(structures, edges, strict=True)]
    ends, groups = _bond_ends(kinds, edges, cutoff), defaultdict(list)
    for number, (structure, own, kind) in enumerate(zip(structures, edges, kinds, strict=True)):
        groups[_graph(structure, own.ends[:, own.lengths < ends[kind]])].append(number)
    pairs = [np.zeros((0, 2), dtype=int)]
    for members in (members for members in groups.values() if len(members) > 1):
        present = np.unique(np.concatenate([kinds[number] for number in members]))
        descriptions = [_distances(np.searchsorted(present, kinds[n]), len(present), edges[n], cutoff) for n in members]
        pairs.append(np.array(members)[_nearest(np.array(descriptions))])
    return np.concatenate(pairs)


def in_one_cell(structures: Sequence[Structure]) -> Pairs:
    """Frames of one size in nearly one cell. A stress that symmetry hides from the forces then cancels."""
    numbers = np.array([number for number, structure in enumerate(structures) if len(structure.periods) == 3])
    if len(numbers) < 2:
        return np.zeros((0, 2), dtype=int)
    cells = np.array([structures[number].periods for number in numbers])
    sizes = np.array([len(structures[number].numbers) for number in numbers])
    pairs = _nearest(np.column_stack([cells.reshape(-1, 9), 1000 * sizes]))
    strains = np.linalg.solve(*cells[pairs.T]) - np.eye(3)
    return numbers[pairs[(np.abs(strains).max((1, 2)) < _SAME_CELL) & np.equal(*sizes[pairs.T])]]


def _nearest(descriptions: np.ndarray) -> Pairs:
    """The shortest tree through all rows."""
    return np.column_stack(minimum_spanning_tree(squareform(pdist(descriptions) + 1e-6)).nonzero())


def _kinds(structure: Structure, edges: Edges) -> np.ndarray:
    """For each edge, a number for its two elements."""
    low, high = np.sort(structure.numbers.astype(np.int64)[edges.ends], axis=0)
    return low * len(covalent_radii) + high


def _bond_ends(kinds: Sequence[np.ndarray], edges: Sequence[Edges], cutoff: float) -> np.ndarray:
    """For each kind, a length that the frames avoid. Zero if there is none, as in a melt: forces act all the way."""
    kind, lengths = np.concatenate(kinds), np.concatenate([own.lengths for own in edges])
    frames = np.bincount(np.concatenate([np.unique(own) for own in kinds]))
    ends = np.zeros(len(frames))
    for number in np.flatnonzero(frames):
        choices = np.minimum(_BOND_ENDS * covalent_radii[[*divmod(number, len(covalent_radii))]].sum(), cutoff)
        near = (np.abs(lengths[kind == number, None] / choices - 1) < 0.05).sum(0) / 2  # an edge has two directions
        if near.min() <= _UNCLEAR * frames[number]:
            ends[number] = np.median(choices[near == near.min()])
    return ends


def _graph(structure: Structure, bonds: np.ndarray) -> tuple[int, bytes]:
    """A hash of each atom's element and of those up to three bonds away, whatever the order of the atoms."""
    (source, target), colours = bonds, structure.numbers.astype(np.uint64)
    for _ in range(3):
        scrambled = (colours * np.uint64(0x9E3779B97F4A7C15)) ** np.uint64(3) >> np.uint64(7)
        colours = 31 * scrambled + colours
        np.add.at(colours, target, scrambled[source])
    return len(structure.periods), np.sort(colours).tobytes()


def _distances(kind: np.ndarray, kinds: int, edges: Edges, cutoff: float) -> np.ndarray:
    """A blurred histogram for each kind."""
    centres, lengths = np.linspace(0, cutoff, math.ceil(cutoff / _BLUR)), edges.lengths[:, None]
    shares = np.exp(-0.5 * np.square((lengths - centres) / _BLUR)) * (1 - lengths / cutoff)
    return (np.eye(kinds)[kind].T @ shares).ravel()
