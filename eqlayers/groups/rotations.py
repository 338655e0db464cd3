"""O(3) and SO(3) in e3nn's real basis, and SU(2) in the Condon-Shortley basis, from the coupling of two spins.

Spins are given doubled, as whole numbers. Components are counted down from m = j.
"""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from .base import MAX_WEIGHT, Group, haar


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


class O3(Group):
    """Rotations of space, with or without reflections. A weight is the integer l."""

    trivial, vector = 0, 1
    accepts_parity = couples_any = True

    def __init__(self, special: bool) -> None:
        super().__init__("SO3" if special else "O3", 3)
        self.has_parity, self.is_special = not special, special

    def dim(self, l: int) -> int:
        return 2 * l + 1

    def couple(self, factor: int, l: int) -> tuple[int, ...]:
        return tuple(range(abs(factor - l), factor + l + 1))

    def _clebsch_gordan(self, factor: int, l: int, branch: int) -> Tensor:
        ls = factor, l, self.couple(factor, l)[branch]
        *components, value = coefficients(*(2 * l for l in ls))
        tensor = np.zeros([self.dim(l) for l in ls])
        expansions = [_real_parts(l, l - down) for l, down in zip(ls, components, strict=True)]
        for (i, left), (j, right), (k, result) in itertools.product(*expansions):
            np.add.at(tensor, (i, j, k), (left * right * result.conj()).real * value)
        return torch.from_numpy(tensor)

    def parent(self, l: int) -> int:
        return l - 1

    def frequency(self, l: int) -> int:
        return l

    def act(self, l: int, g: Tensor, sign: Tensor) -> Tensor:
        # An element is a rotation, which the weights see, times a sign, which the parity sees.
        return self.matrix(l, g * sign)

    def character(self, l: int, g: Tensor, sign: Tensor) -> Tensor:
        twice_cosine = (g * sign).diagonal(dim1=-2, dim2=-1).sum(-1) - 1
        lower, character = -torch.ones_like(twice_cosine), torch.ones_like(twice_cosine)
        for _ in range(l):
            lower, character = character, twice_cosine * character - lower
        return character

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(3, count, generator, unitary=False, special=not self.has_parity)

    def parse_weight(self, text: str) -> int:
        if not text.isdigit():
            raise ValueError(f'weights of {self.name} are whole numbers; for spins, use group="SU2"')
        if int(text) > MAX_WEIGHT:
            raise ValueError(f"the highest weight is {MAX_WEIGHT}")
        return int(text)


def _real_parts(l: int, m: NDArray[np.int64]) -> list[tuple[NDArray[np.int64], NDArray[np.complex128]]]:
    """The two real components that make up each complex one, with their shares: cos(mφ), then sin(mφ).

    The phase (-i)^l makes every Clebsch-Gordan tensor real.
    """
    phase = (1, -1j, -1, 1j)[l % 4] * np.where(m > 0, (-1.0) ** m, 1.0).astype(complex)
    cosine = np.where(m == 0, 1.0, 0.5**0.5)
    sine = 1j * np.sign(m) * 0.5**0.5
    return [(l + abs(m), phase * cosine), (l - abs(m), phase * sine)]


class SU2(Group):
    """A weight is the spin j, as a ``Fraction``. Components run from m = j down to m = -j."""

    trivial, vector = Fraction(0), Fraction(1, 2)
    is_complex = is_special = couples_any = True

    def __init__(self) -> None:
        super().__init__("SU2", 2)

    def dim(self, l: Fraction) -> int:
        return int(2 * l) + 1

    def couple(self, factor: Fraction, l: Fraction) -> tuple[Fraction, ...]:
        return tuple(abs(factor - l) + step for step in range(self.dim(min(factor, l))))

    def _clebsch_gordan(self, factor: Fraction, l: Fraction, branch: int) -> Tensor:
        shape = [self.dim(spin) for spin in (factor, l, self.couple(factor, l)[branch])]
        first, second, result, value = coefficients(*(dim - 1 for dim in shape))
        tensor = np.zeros(shape)
        tensor[first, second, result] = value
        return torch.from_numpy(tensor)

    def parent(self, l: Fraction) -> Fraction:
        return l - self.vector

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(2, count, generator, unitary=True, special=True)

    def parse_weight(self, text: str) -> Fraction:
        _, slash, denominator = text.partition("/")
        if slash and int(denominator) == 0 or (2 * Fraction(text)).denominator != 1:
            raise ValueError("a spin is a multiple of 1/2, such as 1, 3/2 or 0.5")
        if Fraction(text) > MAX_WEIGHT:
            raise ValueError(f"the highest spin is {MAX_WEIGHT}")
        return Fraction(text)
