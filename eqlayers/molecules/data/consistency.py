"""Whether energies, forces and stresses are derivatives of one function.

A pair potential is fitted to the forces alone. It is crude, but a wrong sign or unit in the other labels is cruder.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from numpy.polynomial import chebyshev

from .frames import Frame
from .graph import Edges, find_edges

_MOST_FRAMES, _MOST_EDGES, _MOST_ELEMENTS = 200, 200_000, 4
_FUNCTIONS = 7
# A slope counts if the labels follow the prediction this closely, and this many standard errors beyond chance.
_LEAST_CORRELATION, _LEAST_SIGNIFICANCE = 0.7, 5.0


class _Terms(NamedTuple):
    """What each coefficient of the pair potential adds to a frame's labels."""

    energy: np.ndarray  # (coefficients,)
    forces: np.ndarray  # (atoms * 3, coefficients)
    by_strain: np.ndarray  # (9, coefficients)


def slopes(frames: Sequence[Frame], neighbours: float, cutoff: float) -> dict[str, float]:
    """For "energy" and "stress": the labels over what the forces predict, where the data can tell."""
    usable = [frame for frame in frames if math.isfinite(frame.labels["forces"].sum())]
    edges = neighbours * sum(frame.size for frame in usable)
    step = max(1, math.ceil(len(usable) / _MOST_FRAMES), math.ceil(edges / _MOST_EDGES))
    searched = [(frame, find_edges([frame.structure], cutoff)) for frame in usable[::step]]
    searched = [(frame, own) for frame, own in searched if len(own.vectors)]
    sizes = np.array([np.sqrt(np.square(frame.labels["forces"]).mean()) for frame, _ in searched])
    if not sizes.any():
        return {}
    # A few frames with very close atoms would decide everything.
    typical = np.median(sizes[sizes > 0])
    searched = [pair for pair, size in zip(searched, sizes, strict=True) if size < 10 * typical]
    sample = [frame for frame, _ in searched]
    elements = np.unique(np.concatenate([frame.structure.numbers for frame in sample]))
    shortest = min(own.lengths.min() for _, own in searched)
    terms = [_terms(frame.structure.numbers, own, elements, shortest, cutoff) for frame, own in searched]

    design = np.concatenate([t.forces for t in terms])
    forces = np.concatenate([frame.labels["forces"].ravel() for frame in sample])
    gram = design.T @ design
    if len(forces) < 3 * np.count_nonzero(gram.diagonal()):
        return {}
    coefficients = np.linalg.solve(gram + 1e-6 * gram.diagonal().mean() * np.eye(len(gram)), design.T @ forces)
    if np.linalg.norm(design @ coefficients - forces) > 0.6 * np.linalg.norm(forces):
        return {}
    found = {
        "energy": _energy_slope(sample, [float(t.energy @ coefficients) for t in terms], elements),
        "stress": _stress_slope(sample, [t.by_strain @ coefficients for t in terms]),
    }
    return {name: slope for name, slope in found.items() if slope is not None}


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


def _energy_slope(sample: list[Frame], predicted: list[float], elements: np.ndarray) -> float | None:
    """Forces say nothing of the energy's dependence on the composition, and little of that on the density."""
    rows = []
    for frame, energy in zip(sample, predicted, strict=True):
        size, density = frame.size, np.nan_to_num(frame.size / frame.structure.volume)
        fractions = (frame.structure.numbers[:, None] == elements).mean(0)
        rows.append([frame.labels["energy"].item() / size, energy / size, density, density**2, 1 / size, *fractions])
    table = np.array(rows)[np.isfinite(rows).all(1)]
    fitted, _, rank, _ = np.linalg.lstsq(table[:, 2:], table[:, :2], rcond=1e-9)
    rest = table[:, :2] - table[:, 2:] @ fitted
    return _slope(rest[:, 0], rest[:, 1], len(table) - int(rank))


def _stress_slope(sample: list[Frame], by_strain: list[np.ndarray]) -> float | None:
    """Of the shear alone: forces leave the pressure open."""
    pairs = [
        (frame.labels["stress"].ravel(), predicted / frame.structure.volume)
        for frame, predicted in zip(sample, by_strain, strict=True)
        if np.isfinite(frame.labels["stress"]).all() and len(frame.structure.periods) == 3
    ]
    stresses = np.reshape(pairs, (-1, 2, 9))
    shears = stresses - stresses[..., ::4].mean(-1, keepdims=True) * np.eye(3).ravel()
    return _slope(shears[:, 0].ravel(), shears[:, 1].ravel(), 3 * len(pairs))


def _slope(labels: np.ndarray, predicted: np.ndarray, freedom: int) -> float | None:
    if freedom < 3 or not labels.any() or not predicted.any():
        return None
    correlation = labels @ predicted / (np.linalg.norm(labels) * np.linalg.norm(predicted))
    significance = abs(correlation) * math.sqrt((freedom - 1) / max(1 - correlation**2, 1e-12))
    if abs(correlation) < _LEAST_CORRELATION or significance < _LEAST_SIGNIFICANCE:
        return None
    return float(labels @ predicted / (predicted @ predicted))
