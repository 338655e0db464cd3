"""Energies, forces and stresses from users' files."""

from collections import Counter, defaultdict

import numpy as np
from ase.data import chemical_symbols
from torch import nn

from ..config import PotentialConfig
from ..data import consistency, units
from ..data.frames import Frame, name_of, naming
from ..data.labels import USUAL_KEYS, find_key, is_virial, keys_present, read_stress, read_tensor
from ..data.stated import other_label_units
from ..errors import UserError
from ..model.core import core_radii
from ..model.properties import Fit, Potential
from . import diagnosis
from .frames import FramesProblem, Labels, Quantity, root_mean_square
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

    def prepare(self, frames: list[Frame]) -> None:
        assert isinstance(self.config.target, PotentialConfig)
        self.target = self.config.target
        self.given = {
            "energy": self.target.energy_key,
            "forces": self.target.forces_key,
            "stress": self.target.stress_key,
        }
        self.spellings = {
            name: USUAL_KEYS[name] if key is None else () if key == "none" else (key,)
            for name, key in self.given.items()
        }
        self.training_file = frames
        self.alone: dict[int, list[float]] = defaultdict(list)
        for name in self.spellings:
            used = Counter(filter(None, (self._key(frame, name) for frame in frames)))
            found = ", ".join(f"{key} in {count} of {len(frames)} frames" for key, count in used.items())
            self.lines.append(f"{name.capitalize()}: {found or 'none'}")
            self._compare_rivals(frames, name)

    def _key(self, frame: Frame, name: str) -> str | None:
        return find_key(frame.atoms, self.spellings[name], name == "forces")

    def _compare_rivals(self, frames: list[Frame], name: str) -> None:
        """Say which other usual keys the frames have for a quantity, and whether those differ."""
        differences: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
        for frame in frames[:: max(1, len(frames) // _COMPARED)]:
            chosen = self._key(frame, name)
            rivals = {find_key(frame.atoms, [key], name == "forces") for key in USUAL_KEYS[name]} - {chosen, None}
            for rival in sorted(map(str, rivals)) if chosen else []:
                with naming(frame.path, frame.number):
                    own = self._read(frame, name, chosen)
                try:
                    difference = np.abs(self._read(frame, name, rival) - own)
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

    def _read(self, frame: Frame, name: str, key: str | None) -> np.ndarray:
        target = self.target
        if name == "forces":
            return read_tensor(frame.atoms, key, True, 1) * target.forces_factor
        if name == "energy":
            return read_tensor(frame.atoms, key, False, 0) * target.energy_factor
        unit = target.energy_factor if is_virial(key) else units.STRESS[target.stress_unit]
        has_both = is_virial(key) and find_key(frame.atoms, _STRESSES, False) and not self.given["stress"]
        return read_stress(frame.atoms, key) * unit * (1 if has_both else target.stress_sign)

    def read_labels(self, frame: Frame) -> Labels:
        target = self.target
        is_named = {
            "energy": target.energy_unit != "eV",
            "forces": target.forces_unit,
            "stress": target.stress_unit != "eV/A3",
        }
        if stated := other_label_units(frame.atoms, [name for name in is_named if is_named[name]]):
            raise UserError(
                f"it states {stated}, and a potential's labels count as eV and Å. "
                "Name their units with target.energy_unit, forces_unit and stress_unit"
            )
        return {name: self._read(frame, name, self._key(frame, name)) for name in ("forces", "energy", "stress")}

    def check_file(self, frames: list[Frame]) -> list[Frame]:
        is_training = frames is self.training_file
        found = {name for name in self.spellings if any(self._key(frame, name) for frame in frames)}
        for name, spellings in self.spellings.items():
            is_needed = spellings and (name != "stress" or self.given[name]) and (is_training or not found)
            if is_needed and name not in found:
                raise UserError(
                    f"{name_of(frames)} has no {name} under {', '.join(spellings)}. "
                    f"{keys_present(f.atoms for f in frames)}. "
                    f"Set target.{name}_key to one of them, or to none"
                )
        for frame in frames if is_training else []:
            if frame.is_isolated_atom and np.isfinite(energy := self.labels_of(frame)["energy"].item()):
                self.alone[int(frame.atoms.numbers[0])].append(energy)
        return [frame for frame in frames if not frame.is_isolated_atom]

    def _check_labels(self) -> None:
        frames = self.frames["train"]
        labels = [self.labels_of(frame) for frame in frames]
        slopes = consistency.slopes(frames, labels, self.config.model.cutoff)
        try:
            self.lines.append(diagnosis.judge_slopes(slopes, self.target))
        except UserError as error:
            rivals = [line.strip() for line in self.lines if line.startswith("  Warning")]
            raise UserError("\n".join([f"{name_of(frames)}: {error}", *rivals])) from None
        self.lines += diagnosis.judge_forces([known["forces"] for known in labels])

    def make_fit(self) -> Fit:
        if self.target.check and self.is_new:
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
        scale = root_mean_square(self.stacked("train", "forces")) or 3 * root_mean_square(
            (energies - counts @ references) / sizes
        )
        common = self.common_fit()
        if self.target.core:
            common["core"] = core_radii(self.elements, np.array(common["shortest"]), self.config.model.cutoff).tolist()
        return Fit(**common, references=references[:, None].tolist(), scale=max(scale, 1e-3), isolated=isolated)

    def make_quantities(self) -> dict[str, Quantity]:
        target, scale = self.target, self.fit.scale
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
