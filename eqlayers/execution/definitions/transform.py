"""The change of basis of a whole space, restricted to the irreps that its user needs."""

from collections.abc import Iterable, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from ...groups import Irrep
from ...spaces.structure import Structure
from ..constants import Device
from ..module import ExactModule
from .blocks import Block, make_blocks
from .ops import cat, split


class Transform(ExactModule):
    """Flat features ``(batch, dim)`` to one tensor ``(batch, 2l+1, copies)`` for each of ``irreps``, and back."""

    def __init__(self, space: Structure, irreps: Iterable[Irrep], device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        space.check(dtype)
        wanted = list(irreps)
        blocks = make_blocks(space.terms, wanted, space.channels_last, device, dtype)
        self.blocks = cast(list[Block], nn.ModuleList(blocks))
        self.is_complex = space.group.is_complex
        self.batch_last = 2 * sum(block.dim for block in blocks if block.batch_last) > space.dim
        self.widths = [block.dim for block in blocks]
        # For each irrep, the copies that each block holding it contributes.
        self.copies = [
            [block.paths[block.slots.index(slot)] * block.channels for block in blocks if slot in block.slots]
            for slot in range(len(wanted))
        ]

    def analyze(self, x: Tensor) -> list[Tensor]:
        if self.is_complex and not x.is_complex():
            x = x.to(torch.promote_types(x.dtype, torch.complex64))
        found: list[list[Tensor]] = [[] for _ in self.copies]
        for block, features in zip(self.blocks, split(x, self.widths, 1), strict=True):
            if block.slots:
                for slot, part in zip(block.slots, block.analyze(features), strict=True):
                    found[slot].append(part)
        if self.batch_last:
            return [cat([part.permute(2, 1, 0) for part in parts], 0).permute(2, 1, 0) for parts in found]
        return [cat(parts, 2) for parts in found]

    def synthesize(self, parts: Sequence[Tensor]) -> Tensor:
        pieces = [list(split(part, copies, 2)) for part, copies in zip(parts, self.copies, strict=True)]
        features = [
            block.synthesize([pieces[slot].pop(0) for slot in block.slots])
            if block.slots
            else parts[0].new_zeros(parts[0].shape[0], block.dim)
            for block in self.blocks
        ]
        return cat(features, 1).contiguous()
