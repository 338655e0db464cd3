"""A potential as an ASE calculator."""

from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from .evaluators import PotentialEvaluator


class PotentialCalculator(Calculator):
    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, evaluator: PotentialEvaluator) -> None:
        super().__init__()
        self._evaluator = evaluator

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = ("energy",), system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        (result,) = self._evaluator.evaluate([self._evaluator.prepare(self.atoms)])
        energy = float(result["energy"])
        self.results = {"energy": energy, "free_energy": energy, "forces": result["forces"]}
        if "stress" in result:
            self.results["stress"] = full_3x3_to_voigt_6_stress(result["stress"])
        elif "stress" in properties:
            raise PropertyNotImplementedError("a stress needs a periodic cell with a volume")
