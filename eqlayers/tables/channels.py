"""The forms and circuits behind a space's own operations."""

from collections.abc import Sequence

import numpy as np

from ..spaces import Structure
from .circuits import Circuit, Input, Output, add, products
from .forms import Form, by_channel, packed_operand, plain_operand, space_operand


def channel_form(space: Structure, gives_features: bool) -> Form:
    """S = Σ s[channel] · x[channel, i] · y[channel, i]. The output's gradient is x, or else s."""
    features, numbers = space_operand(space), packed_operand([term.channels for term in space.terms])
    term = np.repeat(np.arange(len(space.terms)), [term.size for term in space.terms])
    component, ones = np.arange(len(term)), np.ones(len(term))
    if gives_features:
        return Form((features, numbers, features), np.column_stack([component, term, component]), ones)
    return Form((numbers, features, features), np.column_stack([term, component, component]), ones)


def channel_circuit(space: Structure, gives_features: bool) -> Circuit:
    """The same, from s and y, or from x and y."""
    form = channel_form(space, True)
    features, (numbers, first) = by_channel(form.operands[0])[0], by_channel(form.operands[1])
    channel = np.concatenate([first[term] + np.arange(space.terms[term].channels) for term in form.parts[:, 1]])
    x, y, s = Input(features.width), Input(features.width), Input(numbers.width)
    if gives_features:
        return Circuit([s, y], [Output(add(products(features.start, s, channel, y, features.start)))])
    return Circuit([x, y], [Output(add(products(channel, x, features.start, y, features.start)))])


def matrix_form(space: Structure, matrix_of: Sequence[int]) -> Form:
    """S = Σ g[channel, i] · D[i, j] · x[channel, j]. The matrices D follow each other; each term names its own."""
    sizes = {number: term.size for number, term in zip(matrix_of, space.terms, strict=True)}
    starts = np.cumsum([0, *(sizes[number] ** 2 for number in sorted(sizes))])
    parts, first = [], 0
    for number, term in zip(matrix_of, space.terms, strict=True):
        entry = np.arange(term.size**2)
        parts.append(np.column_stack([first + entry // term.size, starts[number] + entry, first + entry % term.size]))
        first += term.size
    matrices = plain_operand(int(starts[-1]), np.ones(starts[-1], dtype=np.int64), np.arange(starts[-1]))
    features, table = space_operand(space), np.concatenate(parts)
    return Form((features, matrices, features), table, np.ones(len(table)))
