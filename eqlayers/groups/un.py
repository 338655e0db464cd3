"""U(n), for tensor powers of the defining representation."""

import torch
from torch import Tensor

from .base import haar
from .casimir import Partition, PartitionGroup
from .sun import SpecialUnitary


class Unitary(PartitionGroup):
    """SU(n)'s bases and coefficients. A weight keeps its full columns, so its size tracks the phase."""

    is_complex = True

    def __init__(self, n: int) -> None:
        super().__init__(f"U{n}", n)
        self._special = SpecialUnitary(n)

    def dim(self, weight: Partition) -> int:
        return self._special.dim(weight)

    def couple(self, factor: Partition, weight: Partition) -> tuple[Partition, ...]:
        return tuple(result for result, _ in self._special.grow(weight))

    def _clebsch_gordan(self, factor: Partition, weight: Partition, branch: int) -> Tensor:
        return self._special.clebsch_gordan(factor, self._special.strip(weight), branch)

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return haar(self.n, count, generator, unitary=True, special=False)
