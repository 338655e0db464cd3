"""Comparing a translation with the original, on small structures like those that it is about to see."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.data import covalent_radii

from ...simulation.network import Potential

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-8}  # of the largest force
_POSITIONS = [[0, 0, 0], [0.8, 0.6, 0], [-0.7, 0.6, 0.9], [0.9, -0.6, 1.1], [0.3, 1.1, 1.6]]  # in bond lengths
_CELL = [[2.9, 0.2, 0], [0.5, 3.0, 0.1], [-0.3, 0.4, 3.1]]
_FOR_PAIRS = 16  # clusters, after which a new pair of known elements gets none. Screening meets one in every structure
_SCREENING = 12  # elements. A program that has met so many will meet the rest
_MOST_CLUSTERS = 8  # in one trial

Boundary = tuple[tuple[bool, ...], tuple[bool, ...]]  # for each axis: whether it is periodic, and has a vector


class Trials:
    """It remembers the elements, their pairs and the kinds of boundary that were tried."""

    def __init__(self, potential: Potential) -> None:
        self._potential, self._count = potential, 0
        self._pairs: set[tuple[int, ...]] = set()  # with an element and itself
        self._boundaries: set[Boundary] = set()
        self._last: tuple[bytes, bytes, bytes] | None = None

    def due(self, like: Atoms | None) -> list[Atoms]:
        """Those that are needed before a structure like this; with none, before any."""
        if like is None:
            return [] if self._count else self.due(Atoms(self._usual_elements(), cell=_CELL, pbc=True))
        has_vector = like.cell.array.any(axis=1)
        last, self._last = self._last, (like.numbers.tobytes(), like.pbc.tobytes(), has_vector.tobytes())
        if last == self._last:
            return []
        boundary = tuple(like.pbc.tolist()), tuple(has_vector.tolist())
        groups = list(self._groups(np.unique(like.numbers).tolist()))
        if not groups and boundary not in self._boundaries:
            groups = [np.unique(like.numbers).tolist()[: len(_POSITIONS)]]
        self._boundaries.add(boundary)
        self._count += len(groups)
        return [self._structure(group, boundary) for group in groups]

    def _usual_elements(self) -> list[int]:
        usual = [z for z in (8, 14, 6, 1) if z in self._potential.types]
        return [*usual, *sorted(self._potential.types.keys() - usual)][:2]

    def _groups(self, elements: list[int]) -> Iterator[list[int]]:
        """As many elements as a cluster has atoms, the new ones first, until nothing is left to try."""
        if sum(first == second for first, second in self._pairs) >= _SCREENING:
            yield from self._all_others()
        for number in itertools.count(self._count):
            wanted = [(z, z) for z in elements] + list(itertools.combinations(elements, 2)) * (number < _FOR_PAIRS)
            new = [z for pair in wanted if pair not in self._pairs for z in pair]
            if not new:
                return
            group = sorted(list(dict.fromkeys([*new, *elements]))[: len(_POSITIONS)])
            self._pairs.update(itertools.combinations_with_replacement(group, 2))
            yield group

    def _all_others(self) -> Iterator[list[int]]:
        """Many clusters in one trial cost little more than one does."""
        others = sorted(z for z in self._potential.types if (z, z) not in self._pairs)
        self._pairs.update((z, z) for z in others)
        self._count += -(-len(others) // len(_POSITIONS))
        size = _MOST_CLUSTERS * len(_POSITIONS)
        return (others[start : start + size] for start in range(0, len(others), size))

    def _structure(self, elements: list[int], boundary: Boundary) -> Atoms:
        """A row of clusters of five atoms, in a tilted cell, with bonds short enough for a repulsion to act."""
        bond = min(max(1.8 * covalent_radii[elements].mean(), 0.9), 0.7 * self._potential.cutoff)
        # The original may round its input to float32, which is no fault of the translation.
        positions, cell = (np.round(1024 * bond * np.array(rows)) / 1024 for rows in (_POSITIONS, _CELL))
        atoms = Atoms(positions=positions, cell=cell).repeat((-(-len(elements) // len(positions)), 1, 1))
        periodic, has_vector = boundary
        cell = atoms.cell.array * np.array(has_vector)[:, None]
        return Atoms(np.resize(elements, len(atoms)), atoms.positions, cell=cell, pbc=periodic)


def compare(results: dict[str, Any], expected: dict[str, Any], dtype: torch.dtype, is_first: bool) -> None:
    """The first trial's bonds are made for large forces. Where a later one's nearly cancel, their rounding does not."""
    if results.keys() != expected.keys():
        raise ValueError(f"the results differ in {sorted(results.keys() ^ expected.keys())}")
    sizes = {name: np.nan_to_num(np.abs(value), posinf=0) for name, value in expected.items()}
    tolerance = TOLERANCE[dtype] / (1 if is_first else np.clip(sizes["forces"].max(), 0.01, 1))
    for name, value in expected.items():
        scale = sizes[name].max()
        if name.endswith("_var"):  # a small difference of large numbers, squared
            scale = np.sqrt(scale) * (np.sqrt(scale) + sizes[name.removesuffix("_var")].max())
        elif "energ" in name:  # atoms' energies may cancel
            scale = max(np.sum(size) for other, size in sizes.items() if "energ" in other and "_var" not in other)
        if np.shape(results[name]) != np.shape(value):
            raise ValueError(f"{name} has another shape")
        ours, theirs = (
            np.where(np.isfinite(each), each, np.nan) for each in (results[name], value)
        )  # as for no volume
        if not np.allclose(ours, theirs, rtol=0, atol=tolerance * scale, equal_nan=True):
            raise ValueError(f"{name} would differ by {np.abs(ours - theirs).max():.2g}, of {scale:.2g}")
