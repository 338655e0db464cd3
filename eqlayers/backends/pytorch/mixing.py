"""The PyTorch path of a product that joins all channels, and of its sum over edges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...spaces import Structure
from ...tables.contractions import Contraction, single_contractions
from ...tables.forms import Form
from ..constants import Device
from ..kernel import Rows
from .functional import add_transformed, split, transform
from .product import Factors, PyTorchProduct


class _Coupling(NamedTuple):
    is_swapped: bool
    blocks: tuple[int, int, int]  # of the first factor, the second and the output
    channels: tuple[int, int, int]  # of the same
    components: tuple[int, ...]  # of the first factor, of the second, and of a piece of the first
    runs: list[int]  # the second factor's channels that are taken at a time
    tables: list[str]  # for each piece


class Mixing(PyTorchProduct):
    """Weighs the factor with more channels, and then couples. Each part of the form's weights is a coupling's block."""

    def __init__(
        self, spaces: Sequence[Structure], form: Form, rows: Sequence[Rows], device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__(spaces, form, rows, device, dtype)
        self.has_one_row = rows[3] == "only"
        self.weight_sizes = form.operands[3].channels.tolist()
        self.couplings = [
            self._compiled(contraction) for contraction in single_contractions(form, is_channel_wise=False)
        ]

    def _compiled(self, contraction: Contraction) -> _Coupling:
        ((rows, _, tensor),) = contraction.outputs
        u, v, w = contraction.channels
        piece = self._piece(tensor.shape[1], max(u, w, len(tensor)))
        run = self._piece(v, piece * max(w, len(tensor)))
        parts = np.split(tensor, range(piece, tensor.shape[1], piece), axis=1)
        tables = [self._table(part.reshape(-1, part.shape[2])) for part in parts]
        blocks = *self._add_factors(contraction), self._add(self.out, rows)
        runs = [min(run, v - start) for start in range(0, v, run)]
        return _Coupling(contraction.is_swapped, blocks, contraction.channels, (*tensor.shape[1:], piece), runs, tables)

    def _products(self, a: list[Tensor], b: list[Tensor], weight: Tensor, source: Tensor | None) -> dict[int, Tensor]:
        sums: dict[int, Tensor] = {}
        factors = Factors([x.contiguous() for x in a], b, source, channels_first=False)
        for coupling, block in zip(self.couplings, split(weight, self.weight_sizes, 1), strict=True):
            is_swapped, (one, other, out), (u, v, w), (size, other_size, piece), runs, tables = coupling
            pieces = [x.squeeze(1) for x in factors.pieces(is_swapped, one, size, piece)]
            second = factors.pieces(not is_swapped, other, other_size, other_size)[0].squeeze(1)
            block = block.unflatten(1, (v, u, w)).transpose(1, 2) if is_swapped else block.unflatten(1, (u, v, w))
            for y, share in zip(split(second, runs, 2), split(block, runs, 2), strict=True):
                weights = share.flatten(2).squeeze(0) if self.has_one_row else share.flatten(2)
                for x, name in zip(pieces, tables, strict=True):
                    weighted = (x @ weights).unflatten(2, (y.shape[2], w)).flatten(1, 2)  # (batch, piece * run, w)
                    matrices = transform(self._constant(name, y), y, False).unflatten(1, (-1, x.shape[1])).flatten(2)
                    sums[out] = add_transformed(sums.get(out), matrices, weighted, self.channels_first)
        return sums
