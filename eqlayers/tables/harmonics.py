"""The one path along which the powers of a vector stay symmetric and traceless, in n = 2 or 3 dimensions."""

import math

from torch import Tensor

from .._cache import constant
from ..groups import get_group
from ..spaces.symmetry import highest_weights, traceless_basis


@constant
def raising(n: int, l: int) -> Tensor:
    """Takes a vector times the harmonics of weight l - 1, as its rows, to those of weight l >= 2."""
    group = get_group(f"O{n}")
    return group.raising(*highest_weights(group, l)[-2:]).flatten(0, 1)


def unit_scale(n: int, rank: int) -> float:
    """What gives the spherical components of a unit vector's symmetric traceless power the mean square one."""
    return math.sqrt(math.prod(range(n, n + 2 * rank, 2)) / math.factorial(rank))


@constant
def embedding(n: int, rank: int, is_unit: bool) -> Tensor:
    """Takes the harmonics of weight l, as its rows, to a symmetric traceless tensor, perhaps of unit size."""
    return traceless_basis(get_group(f"O{n}"), rank).T * (unit_scale(n, rank) if is_unit else 1)


@constant
def unit_raising(n: int, l: int) -> Tensor:
    """:func:`raising`, scaled so that each weight's harmonics have the mean square one on the unit sphere."""
    return raising(n, l) * math.sqrt((n + 2 * l - 2) / l)
