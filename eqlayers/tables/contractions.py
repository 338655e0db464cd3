"""A product's form, cut into small dense contractions. None reads a block of the table that is zero."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .basis import Indices
from .forms import Form


class Output(NamedTuple):
    """One tensor's couplings into some copies in one term of the output."""

    rows: Indices  # (copies, repeats, K): parts of the output
    weights: Indices  # (copies, copies of the first factor, copies of the second): parts of the weights
    tensor: NDArray[np.float64]  # (K, I, J)


class Contraction(NamedTuple):
    """Each copy of the first factor, times each of the second. The first has more channels, or else more components.

    Where a tensor has equal blocks that share no row, as that of ``"ij,j->i"`` has, they are *repeats* of one.
    """

    is_swapped: bool  # whether the first factor is the product's b
    first: Indices  # (copies, repeats, I)
    second: Indices  # (copies, J)
    outputs: tuple[Output, ...]
    channels: tuple[int, int, int]  # of the first factor, the second and the outputs

    @property
    def tensor(self) -> NDArray[np.float64]:
        """Those of all outputs, one above the other."""
        return np.concatenate([output.tensor for output in self.outputs])


def single_contractions(form: Form, is_channel_wise: bool = True) -> Iterator[Contraction]:
    """One for each weight. Most differ from another only in where their rows start."""
    order = np.argsort(form.parts[:, 3], kind="stable")
    parts, values = form.parts[order, :3], form.values[order]
    weights, starts = np.unique(form.parts[order, 3], return_index=True)
    channels = np.column_stack([operand.channels[parts[starts, n]] for n, operand in enumerate(form.operands[:3])])
    known: dict[tuple[Any, ...], Contraction] = {}
    for weight, start, end, widths in zip(weights, starts, [*starts[1:], len(parts)], channels.tolist(), strict=True):
        places = parts[start:end] - parts[start]
        if (key := (places.tobytes(), values[start:end].tobytes(), *widths)) not in known:
            known[key] = _contraction(places, values[start:end], widths, is_channel_wise)
        is_swapped, first, second, ((rows, _, tensor),), sizes = known[key]
        k, i, j = parts[start, [0, 2, 1]] if is_swapped else parts[start]
        yield Contraction(
            is_swapped, first + i, second + j, (Output(rows + k, weight.reshape(1, 1, 1), tensor),), sizes
        )


def _contraction(
    parts: Indices, values: NDArray[np.float64], channels: list[int], is_channel_wise: bool
) -> Contraction:
    (out, first, second), places = zip(*(np.unique(column, return_inverse=True) for column in parts.T), strict=True)
    tensor, (w, u, v) = np.zeros((len(out), len(first), len(second))), channels
    np.add.at(tensor, places, values)
    if is_swapped := u < v or is_channel_wise and u == v and len(first) < len(second):
        first, second, u, v, tensor = second, first, v, u, tensor.transpose(0, 2, 1)
    k, i = _repeats(tensor) if is_channel_wise else _whole(tensor)
    output = Output(out[k][None], np.zeros((1, 1, 1), dtype=np.int64), tensor[k[0]][:, i[0]])
    return Contraction(is_swapped, first[i][None], second[None], (output,), (u, v, w))


def _whole(tensor: NDArray[np.float64]) -> tuple[Indices, Indices]:
    return np.arange(tensor.shape[0])[None], np.arange(tensor.shape[1])[None]


def _repeats(tensor: NDArray[np.float64]) -> tuple[Indices, Indices]:
    """A tensor's rows on its first two axes, as ``(repeats, K)`` and ``(repeats, I)``."""
    is_linked, label = tensor.any(axis=2), np.arange(len(tensor))
    while True:  # each row takes the least label among those that it is linked with
        other = np.where(is_linked, label[:, None], len(label)).min(axis=0)
        label, before = np.where(is_linked, other, len(label)).min(axis=1), label
        if np.array_equal(label, before):
            break
    groups = [(np.flatnonzero(label == n), np.flatnonzero(other == n)) for n in np.unique(label)]
    blocks = [tensor[k][:, i] for k, i in groups]
    if not all(are_equal(block, blocks[0]) for block in blocks):
        return _whole(tensor)
    return np.stack([k for k, _ in groups]), np.stack([i for _, i in groups])


def are_equal(one: NDArray[np.float64], other: NDArray[np.float64]) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=1e-15)


def is_identity(matrix: NDArray[np.float64]) -> bool:
    return are_equal(matrix, np.eye(len(matrix)))


def joined_contractions(form: Form, terms: Sequence[Indices]) -> list[Contraction]:
    """As few as can be. ``terms`` holds the term of each part, for out, a and b."""
    alike = defaultdict(list)
    for contraction in single_contractions(form):
        (output,) = contraction.outputs
        sides = zip(
            (0, 1 + contraction.is_swapped, 2 - contraction.is_swapped),
            (output.rows, contraction.first, contraction.second),
            strict=True,
        )
        places = tuple(terms[side][rows.flat[0]] for side, rows in sides)
        alike[
            contraction.is_swapped, places, contraction.first.shape, output.tensor.shape, output.tensor.tobytes()
        ].append(contraction)
    by_factors = defaultdict(list)
    for contraction in (contraction for group in alike.values() for contraction in _as_grid(group)):
        by_factors[
            contraction.is_swapped, contraction.first.shape, contraction.first.tobytes(), contraction.second.tobytes()
        ].append(contraction)
    return [group[0]._replace(outputs=tuple(s.outputs[0] for s in group)) for group in by_factors.values()]


def _as_grid(contractions: list[Contraction]) -> list[Contraction]:
    """One contraction for all, if they couple every copy of both factors into every copy of the output."""
    if len(contractions) == 1:
        return contractions
    sides = zip(
        *((contraction.outputs[0].rows, contraction.first, contraction.second) for contraction in contractions),
        strict=True,
    )
    copies, places = zip(*(np.unique(np.concatenate(s), axis=0, return_inverse=True) for s in sides), strict=True)
    weights = np.full([len(rows) for rows in copies], -1)
    weights[tuple(place.ravel() for place in places)] = [
        contraction.outputs[0].weights.item() for contraction in contractions
    ]
    if (
        weights.size != len(contractions)
        or weights.min() < 0
        or any(len(np.unique(rows)) < rows.size for rows in copies)
    ):
        return contractions
    out, first, second = copies
    return [
        contractions[0]._replace(first=first, second=second, outputs=(Output(out, weights, contractions[0].tensor),))
    ]


def halves(contraction: Contraction) -> list[Contraction]:
    """Two contractions that do its work, or none if it is a single coupling."""
    if len(contraction.outputs) > 1:
        middle = len(contraction.outputs) // 2
        return [
            contraction._replace(outputs=contraction.outputs[:middle]),
            contraction._replace(outputs=contraction.outputs[middle:]),
        ]
    (output,) = contraction.outputs
    if len(contraction.first) > 1:
        pairs = zip(np.array_split(contraction.first, 2), np.array_split(output.weights, 2, axis=1), strict=True)
        return [
            contraction._replace(first=rows, outputs=(output._replace(weights=weights),)) for rows, weights in pairs
        ]
    if len(contraction.second) > 1:
        pairs = zip(np.array_split(contraction.second, 2), np.array_split(output.weights, 2, axis=2), strict=True)
        return [
            contraction._replace(second=rows, outputs=(output._replace(weights=weights),)) for rows, weights in pairs
        ]
    return []
