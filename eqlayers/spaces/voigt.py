"""Voigt's notation, which writes each symmetric pair of indices as one index."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from .term import Term

# Of a symmetric tensor's six components. LAMMPS has the last too.
ORDERS = {"voigt": "xx yy zz yz xz xy", "vasp": "xx yy zz xy yz zx", "abaqus": "xx yy zz xy xz yz"}
SHEAR_FACTORS = {"stress": 1.0, "strain": 2.0, "mandel": math.sqrt(2)}
_PAIR_STARTS: dict[int, list[tuple[int, ...]]] = {2: [(0,)], 3: [(1,), (0,)], 4: [(0, 2)]}  # by rank
_NEEDED = "[ij=ji], [ijk=ikj], [ijk=jik] or [ijkl=jikl=ijlk]"


class VoigtForm(NamedTuple):
    """Both directions as plain numbers. Entries are those of the Voigt form, and components those of the tensor."""

    shape: list[int]
    components: list[list[int]]  # for each way to order the pairs' indices, the component of each entry
    factors: list[float]  # of each entry
    entries: list[int]  # of each component
    is_guaranteed: bool  # whether the term has the pairs' symmetry, so that no values need to be checked


def index_pairs(order: str, n: int = 3) -> list[tuple[int, int]]:
    """The two indices of each entry, the lower one first.

    >>> index_pairs("vasp", 2)
    [(0, 0), (1, 1), (0, 1)]
    """
    if order not in ORDERS:
        known = "; ".join(f"{name} is {letters}" for name, letters in ORDERS.items())
        raise ValueError(f"unknown order {order!r} of Voigt components: {known}")
    pairs = [sorted(map("xyz".index, letters)) for letters in ORDERS[order].split()]
    return [(low, high) for low, high in pairs if high < n]


@functools.lru_cache(maxsize=256)
def voigt_form(term: Term, convention: str, order: str) -> VoigtForm:
    if convention not in SHEAR_FACTORS:
        raise ValueError(
            f'unknown Voigt convention {convention!r}. Choose "stress", which has no factors and suits stiffnesses; '
            '"strain", which doubles each shear pair and suits compliances; or "mandel", which has √2 there.'
        )
    n, rank, starts = term.group.n, len(term.factors), pair_starts(term)
    if starts is None:
        raise ValueError(
            f"{term} under {term.group} has no Voigt form. That needs a real Cartesian tensor of rank 2 to 4 in two or "
            f"three dimensions, whose indices are symmetric in pairs: {_NEEDED}."
        )
    pairs, singles = index_pairs(order, n), [(index,) for index in range(n)]
    axes = [pairs if axis in starts else singles for axis in range(rank) if axis - 1 not in starts]
    components, entries = [], [0] * term.size
    for steps in itertools.product(*((1, -1) if axis is pairs else (1,) for axis in axes)):
        turned = [[indices[::step] for indices in axis] for axis, step in zip(axes, steps, strict=True)]
        components.append([_component(itertools.chain(*entry), n) for entry in itertools.product(*turned)])
        for entry, component in enumerate(components[-1]):
            entries[component] = entry
    shears = [sum(indices[0] != indices[-1] for indices in entry) for entry in itertools.product(*axes)]
    factors = [SHEAR_FACTORS[convention] ** count for count in shears]
    return VoigtForm([len(axis) for axis in axes], components, factors, entries, term.is_constrained)


def pair_starts(term: Term) -> tuple[int, ...] | None:
    """The first index of each pair, or ``None`` if the term has no Voigt form."""
    if not term.cartesian or term.group.n > 3 or term.group.is_complex:
        return None
    choices = _PAIR_STARTS.get(len(term.factors), [])
    return next((starts for starts in choices if all(_may_swap(term, start) for start in starts)), None)


def looks_like_voigt(terms: tuple[Term, ...], shape: tuple[int, ...]) -> bool:
    """Whether a tensor that does not fit these terms has the shape of their Voigt form, flat or not."""
    shapes = [voigt_form(term.single, "stress", "voigt").shape if pair_starts(term) else None for term in terms]
    flat = sum(term.channels * math.prod(own or term.shape) for term, own in zip(terms, shapes, strict=True))
    known = [tuple(own) for own in shapes if own]
    return bool(known) and any(shape[-len(own) :] == own for own in [*known, (flat,)])


def _may_swap(term: Term, start: int) -> bool:
    """Whether the term's formula, if it has one, implies the symmetry of two neighbouring indices."""
    if term.symmetry is None:
        return True
    indices = list(range(term.symmetry.rank))
    found = {(1, tuple(indices))}
    while True:
        products = {(a * b, tuple(p[i] for i in q)) for a, p in found for b, q in term.symmetry.generators}
        if products <= found:
            indices[start], indices[start + 1] = start + 1, start
            return (1, tuple(indices)) in found
        found |= products


def _component(indices: Iterable[int], n: int) -> int:
    return functools.reduce(lambda place, index: n * place + index, indices, 0)
