"""Energies, forces and stresses from users' files."""

from collections import Counter, defaultdict

import numpy as np
from ase.data import chemical_symbols
from torch import nn

from ..config import PotentialConfig
from ..data.frames import Frame
from ..data.labels import USUAL_KEYS, find_key, keys_present, read_stress, read_tensor
from ..data.stated import other_label_units
from ..errors import UserError
from ..model.properties import Fit, Potential
from .frames import FramesProblem, Labels, Quantity, root_mean_square
from .problem import Split


class PotentialProblem(FramesProblem):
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

    def _key(self, frame: Frame, name: str) -> str | None:
        return find_key(frame.atoms, self.spellings[name], name == "forces")

    def read_labels(self, frame: Frame) -> Labels:
        if stated := other_label_units(frame.atoms):
            raise UserError(f"it states {stated}, and a potential's labels must be in eV and Å. Convert the file")
        return {
            "forces": read_tensor(frame.atoms, self._key(frame, "forces"), True, 1),
            "energy": read_tensor(frame.atoms, self._key(frame, "energy"), False, 0),
            "stress": read_stress(frame.atoms, self._key(frame, "stress")),
        }

    def check_file(self, frames: list[Frame]) -> list[Frame]:
        is_training = frames is self.training_file
        found = {name for name in self.spellings if any(self._key(frame, name) for frame in frames)}
        for name, spellings in self.spellings.items():
            is_needed = spellings and (name != "stress" or self.given[name]) and (is_training or not found)
            if is_needed and name not in found:
                raise UserError(
                    f"{frames[0].path} has no {name} under {', '.join(spellings)}. "
                    f"{keys_present(f.atoms for f in frames)}. "
                    f"Set target.{name}_key to one of them, or to none"
                )
        for frame in frames if is_training else []:
            if frame.is_isolated_atom and np.isfinite(energy := self.labels_of(frame)["energy"].item()):
                self.alone[int(frame.atoms.numbers[0])].append(energy)
        return [frame for frame in frames if not frame.is_isolated_atom]

    def make_fit(self) -> Fit:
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
        return Fit(
            **self.common_fit(), references=references[:, None].tolist(), scale=max(scale, 1e-3), isolated=isolated
        )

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
