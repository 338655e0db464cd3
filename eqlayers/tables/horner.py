"""A polynomial with one factor taken out of its sums, in runs of a bounded size.

out[k] = Σ weight[p] · x[i] · (Σ value · monomial), so the sums share their monomials, which have one factor less.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .basis import Indices


class Horner(NamedTuple):
    monomials: Indices  # (monomials, degree - 1): their factors
    monomial_runs: list[tuple[int, int]]  # the degree and the length of each
    sums: Indices  # (sums, 3): k, i and p
    sum_runs: list[int]  # their lengths
    terms: Indices  # (terms, 2): the monomial and the sum, each counted within its run
    values: NDArray[np.float64]
    term_runs: list[list[tuple[int, int]]]  # for each run of sums: a run of monomials, and a length


def horner(parts: Indices, values: NDArray[np.float64], one: int, limit: int) -> Horner:
    """``parts`` are rows (k, i, j, ..., p), in which the factor ``one`` fills up those of a lower degree."""
    rest = parts[:, 2:-1]
    monomials, monomial = np.unique(np.column_stack([(rest != one).sum(1), rest]), axis=0, return_inverse=True)
    sums, into = np.unique(parts[:, [-1, 1, 0]], axis=0, return_inverse=True)
    run, place, firsts, lengths = _runs(monomials[:, 0], limit)
    sum_run, sum_place, _, sum_lengths = _runs(np.zeros(len(sums), dtype=np.int64), limit)

    pair = sum_run[into.ravel()] * len(firsts) + run[monomial.ravel()]
    order = np.argsort(pair, kind="stable")
    _, _, first_terms, term_lengths = _runs(pair[order], limit)
    term_runs: list[list[tuple[int, int]]] = [[] for _ in sum_lengths]
    for joined, length in zip(pair[order][first_terms].tolist(), term_lengths, strict=True):
        term_runs[joined // len(firsts)].append((joined % len(firsts), length))
    terms = np.column_stack([place[monomial.ravel()], sum_place[into.ravel()]])[order]
    monomial_runs = list(zip(monomials[firsts, 0].tolist(), lengths, strict=True))
    return Horner(monomials[:, 1:], monomial_runs, sums[:, ::-1], sum_lengths, terms, values[order], term_runs)


def _runs(keys: Indices, limit: int) -> tuple[Indices, Indices, Indices, list[int]]:
    """Cut sorted keys into runs of equal ones: each item's run and place in it, and each run's start and length."""
    place = (np.arange(len(keys)) - np.searchsorted(keys, keys)) % limit
    firsts = np.flatnonzero(place == 0)
    return (place == 0).cumsum() - 1, place, firsts, np.diff(firsts, append=len(keys)).tolist()
