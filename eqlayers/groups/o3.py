"""O(3) and SO(3), in e3nn's real basis."""

import math

import torch
from e3nn import o3
from torch import Tensor

from .base import MAX_WEIGHT, Group, haar


class O3(Group):
    """Rotations of space, with or without reflections. A weight is the integer l."""

    trivial, vector = 0, 1
    accepts_parity = couples_any = True

    def __init__(self, special: bool) -> None:
        super().__init__("SO3" if special else "O3", 3)
        self.has_parity = not special

    def dim(self, weight: int) -> int:
        return 2 * weight + 1

    def couple(self, factor: int, weight: int) -> tuple[int, ...]:
        return tuple(range(abs(factor - weight), factor + weight + 1))

    def _clebsch_gordan(self, factor: int, weight: int, branch: int) -> Tensor:
        result = self.couple(factor, weight)[branch]
        return o3.wigner_3j(factor, weight, result, dtype=torch.float64) * math.sqrt(self.dim(result))

    def parent(self, weight: int) -> int:
        return weight - 1

    def random(self, count: int, generator: torch.Generator) -> Tensor:
        return haar(3, count, generator, unitary=False, special=not self.has_parity)

    def parse_weight(self, text: str) -> int:
        if not text.isdigit():
            raise ValueError(f'weights of {self.name} are whole numbers; for spins, use group="SU2"')
        if int(text) > MAX_WEIGHT:
            raise ValueError(f"the highest weight is {MAX_WEIGHT}")
        return int(text)
