"""The equivariant bilinear maps of one channel, in the spherical basis."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cache import constant
from .._linalg import ZERO
from ..groups import Group, Irrep
from ..spaces import Term
from .dense import dense_matrix
from .sparse import Indices


class Couplings(NamedTuple):
    """Each term adds ``value * weight[p] * a[i] * b[j]`` to ``out[k]``."""

    parts: Indices  # (terms, 4): k, i, j, p
    values: NDArray[np.float64]
    bases: Sequence[NDArray[np.float64]]  # of out, a and b: the rows that k, i and j count
    fan_in: list[float]  # for each weight, the inverse of the variance that it is drawn with


class Spherical(NamedTuple):
    """One channel of some terms in the spherical basis."""

    basis: NDArray[np.float64]  # Dᵀ
    rows: dict[Irrep, Indices]  # (copies, 2l+1): where each component of each copy is


@constant
def spherical(terms: tuple[Term, ...]) -> Spherical:
    counts = dict(sorted(sum((Counter(term.irreps) for term in terms), Counter()).items()))
    rows, first = {}, 0
    for irrep, count in counts.items():
        rows[irrep] = first + np.arange(irrep.dim * count).reshape(irrep.dim, count).T
        first += irrep.dim * count
    return Spherical(dense_matrix(terms, tuple(counts)).numpy(), rows)


def allowed_pairs(group: Group, a: Iterable[Irrep], b: Iterable[Irrep], result: Irrep) -> Iterator[tuple[Irrep, Irrep]]:
    """The selection rule: those of a's and b's irreps whose product holds ``result``."""
    for i, j in itertools.product(a, b):
        if result.odd == (i.odd != j.odd) and result.weight in group.couple(i.weight, j.weight):
            yield i, j


def _entries(group: Group, i: Irrep, j: Irrep, result: Irrep) -> tuple[Indices, Indices, Indices, NDArray[np.float64]]:
    """The non-zeros of a Clebsch-Gordan tensor."""
    cg = group.clebsch_gordan(i.weight, j.weight, group.couple(i.weight, j.weight).index(result.weight)).numpy()
    left, right, out = np.nonzero(np.abs(cg) > ZERO)
    return left, right, out, cg[left, right, out]


@constant
def summed(a_terms: tuple[Term, ...], b_terms: tuple[Term, ...], out_terms: tuple[Term, ...]) -> Couplings:
    """Every coupling into every copy of ``out``. Weights run over the irreps of out, a and b, then their copies."""
    group, a, b, out = a_terms[0].group, spherical(a_terms), spherical(b_terms), spherical(out_terms)
    parts, values = [np.empty((0, 4), dtype=np.int64)], [np.empty(0)]
    fan_in: list[float] = []
    for result, rows in out.rows.items():
        pairs = list(allowed_pairs(group, a.rows, b.rows, result))
        for i, j in pairs:
            left, right, into, value = _entries(group, i, j, result)
            shape = len(rows), len(a.rows[i]), len(b.rows[j])
            weights = len(fan_in) + np.arange(math.prod(shape)).reshape(*shape, 1)
            columns = rows[:, None, None, into], a.rows[i][:, None, left], b.rows[j][:, right], weights
            parts.append(np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 4))
            values.append(np.tile(value, weights.size))
            fan_in += [sum(len(a.rows[p]) * len(b.rows[q]) for p, q in pairs)] * weights.size
    return Couplings(np.concatenate(parts), np.concatenate(values), (out.basis, a.basis, b.basis), fan_in)


def block_diagonal(blocks: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    ends = np.cumsum([block.shape[1] for block in blocks])
    padding = [((0, 0), (end - block.shape[1], ends[-1] - end)) for block, end in zip(blocks, ends, strict=True)]
    return np.concatenate([np.pad(block, sides) for block, sides in zip(blocks, padding, strict=True)])
