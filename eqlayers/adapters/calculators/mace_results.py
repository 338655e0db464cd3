"""MACE's results, by its own ``calculate`` with our networks in place of its models.

Each version names, scales and rounds them in its own way, and gives a slab or a molecule another volume.
"""

import inspect
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numpy as np
import torch
from ase import Atoms
from mace.calculators.mace import MACECalculator
from mace.data.neighborhood import get_neighborhood
from mace.modules.utils import get_outputs
from torch import Tensor

from ...backends.cpu.library import NUMPY_TYPES
from ...simulation.neighbours import Edges, Neighbours

_LARGEST_STRESS = 1e10  # MACE puts zero for any other
_MOLECULES_HAVE_NO_STRESS = "pbc" in inspect.signature(get_outputs).parameters


def _no_neighbours(*_: Any, **__: Any) -> tuple[np.ndarray, ...]:
    return np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((0, 3), dtype=int)


# MACE's search without the searching: it also chooses the cell.
_neighbourhood = FunctionType(
    get_neighborhood.__code__,
    get_neighborhood.__globals__ | {"neighbour_list": _no_neighbours},
    argdefs=get_neighborhood.__defaults__,
)


def results_of(calculator: Any, atoms: Atoms, neighbours: Neighbours, networks: list[Any]) -> dict[str, Any]:
    edges = neighbours.edges(atoms.positions, atoms.cell[atoms.pbc])
    volume = _volume(atoms, calculator.r_max)
    view = object.__new__(type(calculator))
    vars(view).update(vars(calculator))
    view.models = [_Model(network, atoms.numbers, edges, volume) for network in networks]
    view._atoms_to_batch = lambda _: _Batch(networks[0], atoms)
    MACECalculator.calculate(view, atoms)
    return view.results


def _volume(atoms: Atoms, cutoff: float) -> float:
    """Infinite where MACE gives no stress."""
    if _MOLECULES_HAVE_NO_STRESS and not atoms.pbc.any():
        return np.inf
    cell = atoms.cell.array
    if not atoms.pbc.all():
        cell = (*_neighbourhood(atoms.positions, cutoff, tuple(atoms.pbc), cell.copy()), cell)[3]
    return abs(np.linalg.det(cell)) or np.inf


class _Batch(dict[str, Tensor]):
    """What the calculator itself reads of a batch."""

    keys = ()  # type: ignore[assignment]  # of the tensors to cast

    def __init__(self, network: Any, atoms: Atoms) -> None:
        types = network.kinds_of(atoms.numbers).types.numpy()
        arrays = {"node_attrs": network.one_hot.numpy()[types], "positions": atoms.positions.copy()}
        arrays |= {"batch": np.zeros_like(types), "head": np.array([network.head])}
        self.update(zip(arrays, map(torch.from_numpy, arrays.values()), strict=True))

    def clone(self) -> "_Batch":
        return self

    to_dict = clone


class _Model:
    def __init__(self, network: Any, numbers: np.ndarray, edges: Edges, volume: float) -> None:
        self.network, self.numbers, self.edges, self.volume = network, numbers, edges, volume

    def parameters(self) -> Iterator[Tensor]:
        """The calculator takes the dtype from the first."""
        yield self.network.one_hot

    def __getattr__(self, name: str) -> Any:
        return getattr(self.network.model, name)

    def __call__(self, _: _Batch, compute_stress: bool, compute_atomic_stresses: bool = False, **__: Any) -> Any:
        filters = self.network.filters
        filters.radial.default_dtype = filters.plain.default_dtype = torch.get_default_dtype()
        outcome = self.network.evaluate(self.numbers, self.edges)
        arrays = {"forces": outcome.forces()}
        if compute_stress:
            arrays["stress"] = self._stress(outcome.by_strain()[None] if self.volume < np.inf else np.zeros((1, 3, 3)))
        if compute_atomic_stresses:
            shares = outcome.by_strain_of_atoms()
            arrays |= {"atomic_stresses": self._stress(shares), "atomic_virials": -shares}
        arrays = {name: values.astype(NUMPY_TYPES[self.network.dtype]) for name, values in arrays.items()}
        unlisted = self.network.of_embedding.numpy()[self.network.kinds_of(self.numbers).types.numpy()]
        arrays |= {"energy": outcome.energies.sum(keepdims=True), "node_energy": outcome.energies - unlisted}
        outputs = dict.fromkeys(("stress", "atomic_stresses", "atomic_virials"))
        return outputs | {name: torch.from_numpy(values) for name, values in arrays.items()}

    def _stress(self, by_strain: np.ndarray) -> np.ndarray:
        stress = by_strain / self.volume
        return np.where(np.abs(stress) < _LARGEST_STRESS, stress, 0)
