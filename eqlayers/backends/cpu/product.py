"""The tables that ``cpp/product.cpp`` and ``cpp/tiled.cpp`` run on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...tables.basis import Indices
from ...tables.forms import Form, widest_readers
from ..kernel import Kernel, Rows
from . import library
from .costs import Cost, with_channels, with_items
from .library import Record
from .staging import Staging, staging_of
from .tiles import Side, side_of

MAX_OPERANDS = 8
_TILE_BYTES = 256 << 10  # that a tile of more than one vector may take


class ProductKernel(Kernel):
    """A :class:`Form`, summed over items. ``rows`` says for each operand which row an item uses.

    Its vectors' lanes hold channels or items, whichever costs less in a call.
    """

    def __init__(self, form: Form, rows: tuple[Rows, ...]) -> None:
        assert len(rows) == len(form.operands) <= MAX_OPERANDS
        self.form, self.rows = form, rows
        self.factors, self.out_width = len(rows), form.operands[0].width
        self._counter = rows.index("own")
        self.index_count = len({row for row in rows if isinstance(row, int)})
        self._stagings: dict[int, list[Staging]] = {}
        self._programs: dict[tuple[Any, ...], tuple[int, Record]] = {}
        self._sides: dict[torch.dtype, list[Side]] = {}
        self._costs: dict[int, tuple[Cost, Cost]] = {}

    def rows_of(self, indices: int) -> tuple[Rows, ...]:
        return self.rows

    def with_kinds(self) -> Kernel:
        return ProductKernel.of(self.form, (*self.rows[:-1], self.index_count))

    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        operands = [(*indices, *operands)[self.sized_by(len(indices))], *operands[1:]]
        items = operands[self._counter].shape[0]
        shapes: list[tuple[int, ...]] = [
            (items if rows == "own" else 1 if rows == "only" else tensor.shape[0], operand.width)
            for rows, tensor, operand in zip(self.rows, operands, self.form.operands, strict=True)
        ]
        return shapes + [(items,)] * self.index_count + [shapes[0][:1]] * (len(indices) > self.index_count)

    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        products = int(self.form.operands[0].channels[self.form.parts[:, 0]].sum())
        return 2 * operands[max(self._counter, 1)][0] * products

    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        wanted = [number for number, result in enumerate(results) if result is not None]
        if self.prefers_tiles(operands[self._counter or 1].shape[0], operands[1].shape[0], operands[1].dtype):
            return self._run_tiled(indices, operands, results, tuple(wanted))
        # Many items add to each row of an operand that is not streamed, so each such result takes its own pass.
        streamed = [number for number in wanted if self.rows[number] == "own"]
        for owner in [number for number in wanted if self.rows[number] != "own"] or [-1]:
            self._pass(indices, operands, results, owner, (*streamed, owner) if owner >= 0 else (*streamed,))
            streamed = []

    def costs(self, lanes: int) -> tuple[Cost, Cost]:
        """With channels in the lanes, and with items."""
        if lanes not in self._costs:
            self._costs[lanes] = with_channels(self.form, self.rows, lanes), with_items(self.form, self.rows, lanes)
        return self._costs[lanes]

    def prefers_tiles(self, items: int, nodes: int, dtype: torch.dtype) -> bool:
        by_channels, by_items = self.costs(library.lanes(dtype))
        return by_items.of(items, nodes) < by_channels.of(items, nodes)

    def _run_tiled(
        self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Any], wanted: tuple[int, ...]
    ) -> None:
        dtype, items = operands[1].dtype, operands[self._counter or 1].shape[0]
        lanes, threads, number_type = library.lanes(dtype), library.threads(), library.NUMPY_TYPES[dtype]
        if dtype not in self._sides:
            pairs = zip(self.form.operands, widest_readers(self.form), strict=True)
            self._sides[dtype] = [side_of(operand, n, n.cumsum() - n, 1, number_type) for operand, n in pairs]
        sides = self._sides[dtype]
        fitting = min(_TILE_BYTES // (sum(side.slots for side in sides) * lanes * dtype.itemsize), items // lanes)
        vectors = 4 if fitting >= 4 else 2 if fitting >= 2 else 1
        if (key := (dtype, lanes, wanted, vectors)) not in self._programs:
            starts = [(n.cumsum() - n) * vectors * lanes for n in widest_readers(self.form)]
            widths = self.form.operands[0].channels * vectors
            shared = [np.zeros(len(start), dtype=bool) for start in starts]
            self._programs[key] = _programs(self.form, starts, shared, widths, wanted, number_type)
        (count, table), shapes = self._programs[key], self.shapes(indices, operands)
        fields: list[Any] = []
        for number, (side, rows) in enumerate(zip(sides, self.rows, strict=True)):
            data = None if wanted == (number,) else operands[number]
            index = indices[rows] if isinstance(rows, int) else None
            fields += side.record, side.parts, shapes[number][0], int(rows == "only"), index, data, results[number]
        library.call("tiled", dtype, Record(items, threads, vectors, self.factors, count, Record(*fields), table))

    def _pass(
        self,
        indices: Sequence[Tensor],
        operands: Sequence[Any],
        results: Sequence[Any],
        owner: int,
        wanted: tuple[int, ...],
    ) -> None:
        dtype = operands[1].dtype
        lanes = library.lanes(dtype)
        if lanes not in self._stagings:
            last = self.factors - 1
            self._stagings[lanes] = [staging_of(op, 0 < n < last, lanes) for n, op in enumerate(self.form.operands)]
        stagings = self._stagings[lanes]
        if (key := (dtype, lanes, wanted)) not in self._programs:
            starts, shared = [staging.at for staging in stagings], [staging.shared for staging in stagings]
            widths = -(-self.form.operands[0].channels // lanes)
            self._programs[key] = _programs(self.form, starts, shared, widths, wanted, library.NUMPY_TYPES[dtype])
        count, table = self._programs[key]

        shapes = self.shapes(indices, operands)
        fields: list[Any] = []
        for number, rows in enumerate(self.rows):
            index = indices[rows] if isinstance(rows, int) else None
            data = None if wanted == (number,) else operands[number]
            result = results[number] if number in wanted else None
            fields += [*stagings[number].fields, shapes[number][0], int(rows == "own"), index, data, result]
        sizes = shapes[self._counter][0], library.threads(), self.factors, count
        library.call("product", dtype, Record(*sizes, owner, Record(*fields), table))


def _programs(
    form: Form,
    starts: Sequence[Indices],
    shared_parts: Sequence[np.ndarray],
    widths: Indices,
    wanted: tuple[int, ...],
    dtype: Any,
) -> tuple[int, Record]:
    """A ``Program`` for each result and each class of terms: equal channels, equal operands shared.

    Each part lies at its ``starts`` in a staged row. ``widths`` are the vectors of each part of the output.
    """
    at = np.column_stack([start[parts] for start, parts in zip(starts, form.parts.T, strict=True)])
    shared = np.column_stack([is_shared[parts] for is_shared, parts in zip(shared_parts, form.parts.T, strict=True)])
    classes, member = np.unique(np.column_stack([widths[form.parts[:, 0]], shared]), axis=0, return_inverse=True)
    programs = [
        _program(at[member.ravel() == n], form.values[member.ravel() == n].astype(dtype), result, width, is_shared)
        for result in wanted
        for n, (width, *is_shared) in enumerate(classes.tolist())
    ]
    return len(programs), Record(*(field for program in programs for field in program))


def _program(at: Indices, values: np.ndarray, result: int, vectors: int, is_shared: list[int]) -> list[Any]:
    others = [number for number in range(at.shape[1]) if number != result]
    shared = [number for number in others if is_shared[number]]
    inner = [number for number in others if not is_shared[number]]
    # Take out of the sum the factor that most terms have in common.
    outer = min(inner, key=lambda number: len(np.unique(at[:, result] << 32 | at[:, number])))
    inner.remove(outer)
    order = np.lexsort((at[:, outer], at[:, result]))
    at, values = at[order], values[order]

    new_part = np.diff(at[:, result], prepend=-1) != 0
    new_group = new_part | (np.diff(at[:, outer], prepend=-1) != 0)
    part, group = new_part.cumsum() - 1, new_group.cumsum() - 1
    headers = [at[:, result], np.bincount(part[new_group])[part], at[:, outer], np.bincount(group)[group]]
    written = [new_part, new_part, new_group, new_group, *[np.ones_like(new_part)] * (len(shared) + len(inner))]
    code = np.column_stack([*headers, at[:, shared + inner]])[np.column_stack(written)].astype(np.int32)

    def counted(numbers: list[int]) -> list[int]:
        return [len(numbers), *numbers, *[0] * (MAX_OPERANDS - len(numbers))]

    sizes = vectors, is_shared[result], int(new_part.sum()), len(values)
    return [result, outer, *counted(inner), *counted(shared), *sizes, code, values]
