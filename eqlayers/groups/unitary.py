"""SU(n) and U(n), for tensor powers of the defining representation."""

import itertools
import math

import torch
from torch import Tensor

from .._cache import constant
from .base import haar
from .casimir import CasimirGroup, Partition, PartitionGroup, change_row


class SpecialUnitary(CasimirGroup):
    """A weight is a Young diagram with fewer than n rows: a full column is the determinant, which is one."""

    is_complex = is_special = True

    def __init__(self, n: int) -> None:
        super().__init__(f"SU{n}", n)

    def dim(self, l: Partition) -> int:
        rows = l + (0,) * (self.n - len(l))
        pairs = list(itertools.combinations(range(self.n), 2))  # Weyl's formula
        return math.prod(rows[i] - rows[j] + j - i for i, j in pairs) // math.prod(j - i for i, j in pairs)

    def grow(self, shape: Partition) -> list[tuple[Partition, int]]:
        """Each diagram of at most n rows with one more box, and that box's content: its column minus its row."""
        grown = [(change_row(shape, row, 1), (*shape, 0)[row] - row) for row in range(min(len(shape) + 1, self.n))]
        return [(result, content) for result, content in grown if result is not None]

    def strip(self, shape: Partition) -> Partition:
        """A diagram without its full columns."""
        return tuple(filter(None, (row - shape[-1] for row in shape))) if len(shape) == self.n else shape

    def steps(self, l: Partition) -> list[tuple[Partition, float]]:
        return [(self.strip(result), content - sum(l) / self.n) for result, content in self.grow(l)]

    @constant
    def vector_generators(self) -> Tensor:
        # The traceless matrix units span the complexified algebra. They are real, and so are the coefficients.
        identity = torch.eye(self.n, dtype=torch.float64)
        units = torch.eye(self.n**2, dtype=torch.float64).view(-1, self.n, self.n)
        return units - identity.view(-1, 1, 1) * identity / self.n

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(self.n, count, generator, unitary=True, special=True)


class Unitary(PartitionGroup):
    """SU(n)'s bases and coefficients. A weight keeps its full columns, so its size tracks the phase."""

    is_complex = True

    def __init__(self, n: int) -> None:
        super().__init__(f"U{n}", n)
        self._special = SpecialUnitary(n)

    def dim(self, l: Partition) -> int:
        return self._special.dim(l)

    def couple(self, factor: Partition, l: Partition) -> tuple[Partition, ...]:
        return tuple(result for result, _ in self._special.grow(l))

    def _clebsch_gordan(self, factor: Partition, l: Partition, branch: int) -> Tensor:
        return self._special.clebsch_gordan(factor, self._special.strip(l), branch)

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(self.n, count, generator, unitary=True, special=False)
