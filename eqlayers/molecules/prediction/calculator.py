"""A potential as an ASE calculator."""

import contextlib
import functools
import warnings
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError, all_changes
from ase.data import chemical_symbols
from ase.stress import full_3x3_to_voigt_6_stress
from torch import Tensor, nn

from eqlayers.simulation.bonds import Ghosts
from eqlayers.simulation.calculator import FastCalculator, Simulation
from eqlayers.simulation.neighbours import Edges
from eqlayers.simulation.network import Kinds, Potential

from ..data.geometry import UNITS, Structure, TooClose, check_edges, check_geometry, periodic_axes
from ..data.stated import MISSING_HYDROGENS, state
from .evaluator import Evaluator


class _Potential(Potential):
    """A bond's weights depend on the features at its ends, so no table can hold them."""

    def __init__(self, evaluator: Evaluator) -> None:
        model: Any = evaluator.model
        self.model = model
        self.cutoff = evaluator.cutoff
        self.types = {z: number for number, z in enumerate(evaluator.fit.elements)}
        self.limit, seen = evaluator.shortest, model.fit.shortest
        self.seen = None if seen is None else torch.tensor(seen, dtype=torch.float64)  # until it has warned
        self.dtype = next(self.model.parameters()).dtype

    def _energies(self, kinds: Kinds, edges: Edges, ghosts: Ghosts | None) -> tuple[Tensor, Edges, Tensor, None]:
        check_edges(edges.source.numpy(), edges.target.numpy(), edges.lengths.numpy(), self.cutoff, self.limit)
        self._warn_of_short_distances(kinds, edges)
        vectors = edges.vectors.detach().requires_grad_()
        with contextlib.ExitStack() as stack:
            for one_round in self.model.network.rounds[:-1] if ghosts is not None else ():
                stack.enter_context(one_round.register_forward_hook(functools.partial(_with_ghosts, ghosts)))
            return self.model.energies(kinds.types, torch.stack(edges[:2]), vectors).squeeze(1), edges, vectors, None

    def _warn_of_short_distances(self, kinds: Kinds, edges: Edges) -> None:
        if self.seen is None or not len(edges.lengths):
            return
        ends = kinds.types[edges.source], kinds.types[edges.target]
        seen = self.seen[ends]
        edge = (edges.lengths / seen).argmin()
        if edges.lengths[edge] < seen[edge] - 1e-6:
            pair, self.seen = "-".join(chemical_symbols[list(self.types)[end[edge]]] for end in ends), None
            warnings.warn(
                f"a {pair} distance is {edges.lengths[edge]:.3g} Å, shorter than any in training ({seen[edge]:.3g} Å), "
                "so the potential is extrapolating",
                stacklevel=2,
            )


def _with_ghosts(ghosts: Any, _: nn.Module, __: object, features: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
    """A round's x and h, with those of the ghosts from their own ranks."""
    joined = torch.cat(features, dim=1)[: ghosts.own]
    return ghosts.share(joined.cpu()).to(joined.device).split([part.shape[1] for part in features], dim=1)


class PotentialCalculator(FastCalculator):
    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress"]

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__()
        self._evaluator, self._simulation = evaluator, Simulation([_Potential(evaluator)])
        self._last_numbers = np.zeros(0)  # of the last structure that it could take

    def simulation(self, like: Atoms | None = None) -> Simulation:
        return self._simulation

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE does not look at ``info``, where a charge or a spin may be stated."""
        changes = super().check_state(atoms, tol)
        if changes or self.atoms is None:
            return changes
        before, now = ((state(a), MISSING_HYDROGENS in a.info) for a in (self.atoms, atoms))
        return [] if before == now else ["info"]

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = ("energy",), system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results, atoms = {}, self.atoms
        self._evaluator.check_composition(atoms)
        periods, neighbours = atoms.cell[periodic_axes(atoms)], self._simulation.neighbours

        def check() -> None:
            check_geometry(Structure.of(atoms), neighbours.cutoff, self._evaluator.shortest)

        try:
            if not (len(atoms) and np.isfinite(atoms.positions).all() and np.isfinite(periods).all()):
                check()
            edges = neighbours.edges(atoms.positions, periods, check)
            outcome = self._simulation.potentials[0].evaluate(atoms.numbers, edges)
        except TooClose as error:
            if not np.array_equal(atoms.numbers, self._last_numbers):
                raise
            raise TooClose(
                f"the simulation has collapsed: {str(error).removesuffix(f'. {UNITS}')}. "
                "Take shorter steps, or train on frames like the last good ones"
            ) from None
        self._last_numbers = atoms.numbers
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
