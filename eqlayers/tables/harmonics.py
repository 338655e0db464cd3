"""The one path along which the powers of a vector stay symmetric and traceless."""

from torch import Tensor

from .._cache import constant
from ..groups import get_group
from .paths import path_matrix

_RAISE = 2  # the branch from weight l to l + 1


@constant
def raising(weight: int) -> Tensor:
    """``(3 * (2l-1), 2l+1)``: takes a vector times the harmonics of weight l - 1 to those of weight l >= 2."""
    return get_group("O3").clebsch_gordan(1, weight - 1, _RAISE).flatten(0, 1)


@constant
def embedding(rank: int) -> Tensor:
    """``(2l+1, 3**l)``: takes the harmonics of weight l to a symmetric traceless tensor."""
    steps = [(0, 0), *((weight, _RAISE) for weight in range(1, rank))]
    return path_matrix(get_group("O3"), (1,) * rank, steps).T


@constant
def unit_raising(weight: int) -> Tensor:
    """:func:`raising`, scaled so that each weight's harmonics have the length √(2l+1) on the unit sphere."""
    # On the polar axis, y, only the middle component of each weight is not zero.
    at_pole = raising(weight).view(3, 2 * weight - 1, -1)[1, weight - 1, weight]
    return raising(weight) * ((2 * weight + 1) / (2 * weight - 1)) ** 0.5 / at_pole
