"""Multilinear forms that act channel by channel: the description that all products share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..spaces import Structure
from .basis import Indices, nonzeros


class Operand(NamedTuple):
    """How a row of ``width`` numbers is read as *parts*, each with one number a channel.

    Channel c of a part is the sum over its entries of ``value * row[start + c * stride]``.
    """

    width: int
    channels: Indices  # of each part
    part: Indices  # this and the rest: of each entry
    start: Indices
    stride: Indices
    value: NDArray[np.float64]


class Form(NamedTuple):
    """S = Σ_terms value · Σ_channels Π_operands (the term's part).

    The first operand is the output's gradient, and the last is the weights. Between them are the inputs, in which a
    part with one channel is shared by all.
    """

    operands: tuple[Operand, ...]
    parts: Indices  # (terms, operands)
    values: NDArray[np.float64]


def plain_operand(
    width: int,
    channels: Sequence[int] | Indices,
    start: Sequence[int] | Indices,
    stride: Sequence[int] | Indices | int = 1,
) -> Operand:
    """Parts that need no change of basis."""
    first = np.asarray(start, dtype=np.int64)
    steps = np.zeros_like(first) + stride
    return Operand(
        width, np.asarray(channels, dtype=np.int64), np.arange(len(first)), first, steps, np.ones(len(first))
    )


def packed_operand(channels: Sequence[int] | Indices) -> Operand:
    """One part after another, with channels fastest."""
    ends = np.cumsum(channels, dtype=np.int64)
    return plain_operand(int(ends[-1]), channels, ends - channels)


def space_operand(space: Structure, basis: NDArray[np.float64] | None = None) -> Operand:
    """Features of a space. Each row of ``basis`` combines components of one term; by default, each is a part."""
    sizes = [term.size for term in space.terms]
    ends = np.cumsum([term.dim for term in space.terms])
    start = np.concatenate(
        [
            end - term.dim + np.arange(term.size) * space.strides(term)[0]
            for term, end in zip(space.terms, ends, strict=True)
        ]
    )
    stride = np.repeat([space.strides(term)[1] for term in space.terms], sizes)
    channels = np.repeat([term.channels for term in space.terms], sizes)
    if basis is None:
        return plain_operand(int(ends[-1]), channels, start, stride)
    part, component, value, _ = nonzeros(basis)
    return Operand(int(ends[-1]), channels[np.abs(basis).argmax(1)], part, start[component], stride[component], value)


def basis_of(space: Structure, operand: Operand) -> NDArray[np.float64]:
    """The ``basis`` of :func:`space_operand`."""
    starts = space_operand(space).start
    basis = np.zeros((len(operand.channels), len(starts)))
    basis[operand.part, np.searchsorted(starts, operand.start)] = operand.value
    return basis


def with_one(operand: Operand) -> Operand:
    """An operand whose rows have the number one appended, as a last part. It fills up a monomial of lower degree."""
    width, channels, part, start, stride, value = operand
    entry = (channels, 1), (part, len(channels)), (start, width), (stride, 1), (value, 1.0)
    return Operand(width + 1, *(np.append(values, last) for values, last in entry))


def with_tangents(form: Form) -> Form:
    """S(g, x′, y, w) + S(g, x, y′, w), as a form of g, the joined rows [x, x′] and [y, y′], and w."""
    g, x, y, weights = form.operands
    first, second = form.parts + [0, len(x.channels), 0, 0], form.parts + [0, 0, len(y.channels), 0]
    return Form((g, _twice(x), _twice(y), weights), np.concatenate([first, second]), np.tile(form.values, 2))


def _twice(operand: Operand) -> Operand:
    return joined(operand._replace(width=2 * operand.width), operand._replace(start=operand.start + operand.width))


def joined(first: Operand, second: Operand) -> Operand:
    """The parts of two readings of one row."""
    second = second._replace(part=second.part + len(first.channels))
    return Operand(first.width, *(np.concatenate(pair) for pair in zip(first[1:], second[1:], strict=True)))


def by_channel(operand: Operand) -> tuple[Operand, Indices]:
    """Each channel of each part as a part of its own, and the number of each former part's first."""
    first = operand.channels.cumsum() - operand.channels
    counts = operand.channels[operand.part]
    entry = np.repeat(np.arange(len(counts)), counts)
    channel = np.arange(len(entry)) - np.repeat(counts.cumsum() - counts, counts)
    part, start = first[operand.part[entry]] + channel, operand.start[entry] + channel * operand.stride[entry]
    ones = np.ones(operand.channels.sum(), dtype=np.int64)
    order, value = np.argsort(part, kind="stable"), operand.value[entry]
    return Operand(operand.width, ones, part[order], start[order], np.ones_like(start), value[order]), first


def widest_readers(form: Form) -> list[Indices]:
    """The channels of each operand's parts. One that all channels share has those of the widest term that reads it."""
    channels, found = form.operands[0].channels[form.parts[:, 0]], []
    for operand, parts in zip(form.operands, form.parts.T, strict=True):
        found.append(operand.channels.copy())
        np.maximum.at(found[-1], parts, channels)
    return found


def with_parts(operand: Operand, parts: Indices) -> Operand:
    """The reading of a row as these of its parts, which may repeat."""
    order = np.argsort(operand.part, kind="stable")
    counts = np.bincount(operand.part, minlength=len(operand.channels))
    starts, part = (counts.cumsum() - counts)[parts], np.repeat(np.arange(len(parts)), counts[parts])
    kept = order[starts[part] + np.arange(len(part)) - (counts[parts].cumsum() - counts[parts])[part]]
    return Operand(operand.width, operand.channels[parts], part, *(column[kept] for column in operand[3:]))


def without_unused(form: Form) -> Form:
    """Without the parts that no term reads, so that they are never staged."""
    operands, columns = [], []
    for operand, column in zip(form.operands, form.parts.T, strict=True):
        used, renumbered = np.unique(column, return_inverse=True)
        operands.append(with_parts(operand, used))
        columns.append(renumbered)
    return Form(tuple(operands), np.column_stack(columns), form.values)


def with_stored_parts(form: Form) -> tuple[Form, list[Form | None]]:
    """The form on rows that hold each part once and as it is; and for each operand, the way to such rows, if needed.

    That way is a form of the new row and the old one. Its two derivatives are the change of basis and its transpose.
    """
    form, changes = without_unused(form), []
    for operand in form.operands:
        starts, first, component = np.unique(operand.start, return_index=True, return_inverse=True)
        old = plain_operand(operand.width, operand.channels[operand.part[first]], starts, operand.stride[first])
        change = Form(
            (packed_operand(operand.channels), old), np.column_stack([operand.part, component]), operand.value
        )
        is_stored = np.array_equal(operand.part, np.arange(len(starts))) and (operand.value == 1).all()
        changes.append(None if is_stored else change)
    operands = (change.operands[0] if change else old for change, old in zip(changes, form.operands, strict=True))
    return form._replace(operands=tuple(operands)), changes
