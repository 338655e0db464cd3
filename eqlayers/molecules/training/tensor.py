"""A tensor of rank 0 to 4 from users' files, for each structure or each atom."""

from collections import Counter

import numpy as np
import torch
from torch import nn

from eqlayers import Decomposition, Space

from ..config import TensorConfig
from ..data.frames import Frame, name_of, naming
from ..data.labels import RANKS, find_key, keys_present, read_tensor, read_values
from ..data.symmetry import infer_symmetry
from ..errors import UserError
from ..model.network import TensorHead
from ..model.properties import Fit, TensorModel
from .frames import FramesProblem, Labels, Quantity, root_mean_square
from .problem import Split


class TensorProblem(FramesProblem):
    def prepare(self, frames: list[Frame]) -> None:
        assert isinstance(self.config.target, TensorConfig)
        self.target = target = self.config.target
        has_columns, has_pairs = (any(find_key(f.atoms, [target.key], flag) for f in frames) for flag in (True, False))
        if target.per_atom is None and has_columns and has_pairs:
            raise UserError(f"{name_of(frames)} has {target.key} for structures and for atoms; set target.per_atom")
        self.per_atom = has_columns if target.per_atom is None else target.per_atom
        self.check_file(frames)
        first_with: dict[int, Frame] = {}
        sizes: Counter[int] = Counter()
        for frame in frames:
            with naming(frame.path, frame.number):
                if (key := self._key(frame)) and np.isfinite(
                    values := read_values(frame.atoms, key, self.per_atom)
                ).any():
                    sizes[values.shape[1]] += 1
                    first_with.setdefault(values.shape[1], frame)
        size = max(sizes, key=sizes.__getitem__, default=1)
        if target.rank is None and size not in RANKS:
            with naming(first_with[size].path, first_with[size].number):
                raise UserError(
                    f"{target.key} has {size} values. A tensor of rank 0 to 4 has 1, 3, 9, 27 or 81, "
                    "or in Voigt form 6, 18 or 36"
                )
        self.rank = RANKS[size] if target.rank is None else target.rank

    def _key(self, frame: Frame) -> str | None:
        return find_key(frame.atoms, [self.target.key], self.per_atom)

    def read_labels(self, frame: Frame) -> Labels:
        return {"tensor": read_tensor(frame.atoms, self._key(frame), self.per_atom, self.rank)}

    def check_file(self, frames: list[Frame]) -> list[Frame]:
        if not any(map(self._key, frames)):
            raise UserError(
                f"{name_of(frames)} has no {self.target.key}. {keys_present(frame.atoms for frame in frames)}"
            )
        return frames

    def make_fit(self) -> Fit:
        labels = self.stacked("train", "tensor")
        whole = np.isfinite(labels).all(1)
        space = self._space(labels[whole])
        self.extensive = self._grows(labels, whole) if self.target.extensive is None else self.target.extensive
        decomposition = Decomposition(space, dtype=torch.float64)
        references = np.zeros((len(self.elements), space.dim))
        if "0e" in space.multiplicities and whole.any():
            isotropic = decomposition.project(torch.from_numpy(labels[whole]), "0e").numpy()
            references = np.linalg.lstsq(self._shares("train")[whole], isotropic, rcond=1e-10)[0]
        self.spread = root_mean_square(labels - self._shares("train") @ references) or root_mean_square(labels) or 1.0
        self.spread = max(self.spread, 1e-6 * root_mean_square(labels))

        kind = (
            "each atom"
            if self.per_atom
            else f"each structure, {'a sum' if self.extensive else 'a mean'} over its atoms"
        )
        irreps = " + ".join(f"{count}x{name}" for name, count in space.multiplicities.items())
        self.lines.append(f"Label {self.target.key}: rank {self.rank}, space {space} = {irreps}, for {kind}")
        if (rank := max(TensorHead.ranks(space), default=0)) > self.config.model.max_rank:
            self.lines.append(f"The model's rank is raised to {rank}, so that it reaches every irrep of the label")
        atoms_summed = self._shares("train").sum(1).mean()
        return Fit(
            **self.common_fit([self.target.key]),
            references=references.tolist(),
            scale=float(self.spread / np.sqrt(atoms_summed)),
            isolated=[None] * len(self.elements),
            space=str(space),
            per_atom=self.per_atom,
            extensive=self.extensive,
        )

    def _space(self, labels: np.ndarray) -> Space:
        formula = self.target.symmetry or infer_symmetry(labels, self.rank)
        body = f"T{self.rank}" if formula in (None, "none") else f"[{str(formula).strip('[]')}]"
        try:
            space = Space(body + {None: "", "even": "e", "odd": "o"}[self.target.parity])
        except ValueError as error:
            raise UserError(f"target.symmetry: {str(error).splitlines()[0]}") from None
        if space.dim != 3**self.rank:
            raise UserError(f"target.symmetry={formula} does not have the label's {self.rank} indices")
        return space

    def _grows(self, labels: np.ndarray, whole: np.ndarray) -> bool:
        """A molecule's label grows with its atoms and a crystal's does not, unless the sizes clearly say otherwise."""
        if self.per_atom:
            return False
        default = not any(frame.is_periodic for frame in self.frames["train"])
        lengths, sizes = np.linalg.norm(labels[whole], axis=1), self.counts("train").sum(1)[whole]
        x, y = np.log(sizes[lengths > 0]), np.log(lengths[lengths > 0])
        if len(x) < 8 or np.ptp(x) == 0:
            return default
        (exponent, _), covariance = np.polyfit(x, y, 1, cov=True)
        return default != bool(abs(exponent - (not default)) + 2 * np.sqrt(abs(covariance[0, 0])) < 0.3)

    def _shares(self, split: Split) -> np.ndarray:
        """``(rows, elements)``: how often each element's reference counts in a label."""
        if self.per_atom:
            return np.concatenate([frame.atoms.numbers[:, None] == self.elements for frame in self.frames[split]]) * 1.0
        counts = self.counts(split)
        return counts / (1 if self.extensive else counts.sum(1, keepdims=True))

    def make_quantities(self) -> dict[str, Quantity]:
        weight = 1 / (self.spread * 3 ** (self.rank / 2))
        quantity = Quantity(self.target.key, self.target.unit, self.per_atom, weight, squared=self.target.squared)
        return {"tensor": quantity}

    def baseline(self, split: Split, key: str) -> np.ndarray:
        return self._shares(split) @ np.array(self.fit.references)

    def make_model(self) -> nn.Module:
        return TensorModel(self.config.model, self.fit)
