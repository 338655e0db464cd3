"""The circuits of the layers that are not multilinear. A builder gives ``None`` for a space that it does not take."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from .._cache import constant
from ..groups import Irrep
from ..spaces import Structure, Term
from .basis import Indices, Sparse, nonzeros, sparse_stages
from .circuits import ONE, Circuit, Input, Matrix, Multiply, Node, Output, Products, Sum, add, function, products, times
from .harmonics import embedding, raising, unit_raising, unit_scale

# Past these, PyTorch is as fast, or the tables would be large.
_MOST_FEATURES, _MOST_GATE_WEIGHTS, _MOST_SYMMETRIC_COMPONENTS, _MOST_RANK = 2**13, 2**17, 81, 6
_STAGE_WIDTHS = 27, 27, 9


class _Placed(NamedTuple):
    term: Term
    features: Indices  # (channels, components): where each is in a row
    channels: Indices  # (channels, 1): their numbers among those of all terms


def placed_terms(space: Structure) -> Iterator[_Placed]:
    first_feature = first_channel = 0
    for term in space.terms:
        component_stride, channel_stride = space.strides(term)
        channels = np.arange(term.channels)[:, None]
        features = channels * channel_stride + np.arange(term.size) * component_stride
        yield _Placed(term, first_feature + features, first_channel + channels)
        first_feature, first_channel = first_feature + term.dim, first_channel + term.channels


def _takes(space: Structure) -> bool:
    is_small = all(term.size <= _MOST_SYMMETRIC_COMPONENTS for term in space.terms if term.is_constrained)
    return is_small and space.dim <= _MOST_FEATURES and not space.group.is_complex


def _chain(term: Term, irreps: Sequence[Irrep]) -> list[Sparse]:
    """Dᵀ of one channel, restricted to some irreps, as a product."""
    return [nonzeros(np.eye(term.size))] if term.is_irrep else sparse_stages(term.single, tuple(irreps), _STAGE_WIDTHS)


def _transposed(chain: Sequence[Sparse], term: Term) -> list[Sparse]:
    widths = [term.size, *(step.height for step in chain[:-1])]
    return [Sparse(step.column, step.row, step.value, width) for step, width in zip(chain, widths, strict=True)][::-1]


def _through(chain: Sequence[Sparse], x: Node, at: Indices, to: Indices) -> Products:
    """Each channel's numbers ``x[at]``, through a chain of matrices, to their places ``to``."""
    for row, column, value, height in chain[:-1]:
        places = np.arange(len(at) * height).reshape(-1, height)
        x, at = Sum(places.size, [products(places[:, row], x, at[:, column], value=value)]), places
    row, column, value, _ = chain[-1]
    return products(to[:, row], x, at[:, column], value=value)


def _symmetric_part(x: Node, placed: _Placed) -> tuple[Node, Indices]:
    """A term with its index symmetry enforced, and the places of its numbers."""
    term, features, _ = placed
    if not term.is_constrained:
        return x, features
    basis = np.eye(term.size)
    for row, column, value, height in _chain(term, list(term.irreps)):
        factor = np.zeros((height, len(basis)))
        factor[row, column] = value
        basis = factor @ basis
    places = features - features.min()
    return Sum(term.dim, [_through([nonzeros(basis.T @ basis)], x, features, places)]), places


def _scaled(terms: list[_Placed], parts: list[tuple[Node, Indices]], factors: Node) -> Output:
    """Each channel of each term, times its factor."""
    pairs = zip(terms, parts, strict=True)
    return Output(add(*(products(placed.features, *part, factors, placed.channels) for placed, part in pairs)))


@constant
def norm_circuit(space: Structure, eps: float, is_affine: bool, is_shared: bool) -> Circuit | None:
    if not _takes(space):
        return None
    x, terms = Input(space.dim), list(placed_terms(space))
    parts = [_symmetric_part(x, placed) for placed in terms]
    mean_of = np.zeros(len(terms), dtype=np.int64) if is_shared else np.arange(len(terms))  # for each term
    counts = np.bincount(mean_of, [placed.term.dim for placed in terms])
    squares = (products(mean, *part, *part, 1 / counts[mean]) for mean, part in zip(mean_of, parts, strict=True))
    scales = function("rsqrt", add(*squares, products(np.arange(len(counts)), value=eps)))
    scale_of = np.repeat(mean_of, [placed.term.channels for placed in terms])
    gains = Input(space.channels, is_shared=True)
    factors = add(products(gains.each, scales, scale_of, *((gains, gains.each) if is_affine else (ONE, 0))))
    return Circuit([x, gains] if is_affine else [x], [_scaled(terms, parts, factors)])


