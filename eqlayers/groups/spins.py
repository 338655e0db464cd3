"""The Clebsch-Gordan coefficients of two spins, with the signs of Condon and Shortley.

Spins are given doubled, as whole numbers. Components are counted down from m = j.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cache import constant
from .._limits import check_memory


class Coefficients(NamedTuple):
    """The entries ⟨j₁ m₁, j₂ m₂ | J M⟩ with M = m₁ + m₂, and the three components of each."""

    first: NDArray[np.int64]
    second: NDArray[np.int64]
    result: NDArray[np.int64]
    value: NDArray[np.float64]


def coefficients(a: int, b: int, c: int) -> Coefficients:
    """The coupling of the spins a/2 and b/2 to c/2.

    >>> coefficients(1, 1, 0).value.round(4).tolist()  # the singlet
    [0.7071, -0.7071]
    """
    check_memory("a Clebsch-Gordan tensor", (a + 1) * (b + 1) * (c + 1), 8)
    below_top = (a + b - c) // 2
    levels = _coupled_states(a, b)[below_top : below_top + c + 1]
    first = np.concatenate([components for components, _ in levels])
    result = np.arange(c + 1).repeat([len(components) for components, _ in levels])
    value = np.concatenate([states[:, below_top] for _, states in levels])
    return Coefficients(first, result + below_top - first, result, value)


@constant
def _coupled_states(a: int, b: int) -> list[tuple[NDArray[np.int64], NDArray[np.float64]]]:
    """For each M from the top: the first spin's components, and as columns the states from the highest J down.

    They are the eigenvectors of J₋J₊, which is tridiagonal. Racah's sum would lose all digits to cancellation
    in floating point, and take minutes in exact arithmetic.
    """
    check_memory("coupling two spins", (a + b + 1) * (min(a, b) + 1) ** 2, 8)
    levels = [(np.zeros(1, dtype=np.int64), np.ones((1, 1)))]
    for level in range(1, a + b + 1):
        above, states_above = levels[-1]
        first = np.arange(max(0, level - b), min(a, level) + 1)
        second = level - first
        lower_first = np.sqrt(first * (a + 1 - first))[:, None] * (first[:, None] == above + 1)
        lower_second = np.sqrt(second * (b + 1 - second))[:, None] * (first[:, None] == above)
        lowering = lower_first + lower_second
        states = np.linalg.eigh(lowering @ lowering.T)[1][:, ::-1]
        # A state has the sign of the one above it, lowered. A new spin's top state alternates, starting with +.
        expected = np.column_stack([lowering @ states_above, (-1.0) ** first])[:, : len(first)]
        levels.append((first, states * np.sign((states * expected).sum(0))))
    return levels
