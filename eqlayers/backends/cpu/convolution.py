"""The tables that ``cpp/convolution.cpp`` runs on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...tables.forms import Form, with_tangents
from ..kernel import Kernel, Rows, readable
from . import library
from .library import Record
from .staging import staging_of

_TERM = np.dtype([("j", "i4"), ("at", "i4"), ("value", "f8")])
_MOST_HARMONICS, _TILE_VECTORS = 7, 2
_STORED, _FACTORED, _TABULATED = range(3)
TABLE_DEPTH = {torch.float32: 6, torch.float64: 10}  # the rows of a table that one edge reads


class Spline(NamedTuple):
    """Where each edge lies in a table. Its weights are Σ_k ``values[k] * table[first_row + k]``."""

    first_row: Tensor
    values: Tensor
    slopes: Tensor  # the derivatives of the values by the edge's length


class ConvolutionKernel(Kernel):
    """A :class:`Form` of g, x, y and weights, summed over edges. The indices are the sources and the targets.

    A third index may follow, of which only the length counts: the rows of g, if they are not those of x.
    If ``is_factored``, two operands stand for the weights: ``(edges, k)`` and ``(k, weights)``.
    """

    index_count = 2

    def __init__(self, form: Form, is_factored: bool) -> None:
        assert self.takes(form)
        self.form, self.is_factored = form, is_factored
        self.factors = 4 + is_factored
        self.out_width, self.in_width, self.harmonic_width, self.weight_width = (op.width for op in form.operands)
        self._for_tangents: Kernel | None = None
        self._tables: dict[tuple[str, torch.dtype], tuple[Any, ...]] = {}

    @staticmethod
    def takes(form: Form) -> bool:
        """Whether all channels share y, and each has its own x."""
        g, x, y, _ = form.operands
        return bool((y.channels == 1).all() and (x.channels[form.parts[:, 1]] == g.channels[form.parts[:, 0]]).all())

    def rows_of(self, indices: int) -> tuple[Rows, ...]:
        return (1, 0, "own", "own", "only") if self.is_factored else (1, 0, "own", "own")

    def with_kinds(self) -> None:
        return None

    def for_tangents(self) -> Kernel | None:
        """One call then multiplies the weights out, and passes their gradient on, for two."""
        if self.is_factored and self._for_tangents is None:
            self._for_tangents = ConvolutionKernel.of(with_tangents(self.form), True)
        return self._for_tangents

    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        nodes, edges, depth = operands[1].shape[0], operands[2].shape[0], operands[-1].shape[0]
        weights = [(edges, depth), (depth, self.weight_width)] if self.is_factored else [(edges, self.weight_width)]
        targets = indices[2].shape[0] if len(indices) > 2 else nodes
        features = [(targets, self.out_width), (nodes, self.in_width), (edges, self.harmonic_width)]
        return [*features, *weights, (edges,), (edges,), *[(targets,)] * (len(indices) > 2)]

    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        pairs = np.unique(self.form.parts[:, 1:], axis=0)
        products = int(self.form.operands[-1].channels[pairs[:, -1]].sum())
        return 2 * operands[2][0] * (products + self.is_factored * operands[3][1] * self.weight_width)

    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        wanted = [number for number, result in enumerate(results) if result is not None]
        data = [None if wanted == [number] else operand for number, operand in enumerate(operands)]
        (nodes, _), (edges, depth) = operands[1].shape, operands[3].shape
        targets = len(indices[2]) if len(indices) > 2 else nodes
        sizes = _FACTORED if self.is_factored else _STORED, depth, depth, targets, nodes, edges
        absent = [] if self.is_factored else [None]
        self._call(operands[1].dtype, sizes, [*indices[:2], None, *data, *absent, None, *results, *absent])

    def tiled(self, table: Tensor) -> Tensor:
        """``(rows, weights)`` to ``(tiles, rows, channels of a tile)``, which :meth:`run_tabulated` reads."""
        size, weights = _TILE_VECTORS * library.lanes(table.dtype), self.form.operands[-1]
        tiles = [
            tile
            for start, channels in zip(weights.start.tolist(), weights.channels.tolist(), strict=True)
            for tile in table[:, start : start + channels].split(size, dim=1)
        ]
        return torch.stack([torch.nn.functional.pad(tile, (0, size - tile.shape[1])) for tile in tiles])

    def run_tabulated(
        self, ends: Sequence[Tensor], spline: Spline, table: Tensor, operands: Sequence[Any], results: Sequence[Any]
    ) -> None:
        """``operands`` are g, x and y. ``results`` are the derivatives by those, and by each edge's length."""
        g, x, y = operands
        targets, edges, depth = len(results[0] if g is None else g), len(y), TABLE_DEPTH[x.dtype]
        size = _TILE_VECTORS * library.lanes(x.dtype)
        tiles = int((-(-self.form.operands[-1].channels // size)).sum())
        features = [(targets, self.out_width), (len(x), self.in_width), (edges, self.harmonic_width)]
        shapes = [*[(edges,)] * 3, *features, (edges, depth), (tiles, table.shape[1], size), (edges, depth)]
        given = [*ends, spline.first_row, *operands, spline.values, table, spline.slopes]
        for number, (tensor, shape) in enumerate(zip([*given, *results], [*shapes, *features, (edges,)], strict=True)):
            if tensor is not None and (tensor.shape != shape or tensor.dtype != (x.dtype, torch.int64)[number < 3]):
                raise ValueError(f"expected an input of shape {shape}, got {tuple(tensor.shape)} and {tensor.dtype}")
        sizes = _TABULATED, depth, table.shape[1], targets, len(x), edges
        self._call(x.dtype, sizes, [*(t if t is None else readable(t) for t in given), *results, None])

    def _call(self, dtype: torch.dtype, sizes: tuple[int, ...], tensors: list[Tensor | None]) -> None:
        if (key := (library.chosen, dtype)) not in self._tables:
            # With 16 registers, the sums of seven harmonics do not fit.
            self._tables[key] = _tables(self.form, library.lanes(dtype), 5 if library.chosen == "avx2" else 7)
        library.call("convolution", dtype, Record(*self._tables[key], *sizes, library.threads(), *tensors))


def _tables(form: Form, lanes: int, most_harmonics: int) -> tuple[Any, ...]:
    """The fields of a ``ConvolutionCall`` that follow from the form."""
    out, inputs, harmonics = (staging_of(operand, n == 2, lanes) for n, operand in enumerate(form.operands[:3]))
    weights = form.operands[-1]
    paths: list[tuple[int, ...]] = []
    strips: list[list[int]] = []
    terms: list[tuple[int, int, float]] = []
    for path, (column, channels) in enumerate(zip(weights.start, weights.channels, strict=True)):
        first_strip, in_path = len(strips), form.parts[:, 3] == path
        for part in np.unique(form.parts[in_path, 1]):
            chosen = in_path & (form.parts[:, 1] == part)
            (k, _, j, _), values = form.parts[chosen].T, form.values[chosen]
            coupled = np.unique(j)
            for group in np.array_split(coupled, -(-len(coupled) // most_harmonics)):
                own = np.isin(j, group)
                padded = [*harmonics.at[group], *[0] * (_MOST_HARMONICS - len(group))]
                strips.append([inputs.at[part], len(group), *padded, len(terms), own.sum()])
                terms += zip(np.searchsorted(group, j[own]), out.at[k[own]], values[own], strict=True)
        paths.append((column, channels, first_strip, len(strips) - first_strip))
    layouts = (Record(*staging.fields) for staging in (out, inputs, harmonics))
    arrays = np.array(paths, dtype=np.int32), np.array(strips, dtype=np.int32), np.array(terms, dtype=_TERM)
    harmonic_parts = len(harmonics.at) if harmonics.is_moved else form.operands[2].width
    return *layouts, harmonic_parts, len(paths), *arrays, weights.width
