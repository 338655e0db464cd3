"""SU(2), in the Condon-Shortley basis."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from .._limits import check_memory
from .base import MAX_WEIGHT, Group, haar


class SU2(Group):
    """A weight is the spin j, as a ``Fraction``. Components run from m = j down to m = -j."""

    trivial, vector = Fraction(0), Fraction(1, 2)
    is_complex = couples_any = True

    def __init__(self) -> None:
        super().__init__("SU2", 2)

    def dim(self, weight: Fraction) -> int:
        return int(2 * weight) + 1

    def couple(self, factor: Fraction, weight: Fraction) -> tuple[Fraction, ...]:
        return tuple(abs(factor - weight) + step for step in range(self.dim(min(factor, weight))))

    def _clebsch_gordan(self, factor: Fraction, weight: Fraction, branch: int) -> Tensor:
        shape = [self.dim(spin) for spin in (factor, weight, self.couple(factor, weight)[branch])]
        check_memory("a Clebsch-Gordan tensor", math.prod(shape), 8)
        a, b, c = (dim - 1 for dim in shape)
        tensor = torch.zeros(shape, dtype=torch.float64)
        for i in range(a + 1):
            for j in range(b + 1):
                if 0 <= (k := i + j - (a + b - c) // 2) <= c:
                    tensor[i, j, k] = _racah(a, b, c, i, j, k)
        return tensor

    def parent(self, weight: Fraction) -> Fraction:
        return weight - self.vector

    def random(self, count: int, generator: torch.Generator) -> Tensor:
        return haar(2, count, generator, unitary=True, special=True)

    def parse_weight(self, text: str) -> Fraction:
        _, slash, denominator = text.partition("/")
        if slash and int(denominator) == 0 or (2 * Fraction(text)).denominator != 1:
            raise ValueError("a spin is a multiple of 1/2, such as 1, 3/2 or 0.5")
        if Fraction(text) > MAX_WEIGHT:
            raise ValueError(f"the highest spin is {MAX_WEIGHT}")
        return Fraction(text)


def _racah(a: int, b: int, c: int, i: int, j: int, k: int) -> float:
    """Racah's formula, in exact arithmetic. a, b, c are twice the spins; i, j, k are each spin minus its m."""
    excess = (a + b - c) // 2
    total = sum(
        (-1) ** t * math.comb(excess, t) * math.comb(a - excess, i - t) * math.comb(b - excess, b - j - t)
        for t in range(min(excess, i, b - j) + 1)
    )
    square = Fraction(
        total**2 * math.comb(a, excess) * math.comb(b, excess),
        math.comb(c + excess + 1, excess) * math.comb(a, i) * math.comb(b, j) * math.comb(c, k),
    )
    return math.sqrt(square) * (1 if total >= 0 else -1)
