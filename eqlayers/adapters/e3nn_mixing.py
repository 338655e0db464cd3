"""e3nn's ``FullyConnectedTensorProduct`` in general, as a product with ``mix=True``."""

from typing import Any

import numpy as np
import torch
from e3nn import o3
from torch import Tensor

from ..execution.dispatch import can_run, evaluate, flat_rows
from ..execution.kernels.product import ProductKernel, sample_rows
from ..execution.mixed import MixedMap
from ..spaces import Space
from ..spaces.space import structure
from ..spaces.structure import Structure
from ..tables.mixed import weighted_form, weights_of
from ..tables.named import Coupling, Subspace
from .base import Unsupported, are_rows


class Mixing:
    """Its couplings are the module's instructions, so the weights are laid out alike."""

    def __init__(self, module: Any) -> None:
        irreps = module.irreps_out, module.irreps_in1, module.irreps_in2
        if not module.weight_numel:
            raise Unsupported("it has no weights")
        spaces = [structure(Space(each)) for each in irreps]
        couplings, first_weight = [], 0
        for step in module.instructions:
            numbers = step.i_out, step.i_in1, step.i_in2
            if all(each[number].mul for each, number in zip(irreps, numbers, strict=True)):
                couplings.append(_measure(module, spaces, numbers, first_weight))
                first_weight += weights_of(couplings[-1])
        self.widths = irreps[1].dim, irreps[2].dim, first_weight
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
            result = evaluate(self.kernel, self.map.definition.forward, rows)
        return result.view(*batch, result.shape[1])


def _measure(module: Any, spaces: list[Structure], numbers: tuple[int, ...], first_weight: int) -> Coupling:
    """One instruction. Its factor is taken from the module's result on unit vectors: signs depend on e3nn's version."""
    irreps = module.irreps_out, module.irreps_in1, module.irreps_in2
    sides = []
    for each, space, number in zip(irreps, spaces, numbers, strict=True):
        kept = sum(term.mul > 0 for term in each[:number])  # a space drops the terms with no channels
        sides.append(Subspace(kept, space.terms[kept]))
    group = spaces[0].group
    out, a, b = (each[number].ir.l for each, number in zip(irreps, numbers, strict=True))
    tensor = group.clebsch_gordan(a, b, group.couple(a, b).index(out)).permute(2, 0, 1).numpy()
    largest = np.unravel_index(np.abs(tensor).argmax(), tensor.shape)
    k, i, j = (each.slices()[number].start + int(at) for each, number, at in zip(irreps, numbers, largest, strict=True))
    x, y, weight = (module.output_mask.new_zeros(1, n) for n in (irreps[1].dim, irreps[2].dim, module.weight_numel))
    x[0, i] = y[0, j] = weight[0, first_weight] = 1
    result = o3.TensorProduct.forward(module, x, y, weight[0] if module.shared_weights else weight)
    return Coupling(tuple(sides), tensor * (result[0, k].item() / tensor[largest]), f"{a},{b}->{out}")
