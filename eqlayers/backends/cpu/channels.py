"""The tables that ``cpp/channels.cpp`` runs on."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...spaces import Structure
from ..kernel import Kernel, Rows
from . import library
from .library import Record


class ChannelsKernel(Kernel):
    """S = Σ s[channel] · x[channel, i] · y[channel, i]. Its operands are s, x and y; to scale, they are x, s and y."""

    factors, index_count = 3, 0

    def __init__(self, space: Structure, scales: bool) -> None:
        self._order = (1, 0, 2) if scales else (0, 1, 2)
        self.widths = [(space.channels, space.dim, space.dim)[number] for number in self._order]
        self.out_width = self.widths[0]
        terms = Record(*(size for term in space.terms for size in (term.channels, term.size)))
        self._table = len(space.terms), terms, int(space.channels_last), space.channels, space.dim

    def rows_of(self, indices: int) -> tuple[Rows, ...]:
        return "own", "own", "own"

    def with_kinds(self) -> None:
        return None

    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        return [(operands[1].shape[0], width) for width in self.widths]

    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        return 2 * operands[2][0] * self.widths[2]

    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        tensors = (given[number] for given in (operands, results) for number in self._order)
        library.call("channels", operands[1].dtype, Record(*self._table, len(operands[1]), library.threads(), *tensors))
