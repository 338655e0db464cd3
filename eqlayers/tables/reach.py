"""Which irreps repeated products can make from one sample.

The selection rules alone promise too much: they allow ``1e`` from a single vector, but its cross product with itself is
zero. So this follows one random sample, and keeps for each irrep a basis of the values that its channels can take.
"""

import itertools
from collections import defaultdict

import torch
from torch import Tensor

from .._cache import constant
from ..groups import Group, Irrep
from ..spaces import Structure

_ZERO = 1e-9  # the product of two unit vectors is of order one, unless it is rounding noise

Factors = dict[Irrep, frozenset[Irrep]]  # for each result, the irreps that have a part in making it


@constant
def rounds_of_products(inputs: Structure, kept: frozenset[Irrep], last: frozenset[Irrep]) -> tuple[Factors, ...]:
    """What each round makes, until a round adds nothing; all later rounds are like that one.

    A round multiplies any two of the input's irreps, a constant, and the ``kept`` results of the round before it. It
    also makes the irreps in ``last``, which no round reads.
    """
    group, generator = inputs.group, torch.Generator().manual_seed(0)
    dtype = inputs.dtype(torch.float64)
    spanned = {irrep: count * group.self_maps(irrep.l) for irrep, count in inputs.counts.items()}
    values = {
        irrep: _basis(torch.randn(min(count, irrep.dim), irrep.dim, dtype=dtype, generator=generator))
        for irrep, count in spanned.items()
    }
    values[group.irrep(group.trivial)] = torch.ones(1, 1, dtype=dtype)
    rounds = []
    while True:
        products, factors = _products(group, values, kept | last)
        rounds.append(factors)
        grown = {r: basis for r, basis in products.items() if r in kept and len(basis) > len(values.get(r, ()))}
        if not grown:
            return tuple(rounds)
        values |= grown


def _products(
    group: Group, values: dict[Irrep, Tensor], wanted: frozenset[Irrep]
) -> tuple[dict[Irrep, Tensor], Factors]:
    rows: defaultdict[Irrep, list[Tensor]] = defaultdict(list)
    factors: Factors = {}
    for (a, left), (b, right) in itertools.combinations_with_replacement(values.items(), 2):
        for l in dict.fromkeys(group.couple(a.l, b.l)):
            if (result := group.irrep(l, a.odd != b.odd)) not in wanted:
                continue
            tables = (table.to(left.dtype) for table in group.products(a.l, b.l, l))
            products = torch.cat([(right @ torch.tensordot(left, table, 1)).flatten(0, 1) for table in tables])
            if products.norm() > _ZERO:
                rows[result].append(products)
                factors[result] = factors.get(result, frozenset()) | {a, b}
    return {result: _basis(torch.cat(found)) for result, found in rows.items()}, factors


def _basis(rows: Tensor) -> Tensor:
    """Orthonormal rows with the same span."""
    _, sizes, directions = torch.linalg.svd(rows, full_matrices=False)
    return directions[sizes > _ZERO]
