"""The PyTorch path of a channel-wise polynomial."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...spaces import Structure
from ...tables.basis import Indices
from ...tables.horner import horner
from ..constants import ConstantsModule, Device
from .functional import multiply, of_one_type, split


class Polynomial(ConstantsModule):
    """The arguments are those of ``PolynomialMap``. No tensor has more components than the input or the output."""

    def __init__(
        self,
        inputs: Structure,
        outputs: Structure,
        bases: Sequence[NDArray[np.float64]],
        parts: Indices,
        values: NDArray[np.float64],
        device: Device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.inputs, self.outputs, self.channels = inputs, outputs, outputs.terms[0].channels
        plan = horner(parts, values, one=len(bases[1]), limit=max(map(len, bases)))
        self.monomial_runs, self.sum_runs, self.term_runs = plan.monomial_runs, plan.sum_runs, plan.term_runs
        tables = {"monomials": plan.monomials.T, "sums": plan.sums.T, "terms": plan.terms.T, "values": plan.values}
        for name, table in (tables | {"basis_out": bases[0], "basis_in": bases[1]}).items():
            self._register_array(name, table, device, dtype)

    def forward(self, x: Tensor, weight: Tensor, *kind: Tensor) -> Tensor:
        x, weight = of_one_type([x], weight)
        factors = [self._spherical(x)] * (self._constants["monomials"].exact.shape[0] + 1)
        return self._evaluate(factors, [], weight, kind)

    def multilinear(self, padded: Sequence[Tensor], weight: Tensor, *kind: Tensor) -> Tensor:
        """The kernel's form: each factor is a tensor of its own, with a last number that stands for one."""
        features, ones = zip(*(x.split([x.shape[1] - 1, 1], dim=1) for x in padded), strict=True)
        return self._evaluate([self._spherical(x) for x in features], [x.unsqueeze(2) for x in ones], weight, kind)

    def _spherical(self, x: Tensor) -> Tensor:
        return multiply(self._constant("basis_in", x), self.inputs.stack(x))

    def _evaluate(self, factors: list[Tensor], ones: list[Tensor], weight: Tensor, kind: Sequence[Tensor]) -> Tensor:
        first, monomials = factors[0], self._monomials(factors, ones)
        weight = weight.unflatten(1, (weight.shape[1] // self.channels, self.channels))
        sizes = [size for runs in self.term_runs for _, size in runs]
        values = self._constant("values", first).unsqueeze(1).split(sizes)
        terms = self._constant("terms", first).split(sizes, dim=1)
        y, number = None, 0
        for rows, runs in zip(self._constant("sums", first).split(self.sum_runs, dim=1), self.term_runs, strict=True):
            out_rows, in_rows, weight_rows = rows.unbind()
            sums = first.new_zeros(first.shape[0], rows.shape[1], first.shape[2])
            for run, _ in runs:
                which, into = terms[number].unbind()
                products = monomials[run].index_select(1, which) * values[number]
                sums, number = sums.scatter_add(1, into.unsqueeze(1).expand_as(products), products), number + 1
            weights = weight.index_select(1, weight_rows)
            sums = sums * first.index_select(1, in_rows) * (weights.index_select(0, kind[0]) if kind else weights)
            part = multiply(self._constant("basis_out", sums).index_select(0, out_rows).T, sums)
            y = part if y is None else y + part
        assert y is not None
        return self.outputs.unstack(y)

    def _monomials(self, factors: list[Tensor], ones: list[Tensor]) -> list[Tensor]:
        """Of all factors but the first, run by run."""
        first, found = factors[0], []
        tables = split(self._constant("monomials", first), [size for _, size in self.monomial_runs], 1)
        for (degree, size), table in zip(self.monomial_runs, tables, strict=True):
            chosen = [factors[1 + place].index_select(1, table[place]) for place in range(degree)] + ones[1 + degree :]
            product = chosen[0] if chosen else first.new_ones(1, 1, 1)
            for factor in chosen[1:]:
                product = product * factor
            found.append(product.expand(first.shape[0], size, first.shape[2]))
        return found
