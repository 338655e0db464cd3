"""A product whose own weights are folded into one dense bilinear map for each channel.

It multiplies by zeros, but in large matrix products. On a CPU that beats the kernel for few channels or many terms.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...spaces import Structure
from ...tables.forms import Form, basis_of
from ..constants import ConstantsModule, Device
from .functional import of_one_type


class Folded(ConstantsModule):
    """``spaces`` are out, a and b, and all couplings have the same channels."""

    def __init__(self, spaces: Sequence[Structure], form: Form, device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        self.spaces, self.channels = list(spaces), spaces[0].terms[0].channels
        bases = [basis_of(space, operand) for space, operand in zip(spaces, form.operands, strict=False)]
        k, i, j, p = form.parts.T
        index, coefficient = (np.zeros([len(basis) for basis in bases], dtype=t) for t in (np.int64, np.float64))
        index[k, i, j], coefficient[k, i, j] = p, form.values
        names = "index", "coefficient", "basis_out", "basis_a", "basis_b"
        for name, value in zip(names, (index, coefficient, *bases), strict=True):
            self._register_array(name, value, device, dtype)

    @staticmethod
    def takes(form: Form) -> bool:
        """Whether no two weights share an entry, as those of two formulas may."""
        sizes = [len(operand.channels) for operand in form.operands[:3]]
        return len(np.unique(np.ravel_multi_index(tuple(form.parts.T[:3]), sizes))) == len(form.parts)

    def forward(self, a: Tensor, b: Tensor, weight: Tensor) -> Tensor:
        """``(batch, dim)`` features, and ``(1, weights)``."""
        a, b, weight = of_one_type([a, b], weight)
        index, coefficient, basis_out, basis_a, basis_b = (self._constant(name, weight) for name in self._constants)
        maps = weight.reshape(-1, self.channels).T[:, index] * coefficient @ basis_b
        maps = basis_out.T @ (basis_a.T @ maps).flatten(2)  # (channels, out, a * b)
        stacks = self.spaces[1].stack(a), self.spaces[2].stack(b)
        left, right = (x.permute(2, 1, 0).expand(self.channels, -1, -1).contiguous() for x in stacks)
        # One component of a at a time, so that no tensor of size a * b * channels * batch is allocated.
        matrices = maps.unflatten(2, (left.shape[1], right.shape[1])).unbind(2)
        y = None
        for component, matrix in zip(left.split(1, dim=1), matrices, strict=True):
            outer = component * right
            y = torch.bmm(matrix, outer) if y is None else torch.baddbmm(y, matrix, outer)
        assert y is not None
        return self.spaces[0].unstack(y.permute(2, 1, 0))
