"""Algorithm 3 for given weights: its PyTorch path, and its kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends.constants import ConstantsModule, Device
from ..backends.cpu.linear import LinearKernel
from ..backends.pytorch.basis import ChangeOfBasis
from ..backends.pytorch.functional import transposable
from ..spaces import Structure
from ..tables.hom import weight_shapes
from .dispatch import evaluate

_WIDE = 256  # copies from which a gradient of the weights for each component costs more than a copy of the features


def _product(x: Tensor, weight: Tensor) -> Tensor:
    return torch.nn.functional.linear(x, transposable(weight))


class LinearMap(ConstantsModule):
    """To the spherical basis, one matrix for each irrep of both spaces, and back. With kinds, a stack of them."""

    is_matrix = False  # whether both spaces are copies of one scalar, so that the weights are the whole map

    def __init__(self, in_space: Structure, out_space: Structure, device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        irreps = tuple(weight_shapes(in_space, out_space))
        self.names = [irrep.name for irrep in irreps]
        self.inputs = ChangeOfBasis(in_space, irreps, device, dtype)
        self.outputs = ChangeOfBasis(out_space, irreps, device, dtype)
        self._batch_last = max((in_space.dim, self.inputs.batch_last), (out_space.dim, self.outputs.batch_last))[1]
        for slot, irrep in enumerate(irreps):
            if (turn := in_space.group.complex_structure(irrep.l)) is not None:
                self._register_constant(f"turn_{slot}", turn, device, dtype)
        terms, group = in_space.terms + out_space.terms, in_space.group
        self.is_matrix = not group.is_complex and all(term.size == 1 and [*term.irreps] == [*irreps] for term in terms)
        self.kernel = LinearKernel.between(in_space, out_space, irreps)

    def forward(self, x: Tensor, weights: Sequence[Tensor], kind: Sequence[Tensor] = ()) -> Tensor:
        """``(batch, in_space.dim) -> (batch, out_space.dim)``. ``kind`` holds one index, or none."""
        if x.is_complex() and not weights[0].is_complex():
            # Real weights act on both parts alike, so the imaginary parts are more samples of the same batch.
            parts = self.forward(torch.cat([x.real, x.imag]), weights, [index.repeat(2) for index in kind])
            return torch.complex(*parts.to(x.real.dtype).unflatten(0, (2, x.shape[0])))
        kernel = self.kernel if self.kernel is not None and (kind or self.kernel.suits(x)) else None
        if self.is_matrix and not kind:
            return _product(x, *weights) if kernel is None else evaluate(kernel, _product, [x, *weights])
        return evaluate(kernel, self._in_pytorch, [x, *weights], kind)

    def _in_pytorch(self, x: Tensor, *rest: Tensor) -> Tensor:
        weights, kind = rest[: len(self.names)], rest[len(self.names) :]
        parts = []
        for slot, part in enumerate(self.inputs.analyze(x)):
            if f"turn_{slot}" in self._constants:
                part = torch.cat([part, self._constant(f"turn_{slot}", part) @ part], dim=2)
            if kind:
                parts.append(torch.bmm(part, weights[slot].index_select(0, kind[0]).transpose(1, 2)))
            else:
                parts.append(self._mix(part, transposable(weights[slot])))
        return self.outputs.synthesize(parts)

    def _mix(self, part: Tensor, weight: Tensor) -> Tensor:
        """``(batch, 2l+1, k) -> (batch, 2l+1, k′)``, by the GEMM that copies least."""
        batch, dim, copies = part.shape
        if self._batch_last:
            mixed = weight @ part.permute(2, 1, 0).reshape(copies, dim * batch)
            return mixed.view(len(weight), dim, batch).permute(2, 1, 0)
        if dim == 1 or copies >= _WIDE:
            return (part.reshape(batch * dim, copies) @ weight.T).view(batch, dim, len(weight))
        return torch.bmm(part.transpose(0, 1), weight.T.expand(dim, -1, -1)).transpose(0, 1)
