"""The tables that ``cpp/wide.cpp`` runs on, and the calls in which it pays."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from ...groups import Irrep
from ...spaces import Structure
from ...tables.hom import weight_shapes
from . import library
from .library import Record

_LEAST_SAMPLES = 256  # for each thread, to repay the cutting of the weights
_LEAST_PRODUCTS = 32  # for each number that is read or written
# On scalars, the kernel beats torch's product only for tensors so large that their new memory is much of the cost.
_LARGE_TENSOR, _WIDE_ROW, _NARROW_ROW = 2**21, 256, 8


class Wide:
    """A linear layer between spaces whose terms are irreps, with channels in the lanes."""

    def __init__(self, outputs: Structure, inputs: Structure, irreps: tuple[Irrep, ...]) -> None:
        self.spaces, self.irreps = (outputs, inputs), irreps
        self.is_complex = [inputs.group.self_maps(irrep.l) == 2 for irrep in irreps]
        self.is_reached = [space.counts.keys() <= set(irreps) for space in self.spaces]
        self._least_for_a_thread, self._least = self._least_samples()

    @classmethod
    def between(cls, outputs: Structure, inputs: Structure, irreps: tuple[Irrep, ...]) -> Self | None:
        """``None`` if a term needs a change of basis, or a second self-map is not that of the complex numbers."""
        if not all(term.is_irrep for term in inputs.terms + outputs.terms):
            return None
        for irrep in irreps:
            if inputs.group.self_maps(irrep.l) == 2:
                turn = inputs.group.complex_structure(irrep.l) if irrep.dim == 2 else None
                if turn is None or turn.tolist() != [[0, 1], [-1, 0]]:
                    return None
        return cls(outputs, inputs, irreps)

    def _least_samples(self) -> tuple[float, float]:
        """For each thread, and in all. The figures are from timings beside ``linear.cpp`` and torch's own product."""
        terms, shapes = self.spaces[0].terms + self.spaces[1].terms, weight_shapes(self.spaces[1], self.spaces[0])
        narrow, wide = sorted(sum(term.dim for term in space.terms) for space in self.spaces)
        weights = [math.prod(shapes[irrep]) for irrep in self.irreps]
        products = [irrep.dim * count for irrep, count in zip(self.irreps, weights, strict=True)]
        # Each thread sums its own gradient of the weights, which should take no more memory than its samples do.
        for_a_thread = max(_LEAST_SAMPLES, max(weights, default=0) / (narrow + wide))
        if sum(-term.channels % 16 * term.size for term in terms) > (narrow + wide) / 8:  # empty lanes
            return for_a_thread, math.inf
        if all(term.size == 1 for term in terms):
            return for_a_thread, _LARGE_TENSOR / wide if wide >= _WIDE_ROW and narrow >= _NARROW_ROW else math.inf
        by_gauss = sum(count for count, is_complex in zip(products, self.is_complex, strict=True) if is_complex)
        pays = 2 * by_gauss >= sum(products) >= _LEAST_PRODUCTS * (narrow + wide)
        return for_a_thread, 0 if pays else math.inf

    def pays(self, samples: int) -> bool:
        return samples >= self._least and samples >= self._least_for_a_thread * library.threads()

    def run(self, operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        """One call for each irrep."""
        x, threads = operands[1], library.threads()
        for result, is_reached in zip(results[:2], self.is_reached, strict=True):
            if result is not None and not is_reached:
                result.zero_()
        for tables, weight, by_weight in zip(self._tables, operands[2:], results[2:], strict=True):
            arguments = Record(tables, len(x), threads, *operands[:2], weight, *results[:2], by_weight)
            library.call("wide", x.dtype, arguments)

    @functools.cached_property
    def _tables(self) -> list[Record]:
        outputs, inputs = self.spaces
        return [
            Record(irrep.dim, int(is_complex), *_side(outputs, irrep, False), *_side(inputs, irrep, is_complex))
            for irrep, is_complex in zip(self.irreps, self.is_complex, strict=True)
        ]


def _side(space: Structure, irrep: Irrep, is_reversed: bool) -> tuple[int, int, int, Record]:
    """A ``WideSide``."""
    runs, start = [], 0
    for term in space.terms:
        if irrep in term.irreps:
            component, channel = space.strides(term)
            first, step = (start + component, -component) if is_reversed else (start, component)
            runs += [first, term.channels, step, channel]
        start += term.dim
    return start, space.counts[irrep], len(runs) // 4, Record(*runs)