@constant
def gate_circuit(
    space: Structure, activation: Literal["sigmoid", "silu"], smoothing: float, norms: bool
) -> Circuit | None:
    """With ``norms``, the gates read each channel's soft length after the invariants."""
    if not _takes(space):
        return None
    x, terms = Input(space.dim), list(placed_terms(space))
    parts = [_symmetric_part(x, placed) for placed in terms]
    scalars = [_through(chain, x, placed.features, copies) for placed, chain, copies in _invariant_copies(terms)]
    if norms:
        first = max((int(part.to.max()) + 1 for part in scalars), default=0)
        invariants = add(*scalars, *_soft_lengths(terms, parts, first))
    else:
        invariants = add(*scalars) if scalars else _norms(terms, parts, smoothing)
    bias = Input(sum(placed.term.channels for placed in terms), is_shared=True)
    if bias.width * invariants.width > _MOST_GATE_WEIGHTS:
        return None
    weight = Matrix((bias.width, invariants.width))
    mixed = add(times(Multiply(bias.width, weight, False, invariants), ONE), times(bias, ONE))
    return Circuit([x, weight, bias], [_scaled(terms, parts, _activated(mixed, activation))])


@constant
def given_gate_circuit(space: Structure, width: int, columns: tuple[int, ...]) -> Circuit | None:
    """A row of ``width`` numbers ends in the features. Each channel gets the sigmoid of the number in its column."""
    if not _takes(space):
        return None
    x, (read, gate_of) = Input(width), np.unique(columns, return_inverse=True)
    gates = function("sigmoid", add(products(np.arange(len(read)), x, read)))
    terms = list(placed_terms(space))
    parts = [_symmetric_part(x, placed._replace(features=placed.features + width - space.dim)) for placed in terms]
    return Circuit(
        [x], [_scaled([placed._replace(channels=gate_of[placed.channels]) for placed in terms], parts, gates)]
    )


@constant
def grid_circuit(components: int, points: int, activation: Literal["sigmoid", "silu"]) -> Circuit:
    """Of one channel, the matrix that gives its values at some points, and the matrix that takes those back."""
    x, to_grid, from_grid = Input(components), Matrix((points, components)), Matrix((components, points))
    values = _activated(Multiply(points, to_grid, False, x), activation)
    return Circuit([x, to_grid, from_grid], [Output(Multiply(components, from_grid, False, values))])


def _activated(x: Node, activation: Literal["sigmoid", "silu"]) -> Node:
    sigmoid = function("sigmoid", x)
    return add(times(sigmoid, x)) if activation == "silu" else sigmoid


def _invariant_copies(terms: list[_Placed]) -> Iterator[tuple[_Placed, list[Sparse], Indices]]:
    """Each term with ``0e`` components, the way to them, and their numbers: by term, then path, then channel."""
    group, count = terms[0].term.group, 0
    trivial = group.irrep(group.trivial)
    for placed in terms:
        if paths := placed.term.irreps.get(trivial):
            copies = count + np.arange(paths * placed.term.channels).reshape(paths, -1).T
            yield placed, _chain(placed.term, [trivial]), copies
            count += copies.size


def _squared_norms(terms: list[_Placed], parts: list[tuple[Node, Indices]], floor: float) -> Node:
    """‖x‖² + floor, of each channel."""
    squares = (products(placed.channels, *part, *part) for placed, part in zip(terms, parts, strict=True))
    return add(*squares, products(np.arange(sum(placed.term.channels for placed in terms)), value=floor))


def _soft_lengths(terms: list[_Placed], parts: list[tuple[Node, Indices]], first: int) -> list[Products]:
    """√(‖x‖² + 1) - 1 of each channel, at the places from ``first`` on."""
    squared = _squared_norms(terms, parts, 1.0)
    each = squared.each
    return [products(first + each, squared, each, function("rsqrt", squared), each), products(first + each, value=-1)]


