"""What each package's accelerated calculator does."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from ase import Atoms
from ase.calculators.calculator import all_changes

from ...simulation.calculator import FastCalculator, Simulation
from ...simulation.network import Potential
from .upkeep import Upkeep


class Simulated(FastCalculator):
    """A mixin that goes before a package's calculator, whose own ``calculate`` remains as the exact path."""

    _original: type  # the package's class
    _switch: str | None = None  # the attribute, such as a head, for each of whose values a simulation is kept
    _unread: tuple[str, ...] = ()  # attributes that its source names, but no result depends on

    if TYPE_CHECKING:  # the original's attributes

        def __getattr__(self, name: str) -> Any: ...

    @abstractmethod
    def _translate(self) -> list[Potential]:
        """Raises, with the reason, if a model is not of a known form."""

    @abstractmethod
    def _results(self, atoms: Atoms, simulation: Simulation) -> dict[str, Any]:
        """All that the original puts in ``results``."""

    @staticmethod
    def _drop_traces(calculator: Any) -> None:
        """After a fast call: remove what the exact path left in the model, which would pass for this call's."""

    @staticmethod
    def _leave_no_traces(reference: Any) -> None:
        """Before a comparison, on a calculator that shares its model with the program's."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_upkeep"}

    def upkeep(self) -> Upkeep:
        if "_upkeep" not in vars(self):
            self._upkeep = Upkeep(type(self))
        return self._upkeep

    def simulation(self, like: Atoms | None = None) -> Simulation | None:
        return self.upkeep().simulation(self, like)

    def calculate(self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = all_changes) -> None:
        atoms = self.atoms if atoms is None else atoms
        if not self.upkeep().calculate(self, atoms):
            super().calculate(atoms, properties, system_changes)
