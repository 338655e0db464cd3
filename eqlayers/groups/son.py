"""SO(n), for tensor powers of the defining representation."""

import functools

import torch
from torch import Tensor

from .._cache import constant
from .._linalg import canonical_basis
from .base import haar
from .casimir import Partition, PartitionGroup
from .on import Orthogonal


class SpecialOrthogonal(PartitionGroup):
    """O(n)'s bases and coefficients, with the maps that the Levi-Civita tensor adds.

    Diagrams that differ by the determinant become one weight. On a diagram of exactly n/2 rows, the Pfaffian of
    the generators is a further self-map J. If 4 divides n, J² = 1 and the irrep splits in two, told apart by
    the sign of the last row. Otherwise J² = -1: the irrep stays whole, and has two self-maps.
    """

    def __init__(self, n: int) -> None:
        super().__init__(f"SO{n}", n)
        self._full = Orthogonal(n)
        if n % 4 == 2:
            # Past this rank, permuting indices mixes the paths with J, which real combinations cannot follow.
            self.max_symmetric_rank = n // 2 + 1

    def _splits(self, weight: Partition) -> bool:
        return self.n % 4 == 0 and 2 * len(weight) == self.n

    def self_maps(self, weight: Partition) -> int:
        return 2 if self.n % 4 == 2 and 2 * len(weight) == self.n else 1

    def complex_structure(self, weight: Partition) -> Tensor | None:
        return self._pfaffian(weight) if self.self_maps(weight) == 2 else None

    def dim(self, weight: Partition) -> int:
        return self._full.dim(_unsigned(weight)) // (2 if self._splits(weight) else 1)

    def _steps(self, weight: Partition) -> list[tuple[Partition, int]]:
        """Each weight in V ⊗ V_weight, with the branch of O(n) that holds it."""
        steps = []
        for branch, shape in enumerate(self._full.couple(self.vector, _unsigned(weight))):
            result = self._full.shorten(shape)
            if self._splits(result):
                signs = [1 if weight[-1] > 0 else -1] if self._splits(weight) else [-1, 1]
                steps += [((*result[:-1], sign * result[-1]), branch) for sign in signs]
            elif result == shape or not self._splits(weight):  # half an irrep holds one of two twins
                steps.append((result, branch))
        return steps

    def couple(self, factor: Partition, weight: Partition) -> tuple[Partition, ...]:
        return tuple(result for result, _ in self._steps(weight))

    def _clebsch_gordan(self, factor: Partition, weight: Partition, branch: int) -> Tensor:
        result, full_branch = self._steps(weight)[branch]
        cg = self._full.clebsch_gordan(factor, _unsigned(weight), full_branch)
        cg = self._half(weight).T @ cg @ self._half(result)
        return cg / cg[..., 0].norm()

    @constant
    def _half(self, weight: Partition) -> Tensor:
        """This irrep's basis inside that of O(n)."""
        identity = torch.eye(self._full.dim(_unsigned(weight)), dtype=torch.float64)
        if not self._splits(weight):
            return identity
        return canonical_basis((identity + (1 if weight[-1] > 0 else -1) * self._pfaffian(_unsigned(weight))) / 2)[0]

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


def _unsigned(weight: Partition) -> Partition:
    return tuple(map(abs, weight))
