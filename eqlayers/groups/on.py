"""O(n), for tensor powers of the defining representation."""

import itertools
import math
from fractions import Fraction

import torch
from torch import Tensor

from .._cache import constant
from .base import haar
from .casimir import CasimirGroup, Partition, change_row


class Orthogonal(CasimirGroup):
    """A weight is a Young diagram whose first two columns hold at most n boxes.

    A diagram with more than n/2 rows is a shorter one times the determinant, and takes that one's basis.
    """

    def __init__(self, n: int) -> None:
        super().__init__(f"O{n}", n)
        self.planes = list(itertools.combinations(range(n), 2))

    def shorten(self, weight: Partition) -> Partition:
        """The diagram of at most n/2 rows on which rotations act alike."""
        return weight[: self.n - len(weight)]

    def has_own_basis(self, weight: Partition) -> bool:
        return 2 * len(weight) <= self.n

    def dim(self, weight: Partition) -> int:
        shape = self.shorten(weight)

        def weyl(rows: Partition) -> Fraction:
            shifted = [(*rows, *[0] * self.n)[i] + Fraction(self.n, 2) - i - 1 for i in range(self.n // 2)]
            roots = [a * a - b * b for a, b in itertools.combinations(shifted, 2)]
            return Fraction(math.prod(roots + shifted * (self.n % 2)))

        return int(weyl(shape) / weyl(())) * (2 if 2 * len(shape) == self.n else 1)

    def steps(self, weight: Partition) -> list[tuple[Partition, float]]:
        # A box's content is its column minus its row. Adding it gives that eigenvalue; removing, 1 - n - content.
        rows = list(enumerate((*weight, 0)))
        steps = [(change_row(weight, row, -1), 2 - self.n - length + row) for row, length in rows[:-1]]
        steps += [(change_row(weight, row, 1), length - row) for row, length in rows]
        return [
            (shape, value)
            for shape, value in steps
            if shape is not None and len(shape) + sum(row > 1 for row in shape) <= self.n
        ]

    @constant
    def vector_generators(self) -> Tensor:
        generators = torch.zeros(len(self.planes), self.n, self.n, dtype=torch.float64)
        for generator, (i, j) in zip(generators, self.planes, strict=True):
            generator[i, j], generator[j, i] = 1, -1
        return generators

    def generators(self, weight: Partition) -> Tensor:
        return super().generators(self.shorten(weight))

    @constant
    def _mirror(self, weight: Partition) -> Tensor:
        """The reflection of the first axis, in an irrep."""
        if not self.has_own_basis(weight):
            return -self._mirror(self.shorten(weight))
        if weight == self.trivial:
            return torch.ones(1, 1, dtype=torch.float64)
        return self._restrict_mirror(self.parent(weight), self.embedding(self.parent(weight), weight))

    def _restrict_mirror(self, weight: Partition, span: Tensor) -> Tensor:
        mirrored = self._mirror(weight) @ span
        mirrored[0] *= -1
        return span.flatten(0, 1).T @ mirrored.flatten(0, 1)

    def symmetries(self, weight: Partition) -> Tensor:
        return torch.cat([self.generators(weight), self._mirror(weight).unsqueeze(0)])

    def restrict(self, weight: Partition, span: Tensor) -> Tensor:
        return torch.cat([super().restrict(weight, span), self._restrict_mirror(weight, span).unsqueeze(0)])

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(self.n, count, generator, unitary=False, special=False)
