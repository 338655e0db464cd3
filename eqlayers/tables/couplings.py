"""The equivariant bilinear maps of one channel: all of them in the spherical basis, or the named ones one by one."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cache import constant
from .._limits import check_memory
from .._linalg import ZERO
from ..groups import Group, Irrep
from ..spaces import Term
from ..spaces.notation import parse
from ..spaces.symmetry import orbits
from .basis import Indices, dense_matrix
from .formulas import Formula, Name, Triple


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
        if result.odd == (i.odd != j.odd) and result.l in group.couple(i.l, j.l):
            yield i, j


def _entries(group: Group, i: Irrep, j: Irrep, result: Irrep) -> tuple[NDArray[Any], ...]:
    """The non-zeros of all maps from two irreps to a third: the map, the three components, and the value."""
    maps = np.stack([tensor.numpy() for tensor in group.products(i.l, j.l, result.l)])
    places = np.nonzero(np.abs(maps) > ZERO)
    return *places, maps[places]


@constant
def summed(a_terms: tuple[Term, ...], b_terms: tuple[Term, ...], out_terms: tuple[Term, ...]) -> Couplings:
    """Every coupling into every copy of ``out``.

    Weights run over the irreps of out, a and b, then their copies, then the maps between those irreps.
    """
    group, a, b, out = a_terms[0].group, spherical(a_terms), spherical(b_terms), spherical(out_terms)
    parts, values = [np.empty((0, 4), dtype=np.int64)], [np.empty(0)]
    fan_in: list[float] = []
    for result, rows in out.rows.items():
        pairs = list(allowed_pairs(group, a.rows, b.rows, result))
        feeding = sum(len(a.rows[i]) * len(b.rows[j]) * len(group.products(i.l, j.l, result.l)) for i, j in pairs)
        for i, j in pairs:
            which, left, right, into, value = _entries(group, i, j, result)
            shape = len(rows), len(a.rows[i]), len(b.rows[j]), which[-1] + 1
            weights = len(fan_in) + np.arange(math.prod(shape)).reshape(shape)
            columns = rows[:, None, None, into], a.rows[i][:, None, left], b.rows[j][:, right], weights[..., which]
            parts.append(np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 4))
            values.append(np.tile(value, math.prod(shape[:3])))
            fan_in += [feeding] * weights.size
    return Couplings(np.concatenate(parts), np.concatenate(values), (out.basis, a.basis, b.basis), fan_in)


def block_diagonal(blocks: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    ends = np.cumsum([block.shape[1] for block in blocks])
    padding = [((0, 0), (end - block.shape[1], ends[-1] - end)) for block, end in zip(blocks, ends, strict=True)]
    return np.concatenate([np.pad(block, sides) for block, sides in zip(blocks, padding, strict=True)])


Sides = tuple[tuple[Term, ...], ...]  # the terms of out, a and b


class Subspace(NamedTuple):
    """All of a term, or one copy of an irrep in each of its channels."""

    number: int  # of the term in its space
    term: Term
    irrep: Irrep | None = None
    copy: int = 0

    @property
    def basis(self) -> NDArray[np.float64]:
        """Orthonormal rows ``(dimension, term.size)``."""
        if self.irrep is None:
            return _sparsest_basis(self.term.single)
        table = spherical((self.term.single,))
        return table.basis[table.rows[self.irrep][self.copy]]


class Coupling(NamedTuple):
    """One bilinear map of a channel."""

    sides: tuple[Subspace, ...]  # out, a and b
    tensor: NDArray[np.float64]  # between their bases
    name: str

    @property
    def gain(self) -> float:
        """The variance of its result's components, for factors of unit variance."""
        return float(np.square(self.tensor).sum() / len(self.tensor))


@constant
def _sparsest_basis(term: Term) -> NDArray[np.float64]:
    """A contraction has few terms in the components themselves, or in the orbits of a symmetry."""
    if term.symmetry is None:
        return spherical((term,)).basis if term.is_constrained else np.eye(term.size)
    orbit, value = (table.numpy() for table in orbits(term.symmetry, term.group.n))
    basis = np.zeros((orbit.max() + 1, term.size))
    basis[orbit, np.arange(term.size)] = value
    return basis


