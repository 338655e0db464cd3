"""From a number for each invariant tensor of a space to features."""

import numpy as np
import torch
from torch import Tensor

from ..._cache import isolated
from ..._linalg import ZERO
from ...spaces.structure import Structure
from ..constants import Device
from ..module import ExactModule
from .transform import Transform


class Invariants(ExactModule):
    """``(rows, invariants) -> (rows, dim)``. Up to rank 3 a feature belongs to one invariant, so a look-up does it."""

    def __init__(self, space: Structure, device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        trivial = space.group.irrep(space.group.trivial)
        self.transform = None
        if any(term.irreps.get(trivial, 0) > 1 for term in space.terms):
            self.transform = Transform(space, [trivial], device, dtype)
            return

        def look_up() -> list[Tensor]:
            exact, count = Transform(space, [trivial], "cpu", torch.float64), space.counts[trivial]
            value, numbered = exact.synthesize(
                [torch.from_numpy(np.stack([np.ones(count), np.arange(count)]))[:, None]]
            )
            return [(numbered / value).where(value.abs() > ZERO, 0).round().long(), value]

        for name, table in zip(("index", "value"), isolated(look_up), strict=True):
            self._register_constant(name, table, device, dtype)

    def forward(self, amounts: Tensor) -> Tensor:
        if self.transform is not None:
            return self.transform.synthesize([amounts.unsqueeze(1)])
        return amounts.index_select(1, self._constant("index", amounts)) * self._constant("value", amounts)
