"""The equivariant filters on a grid. Each is a stencil, and a coupling of its result with the features.

A *stencil* has a row of numbers for each tap, which transforms as one irrep when the taps are turned. A *shell* is a
set of taps with the stencils that are zero elsewhere. Saved weights depend on the order and the values of all these.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .._cache import constant
from .._limits import check_memory
from ..groups import Group, Irrep
from ..groups.averaging import traces
from ..groups.base import MAX_WEIGHT
from ..groups.point_groups import FiniteGroup
from ..spaces import Structure
from ..spaces.notation import parse
from .basis import Indices
from .couplings import allowed_pairs, spherical
from .grids import Taps, symmetries
from .harmonics import unit_raising

Numbers = NDArray[np.float64]
_RESOLVED = 1e-4  # of a weight's harmonics, what must be left in every direction once the lower weights are taken out


class Stencil(NamedTuple):
    irrep: Irrep
    taps: Indices  # its shell's, which all of that shell's stencils share
    values: Numbers  # (taps, irrep.dim)


class Path(NamedTuple):
    """One filter between two irreps."""

    stencil: int
    coupling: Numbers  # (input, stencil, output), by their components


class Filters(NamedTuple):
    stencils: tuple[Stencil, ...]
    paths: dict[Irrep, dict[Irrep, list[Path]]]  # by the output's irrep, and then by the input's
    shapes: dict[Irrep, tuple[int, int]]  # of the weights. Columns run over the input's irreps, paths and copies.


@constant
def filters_between(inputs: Structure, outputs: Structure, taps: Taps) -> Filters:
    group, stencils = inputs.group, stencils_of(inputs.group, taps)
    paths: dict[Irrep, dict[Irrep, list[Path]]] = {}
    for result in outputs.counts:
        found: dict[Irrep, list[Path]] = defaultdict(list)
        pairs = set(allowed_pairs(group, inputs.counts, {stencil.irrep for stencil in stencils}, result))
        for irrep in inputs.counts:
            for number, stencil in enumerate(stencils):
                if (irrep, stencil.irrep) in pairs:
                    couplings = group.products(irrep.l, stencil.irrep.l, result.l)
                    found[irrep] += [Path(number, coupling.numpy()) for coupling in couplings]
        if found:
            paths[result] = dict(found)
    copies = inputs.counts
    columns = {result: sum(copies[irrep] * len(own) for irrep, own in paths[result].items()) for result in paths}
    return Filters(stencils, paths, {result: (outputs.counts[result], columns[result]) for result in paths})


def weight_numbers(filters: Filters, inputs: Structure) -> dict[tuple[Irrep, Irrep], Indices]:
    """By the output's irrep and the input's: ``(output's copies, paths, input's copies)``, among all the weights."""
    found, first, copies = {}, 0, inputs.counts
    for result, (rows, columns) in filters.shapes.items():
        numbers, first = first + np.arange(rows * columns).reshape(rows, columns), first + rows * columns
        for irrep, paths in filters.paths[result].items():
            own, numbers = np.split(numbers, [len(paths) * copies[irrep]], axis=1)
            found[result, irrep] = own.reshape(rows, len(paths), -1)
    return found


def dense_paths(filters: Filters, result: Irrep, irrep: Irrep, taps: int) -> Numbers:
    """``(paths, result.dim, taps, irrep.dim)``"""
    paths = filters.paths[result][irrep]
    check_memory(f"the filters from {irrep.name} to {result.name}", len(paths) * result.dim * taps * irrep.dim, 8)
    dense = np.zeros((len(paths), taps, irrep.dim, result.dim))
    for own, path in zip(dense, paths, strict=True):
        stencil = filters.stencils[path.stencil]
        own[stencil.taps] = np.tensordot(stencil.values, path.coupling, (1, 1))
    return dense.transpose(0, 3, 1, 2)


@constant
def stencils_of(group: Group, taps: Taps) -> tuple[Stencil, ...]:
    kept = len(symmetries(group, taps.kernel, taps.steps))
    if isinstance(group, FiniteGroup) and taps.rank is None and kept == len(group.elements()):
        return tuple(_on_orbits(group, taps))
    return tuple(_on_shells(group, taps))


def _on_orbits(group: FiniteGroup, taps: Taps) -> Iterator[Stencil]:
    """The group permutes the taps, so the irreps in those permutations span all filters."""
    offsets, sizes = taps.offsets, np.array(taps.kernel)
    moved = (offsets @ group.elements().numpy().round().transpose(0, 2, 1) + (sizes - 1) / 2).astype(np.int64)
    images = np.ravel_multi_index(tuple(moved.transpose(2, 0, 1)), taps.kernel)
    for first in np.unique(images.min(0)):
        orbit = np.unique(images[:, first])
        matrices = torch.from_numpy(orbit[:, None] == images[:, None, orbit]).double()
        held = group.held_by(traces(matrices), 0)
        for branch, l in enumerate(held):
            yield Stencil(group.irrep(l), orbit, group.copy_in(matrices, 0, held, branch).numpy())


def _on_shells(group: Group, taps: Taps) -> Iterator[Stencil]:
    """A shell is one tap thick. Under a subgroup, each weight's harmonics split into its irreps."""
    radii = np.floor(np.linalg.norm(taps.offsets, axis=1) + 0.5)
    for radius in np.unique(radii):
        shell = np.flatnonzero(radii == radius)
        points = taps.offsets[shell] * taps.steps
        for l, values in enumerate(_harmonics(points, MAX_WEIGHT if taps.rank is None else taps.rank)):
            table = spherical(parse(f"{l}{'eo'[l % 2]}" if group.n == 3 or l == 0 else str(l), group))
            for irrep, copies in table.rows.items():
                yield from (Stencil(irrep, shell, values @ table.basis[rows].T) for rows in copies)


def _harmonics(points: Numbers, highest: int) -> Iterator[Numbers]:
    """For each weight that the points resolve, the least stencil that tells its harmonics from all lower ones.

    Sampled as they are, they would not: on a cubic grid, one of weight 4 has a sum that is not zero. It would then mix
    a constant field unequally in different directions, however fine the grid.
    """
    count, n = points.shape
    points = points / (np.linalg.norm(points, axis=1).mean() or 1)
    lower, harmonics = np.zeros((count, 0)), np.ones((count, 1))
    for l in range(min(highest, MAX_WEIGHT) + 1):
        if l > 0:
            raised = (points[:, :, None] * harmonics[:, None]).reshape(count, -1)
            harmonics = raised if l == 1 else raised @ unit_raising(n, l).numpy()
        left, sizes, right = np.linalg.svd(harmonics - lower @ (lower.T @ harmonics), full_matrices=False)
        if len(sizes) < harmonics.shape[1] or sizes[-1] <= _RESOLVED * np.linalg.norm(harmonics, 2):
            return
        dual = left / sizes @ right
        yield dual * math.sqrt(len(sizes)) / np.linalg.norm(dual)
        lower = np.hstack([lower, left])
