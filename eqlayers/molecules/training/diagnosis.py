"""What is probably wrong with a potential's labels, and the setting that mends it."""

import math
from collections.abc import Sequence

import numpy as np

from ..config import PotentialConfig
from ..data import units
from ..errors import UserError

_FAR = 4.0  # a pair potential's own error stays within this factor
_LARGE_FORCE = 5.0  # eV/Å. Liquids at thousands of kelvin have about 2
UNCHECKED = "To train on the labels as they are, set target.check=false"


def judge_slopes(slopes: dict[str, float], target: PotentialConfig) -> str:
    """Raise if a slope of :func:`consistency.slopes` shows a mistake. Otherwise, say what was checked."""
    energy, stress = slopes.get("energy", 1.0), slopes.get("stress", 1.0)
    if not 1 / _FAR < energy < _FAR:
        cures = [f"If the forces are gradients, set target.forces_sign={-target.forces_sign}."] * (energy < 0)
        if not 1 / _FAR < abs(energy) < _FAR:
            energy_units = _near(units.ENERGY, target.energy_factor / abs(energy))
            force_units = _near(units.FORCES, abs(target.forces_factor * energy))
            same = target.forces_unit or f"{target.energy_unit}/A"
            settings = [f"target.energy_unit={name} target.forces_unit={same}" for name in energy_units]
            cures.append(_unit_advice([*settings, *(f"target.forces_unit={name}" for name in force_units)]))
        raise UserError(_disagreement("energies", energy, cures))
    if not 1 / _FAR < stress < _FAR:
        cures = [f"For VASP's sign, set target.stress_sign={-target.stress_sign}."] * (stress < 0)
        if stress < 0 and "energy" not in slopes:
            cures.append(f"If instead the forces are gradients, set target.forces_sign={-target.forces_sign}.")
        if not 1 / _FAR < abs(stress) < _FAR:
            names = _near(units.STRESS, units.STRESS[target.stress_unit] / abs(stress))
            cures.append(_unit_advice([f"target.stress_unit={name}" for name in names]))
            cures += ["A stress times the volume needs a key with `virial` in it."] * (not names)
        raise UserError(_disagreement("stresses", stress, cures))
    found = ", ".join(f"{name} {slope:.2g}" for name, slope in slopes.items())
    return f"Labels over what the forces predict: {found or 'too little data, or too poor a fit, to tell'}"


def _near(choices: dict[str, float], size: float) -> list[str]:
    distances = {name: abs(math.log(other / size)) for name, other in choices.items()}
    return sorted((name for name in choices if distances[name] < math.log(1.8)), key=distances.__getitem__)


def _unit_advice(settings: Sequence[str]) -> str:
    return f"Units that fit: {', or '.join(settings)}." if settings else "No known unit fits."


def _disagreement(what: str, slope: float, cures: list[str]) -> str:
    how = " and ".join(["sign"] * (slope < 0) + ["size"] * (not 1 / _FAR < abs(slope) < _FAR))
    finding = f"the {what} and the forces disagree in {how}: the {what} are {slope:.3g} times what the forces predict."
    return " ".join([finding, *cures, UNCHECKED])


def judge_forces(forces: Sequence[np.ndarray]) -> list[str]:
    """Labels that all share a wrong unit agree with each other, and only their size tells."""
    sizes = [
        np.sqrt(np.nanmean(np.square(rows))) for rows in forces[:: 1 + len(forces) // 2000] if np.isfinite(rows).any()
    ]
    if not sizes or (size := np.median(sizes)) < _LARGE_FORCE:
        return []
    return [
        f"Warning: a typical force is {size:.3g} eV/Å, which is very large. If the labels are in kcal/mol or kJ/mol, "
        "set target.energy_unit"
    ]
