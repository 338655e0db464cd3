"""Turning features into the frames of edges and back: the PyTorch path, and the kernels."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..backends.autograd import Origin, PyTorchPath
from ..backends.constants import ConstantsModule, Device
from ..backends.cpu.product import ProductKernel
from ..backends.kernel import Kernel, Rows
from ..backends.pytorch.basis import ChangeOfBasis
from ..backends.pytorch.functional import cat, split, sum_messages
from ..spaces import Structure
from ..tables.circuits import Circuit
from ..tables.frames import SHORTEST, local_counts, splits_of, transposed, turn_circuit, turning_form, with_factors
from ..tables.harmonics import raising
from . import pointwise
from .channels import scale_in_pytorch
from .dispatch import evaluate

_MOST_COMPONENTS = 1024  # of one channel of all terms: the kernel's change of basis is one matrix


def frames(bonds: Tensor) -> Tensor:
    """``(edges, 3) -> (edges, 3, 3)``: rotations that take the bonds to y, which is the polar axis of e3nn's basis.

    Their rows are the y, z and x axes of each bond's frame. No choice of those is smooth on the whole sphere. This is
    that of Duff et al., J. Comput. Graph. Tech. 6, 1 (2017), which is smooth on each half.
    """
    squared = bonds.square().sum(1, keepdim=True)
    is_short = squared <= SHORTEST**2
    x, y, z = (bonds * (squared.masked_fill(is_short, 1).rsqrt() * ~is_short)).unbind(1)
    z = z + is_short.squeeze(1)
    sign = 1 - 2 * (z < 0).to(z.dtype)
    xx, xy, yy = (product / (1 + sign * z) for product in (x * x, x * y, y * y))
    return torch.stack([-sign * xy, sign * (1 - yy), -y, x, y, z, 1 - xx, -xy, -sign * x], dim=1).unflatten(1, (3, 3))


class Turning(ConstantsModule):
    """Between features of ``space`` at the nodes, and those of ``local`` on the edges."""

    def __init__(
        self, space: Structure, local: Structure, max_order: int | None, device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__()
        splits = splits_of(space, max_order)
        self.space, self.local, self.max_order = space, local, max_order
        self.basis = ChangeOfBasis(space, space.counts, device, dtype)
        self.weights = [each.irrep.l for each in splits]
        self.shapes = [each.shape for each in splits]
        # For each irrep, the local terms that it adds to and their components. For each of those, the irreps' copies.
        terms = list(local_counts(splits))
        self.terms = [[terms.index(irrep) for irrep in each.local] for each in splits]
        self.dims = [[irrep.dim for irrep in each.local] for each in splits]
        self.copies = [[each.copies for each in splits if irrep in each.local] for irrep in terms]
        for number, each in enumerate(splits):
            selection = each.signs[:, None] * np.eye(each.irrep.dim)[each.rows]
            self._register_array(f"rows_{number}", selection, device, dtype)
        for l in range(2, self.weights[-1] + 1):
            self._register_constant(f"raising_{l}", raising(3, l), device, dtype)
        # For calls with no factors, with one for each edge, and with one for each local channel.
        self.gathering: list[Kernel | None] = [None] * 3
        self.scattering: list[Kernel | None] = [None] * 3
        if sum(term.size for term in space.terms) <= _MOST_COMPONENTS:
            plain = turning_form(space, local, max_order)
            for way, form in enumerate([plain, with_factors(plain, local, True), with_factors(plain, local, False)]):
                own: list[Rows] = ["own"] * (len(form.operands) - 1)
                self.gathering[way] = ProductKernel.of(form, (*own, 0))
                self.scattering[way] = ProductKernel.of(transposed(form), (0, *own))

    def gather(self, x: Tensor, bonds: Tensor, factors: Sequence[Tensor], index: Tensor, ends: int) -> Tensor:
        """``factors`` holds one tensor, or none. It and ``index`` have ``ends`` neighbouring rows for each bond."""
        return self._run(self.gathering, self._gather_in_pytorch, bonds, ends, [*factors, x], [index])

    def scatter(self, h: Tensor, bonds: Tensor, factors: Sequence[Tensor], index: Tensor, sized: Tensor) -> Tensor:
        """``sized`` is as long as the result."""
        return self._run(self.scattering, self._scatter_in_pytorch, bonds, 1, [*factors, h], [index, sized])

    def _run(
        self,
        kernels: Sequence[Kernel | None],
        in_pytorch: PyTorchPath,
        bonds: Tensor,
        ends: int,
        inputs: Sequence[Tensor],
        indices: Sequence[Tensor],
    ) -> Tensor:
        kernel = kernels[0 if len(inputs) == 1 else 1 if inputs[0].shape[1] == 1 else 2]
        turns = functools.partial(self._turns, ends, inputs[-1].dtype)
        return evaluate(kernel, in_pytorch, [turns(bonds), *inputs], indices, origin=Origin(turns, bonds))

    def _turns(self, ends: int, dtype: torch.dtype, bonds: Tensor) -> Tensor:
        bonds = bonds.to(torch.promote_types(bonds.dtype, torch.float32))
        turns = pointwise.evaluate(self._circuit, self._turns_in_pytorch, [bonds]).to(dtype)
        return turns if ends == 1 else turns.unsqueeze(1).expand(-1, ends, -1).flatten(0, 1)

    def _circuit(self) -> Circuit:
        return turn_circuit(self.space, self.max_order)

    def _turns_in_pytorch(self, bonds: Tensor) -> Tensor:
        rotation = frames(bonds)
        matrices = [torch.ones_like(rotation[..., :1, :1]), rotation]
        for l in range(2, self.weights[-1] + 1):
            table = self._constant(f"raising_{l}", rotation).unflatten(0, (3, 2 * l - 1))
            half = torch.einsum("eia,eajk->eijk", rotation, torch.einsum("ejb,abk->eajk", matrices[-1], table))
            matrices.append(torch.einsum("ijm,eijk->emk", table, half))
        blocks = [self._constant(f"rows_{n}", rotation) @ matrices[l] for n, l in enumerate(self.weights)]
        return cat([block.flatten(1) for block in blocks], 1)

    def _blocks(self, turns: Tensor) -> list[Tensor]:
        parts = split(turns, [rows * columns for rows, columns in self.shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _gather_in_pytorch(self, turns: Tensor, *rest: Tensor) -> Tensor:
        *factors, x, index = rest
        pieces: list[list[Tensor]] = [[] for _ in self.copies]
        for number, (block, part) in enumerate(zip(self._blocks(turns), self.basis.analyze(x), strict=True)):
            turned = split(block @ part.index_select(0, index), self.dims[number], 1)
            for term, piece in zip(self.terms[number], turned, strict=True):
                pieces[term].append(piece)
        return self._scaled(self.local.merge([cat(each, 2) for each in pieces]).contiguous(), *factors)

    def _scatter_in_pytorch(self, turns: Tensor, *rest: Tensor) -> Tensor:
        *factors, h, index, sized = rest
        local = self.local.matrices(self._scaled(h, *factors))
        pieces = [list(split(term, n, 2)) for term, n in zip(local, self.copies, strict=True)]
        parts = []
        for block, terms in zip(self._blocks(turns), self.terms, strict=True):
            turned = block.mT @ cat([pieces[term].pop(0) for term in terms], 1)
            parts.append(sum_messages(turned.flatten(1), index, sized.shape[0]).unflatten(1, turned.shape[1:]))
        return self.basis.synthesize(parts)

    def _scaled(self, h: Tensor, factors: Tensor | None = None) -> Tensor:
        if factors is None:
            return h
        return h * factors if factors.shape[1] == 1 else scale_in_pytorch(self.local, factors, h)
