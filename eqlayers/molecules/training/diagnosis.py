"""What is probably wrong with the labels, and the setting that mends it."""

import math
from collections.abc import Sequence

import numpy as np

from ...spaces.voigt import ORDERS
from ..config import PotentialConfig
from ..data import units
from ..data.orders import Verdict
from ..errors import UserError

_FAR = 4.0  # a model's own error stays within this factor
_NEAR = 1.5  # and a trained network's usually within this. A bohr is 1.9 times off, and a rydberg twice
_LARGE_FORCE = 5.0  # eV/Å. Liquids at thousands of kelvin have about 2
_LARGE_STRESS = 0.5  # eV/Å³, or 80 GPa
UNCHECKED = "To train on the labels as they are, set target.check=false"


def judge_order(order: str, by_symmetry: Verdict, by_forces: str | None = None) -> None:
    """Raise if the labels were written in another order than the one in which they were read."""
    if by_symmetry.better:
        finding = f"in {by_symmetry.frames} frames, the label breaks the crystal's own symmetry, and keeps it"
    elif by_forces:
        finding = "the stresses and the forces disagree, and agree"
    else:
        return
    better = [by_forces] if by_forces else by_symmetry.better
    cures = " ".join(f"If they are {ORDERS[name]}, set target.voigt_order={name}." for name in better)
    raise UserError(
        f"{finding} in another order of the components. These were read as {ORDERS[order]}. {cures} {UNCHECKED}"
    )


def judge_slopes(slopes: dict[str, float], target: PotentialConfig) -> None:
    """Raise if a slope of a :class:`consistency.Comparison` shows a mistake."""
    if finding := _finding(slopes, target, _FAR):
        raise UserError(f"{finding} {UNCHECKED}")


def doubt_slopes(slopes: dict[str, float], target: PotentialConfig) -> list[str]:
    """A trained network also shows smaller factors, but these prove nothing."""
    finding = _finding({name: slopes[name] for name in slopes.keys() & {"energy"}}, target, _NEAR)
    return [f"Warning: {finding}"] if finding else []


def _finding(slopes: dict[str, float], target: PotentialConfig, far: float) -> str | None:
    energy, stress = slopes.get("energy", 1.0), slopes.get("stress", 1.0)
    if not 1 / far < energy < far:
        cures = [f"If the forces are gradients, set target.forces_sign={-target.forces_sign}."] * (energy < 0)
        if not 1 / far < abs(energy) < far:
            energy_units = _near(units.ENERGY, target.energy_factor / abs(energy))
            force_units = _near(units.FORCES, abs(target.forces_factor * energy))
            same = target.forces_unit or f"{target.energy_unit}/A"
            settings = [f"target.energy_unit={name} target.forces_unit={same}" for name in energy_units]
            cures.append(_unit_advice([*settings, *(f"target.forces_unit={name}" for name in force_units)]))
        return _disagreement("energies", energy, cures, far)
    if not 1 / far < stress < far:
        cures = [f"For VASP's sign, set target.stress_sign={-target.stress_sign}."] * (stress < 0)
        if stress < 0 and "energy" not in slopes:
            cures.append(f"If instead the forces are gradients, set target.forces_sign={-target.forces_sign}.")
        if not 1 / far < abs(stress) < far:
            names = _near(units.STRESS, units.STRESS[target.stress_unit] / abs(stress))
            cures.append(_unit_advice([f"target.stress_unit={name}" for name in names]))
            cures += ["A stress times the volume needs a key with `virial` in it."] * (not names)
        return _disagreement("stresses", stress, cures, far)
    return None


def _near(choices: dict[str, float], size: float) -> list[str]:
    distances = {name: abs(math.log(other / size)) for name, other in choices.items()}
    return sorted((name for name in choices if distances[name] < math.log(1.8)), key=distances.__getitem__)


def _unit_advice(settings: Sequence[str]) -> str:
    return f"Units that fit: {', or '.join(settings)}." if settings else "No known unit fits."


def _disagreement(what: str, slope: float, cures: list[str], far: float) -> str:
    how = " and ".join(["sign"] * (slope < 0) + ["size"] * (not 1 / far < abs(slope) < far))
    finding = f"the {what} and the forces disagree in {how}: the {what} are {slope:.3g} times what the forces predict."
    return " ".join([finding, *cures])


def judge_forces(forces: Sequence[np.ndarray]) -> list[str]:
    """Labels that all share a wrong unit agree with each other, and only their size tells."""
    if (size := _typical(forces)) < _LARGE_FORCE:
        return []
    return [
        f"Warning: a typical force is {size:.3g} eV/Å, which is very large. If the labels are in kcal/mol or kJ/mol, "
        "set target.energy_unit"
    ]


def judge_stresses(stresses: Sequence[np.ndarray]) -> list[str]:
    """For stresses that nothing could be compared with."""
    if (size := _typical(stresses)) < _LARGE_STRESS:
        return []
    finding = f"a typical stress is {size:.3g} eV/Å³, or {size / units.STRESS['GPa']:.3g} GPa"
    return [f"Warning: {finding}. If the labels are in GPa or kbar, set target.stress_unit"]


def _typical(labels: Sequence[np.ndarray]) -> float:
    sample = (rows for rows in labels[:: 1 + len(labels) // 2000] if np.isfinite(rows).any())
    return float(np.median([np.sqrt(np.nanmean(np.square(rows))) for rows in sample] or [0]))
