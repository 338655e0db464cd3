"""The tables that ``cpp/product.cpp`` runs on."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tables.forms import Form, Operand
from ..tables.sparse import Indices
from . import library
from .kernel import Kernel
from .library import Record

MAX_OPERANDS = 8
_MOVE = np.dtype([("from", "i4"), ("stride", "i4"), ("at", "i4"), ("count", "i4"), ("value", "f8")])

# Which row of an operand an item uses: its own, the only one, or the one that an index names.
Rows = Literal["own", "only"] | int


class _Staging(NamedTuple):
    fields: tuple[Any, ...]  # of the C struct: width, staged_width, moves, move
    at: Indices  # where each part begins in a staged row
    shared: np.ndarray  # whether each part is one number for all channels


class ProductKernel(Kernel):
    """A :class:`Form`, summed over items. ``rows`` says for each operand which row an item uses."""

    def __init__(self, form: Form, rows: tuple[Rows, ...]) -> None:
        assert len(rows) == len(form.operands) <= MAX_OPERANDS
        self.form, self.rows = form, rows
        self.factors, self.out_width = len(rows), form.operands[0].width
        self.owner = 0 if isinstance(rows[0], int) else -1
        self._counter = rows.index("own")
        self._index_count = len({row for row in rows if isinstance(row, int)})
        self._stagings: dict[int, list[_Staging]] = {}
        self._programs: dict[tuple[Any, ...], tuple[int, Record]] = {}

    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        operands = [operands[1], *operands[1:]]  # the output has as many rows as the first input
        items = len(operands[self._counter])
        shapes: list[tuple[int, ...]] = [
            (items if rows == "own" else 1 if rows == "only" else len(tensor), operand.width)
            for rows, tensor, operand in zip(self.rows, operands, self.form.operands, strict=True)
        ]
        return shapes + [(items,)] * self._index_count

    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        products = int(self.form.operands[0].channels[self.form.parts[:, 0]].sum())
        return 2 * operands[max(self._counter, 1)][0] * products

    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        dtype = operands[1].dtype
        lanes, wanted = library.lanes(dtype), tuple(n for n, result in enumerate(results) if result is not None)
        if lanes not in self._stagings:
            last = self.factors - 1
            self._stagings[lanes] = [_staging(op, 0 < n < last, lanes) for n, op in enumerate(self.form.operands)]
        stagings = self._stagings[lanes]
        if (key := (dtype, lanes, wanted)) not in self._programs:
            programs = _programs(self.form, stagings, wanted, lanes, library.NUMPY_TYPES[dtype])
            self._programs[key] = len(programs), Record(*(field for program in programs for field in program))
        count, table = self._programs[key]

        shapes = self.shapes(indices, operands)
        fields: list[Any] = []
        for number, rows in enumerate(self.rows):
            streamed = rows == "own" or number == self.owner
            index = indices[rows] if isinstance(rows, int) else None
            data = None if wanted == (number,) else operands[number]
            fields += [shapes[number][0], *stagings[number].fields, streamed, index, data, results[number]]
        sizes = shapes[self._counter][0], library.threads(), self.factors, count
        library.call("product", dtype, Record(*sizes, self.owner, Record(*fields), table))


def _staging(operand: Operand, is_input: bool, lanes: int) -> _Staging:
    shared = (operand.channels == 1) & is_input
    sizes = np.where(shared, 1, -(-operand.channels // lanes) * lanes)
    count = operand.channels[operand.part]
    is_copy = np.array_equal(operand.part, np.arange(len(sizes))) and (operand.value == 1).all()
    if is_copy and (sizes == operand.channels).all() and ((operand.stride == 1) | shared).all():
        return _Staging((operand.width, operand.width, 0, None), operand.start, shared)
    # Shared parts come last, so that the others begin on whole vectors.
    order = np.argsort(shared, kind="stable")
    at = np.empty_like(sizes)
    at[order] = sizes[order].cumsum() - sizes[order]
    moves = np.empty(len(count), dtype=_MOVE)
    moves["from"], moves["stride"], moves["at"] = operand.start, operand.stride, at[operand.part]
    moves["count"], moves["value"] = count, operand.value
    return _Staging((operand.width, int(-(-sizes.sum() // lanes) * lanes), len(moves), moves), at, shared)


def _programs(form: Form, stagings: list[_Staging], wanted: tuple[int, ...], lanes: int, dtype: Any) -> list[list[Any]]:
    """The fields of a ``Program`` for each result and each class of terms: equal channels, equal operands shared."""
    columns = list(zip(stagings, form.parts.T, strict=True))
    at = np.column_stack([staging.at[parts] for staging, parts in columns])
    shared = np.column_stack([staging.shared[parts] for staging, parts in columns])
    vectors = -(-form.operands[0].channels[form.parts[:, 0]] // lanes)
    classes, member = np.unique(np.column_stack([vectors, shared]), axis=0, return_inverse=True)
    return [
        _program(at[member.ravel() == n], form.values[member.ravel() == n].astype(dtype), result, width, is_shared)
        for result in wanted
        for n, (width, *is_shared) in enumerate(classes.tolist())
    ]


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
