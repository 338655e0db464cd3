"""The independent constants of a material's tensor, as a textbook prints them."""

import itertools
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from .._linalg import NEGLIGIBLE
from ..spaces import Term
from ..spaces.voigt import pair_starts, voigt_form
from .basis import invariant_basis

_LETTERS = {(3, "stress"): "e", (3, "strain"): "d", (4, "stress"): "C", (4, "strain"): "S"}


def constants_matrix(term: Term, convention: str) -> tuple[list[str], list[list[str]]] | None:
    """The constants' names, and each entry as a sum of them. It is ``None`` for a tensor that is no matrix.

    Ranks 1 and 2 stand as they are, and ranks 3 and 4 in Voigt's form.
    """
    n, rank = term.group.n, len(term.factors)
    is_voigt = rank > 2 and term.is_constrained and pair_starts(term) is not None
    if not term.cartesian or term.group.is_complex or n > 3 or not (is_voigt or rank in (1, 2)):
        return None
    basis, shape = invariant_basis(term).numpy(), list(term.shape)
    if is_voigt:
        form = voigt_form(term, convention, "voigt")
        basis, shape = basis[:, form.components[0]] * form.factors, form.shape
    indices = list(itertools.product(*map(range, shape)))
    # Textbooks name a constant on the diagonal first, then the others that have no shear.
    ranking = sorted(range(len(indices)), key=lambda k: (max(indices[k]) >= n, len(set(indices[k])) > 1))
    chosen: list[int] = []
    for entry in ranking:
        if len(basis) and np.linalg.matrix_rank(basis[:, [*chosen, entry]], NEGLIGIBLE) > len(chosen):
            chosen.append(entry)
    chosen.sort()
    letter = _LETTERS.get((rank, convention), "T")
    names = [letter + "".join(str(index + 1) for index in indices[entry]) for entry in chosen]
    entries = [_sum(shares, names) for shares in np.linalg.solve(basis[:, chosen], basis).T]
    return names, [entries[first : first + shape[-1]] for first in range(0, len(entries), shape[-1])]


def _sum(shares: NDArray[np.float64], names: list[str]) -> str:
    """A combination of the names, with fractions where those are exact.

    >>> _sum(np.array([0.5, -0.5, 0]), ["C11", "C12", "C13"]), _sum(np.array([-2.0]), ["d11"])
    ('(C11-C12)/2', '-2*d11')
    """
    terms = [(share, name) for share, name in zip(shares.tolist(), names, strict=True) if abs(share) > 1e-9]
    denominator = int(np.lcm.reduce([1, *(Fraction(share).limit_denominator(12).denominator for share, _ in terms)]))
    if denominator > 24 or any(abs(share * denominator - round(share * denominator)) > 1e-9 for share, _ in terms):
        denominator = 1
    text = "".join(f"{share * denominator:+.4g}*{name}" for share, name in terms)
    text = text.replace("+1*", "+").replace("-1*", "-").removeprefix("+") or "0"
    return text if denominator == 1 else f"({text})/{denominator}" if len(terms) > 1 else f"{text}/{denominator}"
