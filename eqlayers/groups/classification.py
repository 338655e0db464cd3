"""Finding the name and the orientation of a point group from its matrices."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .base import Group
from .point_elements import Matrices, closure, elements, generators, nearest, rotation
from .point_names import MAX_ORDER, Oriented, PointType, finite_types, in_the_plane

_MOST_SKEW = 0.02  # of the entries of g gᵀ - 1
_SLACK = 1e-3  # by which an entry may miss its element, beyond twice the matrices' skew
_SAME = 0.1  # in the Frobenius norm. Two elements of any group are over three times as far apart
_EXACT = 1e-11
_MOST_ELEMENTS = 120


def point_group(symmetry: Any, dim: int | None = None) -> str:
    """Returns the name that ``group=`` takes for a point group, from its matrices or from its symbol.

    The matrices may stand in any orientation. The name then states it, as in ``"4mm@(0,0,30)"``: the standard axes are
    turned by that rotation vector, in degrees. Matrices that are orthogonal to a few digits only are replaced by the
    exact group that is nearest to them. :doc:`Crystals and materials <crystals>` shows how to get them for a structure.

    Args:
        symmetry: Some generators or all elements of a finite group, as Cartesian matrices in an array, a tensor or a
            list. Or a Hermann-Mauguin or Schoenflies symbol. Matrices that are not orthogonal, as in fractional
            coordinates, are a ``ValueError``. So are those whose products never close, or give an axis of order over
            24.
        dim: 2 for a symbol of the plane, such as ``"C6"`` or ``"D4"``. By default, a symbol is one of three dimensions.

    Shape:
        - symmetry: ``(count, 3, 3)`` or ``(count, 2, 2)``. The first axis may be left out for one generator.

    Examples:
        >>> quarter_turn, mirror = [[0, -1, 0], [1, 0, 0], [0, 0, 1]], [[-1, 0, 0], [0, 1, 0], [0, 0, 1]]
        >>> point_group([quarter_turn, mirror]), point_group("Oh"), point_group("D4", dim=2)
        ('4mm', 'm-3m', 'D4_2d')
        >>> point_group([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
        '4@(0,90,0)'
    """
    if dim not in (None, 2, 3):
        raise ValueError(f"dim is 2 or 3, got {dim!r}")
    if isinstance(symmetry, str):
        group = Group.named(in_the_plane(symmetry) if dim == 2 else symmetry)
    else:
        group = Group.named(_classify(_as_matrices(symmetry)).name)
    if group.is_complex or group.n > 3 or dim not in (None, group.n):
        raise ValueError(f"{group} is no point group of {dim or '2 or 3'} dimensions")
    return group.name


def _as_matrices(symmetry: Any) -> Matrices:
    def plain(item: Any) -> Any:
        if isinstance(item, Tensor):
            return item.tolist()
        return [plain(each) for each in item] if isinstance(item, list | tuple) else item

    try:
        given = np.asarray(plain(symmetry))
    except ValueError:
        raise ValueError("the matrices of a point group all have one shape, 3x3 or 2x2") from None
    if given.dtype.kind not in "iuf":
        raise TypeError(
            f"a point group is a name or some real matrices, got {type(symmetry).__name__} of {given.dtype}. "
            "Of pymatgen's operations, pass each one's rotation_matrix."
        )
    if given.ndim not in (2, 3) or given.shape[-2:] not in ((2, 2), (3, 3)) or not given.size:
        raise ValueError(f"expected one or more matrices (count, 3, 3) or (count, 2, 2), got shape {given.shape}")
    if not np.isfinite(given).all():
        raise ValueError("the matrices of a point group must be finite")
    return given.astype(np.float64).reshape(-1, *given.shape[-2:])


def _classify(given: Matrices) -> Oriented:
    n = given.shape[-1]
    skews = np.abs(given @ given.swapaxes(1, 2) - np.eye(n)).max((1, 2))
    if skews.max() > _MOST_SKEW:
        raise ValueError(
            f"matrix {skews.argmax()} is not orthogonal: g gᵀ misses the identity by {skews.max():.2g}. If the "
            "matrices are in fractional coordinates, as spglib's are, pass cell.T @ rotations @ inv(cell.T), where the "
            "rows of cell are the lattice vectors."
        )
    found = closure(_orthogonal(given), _SAME, _MOST_ELEMENTS)
    for candidate in finite_types(n):
        if candidate.size == len(found) and (frame := _nearest_frame(candidate, found)) is not None:
            ideal = elements(candidate)[nearest(frame.T @ given @ frame, elements(candidate))[0]]
            frame = _refined(frame, given, ideal)
            if _misfit(frame, given, ideal) <= _SLACK + 2 * skews.max():
                return Oriented(candidate, _rounded_angles(frame, given, ideal))
    raise ValueError(
        f"the products of these matrices never close, or give an axis of order over {MAX_ORDER}. Each rotation must be "
        f"a whole fraction of a turn to within {_SLACK:g} radians, and the axes must meet at a point group's angles. "
        'For all rotations about an axis, name a group such as "Cinfv".'
    )


def _orthogonal(matrices: Matrices) -> Matrices:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _nearest_frame(candidate: PointType, found: Matrices) -> Matrices | None:
    """The least rotation that takes the candidate's standard elements to those found."""
    frames = np.array(list(_frames(candidate, found))).reshape(-1, 1, candidate.n, candidate.n)
    turned = frames @ generators(candidate) @ frames.swapaxes(-1, -2)
    fitting = frames[nearest(turned, found)[1].max(1) < _SAME, 0]
    if not len(fitting):
        return None
    sizes = np.trace(fitting, axis1=1, axis2=2)
    return max(fitting[sizes > sizes.max() - 0.01], key=lambda frame: _angles(frame).round().tolist())


def _frames(candidate: PointType, found: Matrices) -> Iterator[Matrices]:
    """The rotations that take the axes of the candidate's generators to axes of the same kind."""
    if candidate.n == 2:
        mirrors = found[np.linalg.det(found) < 0] if candidate.family == "D" else np.eye(2)[None]
        halves = np.degrees(np.arctan2(mirrors[:, 1, 0], mirrors[:, 0, 0])) / 2
        yield from (rotation([half + turn]) for half in halves for turn in (0, 180))
        return
    marks: list[tuple[Matrices, list[Matrices]]] = []  # an axis of the standard orientation, and where it may point
    for element in generators(candidate):
        if (axis := _axis(element)) is not None and all(abs(axis @ other) < 0.999 for other, _ in marks):
            alike = (_axis(each) for each in found if _are_alike(each, element))
            marks.append((axis, [sign * each for each in alike if each is not None for sign in (1, -1)]))
    if not marks:
        yield np.eye(3)
    elif len(marks) == 1:
        yield from (_least_rotation(marks[0][0], image) for image in marks[0][1] if marks[0][0] @ image > -0.5)
    else:
        (first, first_images), (second, second_images) = marks[:2]
        for one, other in itertools.product(first_images, second_images):
            if abs(one @ other - first @ second) < _SAME:
                yield _triad(one, other) @ _triad(first, second).T


def _are_alike(one: Matrices, other: Matrices) -> bool:
    return bool(np.linalg.det(one @ other) > 0 and abs(np.trace(one - other)) < _SAME / 2)


def _axis(element: Matrices) -> Matrices | None:
    """Of a rotation or an improper rotation. The identity and the inversion have none."""
    proper = element * np.sign(np.linalg.det(element))
    return None if np.linalg.norm(proper - np.eye(3)) < _SAME else np.linalg.svd(proper - np.eye(3))[2][2]


def _least_rotation(start: Matrices, end: Matrices) -> Matrices:
    cross = np.outer(end, start) - np.outer(start, end)
    return np.eye(3) + cross + cross @ cross / (1 + start @ end)


def _triad(first: Matrices, second: Matrices) -> Matrices:
    normal = np.cross(first, second)
    normal /= np.linalg.norm(normal)
    return np.column_stack([first, normal, np.cross(first, normal)])


def _refined(frame: Matrices, given: Matrices, ideal: Matrices) -> Matrices:
    """Nearer to the least squares of given - frame @ ideal @ frame.T."""
    for _ in range(50):
        pull = (given @ frame @ ideal.swapaxes(1, 2) + given.swapaxes(1, 2) @ frame @ ideal).mean(0)
        frame = _orthogonal(4 * frame + pull)
    return frame


def _misfit(frame: Matrices, given: Matrices, ideal: Matrices) -> float:
    return float(np.abs(frame @ ideal @ frame.T - given).max())


def _rounded_angles(frame: Matrices, given: Matrices, ideal: Matrices) -> tuple[float, ...]:
    """With as few digits as the matrices allow, so that one orientation has one name."""
    allowed = 3 * _misfit(frame, given, ideal)
    for digits in range(11):
        angles = _angles(frame).round(digits)
        if np.abs(rotation(angles) - frame).max() < _EXACT or _misfit(rotation(angles), given, ideal) <= allowed:
            break
    return tuple(angles.tolist())


def _angles(frame: Matrices) -> Matrices:
    """Undo :func:`rotation`, for one that is well short of a half turn."""
    if len(frame) == 2:
        return np.degrees(np.arctan2(frame[1:, 0], frame[:1, 0]))
    sines = (frame - frame.T)[[2, 0, 1], [1, 2, 0]] / 2
    angle = np.arctan2(np.linalg.norm(sines), (np.trace(frame) - 1) / 2)
    return np.degrees(sines / np.sinc(angle / np.pi))