def all_triples(sides: Sides) -> tuple[Triple, ...]:
    """The name of every coupling: by the irreps of out, a and b."""
    group = sides[0][0].group
    outs, *factors = (sorted({irrep for term in terms for irrep in term.irreps}) for terms in sides)
    return tuple(
        Triple.of(group, (out, a, b)) for out in outs for a, b in allowed_pairs(group, factors[0], factors[1], out)
    )


@constant
def couplings_of(name: Name, sides: Sides) -> list[Coupling]:
    """Over the terms, or the copies, of out, a and b. A formula that is zero on three terms has no coupling there."""
    if isinstance(name, Triple):
        (out, a, b), group = name.irreps, sides[0][0].group
        tensors = [tensor.numpy().transpose(2, 0, 1) for tensor in group.products(a.l, b.l, out.l)]
        triples = itertools.product(*_candidates(name, sides))
        return [Coupling(triple, tensor, name.text) for triple in triples for tensor in tensors]
    found = []
    for triple in _with_right_parity(name, itertools.product(*_candidates(name, sides))):
        tensor = name.tensor(sides[0][0].group.n)
        for side in triple:  # each round takes the first axis, and puts the new one last
            tensor = np.tensordot(tensor, side.basis, (0, 1))
        if np.abs(tensor).max() > ZERO:
            found.append(Coupling(triple, tensor, name.text))
    return found


def _candidates(name: Name, sides: Sides) -> list[list[Subspace]]:
    if isinstance(name, Formula):
        return [
            [Subspace(n, term) for n, term in enumerate(terms) if term.cartesian and len(term.factors) == len(letters)]
            for terms, letters in zip(sides, name.indices, strict=True)
        ]
    return [
        [Subspace(n, term, irrep, copy) for n, term in enumerate(terms) for copy in range(term.irreps.get(irrep, 0))]
        for terms, irrep in zip(sides, name.irreps, strict=True)
    ]


def _with_right_parity(name: Formula, triples: Iterable[tuple[Subspace, ...]]) -> Iterator[tuple[Subspace, ...]]:
    """The Levi-Civita tensor is a pseudo-tensor, which matters only if the group has reflections."""
    for triple in triples:
        if triple[0].term.group.is_special or sum(side.term.is_pseudo for side in triple) % 2 == bool(name.lone):
            yield triple


def explain_no_fit(name: Name, sides: Sides) -> str:
    """Why a name has no coupling."""
    candidates, start = _candidates(name, sides), f"the coupling {name.text!r} fits nothing"
    for place, role in ((1, "first factor"), (2, "second factor"), (0, "result")):
        if candidates[place]:
            continue
        space = " + ".join(map(str, sides[place]))
        if isinstance(name, Triple):
            return f"{start}: its {role} is {name.irreps[place].name}, which {space} does not hold"
        rank = len(name.indices[place])
        return f"{start}: its {role} is a Cartesian term of rank {rank}, such as T{rank}, and {space} has none"
    triples = list(itertools.product(*candidates))
    assert isinstance(name, Formula)
    fitting = list(_with_right_parity(name, triples))
    out, a, b = (side.term.single for side in (fitting or triples)[0])
    if fitting:
        return f"{start}: from {a} and {b} to {out}, their symmetries make it zero"
    if not out.group.accepts_parity:
        return f"{start}: the Levi-Civita tensor changes its sign under a reflection, so it needs S{out.group}"
    needed = f"T{len(out.factors)}{'oe'[(len(out.factors) + out.is_pseudo) % 2]}"
    return f"{start}: from {a} and {b} it gives {needed}, and the output's {out} has the other parity"


def first_redundant(couplings: Sequence[Coupling]) -> Coupling | None:
    """The first coupling that is a combination of earlier ones on the same three terms."""
    on_terms = defaultdict(list)
    for coupling in couplings:
        on_terms[tuple((side.number, side.term) for side in coupling.sides)].append(coupling)
    generator = np.random.default_rng(0)
    for group in on_terms.values():
        # A trilinear form is known by its values at enough random points.
        points = [generator.normal(size=(side.term.size, len(group) + 8)) for side in group[0].sides]
        values = np.stack([_values(coupling, points) for coupling in group], axis=1)
        remainders = np.abs(np.linalg.qr(values / np.linalg.norm(values, axis=0))[1].diagonal())
        if remainders.min() < 1e-9:
            return group[int(np.argmax(remainders < 1e-9))]
    return None


