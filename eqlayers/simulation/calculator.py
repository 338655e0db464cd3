"""What the accelerated ASE calculators share. This module needs ASE."""

import logging
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.data import covalent_radii

from .._cache import isolated
from .neighbours import Neighbours, are_independent
from .network import Outcome, Potential

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-8}  # of the largest force

_log = logging.getLogger("eqlayers")


class Simulation:
    """The potentials of a committee, and their neighbour list."""

    def __init__(self, potentials: Sequence[Potential]) -> None:
        self.potentials = potentials
        self.neighbours = Neighbours(max(potential.cutoff for potential in potentials))

    def takes(self, atoms: Atoms) -> bool:
        known = self.potentials[0].types
        is_ordinary = len(atoms) and np.isfinite(atoms.positions).all() and are_independent(atoms.cell[atoms.pbc])
        return bool(is_ordinary) and all(z in known for z in np.unique(atoms.numbers).tolist())

    def run(self, atoms: Atoms) -> list[Outcome]:
        edges = self.neighbours.edges(atoms.positions, atoms.cell[atoms.pbc])
        return [potential.evaluate(atoms.numbers, edges) for potential in self.potentials]


class FastCalculator(Calculator):
    """One that ``accelerate`` gave, or that of our own potentials."""

    @abstractmethod
    def simulation(self) -> Simulation | None:
        """``None`` if it keeps the exact path."""


class Simulated(FastCalculator):
    """A mixin that goes before a package's calculator, whose own ``calculate`` remains as the exact path."""

    _simulations: dict[Hashable, Simulation | None]

    if TYPE_CHECKING:  # the original's attributes

        def __getattr__(self, name: str) -> Any: ...

    @abstractmethod
    def _setting(self) -> Hashable:
        """What a user may change that the potentials have folded in, such as the head."""

    @abstractmethod
    def _translate(self) -> list[Potential]:
        """Raises, with the reason, if a model is not of a known form."""

    @abstractmethod
    def _results(self, atoms: Atoms, simulation: Simulation) -> dict[str, Any]:
        """All that the original puts in ``results``."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_simulations": {}}

    def calculate(self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = all_changes) -> None:
        atoms = self.atoms if atoms is None else atoms
        self.results = {}
        simulation = self.simulation()
        if simulation is None or not simulation.takes(atoms):  # the original knows what to say
            return super().calculate(atoms, properties, system_changes)
        Calculator.calculate(self, atoms)
        self.results = self._results(atoms, simulation)

    def simulation(self, original: Calculator | None = None) -> Simulation | None:
        """For the current setting. A new one is checked against ``original``, or else against the exact path."""
        setting = self._setting()
        if setting not in self._simulations:
            try:
                self._simulations[setting] = isolated(self._checked, original)
            except Exception as reason:  # another version of the package may differ in any way
                _log.warning(
                    "%s keeps the exact path, which is slower: %s", type(self).__name__, reason or repr(reason)
                )
                self._simulations[setting] = None
        return self._simulations[setting]

    def _checked(self, original: Calculator | None) -> Simulation:
        # TorchScript would spend longer on optimizing the original than this one call takes.
        with torch.jit.optimized_execution(False):
            simulation = Simulation(self._translate())
            atoms = _trial_structure(simulation.potentials[0])
            kept = self.atoms, self.results
            try:
                exact = super().calculate if original is None else original.calculate
                exact(atoms, ["energy", "forces"], all_changes)
                expected = (self if original is None else original).results
            finally:
                self.atoms, self.results = kept
            _compare(self._results(atoms, simulation), expected, simulation.potentials[0].dtype)
        return simulation


def _trial_structure(potential: Potential) -> Atoms:
    """Five atoms of two elements in a tilted cell, with one bond short enough for a repulsion to act."""
    usual = [z for z in (8, 14, 6, 1) if z in potential.types]
    numbers = np.resize([*usual, *sorted(potential.types.keys() - usual)][:2], 5)
    bond = min(0.9 * covalent_radii[numbers[:2]].sum(), 0.7 * potential.cutoff)
    positions = [[0, 0, 0], [0.8, 0.6, 0], [-0.7, 0.6, 0.9], [0.9, -0.6, 1.1], [0.3, 1.1, 1.6]]
    cell = [[2.9, 0.2, 0], [0.5, 3.0, 0.1], [-0.3, 0.4, 3.1]]
    # The original may round its input to float32, which is no fault of the translation.
    positions, cell = (np.round(1024 * bond * np.array(rows)) / 1024 for rows in (positions, cell))
    return Atoms(numbers, positions, cell=cell, pbc=True)


def _compare(results: dict[str, Any], expected: dict[str, Any], dtype: torch.dtype) -> None:
    if results.keys() != expected.keys():
        raise ValueError(f"the results differ in {sorted(results.keys() ^ expected.keys())}")
    for name, value in expected.items():
        scale = np.abs(value).max()
        if name.endswith("_var"):  # a small difference of large numbers, squared
            scale = np.sqrt(scale) * np.abs(expected[name.replace("_var", "_comm")]).max()
        elif "energ" in name:  # atoms' energies may cancel
            scale = max(scale, np.abs(expected["energies"]).sum())
        if np.shape(results[name]) != np.shape(value):
            raise ValueError(f"{name} has another shape")
        if not (error := np.abs(results[name] - value).max()) <= TOLERANCE[dtype] * scale:
            raise ValueError(f"{name} would differ by {error:.2g}, of {scale:.2g}")
