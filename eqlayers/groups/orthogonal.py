"""O(n) and SO(n), for tensor powers of the defining representation."""

import functools
import itertools
import math
from fractions import Fraction

import torch
from torch import Tensor

from .._cache import constant
from .._linalg import canonical_basis
from .base import haar
from .casimir import CasimirGroup, Partition, PartitionGroup, change_row


class Orthogonal(CasimirGroup):
    """A weight is a Young diagram whose first two columns hold at most n boxes.

    A diagram with more than n/2 rows is a shorter one times the determinant, and takes that one's basis.
    """

    def __init__(self, n: int) -> None:
        super().__init__(f"O{n}", n)
        self.planes = list(itertools.combinations(range(n), 2))

    def shorten(self, l: Partition) -> Partition:
        """The diagram of at most n/2 rows on which rotations act alike."""
        return l[: self.n - len(l)]

    def has_own_basis(self, l: Partition) -> bool:
        return 2 * len(l) <= self.n

    def dim(self, l: Partition) -> int:
        shape = self.shorten(l)

        def weyl(rows: Partition) -> Fraction:
            shifted = [(*rows, *[0] * self.n)[i] + Fraction(self.n, 2) - i - 1 for i in range(self.n // 2)]
            roots = [a * a - b * b for a, b in itertools.combinations(shifted, 2)]
            return Fraction(math.prod(roots + shifted * (self.n % 2)))

        return int(weyl(shape) / weyl(())) * (2 if 2 * len(shape) == self.n else 1)

    def steps(self, l: Partition) -> list[tuple[Partition, float]]:
        # A box's content is its column minus its row. Adding it gives that eigenvalue; removing, 1 - n - content.
        rows = list(enumerate((*l, 0)))
        steps = [(change_row(l, row, -1), 2 - self.n - length + row) for row, length in rows[:-1]]
        steps += [(change_row(l, row, 1), length - row) for row, length in rows]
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

    def generators(self, l: Partition) -> Tensor:
        return super().generators(self.shorten(l))

    @constant
    def _mirror(self, l: Partition) -> Tensor:
        """The reflection of the first axis, in an irrep."""
        if not self.has_own_basis(l):
            return -self._mirror(self.shorten(l))
        if l == self.trivial:
            return torch.ones(1, 1, dtype=torch.float64)
        return self._restrict_mirror(self.parent(l), self.embedding(self.parent(l), l))

    def _restrict_mirror(self, l: Partition, span: Tensor) -> Tensor:
        mirrored = self._mirror(l) @ span
        mirrored[0] *= -1
        return span.flatten(0, 1).T @ mirrored.flatten(0, 1)

    def symmetries(self, l: Partition) -> Tensor:
        return torch.cat([self.generators(l), self._mirror(l).unsqueeze(0)])

    def restrict(self, l: Partition, span: Tensor) -> Tensor:
        return torch.cat([super().restrict(l, span), self._restrict_mirror(l, span).unsqueeze(0)])

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(self.n, count, generator, unitary=False, special=False)


class SpecialOrthogonal(PartitionGroup):
    """O(n)'s bases and coefficients, with the maps that the Levi-Civita tensor adds.

    Diagrams that differ by the determinant become one weight. On a diagram of exactly n/2 rows, the Pfaffian of
    the generators is a further self-map J. If 4 divides n, J² = 1 and the irrep splits in two, told apart by
    the sign of the last row. Otherwise J² = -1: the irrep stays whole, and has two self-maps.
    """

    is_special = True

    def __init__(self, n: int) -> None:
        super().__init__(f"SO{n}", n)
        self.ambient = self._full = Orthogonal(n)

    def restricts(self, factors: tuple[Partition, ...], odd: bool, is_symmetric: bool) -> bool:
        # Past this rank, permuting indices mixes this group's paths with J, which real combinations cannot follow.
        return is_symmetric and self.n % 4 == 2 and len(factors) > self.n // 2 + 1

    def branching(self, l: Partition, odd: bool) -> tuple[Partition, ...]:
        return (self._full.shorten(l),)

    def _splits(self, l: Partition) -> bool:
        return self.n % 4 == 0 and 2 * len(l) == self.n

    def self_maps(self, l: Partition) -> int:
        return 2 if self.n % 4 == 2 and 2 * len(l) == self.n else 1

    def complex_structure(self, l: Partition) -> Tensor | None:
        return self._pfaffian(l) if self.self_maps(l) == 2 else None

    def dim(self, l: Partition) -> int:
        return self._full.dim(_unsigned(l)) // (2 if self._splits(l) else 1)

    def _steps(self, l: Partition) -> list[tuple[Partition, int]]:
        """Each weight in V ⊗ V_weight, with the branch of O(n) that holds it."""
        steps = []
        for branch, shape in enumerate(self._full.couple(self.vector, _unsigned(l))):
            result = self._full.shorten(shape)
            if self._splits(result):
                signs = [1 if l[-1] > 0 else -1] if self._splits(l) else [-1, 1]
                steps += [((*result[:-1], sign * result[-1]), branch) for sign in signs]
            elif result == shape or not self._splits(l):  # half an irrep holds one of two twins
                steps.append((result, branch))
        return steps

    def couple(self, factor: Partition, l: Partition) -> tuple[Partition, ...]:
        return tuple(result for result, _ in self._steps(l))

    def _clebsch_gordan(self, factor: Partition, l: Partition, branch: int) -> Tensor:
        result, full_branch = self._steps(l)[branch]
        cg = self._full.clebsch_gordan(factor, _unsigned(l), full_branch)
        cg = self._half(l).T @ cg @ self._half(result)
        return cg / cg[..., 0].norm()

    @constant
    def _half(self, l: Partition) -> Tensor:
        """This irrep's basis inside that of O(n)."""
        identity = torch.eye(self._full.dim(_unsigned(l)), dtype=torch.float64)
        if not self._splits(l):
            return identity
        return canonical_basis((identity + (1 if l[-1] > 0 else -1) * self._pfaffian(_unsigned(l))) / 2)[0]

    @constant
    def _pfaffian(self, shape: Partition) -> Tensor:
        """J: the Pfaffian of the matrix of generators, scaled to be orthogonal."""
        generators = dict(zip(self._full.planes, self._full.generators(shape), strict=True))

        @functools.cache
        def expand(axes: tuple[int, ...]) -> Tensor:
            if len(axes) == 2:
                return generators[axes[0], axes[1]]
            first, *rest = axes
            terms = [
                (-1) ** place * generators[first, axis] @ expand((*rest[:place], *rest[place + 1 :]))
                for place, axis in enumerate(rest)
            ]
            return torch.stack(terms).sum(0)

        pfaffian = expand(tuple(range(self.n)))
        return pfaffian / pfaffian[0].norm()

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(self.n, count, generator, unitary=False, special=True)


def _unsigned(l: Partition) -> Partition:
    return tuple(map(abs, l))
