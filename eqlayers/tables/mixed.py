"""Products that join every channel of both factors to every channel of the result, as forms.

A coupling's weights are a block ``(channels of a, of b, of out)``, and the blocks follow each other. A *pair* is a
coupling with one channel of a and one of b: a row of that block.
"""

from collections.abc import Sequence

import numpy as np

from .._limits import check_memory
from ..spaces import Structure
from .couplings import Coupling, Subspace, entries, stacked, table_of
from .forms import Form, Operand, by_channel, joined, packed_operand, plain_operand, space_operand, without_unused


def pairs_of(coupling: Coupling) -> int:
    return coupling.sides[1].term.channels * coupling.sides[2].term.channels


def weights_of(coupling: Coupling) -> int:
    return pairs_of(coupling) * coupling.sides[0].term.channels


def _operand(space: Structure, couplings: Sequence[Coupling], side: int) -> tuple[Operand, dict[Subspace, int]]:
    basis, first_rows = stacked([coupling.sides[side] for coupling in couplings], space.terms)
    return space_operand(space, basis), first_rows


def couplings_form(spaces: Sequence[Structure], couplings: Sequence[Coupling]) -> Form:
    """The couplings of one channel of each term. The channels of a weight are its whole block."""
    table = table_of(couplings, tuple(space.terms for space in spaces))
    weights = packed_operand([weights_of(coupling) for coupling in couplings])
    return Form((*map(space_operand, spaces, table.bases), weights), table.parts, table.values)


def weighted_form(spaces: Sequence[Structure], couplings: Sequence[Coupling]) -> Form:
    """The whole product, of g, a, b and the weights. Its channels are out's, and each number of a and b is shared."""
    terms = sum(len(entries(coupling)[0]) * pairs_of(coupling) for coupling in couplings)
    check_memory("the table of a product with mix=True and weights for each sample", 16 * terms, 8)
    (out, out_rows), (a, a_rows), (b, b_rows) = (_operand(space, couplings, n) for n, space in enumerate(spaces))
    (a, a_first), (b, b_first) = by_channel(a), by_channel(b)
    parts, values = [], []
    channels: list[int] = []  # of each pair's weights
    for coupling in couplings:
        result, left, right = coupling.sides
        k, i, j, value = (column[:, None] for column in entries(coupling))
        pair = np.arange(pairs_of(coupling))
        u, v = np.divmod(pair, right.term.channels)
        columns = out_rows[result] + k, a_first[a_rows[left] + i] + u, b_first[b_rows[right] + j] + v
        parts.append(np.stack(np.broadcast_arrays(*columns, len(channels) + pair), axis=-1).reshape(-1, 4))
        values.append(np.repeat(value, len(pair)))
        channels += [result.term.channels] * len(pair)
    return Form((out, a, b, packed_operand(channels)), np.concatenate(parts), np.concatenate(values))


def pairs_form(a: Structure, b: Structure, couplings: Sequence[Coupling]) -> Form:
    """The products before any weight, for couplings into one subspace: ``(its dimension, pairs)`` for each sample.

    The channels of a term are those of the factor that has more. The last operand is a row of ones.
    """
    pairs = sum(map(pairs_of, couplings))
    (left, left_rows), (right, right_rows) = _operand(a, couplings, 1), _operand(b, couplings, 2)
    (left_apart, left_first), (right_apart, right_first) = by_channel(left), by_channel(right)
    widths = sorted({max(side.term.channels for side in coupling.sides[1:]) for coupling in couplings})
    parts, values, first_pair = [], [], 0
    results: list[tuple[int, int, int]] = []  # of each part: its channels, start and stride
    for coupling in couplings:
        k, i, j, value = (column[:, None] for column in entries(coupling))
        i, j = left_rows[coupling.sides[1]] + i, right_rows[coupling.sides[2]] + j
        u, v = (side.term.channels for side in coupling.sides[1:])
        shared = np.arange(min(u, v))
        if u >= v:
            j, step, stride = len(right.channels) + right_first[j] + shared, 1, v
        else:
            i, step, stride = len(left.channels) + left_first[i] + shared, v, 1
        columns = len(results) + k * len(shared) + shared, i, j, widths.index(max(u, v))
        parts.append(np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 4))
        values.append(np.repeat(value, len(shared)))
        starts = np.arange(len(coupling.tensor))[:, None] * pairs + first_pair + shared * step
        results += [(max(u, v), start, stride) for start in starts.ravel().tolist()]
        first_pair += u * v
    result = plain_operand(len(couplings[0].tensor) * pairs, *np.array(results).T)
    operands = result, joined(left, left_apart), joined(right, right_apart), packed_operand(widths)
    return without_unused(Form(operands, np.concatenate(parts), np.concatenate(values)))


def merging_form(out: Structure, results: Sequence[Subspace]) -> Form:
    """Of g, and of a row that holds each of these subspaces in turn as ``(its dimension, channels)``."""
    basis, first_rows = stacked(results, out.terms)
    rows = np.concatenate([first_rows[result] + np.arange(len(result.basis)) for result in results])
    operand, parts = space_operand(out, basis), np.column_stack([rows, np.arange(len(rows))])
    return Form((operand, packed_operand(operand.channels[rows])), parts, np.ones(len(rows)))
