"""A channel-wise polynomial for given weights: its PyTorch definition, and its kernel."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._cache import isolated
from ..spaces.structure import Structure
from ..tables.forms import Form, packed_operand, space_operand, with_one
from ..tables.sparse import Indices
from .constants import Device
from .definitions.ops import multiply
from .dispatch import evaluate
from .kernels.kernel import Rows
from .kernels.product import MAX_OPERANDS, ProductKernel
from .module import ExactModule

MAX_DEGREE = MAX_OPERANDS - 2


class PolynomialMap(ExactModule):
    """Each row (k, i, j, ..., p) of ``parts`` adds ``value * weight[p] * x[i] * x[j] * ...`` to ``out[k]``.

    ``bases`` are Dᵀ of out and x. The row after x's last is one. ``rows`` says which weights a sample takes.
    """

    def __init__(
        self,
        inputs: Structure,
        outputs: Structure,
        bases: Sequence[NDArray[np.float64]],
        parts: Indices,
        values: NDArray[np.float64],
        rows: Rows,
        device: Device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.inputs, self.outputs = inputs, outputs
        self.degree, self.channels = parts.shape[1] - 2, outputs.terms[0].channels
        for name, value in {"parts": parts.T, "values": values, "basis_out": bases[0], "basis_in": bases[1]}.items():
            self._register_constant(name, isolated(torch.from_numpy, value), device, dtype)
        factors = [with_one(space_operand(inputs, bases[1]))] * self.degree
        weights = packed_operand([self.channels] * (parts[:, -1].max() + 1))
        form = Form((space_operand(outputs, bases[0]), *factors, weights), parts, values)
        self.kernel = None if inputs.group.is_complex else ProductKernel.of(form, (*["own"] * (self.degree + 1), rows))

    def forward(self, x: Tensor, weight: Tensor, kind: Sequence[Tensor] = ()) -> Tensor:
        """``(batch, dim), (rows, weights * channels) -> (batch, dim)``. ``kind`` holds one index, or none."""
        # With a one appended, all degrees are a single form that is linear in each of its factors.
        padded = torch.cat([x, x.new_ones(x.shape[0], 1)], dim=1)
        factors = [padded] * self.degree
        return evaluate(self.kernel, self._define, [*factors, weight], kind)

    def _define(self, *inputs: Tensor) -> Tensor:
        factors, (weight, *kind) = inputs[: self.degree], inputs[self.degree :]
        out_rows, *in_rows, weight_rows = self._constant("parts", weight).unbind()
        weight = weight.unflatten(1, (weight.shape[1] // self.channels, self.channels))
        terms = weight.index_select(1, weight_rows) * self._constant("values", weight).unsqueeze(1)
        if kind:
            terms = terms.index_select(0, kind[0])
        for factor, rows in zip(factors, in_rows, strict=True):
            x, one = factor.split([factor.shape[1] - 1, 1], dim=1)
            x = self.inputs.stack(x)
            x = multiply(self._constant("basis_in", x), x)
            one = one.unsqueeze(2).expand(-1, -1, x.shape[2])
            terms = terms * torch.cat([x, one.to(x.dtype)], dim=1).index_select(1, rows)
        return self.outputs.unstack(multiply(self._constant("basis_out", terms).index_select(0, out_rows).T, terms))