def _values(coupling: Coupling, points: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    out, a, b = (side.basis @ point for side, point in zip(coupling.sides, points, strict=True))
    return np.einsum("kin,kn,in->n", coupling.tensor @ b, out, a)


def entries(coupling: Coupling) -> tuple[NDArray[Any], ...]:
    """The rows of out, a and b at which a coupling is not zero, and its values there."""
    places = np.nonzero(np.abs(coupling.tensor) > ZERO)
    return *places, coupling.tensor[places]


def stacked(subspaces: Sequence[Subspace], terms: Sequence[Term]) -> tuple[NDArray[np.float64], dict[Subspace, int]]:
    """The bases of the different subspaces as rows over one channel of ``terms``, and the first row of each."""
    distinct = sorted(dict.fromkeys(subspaces), key=lambda subspace: subspace.number)
    sizes = [len(subspace.basis) for subspace in distinct]
    check_memory("the bases of a product's couplings", sum(sizes) * sum(term.size for term in terms), 8)
    blocks = [
        np.concatenate([np.empty((0, term.size)), *(each.basis for each in distinct if each.number == number)])
        for number, term in enumerate(terms)
    ]
    starts = np.cumsum([0, *sizes]).tolist()
    return block_diagonal(blocks), dict(zip(distinct, starts, strict=False))


def fan_in(couplings: Sequence[Coupling], counts: Sequence[int]) -> list[float]:
    """For each coupling, the variance of its output's term or copy, if all that feed it had weights like its own.

    ``counts`` are the numbers of products that each coupling adds to one channel.
    """
    totals: dict[Subspace, int] = defaultdict(int)
    for coupling, count in zip(couplings, counts, strict=True):
        totals[coupling.sides[0]] += count
    return [totals[coupling.sides[0]] * coupling.gain for coupling in couplings]


def table_of(couplings: Sequence[Coupling], sides: Sides) -> Couplings:
    """With a weight for each coupling, in their order."""
    stacks = [stacked([coupling.sides[n] for coupling in couplings], terms) for n, terms in enumerate(sides)]
    bases, starts = zip(*stacks, strict=True)
    parts, values = [], []
    for number, coupling in enumerate(couplings):
        *places, value = entries(coupling)
        rows = [start[side] + place for start, side, place in zip(starts, coupling.sides, places, strict=True)]
        parts.append(np.column_stack([*rows, np.full(len(value), number)]))
        values.append(value)
    return Couplings(np.concatenate(parts), np.concatenate(values), bases, fan_in(couplings, [1] * len(couplings)))


def separated(names: Sequence[Name], sides: Sides) -> list[list[Coupling]]:
    """Each name's couplings, where ``out`` only lists what to keep: its Cartesian terms, or its irreps."""
    out, *factors = sides
    cartesian = tuple(dict.fromkeys(term.single for term in out))
    held = {irrep for term in out for irrep in term.irreps}
    found = []
    for name in names:
        if isinstance(name, Formula):
            found.append(couplings_of(name, (cartesian, *factors)))
        elif name.irreps[0] in held:
            found.append(couplings_of(name, (parse(out[0].group.irrep_text(name.irreps[0]), out[0].group), *factors)))
        else:
            found.append([])
    return found


def with_own_terms(couplings: Sequence[Coupling]) -> tuple[tuple[Term, ...], list[Coupling]]:
    """A term of the output for each coupling, and the couplings into those."""
    terms, moved = [], []
    for number, coupling in enumerate(couplings):
        out, a, b = coupling.sides
        channels = max(a.term.channels, b.term.channels)
        if min(a.term.channels, b.term.channels) not in (1, channels):
            raise ValueError(
                f"a channel-wise product needs the same channels in two terms that couple, or one in either; "
                f"got {a.term} and {b.term}. Change the channels with EquivariantLinear first."
            )
        terms.append(replace(out.term, channels=channels))
        moved.append(coupling._replace(sides=(out._replace(number=number, term=terms[-1]), a, b)))
    return tuple(terms), moved
