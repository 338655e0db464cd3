"""A tensor of rank 0 to 4 from users' files, for each structure or each atom."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from ase import Atoms

from eqlayers import Decomposition, Space

from ..config import Config, TensorConfig
from ..data.frames import Frame, Labels, name_of, naming
from ..data.graph import NO_EDGES, Graph
from ..data.labels import RANKS, find_key, keys_present, read_tensor, read_values
from ..data.orders import orders_by_symmetry, reordered
from ..data.symmetry import infer_symmetry
from ..errors import UserError
from ..model.fit import Fit
from ..networks.manybody import TensorHead
from . import diagnosis
from .frames import FramesProblem, Quantity, root_mean_square
from .problem import Split


class TensorProblem(FramesProblem):
    def __init__(self, config: Config, saved: dict[str, Any] | None) -> None:
        assert isinstance(config.target, TensorConfig)
        self.target, self.label_keys = config.target, [config.target.key]
        super().__init__(config, saved)

    def survey(self, frames: Iterator[tuple[Frame, Atoms]]) -> Iterable[tuple[Frame, Atoms]]:
        kept, places = [], set()
        for frame, atoms in frames:
            kept.append(frame)
            places |= {per_atom for per_atom in (True, False) if find_key(atoms, [self.target.key], per_atom)}
        if self.target.per_atom is None and len(places) == 2:
            raise UserError(f"{name_of(kept)} has {self.target.key} for structures and for atoms; set target.per_atom")
        self.per_atom = True in places if self.target.per_atom is None else self.target.per_atom
        self._find_rank(kept)
        return ((frame, frame.to_atoms()) for frame in kept)

    def _find_rank(self, frames: list[Frame]) -> None:
        target = self.target
        first_with: dict[int, Frame] = {}
        sizes: Counter[int] = Counter()
        for frame in frames:
            atoms = frame.to_atoms()
            with naming(frame.path, frame.number):
                if (key := self._key(atoms)) and np.isfinite(values := read_values(atoms, key, self.per_atom)).any():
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
        if self.rank < 2 and target.voigt_order != "voigt":
            raise UserError(f"target.voigt_order is for a label of rank 2 to 4, and {target.key} has rank {self.rank}")

    def _key(self, atoms: Atoms) -> str | None:
        return find_key(atoms, [self.target.key], self.per_atom)

    def read_labels(self, atoms: Atoms) -> Labels:
        tensor = read_tensor(atoms, self._key(atoms), self.per_atom, self.rank)
        return {"tensor": reordered(tensor, self.target.voigt_order)}

    def check_file(self, frames: list[Frame], is_training: bool) -> list[Frame]:
        if not any(self._key(frame.to_atoms()) for frame in frames):
            present = keys_present(frame.to_atoms() for frame in frames)
            raise UserError(f"{name_of(frames)} has no {self.target.key}. {present}")
        return frames

    def make_fit(self) -> Fit:
        labels = self.stacked("train", "tensor")
        whole = np.isfinite(labels).all(1)
        space = self._space(labels[whole])
        if self.target.check and self.rank > 1:
            self._check_order()
        extensive = self._grows(labels, whole) if self.target.extensive is None else self.target.extensive
        fit = Fit(
            **self.common_fit(), references=[], scale=1.0, space=str(space), per_atom=self.per_atom, extensive=extensive
        )
        shares, references = fit.shares(self._graph("train")).numpy(), np.zeros((len(self.elements), space.dim))
        if "0e" in space.multiplicities and whole.any():
            isotropic = Decomposition(space, dtype=torch.float64).project(torch.from_numpy(labels[whole]), "0e")
            references = np.linalg.lstsq(shares[whole], isotropic.numpy(), rcond=1e-10)[0]
        size = root_mean_square([labels])
        spread = max(root_mean_square([labels - shares @ references]) or size or 1.0, 1e-6 * size)
        self._describe(space, extensive)
        return replace(fit, references=references.tolist(), scale=spread / self._root_of_atoms(fit))

    def _check_order(self) -> None:
        train, order = self.frames["train"], self.target.voigt_order
        is_pseudo = self.target.parity == ("odd", "even")[self.rank % 2]
        try:
            diagnosis.judge_order(order, orders_by_symmetry(train, "tensor", order, is_pseudo))
        except UserError as error:
            raise UserError(f"{name_of(train)}: {error}") from None

    def _graph(self, split: Split) -> Graph:
        return Graph.of([frame.structure for frame in self.frames[split]], NO_EDGES)

    def _root_of_atoms(self, fit: Fit) -> float:
        """The labels' spread about their baseline, over the scale of one atom's share."""
        is_sum = fit.extensive and not fit.per_atom
        return float(np.sqrt(np.mean([frame.size for frame in self.frames["train"]]))) if is_sum else 1.0

    def _describe(self, space: Space, extensive: bool) -> None:
        kind = "each atom" if self.per_atom else f"each structure, {'a sum' if extensive else 'a mean'} over its atoms"
        irreps = " + ".join(f"{count}x{name}" for name, count in space.multiplicities.items())
        self.lines.append(f"Label {self.target.key}: rank {self.rank}, space {space} = {irreps}, for {kind}")
        if (rank := max(TensorHead.ranks(space), default=0)) > self.config.model.max_rank:
            self.lines.append(f"The model's rank is raised to {rank}, so that it reaches every irrep of the label")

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

    def make_quantities(self) -> dict[str, Quantity]:
        target = self.config.target
        assert isinstance(target, TensorConfig)
        weight = 1 / (self.fit.scale * self._root_of_atoms(self.fit) * 3 ** (self.rank / 2))
        return {"tensor": Quantity(target.key, target.unit, self.per_atom, weight, squared=target.squared)}

    def baseline(self, split: Split, key: str) -> np.ndarray:
        return self.fit.baseline(self._graph(split)).numpy()
