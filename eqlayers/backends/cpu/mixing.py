"""The tables that ``cpp/mixing.cpp`` runs on."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...tables.forms import Form, Operand, with_parts
from ..kernel import Kernel, Rows
from . import library
from .library import Record
from .tiles import Side, side_of

_SIDES = 1, 2, 0  # a, b and the output, as the axes of a coupling's weights
_SPARSE = 6  # the cost of one term for one pair of channels, where that of a matrix product's is one


class MixingKernel(Kernel):
    """A product that joins all channels, with one row of weights. Its form is that of ``couplings_form``."""

    factors, index_count = 4, 0

    def __init__(self, form: Form) -> None:
        self.form, self.out_width = form, form.operands[0].width
        self._tables: dict[torch.dtype, tuple[Any, ...]] = {}
        order = np.argsort(form.parts[:, 3], kind="stable")
        self._terms = np.split(order, np.unique(form.parts[order, 3], return_index=True)[1][1:])  # of each coupling

    def rows_of(self, indices: int) -> tuple[Rows, ...]:
        return "own", "own", "own", "only"

    def with_kinds(self) -> None:
        return None

    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        samples = operands[1].shape[0]
        return [(rows, op.width) for rows, op in zip((samples, samples, samples, 1), self.form.operands, strict=True)]

    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        return 2 * operands[1][0] * self.form.operands[3].width

    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        dtype, wanted = operands[1].dtype, [number for number, result in enumerate(results) if result is not None]
        if dtype not in self._tables:
            self._tables[dtype] = self._build(library.NUMPY_TYPES[dtype])
        data = [None if wanted == [number] else operand for number, operand in enumerate(operands)]
        samples = len(operands[1])
        library.call(
            "mixing", dtype, Record(*self._tables[dtype], samples, library.threads(), *data, *results), samples
        )

    def _build(self, dtype: Any) -> tuple[Any, ...]:
        """The fields of a ``MixingCall`` that follow from the form."""
        *features, weights = self.form.operands
        # The parts that a coupling reads get slots of their own, unless another one has read just the same.
        blocks: list[dict[tuple[int, ...], int]] = [{} for _ in features]
        fields: list[Any] = []
        for terms in self._terms:
            factors, components = [], []
            for side in _SIDES:
                parts, component = np.unique(self.form.parts[terms, side], return_inverse=True)
                if (key := tuple(parts.tolist())) not in blocks[side]:
                    blocks[side][key] = sum(int(features[side].channels[list(block)].sum()) for block in blocks[side])
                factors.append([side, blocks[side][key], int(features[side].channels[parts[0]]), len(parts)])
                components.append(component)
            channels = [factor[2] for factor in factors]
            for axis, factor in enumerate(factors):
                factor.append(math.prod(channels[axis + 1 :]))
            # The factor that the weights meet is the one that makes the least work.
            first = min(range(3), key=lambda n: factors[n][3] + _SPARSE * len(terms) / channels[n])
            order = [first, *(axis for axis in range(3) if axis != first)]
            table = np.column_stack([components[axis] for axis in order]).astype(np.int32)
            fields += [field for axis in order for field in factors[axis]]
            fields += weights.start[self.form.parts[terms[0], 3]], len(terms), table
            fields.append(self.form.values[terms].astype(dtype))
        sides = [_side(operand, own, dtype) for operand, own in zip(features, blocks, strict=True)]
        return *(side.record for side in sides), *(side.parts for side in sides), len(self._terms), Record(*fields)


def _side(operand: Operand, blocks: dict[tuple[int, ...], int], dtype: Any) -> Side:
    """Each block of parts, from its first slot on, with the channels as its slower axis."""
    chosen = with_parts(operand, np.concatenate([*blocks]))
    first = np.concatenate([start + np.arange(len(block)) for block, start in blocks.items()])
    sizes = [len(block) for block in blocks]
    return side_of(chosen, chosen.channels, first, np.repeat(sizes, sizes), dtype)
