"""A basis of the equivariant polynomials of one channel, as a table of monomials."""

import itertools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .._cache import constant
from .._limits import check_memory
from .._linalg import ZERO, canonical_basis
from ..groups import Group, HighestWeight, Irrep
from ..spaces import Term
from ..spaces.term import scheme
from .basis import Indices
from .couplings import spherical
from .stages import branches


class Polynomials(NamedTuple):
    """Each term adds ``value * weight[p] * x[i] * x[j] * ...`` to ``out[k]``. The row after x's last is one."""

    parts: Indices  # (terms, degree + 2): k, i, j, ..., p
    values: NDArray[np.float64]
    results: list[Irrep]  # of each weight
    variances: list[float]  # of each weight, for outputs of about unit variance


@constant
def polynomials(terms: tuple[Term, ...], out_terms: tuple[Term, ...], degree: int) -> Polynomials:
    """Weights run over the irreps of out, their copies, the degree, the sorted tuples of x's copies, and paths."""
    group, x, out = terms[0].group, spherical(terms), spherical(out_terms)
    copies = [(irrep, rows) for irrep, all_rows in x.rows.items() for rows in all_rows]
    choices = [c for n in range(1, degree + 1) for c in itertools.combinations_with_replacement(range(len(copies)), n)]
    parts, values = [np.empty((0, degree + 2), dtype=np.int64)], [np.empty(0)]
    results: list[Irrep] = []
    variances: list[float] = []
    for result, out_rows in out.rows.items():
        found, shares = [], []
        orders: list[int] = []
        for choice in choices:
            irreps = [copies[copy][0] for copy in choice]
            factors = tuple(irrep.l for irrep in irreps)
            if sum(irrep.odd for irrep in irreps) % 2 != result.odd or result.l not in scheme(group, factors)[-1]:
                continue
            count, path, component, monomials, value = _basis(group, factors, tuple(Counter(choice).values()), result.l)
            rows = [copies[copy][1][monomials[:, place]] for place, copy in enumerate(choice)]
            ones = [np.full_like(path, len(x.basis))] * (degree - len(choice))
            found.append(np.column_stack([component, *rows, *ones, len(orders) + path]))
            shares.append(value)
            orders += [len(choice)] * count
        for rows_of_copy in out_rows if orders else []:
            table = np.concatenate(found)
            table[:, 0], table[:, -1] = rows_of_copy[table[:, 0]], table[:, -1] + len(results)
            parts.append(table)
            values += shares
            results += [result] * len(orders)
            variances += [1 / (len(orders) * math.factorial(order)) for order in orders]
    return Polynomials(np.concatenate(parts), np.concatenate(values), results, variances)


@constant
def _basis(
    group: Group, factors: tuple[HighestWeight, ...], runs: tuple[int, ...], end: HighestWeight
) -> tuple[int, Indices, Indices, Indices, NDArray[np.float64]]:
    """The independent paths to ``end``, where each run of factors is one copy, and so commutes.

    As for an index symmetry, each path is symmetrized and orthonormalized against those before it. Returns their
    number, and for each non-zero coefficient: the path, the result's component, the monomial, and the value.
    """
    dims = [group.dim(factor) for factor in factors]
    count = scheme(group, factors)[-1][end]
    check_memory("the couplings of a symmetric power", 8 * count * group.dim(end) * math.prod(dims), 8)
    paths = branches(group, factors, group.trivial, (end,))[end][1]
    if (turn := group.complex_structure(end)) is not None:  # each path is followed by its product with J
        paths = torch.stack([paths, turn @ paths], dim=1).flatten(0, 1)
    entries = np.indices(dims).reshape(len(dims), -1).T
    ordered = np.hstack([np.sort(run, axis=1) for run in np.split(entries, np.cumsum(runs)[:-1], axis=1)])
    monomials, monomial, sizes = np.unique(ordered, axis=0, return_inverse=True, return_counts=True)
    summed = paths.new_zeros(*paths.shape[:2], len(monomials)).index_add_(2, torch.from_numpy(monomial.ravel()), paths)
    mixture = canonical_basis(summed[:, 0] / torch.from_numpy(sizes).double().sqrt())[0]
    basis = torch.tensordot(mixture.T, summed, 1).numpy()
    path, component, which = np.nonzero(np.abs(basis) > ZERO)
    return len(basis), path, component, monomials[which], basis[path, component, which]
