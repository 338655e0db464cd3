"""SU(2), in the Condon-Shortley basis."""

from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from .base import MAX_WEIGHT, Group, haar
from .spins import coefficients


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
        first, second, result, value = coefficients(*(dim - 1 for dim in shape))
        tensor = np.zeros(shape)
        tensor[first, second, result] = value
        return torch.from_numpy(tensor)

    def parent(self, weight: Fraction) -> Fraction:
        return weight - self.vector

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(2, count, generator, unitary=True, special=True)

    def parse_weight(self, text: str) -> Fraction:
        _, slash, denominator = text.partition("/")
        if slash and int(denominator) == 0 or (2 * Fraction(text)).denominator != 1:
            raise ValueError("a spin is a multiple of 1/2, such as 1, 3/2 or 0.5")
        if Fraction(text) > MAX_WEIGHT:
            raise ValueError(f"the highest spin is {MAX_WEIGHT}")
        return Fraction(text)
