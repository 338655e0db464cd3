"""What the sparse transforms share: their interface, their tables, and a scratch buffer."""

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...groups import Irrep
from ...spaces import Space

SCRATCH = 2**22  # numbers in the buffer that each thread keeps; a fresh one costs more in page faults than its use
_thread = threading.local()


def scratch() -> Tensor:
    if not hasattr(_thread, "scratch"):
        with torch.inference_mode(False):
            _thread.scratch = torch.empty(SCRATCH, dtype=torch.float32, device="cpu")
    return _thread.scratch


class Entries(NamedTuple):
    """The non-zeros of a matrix."""

    row: Tensor
    column: Tensor
    value: Tensor

    @staticmethod
    def join(parts: Sequence["Entries"]) -> "Entries":
        return Entries(*(torch.cat([tensor.flatten() for tensor in field]) for field in zip(*parts, strict=True)))

    def transposed(self) -> "Entries":
        return Entries(self.column, self.row, self.value)


class Table:
    """A matrix in CSR form, ``repeats`` times over. Each repeat reads ``step`` rows further on in the source."""

    def __init__(self, entries: Entries, rows: int, repeats: int = 1, step: Tensor | int = 0) -> None:
        row, order = entries.row.sort(stable=True)
        self.rows, self.entries, self.repeats = rows, len(row), repeats
        repeat = torch.arange(repeats + 1, device="cpu").unsqueeze(1)
        offsets = torch.searchsorted(row, torch.arange(rows, device="cpu")) + repeat * len(row)
        self.offsets = offsets.flatten()[: repeats * rows + 1].int()
        self.columns = (entries.column + repeat[:-1] * step)[:, order].flatten().int()
        self.values = entries.value[order].float().repeat(repeats)

    def multiply(self, source: Tensor, repeats: int = 1) -> Tensor:
        """The product of the first ``repeats`` with the rows of ``source``."""
        columns, values, offsets = self.columns, self.values, self.offsets
        if repeats < self.repeats:
            end = repeats * self.entries
            columns, values, offsets = columns[:end], values[:end], offsets[: repeats * self.rows + 1]
        return torch.embedding_bag(source, columns, offsets, per_sample_weights=values, include_last_offset=True)[0]


class SparseTransform(ABC):
    """Works outside autograd, on batches of ``least`` to ``most`` samples. Layers on one space share one."""

    least, most = 1, 1

    def __init__(self, space: Space, irreps: tuple[Irrep, ...]) -> None:
        self.space, self.irreps, self.dim = space, irreps, space.dim
        self.shapes = [(irrep.dim, space._counts[irrep]) for irrep in irreps]

    @classmethod
    @functools.lru_cache(maxsize=1024)
    def shared(cls, space: Space, irreps: tuple[Irrep, ...]) -> "SparseTransform":
        return cls(space, irreps)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self.space, self.irreps)

    @staticmethod
    @abstractmethod
    def suits(space: Space) -> bool: ...

    @abstractmethod
    def analyze(self, x: Tensor) -> list[Tensor]:
        """``(batch, dim)`` to a matrix for each irrep: a row for each sample and component, a column a copy."""

    @abstractmethod
    def synthesize(self, parts: Sequence[Tensor], weights: Sequence[Tensor], bias: Tensor | None, batch: int) -> Tensor:
        """The transpose of :meth:`analyze`, applied to each ``part @ weight``, with ``bias`` added to the first.

        The result is ``(batch, dim)`` in memory only. It is no view, so it may leave an autograd function.
        """


def _restore(kind: type[SparseTransform], space: Space, irreps: tuple[Irrep, ...]) -> SparseTransform:
    return kind.shared(space, irreps)
