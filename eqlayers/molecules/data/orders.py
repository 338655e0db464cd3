"""The orders in which programs write a symmetric tensor's six components, and which of them fits some crystals."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...spaces.voigt import ORDERS, index_pairs
from .frames import Frame
from .geometry import Structure

_MOST_FRAMES, _MOST_ATOMS = 400, 20_000  # that are looked at
_PRECISION = 1e-3  # Å, within which an operation must map the atoms to each other
# A label breaks a symmetry if that changes it by this share of its size, and this much more than in another order.
_LEAST_BREACH, _CONTRAST = 0.02, 5
_LEAST_FRAMES = 3


def reordered(labels: np.ndarray, order: str, read_as: str = "voigt") -> np.ndarray:
    """The ``(rows, 3**rank)`` tensors that were written in ``order``, from the same numbers read in another.

    Indices pair up from the last. It acts on full tensors, since ASE expands six numbers before it writes a stress.
    """
    if order == read_as:
        return labels
    source = np.arange(9).reshape(3, 3)
    for (i, j), (k, m) in zip(index_pairs(order), index_pairs(read_as), strict=True):
        source[i, j], source[j, i] = 3 * k + m, 3 * m + k
    pairs = labels.reshape(len(labels), labels.shape[1] // 9, 9)[..., source.ravel()]
    return (pairs[:, source.ravel()] if pairs.shape[1] == 9 else pairs).reshape(labels.shape)


class Verdict(NamedTuple):
    possible: list[str]  # the orders in which the labels have their symmetry no less often than as they were read
    better: list[str]  # the best of those, if the order in which they were read is clearly wrong
    frames: int  # whose symmetry these restore


def orders_by_symmetry(frames: Sequence[Frame], key: str, order: str, is_pseudo: bool = False) -> Verdict:
    """A crystal's tensor is unchanged by its point group. A label that is merely imprecise breaks that in any order."""
    usable = [f for f in frames if len(f.structure.periods) == 3 and np.isfinite(f.labels[key]).all()]
    step = max(1, math.ceil(len(usable) / _MOST_FRAMES), math.ceil(sum(f.size for f in usable) / _MOST_ATOMS))
    sample = usable[::step]
    floor = 0.1 * np.median([_size(frame.labels[key]) for frame in sample] or [0])  # a relaxed cell's stress is noise
    mended, broken = Counter[str](), Counter[str]()
    for frame in sample:
        labels = frame.labels[key]
        versions = {name: reordered(labels, name, order) for name in ORDERS}
        least = _LEAST_BREACH * max(_size(labels), floor)
        if all(_size(version - labels) <= least / 2 for version in versions.values()):
            continue
        operations = _operations(frame.structure, len(labels) > 1)
        breaches = {name: _breach(version, operations, is_pseudo) for name, version in versions.items()}
        for name, breach in breaches.items():
            mended[name] += breaches[order] > max(least, _CONTRAST * breach)
            broken[name] += breach > max(least, _CONTRAST * breaches[order])
    gains = {name: count for name, count in mended.items() if count >= max(_LEAST_FRAMES, _CONTRAST * broken[name])}
    best = max(gains.values(), default=0)
    possible = [name for name in ORDERS if broken[name] <= mended[name]]
    return Verdict(possible, [name for name, count in gains.items() if count == best], best)


def _size(labels: np.ndarray) -> float:
    return float(np.sqrt(np.square(labels).sum(1).mean()))


def _operations(structure: Structure, per_atom: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each rotation or reflection of a crystal as a Cartesian matrix, with the row to which it takes each label."""
    import spglib

    cell = structure.periods
    fractions = structure.positions @ np.linalg.inv(cell)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # about its way to report errors
            found = spglib.get_symmetry((cell.tolist(), fractions.tolist(), structure.numbers.tolist()), _PRECISION)
    except spglib.SpglibError:
        found = None
    if found is None:  # as when atoms nearly coincide
        return []
    rotations, firsts = np.unique(found["rotations"], axis=0, return_index=True)
    tree = KDTree(fractions % 1 % 1, boxsize=1) if per_atom else None  # a tiny negative number first rounds to 1
    return [
        (cell.T @ turn @ np.linalg.inv(cell.T), tree.query(fractions @ turn.T + shift)[1] if tree else np.zeros(1, int))
        for turn, shift in zip(rotations, found["translations"][firsts], strict=True)
    ]


def _breach(labels: np.ndarray, operations: list[tuple[np.ndarray, np.ndarray]], is_pseudo: bool) -> float:
    """The most that an operation changes the labels."""
    rank, largest = round(math.log(labels.shape[1], 3)), 0.0
    for matrix, rows in operations:
        moved = labels.reshape(len(labels), *[3] * rank)
        for _ in range(rank):  # each round turns the first index, and makes it the last
            moved = np.tensordot(moved, matrix, (1, 1))
        sign = np.sign(np.linalg.det(matrix)) if is_pseudo else 1
        largest = max(largest, _size(sign * moved.reshape(labels.shape) - labels[rows]))
    return largest
