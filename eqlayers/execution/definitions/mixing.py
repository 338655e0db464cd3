"""The PyTorch definition of a product that joins all channels, and of its sum over edges."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...spaces.structure import Structure
from ...tables.forms import Form
from ...tables.steps import Step, single_steps
from ..constants import Device
from ..kernels.kernel import Rows
from .ops import split, transform
from .stepwise import Stepwise


class _Coupling(NamedTuple):
    is_swapped: bool
    blocks: tuple[int, int, int]  # of the first factor, the second and the output
    channels: tuple[int, int, int]  # of the same
    pieces: tuple[int, int]  # how many of the first factor's components, and of the second's channels, at a time
    tables: list[str]  # for each piece of the components


class Mixing(Stepwise):
    """Weighs the factor with more channels, and then couples. Each part of the form's weights is a coupling's block."""

    def __init__(
        self, spaces: Sequence[Structure], form: Form, rows: Sequence[Rows], device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__(spaces, form, rows, device, dtype)
        self.has_one_row = rows[3] == "only"
        self.weight_sizes = form.operands[3].channels.tolist()
        self.couplings = [self._compiled(step) for step in single_steps(form, with_repeats=False)]

    def _compiled(self, step: Step) -> _Coupling:
        ((rows, _, tensor),) = step.outputs
        u, v, w = step.channels
        components = self._piece(tensor.shape[1], max(u, w, len(tensor)))
        channels = self._piece(v, components * max(w, len(tensor)))
        parts = np.split(tensor, range(components, tensor.shape[1], components), axis=1)
        tables = [self._table(part.reshape(-1, part.shape[2])) for part in parts]
        blocks = *self._add_factors(step), self._add(self.out, rows)
        return _Coupling(step.is_swapped, blocks, step.channels, (components, channels), tables)

    def _products(
        self, a: list[Tensor], b: list[Tensor], weight: Tensor, source: Tensor | None
    ) -> Iterator[tuple[int, Tensor]]:
        pieces: dict[tuple[int, ...], list[Tensor]] = {}

        def cut(is_b: bool, number: int, size: int) -> list[Tensor]:
            """A block in pieces of so many components, each with a row for each sample or edge."""
            block = (b if is_b else a)[number]
            if (key := (is_b, number, size)) not in pieces:
                parts = [block] if size == block.shape[1] else block.split(size, 1)
                pieces[key] = [x.contiguous() if is_b or source is None else x.index_select(0, source) for x in parts]
            return pieces[key]

        for coupling, block in zip(self.couplings, split(weight, self.weight_sizes, 1), strict=True):
            is_swapped, (one, other, out), (u, v, w), (components, channels), tables = coupling
            (second,) = cut(not is_swapped, other, (a if is_swapped else b)[other].shape[1])
            block = block.unflatten(1, (v, u, w)).transpose(1, 2) if is_swapped else block.unflatten(1, (u, v, w))
            sizes = [min(channels, v - start) for start in range(0, v, channels)]
            for y, share in zip(split(second, sizes, 2), split(block, sizes, 2), strict=True):
                share = share.flatten(2)
                for x, name in zip(cut(is_swapped, one, components), tables, strict=True):
                    weighted = x @ (share[0] if self.has_one_row else share)
                    weighted = weighted.unflatten(2, (y.shape[2], w)).flatten(1, 2)
                    matrices = transform(self._constant(name, y), y, False).unflatten(1, (-1, x.shape[1])).flatten(2)
                    yield out, transform(matrices, weighted, self.channels_first)
