"""The tables that ``cpp/product.cpp`` runs on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...tables.basis import Indices
from ...tables.forms import Form
from ..kernel import Kernel, Rows
from . import library
from .library import Record
from .staging import Staging, staging_of

MAX_OPERANDS = 8
EDGE_ROWS: tuple[Rows, ...] = 1, 0, "own", "own"  # of a convolution: g at the target, and x at the source


def sample_rows(fixed_weights: bool) -> tuple[Rows, ...]:
    """Of a product that takes each sample by itself."""
    return "own", "own", "own", "only" if fixed_weights else "own"


class ProductKernel(Kernel):
    """A :class:`Form`, summed over items. ``rows`` says for each operand which row an item uses."""

    def __init__(self, form: Form, rows: tuple[Rows, ...]) -> None:
        assert len(rows) == len(form.operands) <= MAX_OPERANDS
        self.form, self.rows = form, rows
        self.factors, self.out_width = len(rows), form.operands[0].width
        self._counter = rows.index("own")
        self.index_count = len({row for row in rows if isinstance(row, int)})
        self._stagings: dict[int, list[Staging]] = {}
        self._programs: dict[tuple[Any, ...], tuple[int, Record]] = {}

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
        """Many items add to each row of an operand that is not streamed, so each such result takes its own pass."""
        wanted = [number for number, result in enumerate(results) if result is not None]
        streamed = [number for number in wanted if self.rows[number] == "own"]
        for owner in [number for number in wanted if self.rows[number] != "own"] or [-1]:
            self._pass(indices, operands, results, owner, (*streamed, owner) if owner >= 0 else (*streamed,))
            streamed = []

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
            programs = _programs(self.form, stagings, wanted, lanes, library.NUMPY_TYPES[dtype])
            self._programs[key] = len(programs), Record(*(field for program in programs for field in program))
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


def _programs(form: Form, stagings: list[Staging], wanted: tuple[int, ...], lanes: int, dtype: Any) -> list[list[Any]]:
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
