"""The one path along which the powers of a vector stay symmetric and traceless."""

import math

from torch import Tensor

from .._cache import constant
from ..groups import get_group
from ..spaces.symmetry import traceless_basis

_RAISE = 2  # the branch from weight l to l + 1


@constant
def raising(l: int) -> Tensor:
    """``(3 * (2l-1), 2l+1)``: takes a vector times the harmonics of weight l - 1 to those of weight l >= 2."""
    return get_group("O3").clebsch_gordan(1, l - 1, _RAISE).flatten(0, 1)


def unit_scale(rank: int) -> float:
    """What gives the symmetric traceless power of a unit vector the length √(2l+1)."""
    return math.sqrt(math.prod(range(1, 2 * rank + 2, 2)) / math.factorial(rank))


@constant
def embedding(rank: int, is_unit: bool) -> Tensor:
    """``(2l+1, 3**l)``: takes the harmonics of weight l to a symmetric traceless tensor, perhaps of unit size."""
    return traceless_basis(get_group("O3"), rank).T * (unit_scale(rank) if is_unit else 1)


@constant
def unit_raising(l: int) -> Tensor:
    """:func:`raising`, scaled so that each weight's harmonics have the length √(2l+1) on the unit sphere."""
    # On the polar axis, y, only the middle component of each weight is not zero.
    at_pole = raising(l).view(3, 2 * l - 1, -1)[1, l - 1, l]
    return raising(l) * ((2 * l + 1) / (2 * l - 1)) ** 0.5 / at_pole
