"""The parts of a form's operand as tensors, and back: the change of basis, once for each row."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...spaces.structure import Structure
from ...tables.forms import Operand, basis_of
from ...tables.sparse import Indices
from ...tables.steps import is_identity
from ..constants import Device
from ..module import ExactModule
from .ops import transform


class Parts(ExactModule):
    """Some *blocks* of a space's parts. Each lies within one term, and is a tensor ``(batch, parts, channels)``."""

    def __init__(self, space: Structure, operand: Operand) -> None:
        super().__init__()
        self.space = space
        self.blocks: list[tuple[int, bool]] = []  # the term, and whether the block is that term as it is stored
        self._numbers: dict[bytes, int] = {}
        self._basis, self._firsts = basis_of(space, operand), np.cumsum([0] + [term.size for term in space.terms])
        self.terms = np.searchsorted(self._firsts, np.abs(self._basis).argmax(1), side="right") - 1  # of each part

    def add(self, parts: Indices, device: Device, dtype: torch.dtype) -> int:
        """The number of the block with these parts."""
        if (key := parts.tobytes()) not in self._numbers:
            self._numbers[key], term = len(self.blocks), int(self.terms[parts.flat[0]])
            basis = self._basis[parts.ravel(), self._firsts[term] : self._firsts[term + 1]]
            if not (is_stored := is_identity(basis)):
                self._register_array(f"basis_{len(self.blocks)}", basis, device, dtype)
            self.blocks.append((term, is_stored))
        return self._numbers[key]

    @property
    def are_stored(self) -> bool:
        """Whether no block needs a change of basis."""
        return all(is_stored for _, is_stored in self.blocks)

    def read(self, x: Tensor) -> list[Tensor]:
        terms = self.space.matrices(x)
        return [
            terms[term] if is_stored else transform(self._constant(f"basis_{number}", x), terms[term], False)
            for number, (term, is_stored) in enumerate(self.blocks)
        ]

    def write(self, blocks: Sequence[Tensor]) -> Tensor:
        """The transpose of :meth:`read`."""
        terms: dict[int, Tensor] = {}
        for number, ((term, is_stored), y) in enumerate(zip(self.blocks, blocks, strict=True)):
            if not is_stored:
                y = transform(self._constant(f"basis_{number}", y).T, y, not self.space.channels_last)
            terms[term] = terms[term] + y if term in terms else y
        for number, unreached in enumerate(self.space.terms):
            if number not in terms:
                terms[number] = blocks[0].new_zeros(1, 1, 1).expand(y.shape[0], unreached.size, unreached.channels)
        return self.space.merge([terms[number] for number in range(len(terms))]).contiguous()
