"""A channel-wise polynomial for given weights: its PyTorch path, and its kernels."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backends.constants import ConstantsModule, Device
from ..backends.cpu.product import MAX_OPERANDS, ProductKernel
from ..backends.kernel import Rows
from ..backends.pytorch.polynomial import Polynomial
from ..backends.triton.kernel import TritonKernel
from ..spaces import Structure
from ..tables.basis import Indices
from ..tables.forms import Form, packed_operand, space_operand, with_one
from .dispatch import choose, run

MAX_DEGREE = MAX_OPERANDS - 2


class PolynomialMap(ConstantsModule):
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
        self.degree, channels = parts.shape[1] - 2, outputs.terms[0].channels
        self.pytorch = Polynomial(inputs, outputs, bases, parts, values, device, dtype)
        factors = [with_one(space_operand(inputs, bases[1]))] * self.degree
        weights = packed_operand([channels] * (parts[:, -1].max() + 1))
        form = Form((space_operand(outputs, bases[0]), *factors, weights), parts, values)
        self.kernel = None if inputs.group.is_complex else ProductKernel.of(form, (*["own"] * (self.degree + 1), rows))
        self.triton = None if self.kernel is None else TritonKernel.of(form, self.kernel.rows)

    def forward(self, x: Tensor, weight: Tensor, kind: Sequence[Tensor] = ()) -> Tensor:
        """``(batch, dim), (rows, weights * channels) -> (batch, dim)``. ``kind`` holds one index, or none."""
        kernel = choose(self.kernel, [x, weight], kind, self.triton)
        if kernel is None:
            return self.pytorch.forward(x, weight, *kind)
        # With a one appended, all degrees are a single form that is linear in each of its factors.
        padded = torch.cat([x, x.new_ones(x.shape[0], 1)], dim=1)
        return run(kernel, self._in_pytorch, [*[padded] * self.degree, weight], kind)

    def _in_pytorch(self, *inputs: Tensor) -> Tensor:
        return self.pytorch.multilinear(inputs[: self.degree], *inputs[self.degree :])
