"""O(2) and SO(2), whose irreps are frequencies."""

import torch
from torch import Tensor

from .averaging import AveragedGroup
from .base import MAX_WEIGHT, Group, HighestWeight, Irrep
from .casimir import Partition, PartitionGroup
from .orthogonal import Orthogonal, SpecialOrthogonal
from .point_irreps import Recipe, by_frequency, irrep_matrices
from .point_names import PointType

_PSEUDOSCALAR = (1, 1)


class Plane(AveragedGroup, PartitionGroup):
    """The frequency m is the diagram ``(m,)``, with the components cos mφ and sin mφ.

    A vector couples as under any O(n), since saved weights depend on that. The other irreps couple by averaging.
    """

    def __init__(self, special: bool) -> None:
        super().__init__("SO2" if special else "O2", PointType("C" if special else "D", 0, 2))
        self._classical = SpecialOrthogonal(2) if special else Orthogonal(2)
        self.ambient = Group.named("O2") if special else self

    def recipe(self, l: Partition) -> Recipe:
        return by_frequency(self.type, l[0] if len(l) == 1 else 0, l == _PSEUDOSCALAR)

    def weights_up_to(self, frequency: int) -> list[Partition]:
        scalars = [self.trivial] if self.is_special else [self.trivial, _PSEUDOSCALAR]
        return sorted([*scalars, *((m,) for m in range(1, frequency + 1))], key=self.order)

    def couple(self, factor: Partition, l: Partition) -> tuple[Partition, ...]:
        return self._classical.couple(factor, l) if factor == self.vector else super().couple(factor, l)

    def _clebsch_gordan(self, factor: Partition, l: Partition, branch: int) -> Tensor:
        if factor == self.vector:
            return self._classical.clebsch_gordan(factor, l, branch)
        return super()._clebsch_gordan(factor, l, branch)

    def restricts(self, factors: tuple[HighestWeight, ...], odd: bool, is_symmetric: bool) -> bool:
        return odd or self._classical.restricts(factors, odd, is_symmetric)

    def matrix(self, l: Partition, g: Tensor) -> Tensor:
        return g if l == self.vector else irrep_matrices(self.type, self.recipe(l), g)

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._classical.random(count, generator)

    def parse_weight(self, text: str) -> Partition:
        if not text.isdigit() or int(text) > MAX_WEIGHT:
            raise ValueError(f"a frequency in the plane is a whole number up to {MAX_WEIGHT}")
        return (int(text),) if int(text) else self.trivial

    def factor_text(self, l: Partition) -> str:
        return str(self.frequency(l))

    def irrep_text(self, irrep: Irrep) -> str:
        parity = "" if self.is_special or irrep.dim == 2 else "eo"[irrep.l == _PSEUDOSCALAR]
        return self.factor_text(irrep.l) + parity
