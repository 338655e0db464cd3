"""One structure's edges and their weights, which come from a radial network or from its table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..backends.autograd import Task, apply
from ..backends.cpu.convolution import TABLE_DEPTH, ConvolutionKernel, Spline
from . import splines
from .neighbours import Edges


class Table(NamedTuple):
    """Of some pairs of types, each with a spline for each segment between its breaks."""

    ends: Tensor  # (pairs, segments): the length at which each ends
    # (pairs * segments, 4): its origin in log(1 + r), intervals in a unit of that, last interval, first row
    grid: Tensor
    weights: list[Tensor]  # for each convolution, in its tiles
    numbers: list[Tensor]  # (rows, 1) each


class Ghosts(NamedTuple):
    """Where ranks divide a structure, the atoms after the first ``own`` are another's, and no edge ends at them."""

    own: int
    share: Callable[[Tensor], Tensor]  # from a row for each own atom to one for each atom. All ranks call it together


class Values(ABC):
    """A radial part's values on one structure's edges."""

    numbers: list[Tensor]  # (edges,) each

    @abstractmethod
    def convolve(self, number: int, x: Tensor, y: Tensor, targets: int) -> Tensor:
        """A row for each of the first ``targets`` atoms."""


class Bonds:
    """The edges of one structure, with their weights. The energy is differentiated by ``vectors`` and ``lengths``."""

    ghosts: Ghosts | None = None
    weights: Values

    def __init__(self, edges: Edges, dtype: torch.dtype) -> None:
        self.edges = edges
        self.vectors = edges.vectors.to(dtype, copy=True).requires_grad_()
        self.lengths = edges.lengths.to(dtype, copy=True).requires_grad_()
        self.sums: list[Tensor] = []  # (atoms, 1) each: the radial numbers, summed at each target

    def add_sums(self, values: Values, atoms: int) -> None:
        for numbers in values.numbers:
            self.sums.append(numbers.new_zeros(atoms).index_add(0, self.edges.target, numbers).unsqueeze(1))


class Evaluated(Values):
    """``values`` are what :meth:`Radial.functions` gave."""

    def __init__(
        self,
        bonds: Bonds,
        kernels: Sequence[ConvolutionKernel],
        matrices: Sequence[Tensor | None],
        values: list[Tensor],
    ) -> None:
        self._ends, self._kernels, self._matrices = bonds.edges[:2], kernels, matrices
        self._features = [each.to(bonds.lengths.dtype) for each in values]
        self.numbers = [each.flatten() for each in self._features[len(kernels) :]]

    def convolve(self, number: int, x: Tensor, y: Tensor, targets: int) -> Tensor:
        features, matrix = self._features[number], self._matrices[number]
        weights = [features] if matrix is None else [features, matrix]
        return first(apply(Task(self._kernels[number], None, [0], 2), *self._ends, None, x, y, *weights)[0], targets)


class Tabulated(Values):
    """``pair`` is each edge's place among the table's pairs, if there are several."""

    def __init__(self, bonds: Bonds, kernels: Sequence[ConvolutionKernel], table: Table, pair: Tensor | None) -> None:
        self._ends, self._lengths, dtype = bonds.edges[:2], bonds.lengths, bonds.lengths.dtype
        self._kernels, self._tables = kernels, table.weights
        self._spline, self.numbers = _locate(table, bonds.edges.lengths, pair, dtype), []
        for rows in table.numbers:
            near = rows.flatten().unfold(0, TABLE_DEPTH[dtype], 1).index_select(0, self._spline.first_row)
            value, slope = (torch.linalg.vecdot(near, factors) for factors in self._spline[1:])
            self.numbers.append(value.addcmul(slope, self._lengths - self._lengths.detach()))

    def convolve(self, number: int, x: Tensor, y: Tensor, targets: int) -> Tensor:
        tables = self._kernels[number], self._ends, self._spline, self._tables[number]
        return _TabulatedConvolution.apply(tables, targets, x, y, self._lengths)


def first(x: Tensor, rows: int) -> Tensor:
    """``x[:rows]``, with no node in the graph if that is all."""
    return x if x.shape[0] == rows else x[:rows]


def _locate(table: Table, lengths: Tensor, pair: Tensor | None, dtype: torch.dtype) -> Spline:
    segments, depth = table.ends.shape[1], TABLE_DEPTH[dtype]
    number = None if pair is None else pair * segments
    for ends in table.ends.T[:-1]:
        is_past = lengths > (ends if pair is None else ends.index_select(0, pair))
        number = is_past.long() if number is None else number + is_past
    origin, density, last, first_row = (table.grid if number is None else table.grid.index_select(0, number)).unbind(1)
    place = (lengths.log1p() - origin) * density
    interval = place.trunc().minimum(last)
    powers, basis = splines.powers((place - interval).to(dtype), depth), splines.basis(depth).to(dtype)
    rate = (density / (1 + lengths)).to(dtype).unsqueeze(1)
    return Spline((first_row + interval).long(), powers @ basis[0], (powers * rate) @ basis[1])


class _TabulatedConvolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tables: tuple[Any, ...], atoms: int, x: Tensor, y: Tensor, lengths: Tensor) -> Tensor:
        ctx.tables = kernel, *rest = tables
        ctx.save_for_backward(x, y)
        result = x.new_empty(atoms, kernel.out_width)
        kernel.run_tabulated(*rest, [None, x, y], [result, None, None, None])
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (kernel, *rest), (x, y) = ctx.tables, ctx.saved_tensors
        by_x = x.new_empty(x.shape) if ctx.needs_input_grad[2] else None
        results = None, by_x, y.new_empty(y.shape), y.new_empty(len(y))
        kernel.run_tabulated(*rest, [g, x, y], results)
        return None, *results
