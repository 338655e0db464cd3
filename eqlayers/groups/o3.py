"""O(3) and SO(3), in e3nn's real basis."""

import itertools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .base import MAX_WEIGHT, Group, haar
from .spins import coefficients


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
        weights = factor, weight, self.couple(factor, weight)[branch]
        *components, value = coefficients(*(2 * l for l in weights))
        tensor = np.zeros([self.dim(l) for l in weights])
        expansions = [_real_parts(l, l - down) for l, down in zip(weights, components, strict=True)]
        for (i, left), (j, right), (k, result) in itertools.product(*expansions):
            np.add.at(tensor, (i, j, k), (left * right * result.conj()).real * value)
        return torch.from_numpy(tensor)

    def parent(self, weight: int) -> int:
        return weight - 1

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
