"""Energies, forces and stresses from users' files."""

import functools
import itertools
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from torch import nn

from ..config import Config, PotentialConfig
from ..data import consistency, units
from ..data.frames import Frame, Labels, name_of, naming
from ..data.labels import USUAL_KEYS, find_key, is_virial, keys_present, read_stress, read_tensor
from ..data.orders import reordered
from ..data.stated import other_label_units
from ..errors import UserError
from ..model.core import core_radii
from ..model.fit import Fit
from ..model.potential import Potential
from . import diagnosis, review
from .frames import FramesProblem, Quantity, root_mean_square
from .problem import Split

_UNITS = {"energy": "eV", "forces": "eV/Å", "stress": "eV/Å³"}
_STRESSES = [key for key in USUAL_KEYS["stress"] if not is_virial(key)]
_COMPARED = 200  # frames in which rival keys are compared


class PotentialProblem(FramesProblem):
    # MACE's keys, and GPUMD's `weight`.
    weight_keys = {
        "frame": ("config_weight", "weight"),
        "energy": ("config_energy_weight",),
        "forces": ("config_forces_weight",),
        "stress": ("config_stress_weight", "config_virials_weight"),
    }

    def __init__(self, config: Config, saved: dict[str, Any] | None) -> None:
        assert isinstance(config.target, PotentialConfig)
        self.target = config.target
        self.given = {
            "energy": self.target.energy_key,
            "forces": self.target.forces_key,
            "stress": self.target.stress_key,
        }
        self.spellings = {
            name: USUAL_KEYS[name] if key is None else () if key == "none" else (key,)
            for name, key in self.given.items()
        }
        self.alone: dict[int, list[float]] = defaultdict(list)
        self.used: dict[str, Counter[str]] = defaultdict(Counter)  # each quantity's keys, in the files being read
        super().__init__(config, saved)

    def _key(self, atoms: Atoms, name: str) -> str | None:
        return find_key(atoms, self.spellings[name], name == "forces")

    def _compare_rivals(self, frames: list[Frame], name: str) -> None:
        """Say which other usual keys the frames have for a quantity, and whether those differ."""
        differences: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
        for frame in frames[:: max(1, len(frames) // _COMPARED)]:
            atoms = frame.to_atoms()
            chosen = self._key(atoms, name)
            rivals = {find_key(atoms, [key], name == "forces") for key in USUAL_KEYS[name]} - {chosen, None}
            for rival in sorted(map(str, rivals)) if chosen else []:
                with naming(frame.path, frame.number):
                    own = self._label(atoms, name, chosen)
                try:
                    difference = np.abs(self._label(atoms, name, rival) - own)
                except UserError:  # an unused key may hold anything
                    continue
                if np.isfinite(difference).any():
                    differences[str(chosen), rival].append((np.nanmax(difference), np.nanmax(np.abs(own))))
        for (chosen, rival), found in differences.items():
            difference, size = np.max(found, axis=0)
            if difference <= (1e-5 if name == "energy" else 1e-5 + 0.01 * size):
                self.lines.append(f"  {rival} is not used, and agrees with {chosen}")
                continue
            remark = f"{rival} is not used, and differs from {chosen} by up to {difference:.3g} {_UNITS[name]}"
            if is_virial(chosen) != is_virial(rival) and self.target.check and self.is_new and not self.given[name]:
                raise UserError(
                    f"{name_of(frames)}: {chosen} and {rival} disagree, by up to {difference:.3g} eV/Å³. "
                    f"Choose with target.stress_key, or set target.stress_unit and stress_sign. {diagnosis.UNCHECKED}"
                )
            if rival.lower() == "free_energy":
                remark += ". With smearing, the forces belong to free_energy"
            self.lines.append(f"  Warning: {remark}. To use it, set target.{name}_key={rival}")

    def _label(self, atoms: Atoms, name: str, key: str | None) -> np.ndarray:
        target = self.target
        if name == "forces":
            return read_tensor(atoms, key, True, 1) * target.forces_factor
        if name == "energy":
            return read_tensor(atoms, key, False, 0) * target.energy_factor
        unit = target.energy_factor if is_virial(key) else units.STRESS[target.stress_unit]
        has_both = is_virial(key) and find_key(atoms, _STRESSES, False) and not self.given["stress"]
        return reordered(read_stress(atoms, key), target.voigt_order) * unit * (1 if has_both else target.stress_sign)

    def read_labels(self, atoms: Atoms) -> Labels:
        target = self.target
        is_named = {
            "energy": target.energy_unit != "eV",
            "forces": target.forces_unit,
            "stress": target.stress_unit != "eV/A3",
        }
        if stated := other_label_units(atoms, [name for name in is_named if is_named[name]]):
            raise UserError(
                f"it states {stated}, and a potential's labels count as eV and Å. "
                "Name their units with target.energy_unit, forces_unit and stress_unit"
            )
        keys = {name: self._key(atoms, name) for name in ("forces", "energy", "stress")}
        for name, key in keys.items():
            if key is not None:
                self.used[name][key] += 1
        return {name: self._label(atoms, name, key) for name, key in keys.items()}

    def check_file(self, frames: list[Frame], is_training: bool) -> list[Frame]:
        found, self.used, cutoff = self.used, defaultdict(Counter), self.config.model.cutoff
        for name in self.spellings if is_training else []:
            counts = ", ".join(
                f"{key} in {count} of {len(frames)} frames" for key, count in found.get(name, {}).items()
            )
            self.lines.append(f"{name.capitalize()}: {counts or 'none'}")
            self._compare_rivals(frames, name)
        for name, spellings in self.spellings.items():
            is_needed = spellings and (name != "stress" or self.given[name]) and (is_training or not found)
            if is_needed and name not in found:
                raise UserError(
                    f"{name_of(frames)} has no {name} under {', '.join(spellings)}. "
                    f"{keys_present(frame.to_atoms() for frame in frames)}. "
                    f"Set target.{name}_key to one of them, or to none"
                )
        for frame in frames if is_training else []:
            if frame.is_isolated_atom(cutoff) and np.isfinite(energy := frame.labels["energy"].item()):
                self.alone[int(frame.structure.numbers[0])].append(energy)
        return [frame for frame in frames if not frame.is_isolated_atom(cutoff)]

    @functools.cached_property
    def _comparison(self) -> consistency.Comparison:
        neighbours = self.neighbours if self.is_new else self.fit.neighbours
        return consistency.Comparison(
            self.frames["train"], neighbours, self.config.model.cutoff, self.target.voigt_order
        )

    def _judge(self, slopes: dict[str, float]) -> None:
        try:
            diagnosis.judge_order(self.target.voigt_order, self._comparison.by_symmetry, self._comparison.better_order)
            diagnosis.judge_slopes(slopes, self.target)
        except UserError as error:
            rivals = [line.strip() for line in self.lines if line.startswith("  Warning")]
            raise UserError("\n".join([f"{name_of(self.frames['train'])}: {error}", *rivals])) from None

    def _check_labels(self) -> None:
        comparison, train = self._comparison, self.frames["train"]
        self._judge(comparison.slopes)
        found = [f"{name} {slope:.2g}" for name, slope in comparison.slopes.items()]
        found += [f"{name} left to the network" for name in comparison.unknown()]
        found = found or ["unknown, as no two frames of one basin have forces and another label"]
        self.lines.append(f"Labels over what the forces predict: {', '.join(found)}")
        self.lines += diagnosis.judge_forces([frame.labels["forces"] for frame in train])
        if "stress" not in comparison.slopes:
            self.lines += diagnosis.judge_stresses([frame.labels["stress"] for frame in train])

    def review_step(self, model: nn.Module, step: int) -> list[str]:
        """Settle what was unknown before training: by this model, and then by ones that learn the forces alone."""
        if not self.target.check or step != review.FIRST_STEP or not (unknown := self._comparison.unknown()):
            return []
        comparison = self._comparison
        others = review.learning_forces(self, comparison.items, next(model.parameters()).device)
        for each in itertools.chain([model], others):
            self._judge(comparison.settle(review.slopes_over(each, self, comparison)))
            if not comparison.unknown():
                break
        return self._settled(unknown)

    def review_end(self, model: nn.Module) -> list[str]:
        """A trained model may settle the rest, and also shows smaller factors."""
        if not self.target.check or not self._comparison.quantities:
            return []
        comparison = self._comparison
        unknown, slopes = comparison.unknown(), review.slopes_over(model, self, comparison)
        self._judge(comparison.settle(slopes))
        left = [f"No network could tell whether the {name} labels fit the forces" for name in comparison.unknown()]
        return [*self._settled(unknown), *left, *diagnosis.doubt_slopes(slopes, self.target)]

    def _settled(self, names: list[str]) -> list[str]:
        slopes = self._comparison.slopes
        found = ", ".join(f"{name} {slopes[name]:.2g}" for name in names if name in slopes)
        return [f"Labels over what the network predicts: {found}"] * bool(found)

    def make_fit(self) -> Fit:
        if self.target.check:
            self._check_labels()
        isolated = [min(self.alone[z]) if z in self.alone else None for z in self.elements]
        if self.alone:
            self.lines.append(
                "Isolated atoms: "
                + ", ".join(f"{chemical_symbols[z]} {min(e):.6g} eV" for z, e in sorted(self.alone.items()))
            )
        counts, energies = self.counts("train"), self.stacked("train", "energy")[:, 0]
        known, sizes = np.isfinite(energies), counts.sum(1)
        # Where the compositions leave the fit open, it stays nearest to the isolated atoms.
        start = np.array([energy or 0.0 for energy in isolated])
        fractions, rest = (counts / sizes[:, None])[known], ((energies - counts @ start) / sizes)[known]
        references = start + np.linalg.lstsq(fractions, rest, rcond=1e-10)[0] if known.any() else start
        left = (energies - counts @ references) / sizes
        scale = root_mean_square(self.in_blocks("forces")) or 3 * root_mean_square([left])
        common = self.common_fit()
        if self.target.core:
            common["core"] = core_radii(self.elements, self.shortest, self.config.model.cutoff).tolist()
        return Fit(**common, references=references[:, None].tolist(), scale=max(scale, 1e-3), isolated=isolated)

    def make_quantities(self) -> dict[str, Quantity]:
        target, scale = self.config.target, self.fit.scale
        assert isinstance(target, PotentialConfig)
        return {
            "forces": Quantity("forces", "eV/Å", True, target.forces_weight / scale),
            "energy": Quantity("energy", "eV", False, target.energy_weight / scale, grows=True),
            "stress": Quantity("stress", "eV/Å³", False, target.stress_weight / scale),
        }

    def baseline(self, split: Split, key: str) -> np.ndarray:
        if key == "energy":
            return self.counts(split) @ np.array(self.fit.references)
        return np.zeros_like(self.stacked(split, key))

    def make_model(self) -> nn.Module:
        return Potential(self.config.model, self.fit)
