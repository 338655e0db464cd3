"""What our ASE calculators share. This module needs ASE."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator

from .neighbours import Neighbours, are_independent
from .network import Outcome, Potential


class Simulation:
    """The potentials of a committee, and their neighbour list."""

    def __init__(self, potentials: Sequence[Potential]) -> None:
        self.potentials = potentials
        self.neighbours = Neighbours(max(potential.cutoff for potential in potentials))

    def takes(self, atoms: Atoms) -> bool:
        has_volume = not atoms.pbc.any() or are_independent(atoms.cell[atoms.pbc])
        is_ordinary = len(atoms) and np.isfinite(atoms.positions).all() and has_volume
        return bool(is_ordinary) and self.potentials[0].types.keys() >= set(atoms.numbers.tolist())

    @contextlib.contextmanager
    def with_tables(self) -> Iterator[None]:
        """They are made for the next structures, whether they pay or not."""
        for potential in self.potentials:
            potential.expect_many_calls()
        yield
        for potential in self.potentials:
            potential.expect_many_calls(False)

    def run(self, atoms: Atoms) -> list[Outcome]:
        edges = self.neighbours.edges(atoms.positions, atoms.cell[atoms.pbc])
        return [potential.evaluate(atoms.numbers, edges) for potential in self.potentials]


class FastCalculator(Calculator):
    """One that ``accelerate`` gave, or that of our own potentials."""

    @abstractmethod
    def simulation(self, like: Atoms | None = None) -> Simulation | None:
        """Of the calculator as it is now, for structures with these elements; ``None`` if it keeps the exact path."""

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE's answer. It takes 3% of a step on a small molecule, so the usual one is found more quickly."""
        before = self.atoms
        is_alike = before is not None and not self.ignored_changes and _unmoving(before) == _unmoving(atoms)
        if is_alike and np.abs(atoms.positions - before.positions).max(initial=0) > tol:
            return ["positions"]
        return super().check_state(atoms, tol)


def _unmoving(atoms: Atoms) -> list[bytes | None]:
    """All that ASE compares, but the positions."""
    arrays = atoms.cell.array, atoms.pbc, *map(atoms.arrays.get, ("numbers", "initial_charges", "initial_magmoms"))
    return [None if array is None else array.tobytes() for array in arrays]
