"""The tables that ``cpp/packed.cpp`` runs on. Its PyTorch path is ``LinearMap``, for spaces of irreps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...spaces import Structure
from ..kernel import readable
from . import library
from .library import Record

_PANEL_VECTORS = 4


class PackedLinear:
    """A linear layer with fixed ``matrices``, by the names of their irreps. It has one derivative, by its input."""

    def __init__(self, inputs: Structure, outputs: Structure, matrices: Mapping[str, Tensor]) -> None:
        self._matrices, self._spaces = matrices, (inputs, outputs)
        self.dims = [sum(term.dim for term in space.terms) for space in self._spaces]
        self._tables: dict[tuple[bool, str], tuple[Record, bool]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        return _Packed.apply(self, x) if x.requires_grad else self.run(x, False)

    def run(self, x: Tensor, is_transposed: bool) -> Tensor:
        into, out = reversed(self.dims) if is_transposed else self.dims
        dtype = next(iter(self._matrices.values())).dtype
        if x.shape[1:] != (into,) or x.dtype != dtype:
            raise ValueError(f"expected rows of {into} numbers in {dtype}, got {tuple(x.shape)} and {x.dtype}")
        if (key := (is_transposed, library.chosen)) not in self._tables:
            self._tables[key] = self._build(is_transposed)
        blocks, reaches_all = self._tables[key]
        y = x.new_empty(len(x), out) if reaches_all else x.new_zeros(len(x), out)
        sizes = into, out, len(x), library.threads()
        library.call("packed", dtype, Record(len(self._matrices), blocks, *sizes, readable(x), y))
        return y

    def _build(self, is_transposed: bool) -> tuple[Record, bool]:
        """The blocks, and whether they write all of a result."""
        into, out = map(_columns, reversed(self._spaces) if is_transposed else self._spaces)
        fields: list[Any] = []
        for name, matrix in self._matrices.items():
            right, width = matrix if is_transposed else matrix.T, _PANEL_VECTORS * library.lanes(matrix.dtype)
            padded = torch.nn.functional.pad(right, (0, -right.shape[1] % width))
            panels = padded.unflatten(1, (-1, width)).transpose(0, 1).contiguous()
            assert right.shape == (into[name].shape[1], out[name].shape[1])
            fields += [len(into[name]), *right.shape, into[name], out[name], panels]
        return Record(*fields), out.keys() <= self._matrices.keys()


def _columns(space: Structure) -> dict[str, NDArray[np.int32]]:
    """For each irrep, where each component of each copy lies in a row."""
    found: dict[str, list[NDArray[np.int64]]] = {}
    start = 0
    for term in space.terms:
        ((irrep, _),), (component, channel) = term.irreps.items(), space.strides(term)
        columns = start + np.arange(term.size)[:, None] * component + np.arange(term.channels) * channel
        found.setdefault(irrep.name, []).append(columns)
        start += term.dim
    return {name: np.concatenate(parts, axis=1).astype(np.int32) for name, parts in found.items()}


class _Packed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layer: PackedLinear, x: Tensor) -> Tensor:
        ctx.layer = layer
        return layer.run(x, False)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[None, Tensor]:
        return None, ctx.layer.run(g, True)
