"""A repulsive core, for distances at which a network has seen no data."""

import numpy as np
import torch
from ase.data import covalent_radii
from torch import Tensor

# The universal screened Coulomb potential of Ziegler, Biersack and Littmark (1985), in eV and Å.
_COULOMB, _SCREENING_LENGTH, _EXPONENT = 14.399645, 0.46850, 0.23
_AMOUNTS, _RATES = (0.18175, 0.50986, 0.28022, 0.02817), (3.19980, 0.94229, 0.40290, 0.20162)
_FULL = 0.7  # of a pair's radius, within which the core is all there
# Of the shortest distance in training. New frames often come a little closer, and there the network is still right.
_MARGIN = 0.8


def core_radii(elements: list[int], shortest: np.ndarray, cutoff: float) -> np.ndarray:
    """Where each pair's core begins: well inside its data, and within 0.6 to 1.5 of the covalent bond's length."""
    bonds = covalent_radii[elements][:, None] + covalent_radii[elements]
    return np.clip(_MARGIN * shortest, 0.6 * bonds, 1.5 * bonds).clip(max=cutoff)


def repulsion(first: Tensor, second: Tensor, lengths: Tensor, radii: Tensor) -> Tensor:
    """The energy of pairs with these atomic numbers."""
    reduced = lengths * (first**_EXPONENT + second**_EXPONENT) / _SCREENING_LENGTH
    screening = (reduced.unsqueeze(1) * -lengths.new_tensor(_RATES)).exp() @ lengths.new_tensor(_AMOUNTS)
    return _COULOMB * first * second / lengths * screening * smooth_step((1 - lengths / radii) / (1 - _FULL))


def smooth_step(t: Tensor) -> Tensor:
    """From 0 at t <= 0 to 1 at t >= 1, twice differentiable."""
    t = torch.clamp(t, 0, 1)
    return t**3 * (10 - 15 * t + 6 * t**2)
