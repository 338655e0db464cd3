"""A potential as an ASE calculator."""

from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress
from torch import Tensor

from eqlayers.simulation.calculator import FastCalculator, Simulation
from eqlayers.simulation.neighbours import Edges
from eqlayers.simulation.network import Kinds, Potential

from ..data.geometry import check_edges, check_geometry, periodic_axes
from .evaluators import PotentialEvaluator


class _Potential(Potential):
    """A bond's weights depend on the features at its ends, so no table can hold them."""

    def __init__(self, evaluator: PotentialEvaluator) -> None:
        model: Any = evaluator.model
        self.model = model
        self.cutoff, self.rounds = evaluator.cutoff, model.config.layers
        self.types = {z: number for number, z in enumerate(evaluator.elements)}
        self.dtype = next(self.model.parameters()).dtype

    def _energies(self, kinds: Kinds, edges: Edges, needed: object) -> tuple[Tensor, Edges, Tensor, None]:
        check_edges(edges.source.numpy(), edges.target.numpy(), edges.lengths.numpy(), self.cutoff)
        vectors = edges.vectors.detach().requires_grad_()
        return self.model.energies(kinds.types, torch.stack(edges[:2]), vectors).squeeze(1), edges, vectors, None


class PotentialCalculator(FastCalculator):
    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress"]

    def __init__(self, evaluator: PotentialEvaluator) -> None:
        super().__init__()
        self._evaluator, self._simulation = evaluator, Simulation([_Potential(evaluator)])

    def simulation(self) -> Simulation:
        return self._simulation

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = ("energy",), system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results, atoms = {}, self.atoms
        self._evaluator.check_composition(atoms)
        periods, neighbours = atoms.cell[periodic_axes(atoms)], self._simulation.neighbours
        is_finite = len(atoms) and np.isfinite(atoms.positions).all() and np.isfinite(periods).all()
        if not is_finite or not neighbours.is_valid(atoms.positions, periods):
            check_geometry(atoms, neighbours.cutoff)
        outcome = self._simulation.potentials[0].evaluate(atoms.numbers, neighbours.edges(atoms.positions, periods))
        energy = float(outcome.energies.sum())
        self.results = {
            "energy": energy,
            "free_energy": energy,
            "energies": outcome.energies,
            "forces": outcome.forces(),
        }
        if len(periods) and atoms.cell.volume:
            self.results["stress"] = full_3x3_to_voigt_6_stress(outcome.by_strain()) / atoms.cell.volume
        elif "stress" in (properties or ()):
            raise PropertyNotImplementedError("a stress needs a periodic cell with a volume")
