"""The instructions of an e3nn tensor product, as our couplings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..groups import Group, get_group
from .couplings import Coupling, Sides, Subspace


class Instruction(NamedTuple):
    terms: tuple[int, ...]  # of out, a and b, counted without those that have no channels
    factor: float  # of the Clebsch-Gordan tensor


class Instructions(tuple[Instruction, ...]):
    """In place of a layer's names of couplings."""


def check_product(product: Any) -> bool:
    """Refuse what a ``TensorProduct`` cannot stand for. Return whether it needs ``mix=True``."""
    if not all(hasattr(product, name) for name in ("irreps_in1", "irreps_in2", "irreps_out", "instructions")):
        raise TypeError(f"from_e3nn takes an e3nn.o3.TensorProduct, got {type(product).__name__}")
    if type(product).forward.__module__.partition(".")[0] not in ("e3nn", "eqlayers"):
        raise TypeError(f"{type(product).__name__} has a forward of its own, which from_e3nn cannot translate")
    steps = [(number, step) for number, step in enumerate(product.instructions) if _has_channels(product, step)]
    if not steps:
        raise ValueError(f"{product} has no instruction, so its result is always zero")
    is_mixing = steps[0][1].connection_mode == "uvw"
    for number, step in steps:
        a, b, out = product.irreps_in1[step.i_in1], product.irreps_in2[step.i_in2], product.irreps_out[step.i_out]
        mode = step.connection_mode
        start = f"from_e3nn cannot translate instruction {number} ({a} x {b} -> {out}, mode {mode!r})"
        if mode != "uvw" and {"uuu": 1, "uvu": b.mul, "uvv": a.mul}.get(mode) != 1:
            raise ValueError(
                f"{start}. It takes 'uvw', 'uuu', 'uvu' where the second factor has one channel, and 'uvv' where the "
                "first has one."
            )
        if (mode == "uvw") != is_mixing:
            raise ValueError(f"{start}: either all instructions are 'uvw', or none is. Split the product in two.")
        if not step.has_weight:
            raise ValueError(f"{start}: it has no weights. Use internal_weights=False, and pass a tensor of ones.")
    return is_mixing


def read_instructions(product: Any) -> Instructions:
    """Of a product whose instructions all have weights. Their signs depend on e3nn's version, so each is measured."""
    from e3nn import o3

    sides = product.irreps_out, product.irreps_in1, product.irreps_in2
    found, first_weight = [], 0
    for step in filter(lambda step: _has_channels(product, step), product.instructions):
        places = list(zip(sides, (step.i_out, step.i_in1, step.i_in2), strict=True))
        tensor = _clebsch_gordan(get_group("O3"), [irreps[number].ir.l for irreps, number in places])
        largest = np.unravel_index(np.abs(tensor).argmax(), tensor.shape)
        k, i, j = (irreps.slices()[n].start + int(at) for (irreps, n), at in zip(places, largest, strict=True))
        x, y, weight = (product.output_mask.new_zeros(1, n) for n in (sides[1].dim, sides[2].dim, product.weight_numel))
        x[0, i] = y[0, j] = weight[0, first_weight] = 1
        result = o3.TensorProduct.forward(product, x, y, weight[0] if product.shared_weights else weight)
        factor = math.copysign(step.path_weight / math.sqrt(len(tensor)), result[0, k].item() * tensor[largest])
        found.append(Instruction(tuple(sum(term.mul > 0 for term in irreps[:n]) for irreps, n in places), factor))
        first_weight += math.prod(step.path_shape)
    return Instructions(found)


def couplings_from(instructions: Sequence[Instruction], sides: Sides) -> list[Coupling]:
    """In the instructions' order, so that the weights are laid out as e3nn's are."""
    couplings = []
    for numbers, factor in instructions:
        terms = [side[number] for side, number in zip(sides, numbers, strict=True)]
        out, a, b = (next(iter(term.irreps)) for term in terms)
        tensor = factor * _clebsch_gordan(terms[0].group, [out.l, a.l, b.l])
        couplings.append(Coupling(tuple(map(Subspace, numbers, terms)), tensor, f"{a.name},{b.name}->{out.name}"))
    return couplings


def _has_channels(product: Any, step: Any) -> bool:
    terms = product.irreps_out[step.i_out], product.irreps_in1[step.i_in1], product.irreps_in2[step.i_in2]
    return all(term.mul for term in terms)


def _clebsch_gordan(group: Group, weights: Sequence[int]) -> NDArray[np.float64]:
    """With axes for out, a and b, in that order."""
    out, a, b = weights
    return group.clebsch_gordan(a, b, group.couple(a, b).index(out)).permute(2, 0, 1).numpy()
