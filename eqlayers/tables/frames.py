"""Features in the frame of a bond: the rotation that takes the bond to the polar axis, and where its results go.

A *turn* holds, for each irrep of a space, those rows of that rotation's matrix that are kept.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cache import constant
from ..groups import Group, Irrep, get_group
from ..spaces import Structure
from .basis import Indices, nonzeros
from .circuits import ONE, Circuit, Input, Node, Output, Sum, add, function, products, times
from .couplings import spherical
from .forms import Form, packed_operand, plain_operand, space_operand
from .harmonics import raising

SHORTEST = 1e-12  # a shorter bond has no direction


class Split(NamedTuple):
    """One irrep of a space, under the group of a bond."""

    irrep: Irrep
    copies: int
    local: tuple[Irrep, ...]  # those that are kept
    rows: Indices  # the component that each of theirs is
    signs: NDArray[np.float64]  # and its sign there

    @property
    def shape(self) -> tuple[int, int]:
        """Of its part of a turn."""
        return len(self.rows), self.irrep.dim


def local_group(group: Group) -> Group:
    return get_group("Cinf" if group.is_special else "Cinfv")


@constant
def splits_of(space: Structure, max_order: int | None) -> tuple[Split, ...]:
    """The components l + m and l - m of a weight are cos mφ and sin mφ. Saved weights depend on their order here."""
    group, found = local_group(space.group), []
    for irrep, copies in space.counts.items():
        l, is_pseudo = irrep.l, space.group.has_parity and irrep.odd != irrep.l % 2
        orders = range(1, 1 + (l if max_order is None else min(l, max_order)))
        names = ["m0-" if is_pseudo else "m0", *(f"m{m}" for m in orders)]
        # A mirror must leave the first of each pair as it is, and that is a pseudo-tensor's sine.
        sign = -1 if is_pseudo else 1
        rows = [l, *(l + step * sign * m for m in orders for step in (1, -1))]
        signs = np.array([1, *[1, sign] * len(orders)], dtype=np.float64)
        found.append(Split(irrep, copies, tuple(map(group.irrep, names)), np.array(rows), signs))
    return tuple(found)


def local_counts(splits: tuple[Split, ...]) -> dict[Irrep, int]:
    counts: Counter[Irrep] = Counter()
    for split in splits:
        counts.update(dict.fromkeys(split.local, split.copies))
    return dict(sorted(counts.items()))


@constant
def turning_form(space: Structure, local: Structure, max_order: int | None) -> Form:
    """Of the local features, the turn and the features."""
    splits, table = splits_of(space, max_order), spherical(space.terms)
    features = space_operand(space, table.basis)
    terms = dict(zip(local_counts(splits), local.terms, strict=True))
    starts = dict(zip(terms, np.cumsum([0, *(term.dim for term in local.terms)]).tolist(), strict=False))
    places: list[tuple[int, int, int]] = []  # of each local part: its channels, start and stride
    parts, first_entry = [], 0
    for split in splits:
        entries = first_entry + np.arange(math.prod(split.shape)).reshape(split.shape)
        for rows in table.rows[split.irrep]:  # one path of one term, with all its channels
            channels, kept = int(features.channels[rows[0]]), len(places) + np.arange(len(entries))
            for irrep in split.local:
                step, stride = local.strides(terms[irrep])
                places += [(channels, starts[irrep] + component * step, stride) for component in range(irrep.dim)]
                starts[irrep] += channels * stride
            parts.append(np.stack(np.broadcast_arrays(kept[:, None], entries, rows), axis=-1).reshape(-1, 3))
        first_entry += entries.size
    operands = plain_operand(local.dim, *np.array(places).T), packed_operand([1] * first_entry), features
    return Form(operands, np.concatenate(parts), np.ones(sum(map(len, parts))))


def with_factors(form: Form, local: Structure, is_shared: bool) -> Form:
    """With a factor for each local channel after the turn, or one that all of them share."""
    h, turn, features = form.operands
    channel = channel_of_each(local)[h.start]
    starts, first, part = np.unique(channel, return_index=True, return_inverse=True)
    factors = packed_operand([1]) if is_shared else plain_operand(local.channels, h.channels[first], starts)
    column = np.zeros_like(part) if is_shared else part
    return Form((h, turn, factors, features), np.insert(form.parts, 2, column[form.parts[:, 0]], axis=1), form.values)


def transposed(form: Form) -> Form:
    """With the features first, and the local features last."""
    order = [-1, *range(1, len(form.operands) - 1), 0]
    return Form(tuple(form.operands[number] for number in order), form.parts[:, order], form.values)


def channel_of_each(space: Structure) -> Indices:
    """For each number of a feature vector, its channel, counted over all terms."""
    found, first = [], 0
    for term in space.terms:
        channels = first + np.arange(term.channels)
        found.append(np.tile(channels, term.size) if space.channels_last else np.repeat(channels, term.size))
        first += term.channels
    return np.concatenate(found)


def origins_of(space: Structure, max_order: int | None) -> Indices:
    """For each local channel, the channel of ``space`` that it comes from."""
    splits, firsts = splits_of(space, max_order), np.cumsum([0, *(term.channels for term in space.terms)])
    found = [
        np.tile(first + np.arange(term.channels), term.irreps.get(split.irrep, 0))
        for irrep in local_counts(splits)
        for split in splits
        if irrep in split.local
        for term, first in zip(space.terms, firsts, strict=False)
    ]
    return np.concatenate(found)


@constant
def turn_circuit(space: Structure, max_order: int | None) -> Circuit:
    """From a bond to its turn."""
    splits, bond = splits_of(space, max_order), Input(3)
    matrices = [ONE, _frame(bond)]
    for l in range(2, splits[-1].irrep.l + 1):
        matrices.append(_raised(matrices[1], matrices[-1], l))
    parts, first = [], 0
    for irrep, _, _, rows, signs in splits:
        kept = matrices[irrep.l].each.reshape(irrep.dim, irrep.dim)[rows]
        to = first + np.arange(kept.size).reshape(kept.shape)
        parts.append(products(to, matrices[irrep.l], kept, value=signs[:, None]))
        first += kept.size
    return Circuit([bond], [Output(Sum(first, parts))])


def _frame(bond: Node) -> Node:
    """The nine entries of ``frames`` in ``ops/frames.py``."""
    squared = add(products(0, bond, bond.each, bond, bond.each))
    is_long = function("positive", add(times(squared, ONE), products(0, value=-(SHORTEST**2))))
    is_short = add(products(0), times(is_long, ONE, -1))
    factor = add(times(function("rsqrt", add(times(squared, is_long), times(is_short, ONE))), is_long))
    unit = add(times(bond, factor), products(2, is_short))
    sign = add(products(0), times(function("positive", add(products(0, unit, 2, value=-1))), ONE, -2))
    root = function("rsqrt", add(products(0), products(0, sign, 0, unit, 2)))
    scaled = add(products([0, 1], unit, [0, 1], root))
    xx_xy_yy = add(products([0, 1, 2], scaled, [0, 0, 1], scaled, [0, 1, 1]))
    first = products(1, sign), products([0, 1], sign, 0, xx_xy_yy, [1, 2], -1), products(2, unit, 1, value=-1)
    last = products(6), products([6, 7], xx_xy_yy, [0, 1], value=-1), products(8, sign, 0, unit, 0, -1)
    return add(*first, products(3 + unit.each, unit, unit.each), *last)


def _raised(rotation: Node, lower: Node, l: int) -> Node:
    """The matrix of weight l is Cᵀ (rotation ⊗ lower) C, with the Clebsch-Gordan tensor C."""
    dim, below = 2 * l + 1, 2 * l - 1
    pair, result, value, _ = (np.reshape(each, (-1, 1, 1)) for each in nonzeros(raising(3, l).numpy()))
    i, j = np.arange(3)[:, None], np.arange(below)
    at_rotation, at_lower = 3 * i + pair // below, below * j + pair % below
    half = add(products((i * below + j) * dim + result, rotation, at_rotation, lower, at_lower, value))
    column = np.arange(dim)
    return add(products(result * dim + column, half, pair * dim + column, value=value))
