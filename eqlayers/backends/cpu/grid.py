"""A convolution on a grid by stencils, and the tables that ``cpp/grid.cpp`` runs on."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._cache import constant
from ..._linalg import ZERO
from ...groups import Irrep
from ...spaces import Structure
from ...tables.basis import Indices
from ...tables.couplings import spherical
from ...tables.forms import space_operand
from ...tables.grids import Taps, Window
from ...tables.stencils import Filters, Path, filters_between, weight_numbers
from ..kernel import Kernel, Rows
from . import library
from .library import Record
from .staging import MOVE

_FIXED_COST = 800  # of a voxel in a pass; this and the other costs are fitted to measured times


class GridKernel(Kernel):
    """S = Σ_voxels ⟨g, W · couple(stencils(x))⟩, on a grid of one shape. A row of g or of x is one whole field."""

    factors, index_count = 3, 0
    weights_are_rows = False

    def __init__(
        self, inputs: Structure, outputs: Structure, taps: Taps, window: Window, shape: tuple[int, ...]
    ) -> None:
        self.layer, self.filters = (inputs, outputs, taps), filters_between(inputs, outputs, taps)
        result = window.result_shape(shape)
        self.voxels, self.in_width = math.prod(result), math.prod(shape) * inputs.dim
        self.out_width = self.voxels * outputs.dim
        coarse, fine = (shape, result) if window.is_transposed else (result, shape)
        down, up = ([1, 1, 1, np.zeros(1, np.int64)] * (3 - len(shape)) for _ in range(2))
        for number, (few, many) in enumerate(zip(coarse, fine, strict=True)):
            points = window.fine_points(number, few, many)
            down += [many, few, points.shape[1], points]
            up += [few, many, points.shape[1], _inverse(points, many)]
        self._axes = (up, down) if window.is_transposed else (down, up)

    def rows_of(self, indices: int) -> tuple[Rows, ...]:
        return "own", "own", "only"

    def with_kinds(self) -> None:
        return None

    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        fields = operands[1].shape[0]
        return [(fields, self.out_width), (fields, self.in_width), *self.filters.shapes.values()]

    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        products = sum(irrep.dim * math.prod(shape) for irrep, shape in self.filters.shapes.items())
        return 2 * operands[1][0] * self.voxels * products

    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        """The weights' gradient comes from the pass that is made anyway."""
        (g, x, *weights), (by_g, by_x, *by_weights) = operands, results
        if by_g is not None or by_x is None:
            self._pass(False, x, g, weights, by_g, by_weights if by_x is None else [None])
        if by_x is not None:
            self._pass(True, g, x, weights, by_x, by_weights)

    def _pass(
        self, is_reverse: bool, field: Tensor, other: Tensor, weights: Any, by_other: Tensor | None, by_weights: Any
    ) -> None:
        dtype = field.dtype
        tables = tables_of(*self.layer, is_reverse, library.lanes(dtype), dtype)
        places, packed = torch.from_numpy(tables.places), None
        if by_other is not None:
            packed = field.new_zeros(tables.packed).index_copy_(0, places, torch.cat([w.flatten() for w in weights]))
        by_packed = None if by_weights[0] is None else field.new_empty(tables.packed)
        tensors = field, None if by_packed is None else other, packed, by_other, by_packed
        sizes = len(field), library.threads()
        library.call("grid", dtype, Record(tables.record, *self._axes[is_reverse], *sizes, *tensors))
        if by_packed is not None:
            found = by_packed.index_select(0, places).split([each.numel() for each in by_weights])
            for result, numbers in zip(by_weights, found, strict=True):
                result.view(-1).copy_(numbers)


def _inverse(points: Indices, fine: int) -> Indices:
    """``(fine, kernel)``: the step of the filter at which each tap falls on each point, or -1. There is at most one."""
    steps, (step, tap) = np.full((fine, points.shape[1]), -1), np.nonzero(points >= 0)
    steps[points[step, tap], tap] = step
    return steps


class Tables(NamedTuple):
    record: Record
    packed: int  # the size of the weights as the kernel reads them
    places: Indices  # where each of the layer's weights is there
    cost: float  # of a voxel, in operations on vectors, with the matrices once
    mixing: float  # of the matrices once more, for the weights' gradient


class _Side(NamedTuple):
    """A staged row holds, for each irrep, ``(dim, copies)`` with the copies padded to whole vectors."""

    layout: tuple[Any, ...]
    width: int
    starts: dict[Irrep, int]
    padded: dict[Irrep, int]
    cost: int  # of staging a row


