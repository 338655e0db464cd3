"""The elements of the point groups, as NumPy's matrices."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .point_names import PointType

Matrices = NDArray[np.float64]
_GOLDEN = (1 + math.sqrt(5)) / 2


def rotation(angles: Sequence[float] | Matrices) -> Matrices:
    """The matrix of a rotation vector in degrees, or of one angle in the plane.

    >>> rotation([90]).tolist()
    [[0.0, -1.0], [1.0, 0.0]]
    """
    if len(angles) == 1:
        return rotation([0, 0, angles[0]])[:2, :2]
    vector = np.radians(angles)
    cross, angle = np.cross(np.eye(3), vector), np.linalg.norm(vector)
    return _exact(np.eye(3) + np.sinc(angle / np.pi) * cross + np.sinc(angle / 2 / np.pi) ** 2 / 2 * cross @ cross)


def generators(group: PointType) -> Matrices:
    """At most three. An infinite group's stand without the rotations about its axis."""
    turn, mirror_x, mirror_z = rotation([0, 0, 360 / (group.order or 1)]), np.diag([-1, 1, 1]), np.diag([1, 1, -1])
    half_turn_x, quarter_turn, cycle = -mirror_x, rotation([0, 0, 90]), np.roll(np.eye(3), 1, axis=0)
    fifth_turn = rotation(72 * np.array([0, 1, _GOLDEN]) / math.hypot(1, _GOLDEN))
    listed = {
        "C": [turn],
        "Cv": [turn, mirror_x],
        "Ch": [turn, mirror_z],
        "S": [turn @ mirror_z],
        "D": [turn, half_turn_x],
        "Dh": [turn, mirror_z, mirror_x if group.order % 2 else half_turn_x],
        "Dd": [rotation([0, 0, 180 / (group.order or 1)]) @ mirror_z, half_turn_x],
        "T": [half_turn_x, cycle],
        "Th": [cycle, mirror_z],
        "Td": [cycle, quarter_turn @ mirror_z],
        "O": [quarter_turn, cycle],
        "Oh": [quarter_turn, -cycle],
        "I": [fifth_turn, cycle],
        "Ih": [fifth_turn, -cycle],
    }
    return np.array(listed[group.family], dtype=np.float64)[:, : group.n, : group.n]


@functools.lru_cache(maxsize=256)
def elements(group: PointType) -> Matrices:
    """In falling order of their entries, so that the identity is the first. A ``regular`` term depends on this order.

    Of an infinite group, they are one element of each connected part.
    """
    found = closure(generators(group), 1e-5, math.inf)
    return _exact(found[np.lexsort(-found.reshape(len(found), -1).round(9).T[::-1])])


def spanning_tree(group: PointType) -> list[tuple[int, int, int]]:
    """Each element but the identity, with a generator and an earlier element whose product it is, by their numbers."""
    listed = elements(group)
    images = nearest(generators(group)[:, None] @ listed, listed)[0].T.tolist()
    tree, reached = [], [0]
    for earlier in reached:
        for generator, element in enumerate(images[earlier]):
            if element not in reached:
                reached.append(element)
                tree.append((element, generator, earlier))
    return tree


def closure(given: Matrices, tolerance: float, limit: float) -> Matrices:
    """The products of some orthogonal matrices that differ by more than ``tolerance``. It stops past ``limit``."""
    found, done = np.eye(given.shape[-1])[None], 0
    while done < len(found) <= limit:
        products = given @ found[done]
        for product in products[nearest(products, found)[1] > tolerance]:
            if len(found) <= limit and nearest(product, found)[1] > tolerance:
                found = np.concatenate([found, product[None]])
        done += 1
    return found


def nearest(matrices: Matrices, among: Matrices) -> tuple[NDArray[np.intp], Matrices]:
    """For each orthogonal matrix, the number of the nearest among others, and the Frobenius distance to it."""
    places = np.tensordot(matrices, among, ((-2, -1), (-2, -1))).argmax(-1)
    return places, np.linalg.norm(matrices - among[places], axis=(-2, -1))


def _exact(matrices: Matrices) -> Matrices:
    """With the entries 0, ±1/2 and ±1 free of rounding."""
    halves = np.round(2 * matrices) / 2 + 0.0
    return np.where(np.abs(matrices - halves) < 1e-14, halves, matrices)
