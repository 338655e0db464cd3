"""A model for prediction: which structures it takes, its results, and their columns in a table."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols

from ..config import ModelConfig, PotentialConfig, TargetConfig, TensorConfig
from ..data.geometry import SHORTEST, Structure, periodic_axes
from ..data.graph import Edges, Graph, checked_edges, join
from ..data.stated import require_hydrogens, state
from ..errors import UserError
from ..model.fit import Fit
from ..model.potential import Potential
from ..model.properties import Model
from ..model.readout import invariants

_ATOMS_AT_ONCE = 1024
Result = dict[str, np.ndarray]


class Prepared(NamedTuple):
    atoms: Atoms
    structure: Structure
    edges: Edges


class Evaluator:
    """``name``, ``unit`` and ``shape`` are the main result's. ``per_atom`` names the results with an axis of atoms."""

    def __init__(self, config: ModelConfig, target: TargetConfig | PotentialConfig | TensorConfig, fit: Fit) -> None:
        self.fit, self.cutoff = fit, config.cutoff
        self.is_potential = isinstance(target, PotentialConfig)
        self.model = (Potential if self.is_potential else Model)(config, fit)
        if isinstance(target, PotentialConfig):
            self.name, self.unit, self.per_atom = "energy", "eV", ["forces"]
        else:
            self.name, self.unit = target.key if isinstance(target, TensorConfig) else target.name, target.unit
            self.per_atom = [self.name] * fit.per_atom
        self.shape = (3,) * round(math.log(len(fit.references[0]), 3))
        self.shortest = SHORTEST if fit.shortest is None else min(SHORTEST, 0.99 * np.min(fit.shortest))  # distance

    def prepare(self, atoms: Atoms) -> Prepared:
        """Raise ``UserError`` unless the model can take the structure."""
        self.check_composition(atoms)
        structure = Structure.of(atoms)
        return Prepared(atoms, structure, checked_edges(structure, self.cutoff, self.shortest))

    def check_composition(self, atoms: Atoms) -> None:
        if not isinstance(atoms, Atoms):
            raise TypeError(f"predict takes an ase.Atoms or a list of them, got {type(atoms).__name__}")
        if self.fit.readout and periodic_axes(atoms).any():
            raise UserError("it has a periodic cell, and the model handles isolated molecules only")
        if unseen := sorted(set(atoms.numbers) - set(self.fit.elements)):
            names, known = (", ".join(chemical_symbols[z] for z in group) for group in (unseen, self.fit.elements))
            raise UserError(f"the model never saw the element {names}; it knows {known}")
        require_hydrogens(atoms)
        seen = {"charge": self.fit.charges, "spin multiplicity": self.fit.multiplicities}
        for (what, values), value in zip(seen.items(), state(atoms, [self.name]), strict=True):
            if value is not None and value not in values:
                known = ", ".join(f"{other:g}" for other in values)
                raise UserError(f"it states a {what} of {value:g}, which the model never saw; it knows {known}")

    @torch.inference_mode(False)  # forces are derivatives
    @torch.no_grad()
    def evaluate(self, prepared: Sequence[Prepared]) -> list[Result]:
        groups = np.cumsum([len(item.atoms) for item in prepared]) // _ATOMS_AT_ONCE
        runs = itertools.groupby(zip(groups, prepared, strict=True), key=lambda pair: pair[0])
        return [result for _, run in runs for result in self._evaluate([item for _, item in run])]

    def _evaluate(self, prepared: list[Prepared]) -> list[Result]:
        _, structures, edges = zip(*prepared, strict=True)
        graph = Graph.of(structures, join(edges, structures))
        results: list[Result] = [{} for _ in prepared]
        for key, values in self.model(graph).items():
            name = self.name if key == "tensor" else key
            shape = {"forces": (3,), "stress": (3, 3)}.get(key, self.shape)
            is_per_atom = name in self.per_atom
            for result, rows in zip(results, values.split(graph.sizes.tolist() if is_per_atom else 1), strict=True):
                if key != "stress" or not rows.isnan().all():  # a molecule has none
                    result[name] = rows.numpy().reshape((-1, *shape) if is_per_atom else shape)
        return results

    def columns(self) -> list[str]:
        if self.is_potential:
            return ["energy (eV)", "largest force (eV/Å)", *_components("stress", 2, "eV/Å³")]
        # For QM9, first what training scored.
        scored = [[], [""], ["_eig1", "_eig2", "_eig3"]][len(self.shape)] if self.fit.readout else []
        first = ["atom"] if self.per_atom else [f"{self.name}{suffix} ({self.unit})" for suffix in scored]
        return first + _components(self.name, len(self.shape), self.unit)

    def rows(self, result: Result) -> list[list[float | None]]:
        if self.is_potential:
            stress = result["stress"].ravel().tolist() if "stress" in result else [None] * 9
            return [[float(result["energy"]), np.linalg.norm(result["forces"], axis=1).max(), *stress]]
        values = torch.from_numpy(result[self.name]).view(-1, math.prod(self.shape))
        if self.per_atom:
            return [[atom, *row] for atom, row in enumerate(values.tolist())]
        return (torch.cat([invariants(values), values], dim=1) if self.fit.readout and self.shape else values).tolist()


def _components(name: str, rank: int, unit: str) -> list[str]:
    suffixes = ["_" * bool(rank) + "".join(axes) for axes in itertools.product("xyz", repeat=rank)]
    return [f"{name}{suffix}" + f" ({unit})" * bool(unit) for suffix in suffixes]