def _norms(terms: list[_Placed], parts: list[tuple[Node, Indices]], smoothing: float) -> Node:
    """Each channel's smooth norm, over the root of its number of components."""
    sizes = np.repeat([placed.term.size for placed in terms], [placed.term.channels for placed in terms])
    squared = _squared_norms(terms, parts, smoothing**2)
    return add(products(squared.each, squared, squared.each, function("rsqrt", squared), squared.each, sizes**-0.5))


@constant
def invariant_bias_circuit(space: Structure) -> Circuit | None:
    """Only for a space with an index symmetry: without one, PyTorch just adds a row."""
    terms, group = list(placed_terms(space)), space.group
    trivial = group.irrep(group.trivial)
    if not _takes(space) or trivial not in space.counts or not any(p.term.is_constrained for p in terms):
        return None
    x, bias = Input(space.dim), Input(space.counts[trivial], is_shared=True)
    result = [products(placed.features, *_symmetric_part(x, placed)) for placed in terms]
    for placed, chain, copies in _invariant_copies(terms):
        result.append(_through(_transposed(chain, placed.term), bias, copies, placed.features))
    return Circuit([x, bias], [Output(add(*result))])


@constant
def length_bias_circuit(space: Structure, smoothing: float) -> Circuit | None:
    if not _takes(space):
        return None
    counts = space.counts
    x, bias = Input(space.dim), Input(sum(counts.values()), is_shared=True)
    next_copy = Counter(dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False)))
    result = []
    for placed in placed_terms(space):
        term, features, _ = placed
        copies, dims = [], []  # of each path: its place in the bias for each channel, and its number of components
        for irrep, paths in term.irreps.items():
            copies += list(next_copy[irrep] + np.arange(paths * term.channels).reshape(paths, -1))
            dims += [irrep.dim] * paths
            next_copy[irrep] += paths * term.channels
        result.append(products(features, *_symmetric_part(x, placed)))
        result.append(_along_components(x, placed, bias, np.stack(copies, axis=1), dims, smoothing))
    return Circuit([x, bias], [Output(add(*result))])


def _along_components(
    x: Node, placed: _Placed, bias: Node, copies: Indices, dims: list[int], smoothing: float
) -> Products:
    """b z / |z| for each irreducible component z of a term. ``copies`` is ``(channels, paths)``."""
    term, features, _ = placed
    chain, z, at = _chain(term, list(term.irreps)), x, features
    if not term.is_irrep:
        at = np.arange(term.channels * sum(dims)).reshape(term.channels, -1)
        z = Sum(at.size, [_through(chain, x, features, at)])
    copy_of = np.arange(copies.size).reshape(copies.shape).repeat(dims, axis=1)
    squared = add(products(copy_of, z, at, z, at), products(np.arange(copies.size), value=smoothing**2))
    factors = add(products(squared.each, function("rsqrt", squared), squared.each, bias, copies.ravel()))
    shift = products(at, z, at, factors, copy_of)
    return shift if term.is_irrep else _through(_transposed(chain, term), Sum(at.size, [shift]), at, features)


