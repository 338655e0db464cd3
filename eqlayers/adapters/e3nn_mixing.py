"""e3nn's ``FullyConnectedTensorProduct`` in general, as a product with ``mix=True``."""

from typing import Any

import torch
from torch import Tensor

from ..backends.cpu.product import ProductKernel, sample_rows
from ..ops.dispatch import can_run, evaluate, flat_rows
from ..ops.product import MixedMap
from ..space import Space, structure
from ..tables.instructions import couplings_from, read_instructions
from ..tables.mixed import weighted_form
from .base import Unsupported, are_rows


class Mixing:
    """Its couplings are the module's instructions, so the weights are laid out alike."""

    def __init__(self, module: Any) -> None:
        irreps = module.irreps_out, module.irreps_in1, module.irreps_in2
        if not module.weight_numel:
            raise Unsupported("it has no weights")
        spaces = [structure(Space(each)) for each in irreps]
        couplings = couplings_from(read_instructions(module), tuple(space.terms for space in spaces))
        self.widths = irreps[1].dim, irreps[2].dim, module.weight_numel
        rows = sample_rows(module.shared_weights)
        self.map = MixedMap(spaces, couplings, rows, "cpu", torch.float64)
        self.kernel = None
        if not module.shared_weights:
            self.kernel = ProductKernel.of(weighted_form(spaces, couplings), rows)

    def takes(self, x: Tensor, y: Tensor, weight: Tensor) -> bool:
        if not are_rows(*zip((x, y, weight), self.widths, strict=True)):
            return False
        return (weight.ndim == 1) == (self.kernel is None) and can_run([x, y, weight])

    def __call__(self, x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        if self.kernel is None:
            batch, (x, y) = flat_rows([x, y])
            result = self.map.shared(x, y, weight)
        else:
            batch, rows = flat_rows([x, y, weight])
            result = evaluate(self.kernel, self.map.pytorch.forward, rows)
        return result.view(*batch, result.shape[1])