def _side(space: Structure, irreps: Sequence[Irrep], lanes: int) -> _Side:
    table, counts, starts, width = spherical(space.terms), space.counts, {}, 0
    operand, padded = space_operand(space, table.basis), {irrep: -(-counts[irrep] // lanes) * lanes for irrep in irreps}
    at = np.full(len(operand.channels), -1)
    for irrep in irreps:
        rows, starts[irrep] = table.rows[irrep], width
        channels = operand.channels[rows[:, 0]]
        at[rows] = width + (channels.cumsum() - channels)[:, None] + np.arange(irrep.dim) * padded[irrep]
        width += irrep.dim * padded[irrep]
    moves = np.empty(len(operand.part), dtype=MOVE)
    moves["from"], moves["stride"], moves["at"] = operand.start, operand.stride, at[operand.part]
    moves["count"], moves["value"] = operand.channels[operand.part], operand.value
    moves = moves[moves["at"] >= 0]
    steps = np.where(moves["stride"] == 1, sum(np.divmod(moves["count"], lanes)), moves["count"])
    return _Side((space.dim, width, len(moves), moves), width, starts, padded, int((steps + 2).sum()))


def _shells(filters: Filters, dtype: Any) -> tuple[list[Any], dict[int, int], int]:
    """The fields of each ``Shell``, each stencil's first row among their results, and the products for one number."""
    used = {path.stencil for by_irrep in filters.paths.values() for paths in by_irrep.values() for path in paths}
    shells: dict[int, list[int]] = defaultdict(list)
    for number in sorted(used):
        shells[filters.stencils[number].taps[0]].append(number)
    fields: list[Any] = []
    first_rows, row, products = {}, 0, 0
    for numbers in shells.values():
        for number in numbers:
            first_rows[number], row = row, row + filters.stencils[number].irrep.dim
        values = np.hstack([filters.stencils[number].values for number in numbers])
        taps = filters.stencils[numbers[0]].taps.astype(np.int32)
        fields += [*values.shape, taps, np.ascontiguousarray(values, dtype)]
        products += values.size
    return fields, first_rows, products


class _Block(NamedTuple):
    """The paths from one irrep of a pass's source, and the numbers of their weights."""

    irrep: Irrep
    paths: list[Path]
    weights: Indices  # (paths, copies of the source, copies of the result)


def _blocks(filters: Filters, inputs: Structure, is_reverse: bool) -> dict[Irrep, list[_Block]]:
    """By the irreps of a pass's result."""
    found = defaultdict(list)
    for (result, irrep), numbers in weight_numbers(filters, inputs).items():
        paths = filters.paths[result][irrep]
        if is_reverse:
            swapped = [Path(path.stencil, path.coupling.T) for path in paths]
            found[irrep].append(_Block(result, swapped, numbers.transpose(1, 0, 2)))
        else:
            found[result].append(_Block(irrep, paths, numbers.transpose(1, 2, 0)))
    return found


@constant
def tables_of(
    inputs: Structure, outputs: Structure, taps: Taps, is_reverse: bool, lanes: int, dtype: torch.dtype
) -> Tables:
    """Of the pass from the input to the output, or from the output's gradient to the input's."""
    filters, number_type = filters_between(inputs, outputs, taps), library.NUMPY_TYPES[dtype]
    blocks, (shells, first_rows, products) = _blocks(filters, inputs, is_reverse), _shells(filters, number_type)
    read = sorted({block.irrep for own in blocks.values() for block in own})
    source = _side(outputs if is_reverse else inputs, read, lanes)
    result = _side(inputs if is_reverse else outputs, list(blocks), lanes)
    places = np.empty(sum(map(math.prod, filters.shapes.values())), dtype=np.int64)
    mixes: list[Any] = []
    packed, coupling, mixing = 0, 0.0, 0.0
    for irrep, own in blocks.items():
        width, first = result.padded[irrep], packed
        for block in own:
            paths, copies, columns = block.weights.shape
            rows = np.arange(paths)[:, None] * source.padded[block.irrep] + np.arange(copies)
            places[block.weights] = packed + rows[:, :, None] * width + np.arange(columns)
            packed += paths * source.padded[block.irrep] * width
        pieces, origins, values = _pieces(own, irrep.dim, source, first_rows, lanes)
        depth = (packed - first) // width
        mixes += [irrep.dim, depth, width, len(pieces), pieces, origins, values.astype(number_type)]
        coupling += float(((pieces[:, 0] + 1) * (pieces[:, 1] + 2)).sum())
        mixing += irrep.dim * depth * width / lanes
    record = Record(*source.layout, *result.layout, len(shells) // 4, Record(*shells), len(blocks), Record(*mixes))
    # Each term of a coupling and of a change of basis looks up its place, and takes about three times as long.
    cost = _FIXED_COST + products * source.width / lanes + 3 * (coupling + source.cost + result.cost) + mixing
    return Tables(record, packed, places, cost, mixing)


def _pieces(
    blocks: Sequence[_Block], dim: int, source: _Side, first_rows: dict[int, int], lanes: int
) -> tuple[np.ndarray, ...]:
    """The coupled features of one irrep run over its components, the source's irreps, their paths and their copies."""
    pieces, origins, values = [], [], []
    for component in range(dim):
        for block in blocks:
            start, padded = source.starts[block.irrep], source.padded[block.irrep]
            for path in block.paths:
                own, stencil = np.nonzero(np.abs(path.coupling[:, :, component]) > ZERO)
                pieces.append((padded // lanes, len(own)))
                origins.append((first_rows[path.stencil] + stencil) * source.width + start + own * padded)
                values.append(path.coupling[own, stencil, component])
    return np.array(pieces, dtype=np.int32), np.concatenate(origins).astype(np.int32), np.concatenate(values)
