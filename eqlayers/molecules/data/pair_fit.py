"""A pair potential that is fitted to forces alone. It is crude, but a wrong sign or unit in other labels is cruder."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from numpy.polynomial import chebyshev

from .frames import Frame, Labels
from .graph import Edges

_MOST_ELEMENTS = 4
_FUNCTIONS = 7


class _Terms(NamedTuple):
    """What each coefficient of the pair potential adds to a frame's labels."""

    energy: np.ndarray  # (coefficients,)
    forces: np.ndarray  # (atoms * 3, coefficients)
    by_strain: np.ndarray  # (9, coefficients)


def predict_by_pairs(frames: Sequence[Frame], edges: Sequence[Edges], cutoff: float) -> list[Labels] | None:
    """Each frame's labels, or ``None`` if there are too few forces for the fit."""
    elements = np.unique(np.concatenate([frame.structure.numbers for frame in frames]))
    shortest = min(own.lengths.min() for own in edges)
    pairs = zip(frames, edges, strict=True)
    terms = [_terms(frame.structure.numbers, own, elements, shortest, cutoff) for frame, own in pairs]
    design = np.concatenate([t.forces for t in terms])
    forces = np.concatenate([frame.labels["forces"].ravel() for frame in frames])
    gram = design.T @ design
    if len(forces) < 3 * np.count_nonzero(gram.diagonal()) or not gram.any():
        return None
    coefficients = np.linalg.solve(gram + 1e-6 * gram.diagonal().mean() * np.eye(len(gram)), design.T @ forces)
    return [
        {
            "energy": t.energy @ coefficients,
            "forces": (t.forces @ coefficients).reshape(-1, 3),
            "stress": t.by_strain @ coefficients / frame.structure.volume,
        }
        for frame, t in zip(frames, terms, strict=True)
    ]


def _terms(numbers: np.ndarray, edges: Edges, elements: np.ndarray, shortest: float, cutoff: float) -> _Terms:
    (source, target), vectors, lengths = edges.ends, edges.vectors, edges.lengths
    if len(elements) <= _MOST_ELEMENTS:
        low, high = np.sort(np.searchsorted(elements, numbers)[edges.ends], axis=0)
        pair, pairs = high * (high + 1) // 2 + low, len(elements) * (len(elements) + 1) // 2
    else:  # elements of about one size share a function
        pair, pairs = (
            np.digitize(covalent_radii[numbers[source]] + covalent_radii[numbers[target]], np.arange(1, 3.6, 0.3)),
            10,
        )

    def functions(r: np.ndarray) -> np.ndarray:
        place = 2 * np.log(r / shortest) / np.log(cutoff / shortest) - 1
        return chebyshev.chebvander(place, _FUNCTIONS - 1) * ((1 - r / cutoff) ** 2 / r)[:, None]

    values, slope = np.zeros((2, len(lengths), pairs, _FUNCTIONS))
    values[np.arange(len(pair)), pair] = functions(lengths)
    slope[np.arange(len(pair)), pair] = (functions(lengths + 1e-5) - functions(lengths - 1e-5)) / 2e-5
    pulls = (vectors / lengths[:, None])[:, :, None] * slope.reshape(len(pair), 1, -1)
    forces = np.zeros((len(numbers), *pulls.shape[1:]))
    np.add.at(forces, target, pulls)
    by_strain = vectors.T @ pulls.reshape(len(pair), -1) / 2
    return _Terms(values.sum(0).ravel() / 2, forces.reshape(3 * len(numbers), -1), by_strain.reshape(9, -1))