def _raised(r: Node, lower: Node, table: np.ndarray) -> Node:
    """The harmonics of the next weight. The table's rows run over r, then ``lower``."""
    pair, component, value, _ = nonzeros(table)
    return Sum(table.shape[1], [products(component, r, pair // lower.width, lower, pair % lower.width, value)])


@constant
def cartesian_harmonics_circuit(n: int, max_rank: int, smoothing: float | None, is_unit: bool) -> Circuit | None:
    """With ``smoothing``, of the direction alone. With ``is_unit``, each rank is scaled by its ``unit_scale``."""
    if max_rank > _MOST_RANK:
        return None
    x = Input(n)
    r: Node = x
    if smoothing is not None:
        squared = add(products(0, x, x.each, x, x.each), products(0, value=smoothing**2))
        r = add(times(x, function("rsqrt", squared)))
    ranks, spherical = [products(0), products(1 + r.each, r, r.each, value=unit_scale(n, 1) if is_unit else 1.0)], r
    for rank in range(2, max_rank + 1):
        spherical = _raised(r, spherical, raising(n, rank).numpy())
        component, feature, value, _ = nonzeros(embedding(n, rank, is_unit).numpy())
        ranks.append(products((n**rank - 1) // (n - 1) + feature, spherical, component, value=value))
    return Circuit([x], [Output(Sum((n ** (max_rank + 1) - 1) // (n - 1), ranks[: max_rank + 1]))])


@constant
def spherical_harmonics_circuit(n: int, weights: tuple[int, ...], shortest: float | None) -> Circuit:
    """With ``shortest``, of the direction of each vector that is longer."""
    x = Input(n)
    r: Node = x
    if shortest is not None:
        squared = add(products(0, x, x.each, x, x.each))
        is_long = function("positive", add(times(squared, ONE), products(0, value=-(shortest**2))))
        is_short = add(products(0), times(is_long, ONE, -1))
        r = add(times(x, function("rsqrt", add(times(squared, is_long), times(is_short, ONE)))))
    harmonics = [ONE, add(times(r, ONE, n**0.5))]
    for l in range(2, max(weights) + 1):
        harmonics.append(_raised(r, harmonics[-1], unit_raising(n, l).numpy()))
    chosen = [harmonics[l] for l in weights]
    starts = np.cumsum([0, *(y.width for y in chosen)])
    return Circuit([x], [Output(add(*(products(starts[k] + y.each, y, y.each) for k, y in enumerate(chosen))))])


_MOST_FUNCTIONS = 2**12
_SERIES_TERMS = 16  # of the sine and the cosine, which is exact in float64 up to π
ENVELOPE_FACTOR = 1, 3, 6, 10, 15, 21  # the coefficients of (1 - 28 s⁶ + 48 s⁷ - 21 s⁸) / (1 - s)³
WIDEST = 8.0  # standard deviations. Further out, a Gaussian's products would be subnormal numbers, which are slow


def _powers(x: Node, count: int) -> Node:
    """1, x, x² and so on: at least ``count``. Each round doubles them."""
    powers, step = add(products(0), products(1, x)), x
    while powers.width < count:
        step = add(times(step, step))
        powers = add(times(powers, ONE), products(powers.width + powers.each, powers, powers.each, step))
    return powers


def _polynomial(powers: Node, coefficients: np.ndarray) -> Node:
    return add(products(0, powers, np.arange(len(coefficients)), value=coefficients))


def _envelope(s: Node) -> Node:
    rest = add(products(0), times(s, ONE, -1))
    factor = _polynomial(_powers(s, len(ENVELOPE_FACTOR)), np.array(ENVELOPE_FACTOR, dtype=np.float64))
    return add(times(add(times(rest, rest)), add(times(rest, factor))))


@constant
def bessel_circuit(count: int, scale: float) -> Circuit | None:
    """``scale`` · sin(n θ) / θ with θ = π s, under the envelope. It is a polynomial, so zero is no special case."""
    if count > _MOST_FUNCTIONS:
        return None
    s = Input(1)
    squared = add(times(s, s, math.pi**2))
    powers = _powers(squared, _SERIES_TERMS)
    series = np.array([(-1) ** (n // 2) / math.factorial(n) for n in range(2 * _SERIES_TERMS)])
    cosines, sines = _polynomial(powers, series[::2]), _polynomial(powers, series[1::2])  # the latter over θ
    while sines.width < count:  # add the last angle to each
        last, old = sines.width - 1, np.arange(min(sines.width, count - sines.width))
        new, scaled = sines.width + old, add(products(0, sines, last, squared))
        sines, cosines = (
            add(times(sines, ONE), products(new, sines, old, cosines, last), products(new, cosines, old, sines, last)),
            add(
                times(cosines, ONE),
                products(new, cosines, old, cosines, last),
                products(new, sines, old, scaled, 0, -1),
            ),
        )
    return Circuit([s], [Output(add(times(sines, _envelope(s), scale)))])


@constant
def gaussian_circuit(count: int) -> Circuit | None:
    if count > _MOST_FUNCTIONS:
        return None
    s, order = Input(1), np.arange(count)
    offset = Sum(count, [products(order, s, value=count - 1.0), products(order, value=-1.0 * order)])
    is_near = function("positive", add(times(offset, offset, -1), products(order, value=WIDEST**2)))
    gaussians = function("exp", add(times(add(times(offset, is_near)), offset, -0.5)))
    return Circuit([s], [Output(add(times(gaussians, add(times(is_near, _envelope(s))))))])
