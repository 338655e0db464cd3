"""The dense filter of a convolution on a grid, from its weights. It is ``(out_space.dim, *kernel, in_space.dim)``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..._cache import in_new_thread
from ..._linalg import ZERO
from ...groups import Irrep
from ...spaces import Structure
from ...tables.basis import Indices
from ...tables.grids import Taps
from ...tables.stencils import Filters, Numbers, dense_paths, filters_between, weight_numbers
from ..constants import ConstantsModule, Device
from .basis import ChangeOfBasis
from .functional import cat, split

Paths = dict[tuple[Irrep, Irrep], Numbers]  # dense_paths, by the output's irrep and the input's
_MOST_ENTRIES = 400_000  # of a sparse table; with more, a matrix product for each pair of irreps is faster
_LARGEST_MATRIX = 250_000
_WIDEST = 512  # a space whose change of basis is one matrix


def make_filter(inputs: Structure, outputs: Structure, taps: Taps, device: Device, dtype: torch.dtype) -> nn.Module:
    """A narrow layer's time is that of torch's calls, so the smaller a filter, the fewer calls it gets."""
    filters, count = filters_between(inputs, outputs, taps), math.prod(taps.kernel)
    pairs = [(result, irrep) for result, by_irrep in filters.paths.items() for irrep in by_irrep]
    paths = {pair: dense_paths(filters, *pair, count) for pair in pairs}
    entries = sum(
        np.count_nonzero(np.abs(table) > ZERO) * outputs.counts[result] * inputs.counts[irrep]
        for (result, irrep), table in paths.items()
    )
    if entries > _MOST_ENTRIES or max(inputs.dim, outputs.dim) > _WIDEST:
        return BlockFilter(inputs, outputs, taps, paths, device, dtype)
    shape, weights = (outputs.dim, *taps.kernel, inputs.dim), sum(map(math.prod, filters.shapes.values()))
    kind = MatrixFilter if weights * math.prod(shape) <= _LARGEST_MATRIX else SparseFilter
    return kind(_entries(inputs, outputs, taps, paths), shape, device, dtype)


def _read_by(filters: Filters) -> list[Irrep]:
    return sorted({irrep for by_irrep in filters.paths.values() for irrep in by_irrep})


class BlockFilter(ConstantsModule):
    """A matrix product for each pair of irreps, and both changes of basis. No table grows with the channels."""

    def __init__(
        self, inputs: Structure, outputs: Structure, taps: Taps, paths: Paths, device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__()
        filters = filters_between(inputs, outputs, taps)
        read = _read_by(filters)
        self.shape, self.taps = (outputs.dim, *taps.kernel, inputs.dim), math.prod(taps.kernel)
        self.inputs = ChangeOfBasis(inputs, read, device, dtype)
        self.outputs = ChangeOfBasis(outputs, filters.paths, device, dtype)
        self.read = [(irrep.dim, inputs.counts[irrep]) for irrep in read]
        self.results = [(outputs.counts[irrep], irrep.dim) for irrep in filters.paths]
        self.paths = [[len(by_irrep.get(irrep, ())) for irrep in read] for by_irrep in filters.paths.values()]
        for (result, irrep), table in paths.items():
            name = f"paths_{list(filters.paths).index(result)}_{read.index(irrep)}"
            self._register_array(name, table.reshape(len(table), -1).T, device, dtype)

    def forward(self, weights: Sequence[Tensor]) -> Tensor:
        blocks: list[list[Tensor]] = [[] for _ in self.read]
        for row, (weight, (copies, dim), paths) in enumerate(zip(weights, self.results, self.paths, strict=True)):
            parts = split(weight, [count * width for count, (_, width) in zip(paths, self.read, strict=True)], 1)
            for column, (part, count, shape) in enumerate(zip(parts, paths, self.read, strict=True)):
                if count:
                    table = self._constant(f"paths_{row}_{column}", part)
                    block = torch.bmm(table.expand(copies, -1, -1), part.unflatten(1, (count, shape[1])))
                    blocks[column].append(block.view(-1, *shape).to(weight.dtype))
                else:
                    blocks[column].append(weight.new_zeros(copies * dim * self.taps, *shape))
        rows = self.inputs.synthesize([cat(own, 0) for own in blocks]).view(-1, self.taps * self.shape[-1])
        parts = split(rows, [math.prod(shape) for shape in self.results], 0)
        turned = [part.unflatten(0, shape).permute(2, 1, 0) for part, shape in zip(parts, self.results, strict=True)]
        return self.outputs.synthesize(turned).T.reshape(self.shape)


class Entries(NamedTuple):
    """``filter[target] += value * weights[source]``, and then a change of basis on each side that has a matrix."""

    source: Indices
    target: Indices
    value: Numbers
    to_input: Numbers | None
    to_output: Numbers | None


class SparseFilter(ConstantsModule):
    """One sparse table for all weights."""

    def __init__(self, entries: Entries, shape: tuple[int, ...], device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        self.shape = shape
        for name, array in entries._asdict().items():
            if array is not None:
                self._register_array(name, array, device, dtype)

    def forward(self, weights: Sequence[Tensor]) -> Tensor:
        given = cat([weight.flatten() for weight in weights], 0)
        # A weight's gradient is a sum of many entries, for which 16 bits are too few.
        flat = given.float() if given.element_size() < 4 else given
        entries = flat.index_select(0, self._constant("source", flat)) * self._constant("value", flat)
        dense = flat.new_zeros(math.prod(self.shape)).index_add(0, self._constant("target", flat), entries)
        if "to_input" in self._constants:
            dense = dense.view(-1, self.shape[-1]) @ self._constant("to_input", dense)
        if "to_output" in self._constants:
            dense = self._constant("to_output", dense).T @ dense.view(self.shape[0], -1)
        return dense.view(self.shape).to(given.dtype)


class MatrixFilter(ConstantsModule):
    """One matrix, with each weight's whole filter."""

    def __init__(self, entries: Entries, shape: tuple[int, ...], device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        self.shape = shape
        matrix = np.zeros((entries.source.max() + 1, math.prod(shape)))
        matrix[entries.source, entries.target] = entries.value
        if entries.to_input is not None:
            matrix = matrix.reshape(len(matrix), -1, shape[-1]) @ entries.to_input
        if entries.to_output is not None:
            matrix = entries.to_output.T @ matrix.reshape(len(matrix), shape[0], -1)
        self._register_array("matrix", matrix.reshape(len(matrix), -1).T, device, dtype)

    def forward(self, weights: Sequence[Tensor]) -> Tensor:
        flat = cat([weight.flatten() for weight in weights], 0)
        return torch.mv(self._constant("matrix", flat), flat).view(self.shape)


def _entries(inputs: Structure, outputs: Structure, taps: Taps, paths: Paths) -> Entries:
    filters, count = filters_between(inputs, outputs, taps), math.prod(taps.kernel)
    columns, to_input = in_new_thread(_places, inputs, _read_by(filters))
    rows, to_output = in_new_thread(_places, outputs, list(filters.paths))
    blocks = []
    for (result, irrep), numbers in weight_numbers(filters, inputs).items():
        table = paths[result, irrep]
        path, row, tap, column = found = np.nonzero(np.abs(table) > ZERO)
        target = (rows[result][row, :, None] * count + tap[:, None, None]) * inputs.dim + columns[irrep][column, None]
        value = np.broadcast_to(table[found][:, None, None], target.shape)
        blocks.append((numbers.transpose(1, 0, 2)[path].ravel(), target.ravel(), value.ravel()))
    source, target, value = map(np.concatenate, zip(*blocks, strict=True))
    return Entries(source, target, value, to_input, to_output)


def _places(space: Structure, irreps: Sequence[Irrep]) -> tuple[dict[Irrep, Indices], Numbers | None]:
    """A place in a row for each ``(component, copy)``, and the matrix from such a row to features, if it needs one."""
    parts = ChangeOfBasis(space, irreps, "cpu", torch.float64).analyze(torch.eye(space.dim, dtype=torch.float64))
    basis = np.hstack([part.flatten(1).numpy() for part in parts]).T
    is_selection = np.allclose(basis.max(1), 1, 0, ZERO)
    places = basis.argmax(1) if is_selection else np.arange(len(basis))
    ends = np.cumsum([part[0].numel() for part in parts])
    found = {irrep: own.reshape(irrep.dim, -1) for irrep, own in zip(irreps, np.split(places, ends[:-1]), strict=True)}
    return found, None if is_selection else np.pad(basis, [(0, space.dim - len(basis)), (0, 0)])
