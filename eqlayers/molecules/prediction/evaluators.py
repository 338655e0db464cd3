"""For each kind of model: which structures it takes, its results, and their columns in a table."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols
from torch import nn

from eqlayers import Space

from ..config import ModelConfig, PotentialConfig, TargetConfig, TensorConfig
from ..data.geometry import SHORTEST, Edges, find_edges, periodic_axes
from ..data.stated import require_hydrogens, state
from ..errors import UserError
from ..model.molecular import molecular_model
from ..model.properties import Fit, Graph, Potential, TensorModel
from ..model.readout import invariants
from ..model.references import References

_ATOMS_AT_ONCE = 1024
Result = dict[str, np.ndarray]


class Prepared(NamedTuple):
    atoms: Atoms
    edges: Edges


class Evaluator(ABC):
    model: nn.Module
    name: str  # of the main result
    unit: str
    shape: tuple[int, ...] = ()
    per_atom: Collection[str] = ()  # the results that have an axis of atoms
    label_keys: Collection[str] = ()
    cutoff: float
    elements: Sequence[int]
    charges: Sequence[float] = (0.0,)
    multiplicities: Sequence[float] = (1.0,)
    takes_cells = True
    shortest = SHORTEST  # distance that it takes

    def prepare(self, atoms: Atoms) -> Prepared:
        """Raise ``UserError`` unless the model can take the structure."""
        self.check_composition(atoms)
        return Prepared(atoms, find_edges(atoms, self.cutoff, self.shortest))

    def check_composition(self, atoms: Atoms) -> None:
        if not isinstance(atoms, Atoms):
            raise TypeError(f"predict takes an ase.Atoms or a list of them, got {type(atoms).__name__}")
        if not self.takes_cells and periodic_axes(atoms).any():
            raise UserError("it has a periodic cell, and the model handles isolated molecules only")
        if unseen := sorted(set(atoms.numbers) - set(self.elements)):
            names, known = (", ".join(chemical_symbols[z] for z in group) for group in (unseen, self.elements))
            raise UserError(f"the model never saw the element {names}; it knows {known}")
        require_hydrogens(atoms)
        seen = {"charge": self.charges, "spin multiplicity": self.multiplicities}
        for (what, values), value in zip(seen.items(), state(atoms, self.label_keys), strict=True):
            if value is not None and value not in values:
                known = ", ".join(f"{other:g}" for other in values)
                raise UserError(f"it states a {what} of {value:g}, which the model never saw; it knows {known}")

    @torch.no_grad()
    def evaluate(self, structures: Sequence[Prepared]) -> list[Result]:
        groups = np.cumsum([len(structure.atoms) for structure in structures]) // _ATOMS_AT_ONCE
        runs = itertools.groupby(zip(groups, structures, strict=True), key=lambda pair: pair[0])
        return [result for _, run in runs for result in self._evaluate([structure for _, structure in run])]

    @abstractmethod
    def _evaluate(self, structures: list[Prepared]) -> Iterator[Result]: ...

    def columns(self) -> list[str]:
        return ["atom"] * (self.name in self.per_atom) + _components(self.name, len(self.shape), self.unit)

    def rows(self, result: Result) -> list[list[float | None]]:
        values = result[self.name].reshape(-1, math.prod(self.shape)).tolist()
        return [[atom, *row] for atom, row in enumerate(values)] if self.name in self.per_atom else values


def _components(name: str, rank: int, unit: str) -> list[str]:
    suffixes = ["_" * bool(rank) + "".join(axes) for axes in itertools.product("xyz", repeat=rank)]
    return [f"{name}{suffix}" + f" ({unit})" * bool(unit) for suffix in suffixes]


class MolecularEvaluator(Evaluator):
    takes_cells = False

    def __init__(self, config: ModelConfig, target: TargetConfig, references: References) -> None:
        self.model, self.cutoff, self.elements = molecular_model(config, references), config.cutoff, references.elements
        self.name, self.unit = target.name, target.unit
        self.shape = {"dipole": (3,), "polarizability": (3, 3)}.get(references.readout, ())

    def _evaluate(self, structures: list[Prepared]) -> Iterator[Result]:
        molecules = [structure.atoms for structure in structures]
        z, pos = (np.concatenate([atoms.arrays[name] for atoms in molecules]) for name in ("numbers", "positions"))
        batch = np.arange(len(molecules)).repeat([len(atoms) for atoms in molecules])
        for row in self.model(*map(torch.from_numpy, (z, pos, batch))).numpy():
            yield {self.name: row.reshape(self.shape)}

    def columns(self) -> list[str]:
        """What training scored, then any components."""
        scored = [[], [""], ["_eig1", "_eig2", "_eig3"]][len(self.shape)]
        return [f"{self.name}{suffix} ({self.unit})" for suffix in scored] + super().columns()

    def rows(self, result: Result) -> list[list[float | None]]:
        values = torch.from_numpy(result[self.name]).view(1, -1)
        return (torch.cat([invariants(values), values], dim=1) if self.shape else values).tolist()


class _FittedEvaluator(Evaluator):
    def __init__(self, config: ModelConfig, fit: Fit) -> None:
        self.cutoff, self.elements = config.cutoff, fit.elements
        self.charges, self.multiplicities = fit.charges, fit.multiplicities
        if fit.shortest is not None:
            self.shortest = min(SHORTEST, 0.99 * np.min(fit.shortest))

    def _run(self, structures: list[Prepared]) -> tuple[dict[str, torch.Tensor], list[int]]:
        graph = Graph.of([s.atoms for s in structures], [s.edges for s in structures], list(self.elements))
        return self.model(graph), graph.sizes.tolist()


class TensorEvaluator(_FittedEvaluator):
    def __init__(self, config: ModelConfig, target: TensorConfig, fit: Fit) -> None:
        super().__init__(config, fit)
        self.model, self.name, self.unit, self.label_keys = (
            TensorModel(config, fit),
            target.key,
            target.unit,
            [target.key],
        )
        self.shape, self.per_atom = (3,) * round(math.log(Space(fit.space).dim, 3)), [target.key] * fit.per_atom

    def _evaluate(self, structures: list[Prepared]) -> Iterator[Result]:
        results, sizes = self._run(structures)
        for rows in results["tensor"].split(sizes if self.per_atom else 1):
            yield {self.name: rows.numpy().reshape((-1, *self.shape) if self.per_atom else self.shape)}


class PotentialEvaluator(_FittedEvaluator):
    name, unit, per_atom = "energy", "eV", ("forces",)

    def __init__(self, config: ModelConfig, fit: Fit) -> None:
        super().__init__(config, fit)
        self.model = Potential(config, fit)

    def evaluate(self, structures: Sequence[Prepared]) -> list[Result]:
        with torch.inference_mode(False):  # forces are derivatives
            return super().evaluate(structures)

    def _evaluate(self, structures: list[Prepared]) -> Iterator[Result]:
        results, sizes = self._run(structures)
        for energy, forces, stress in zip(
            results["energy"], results["forces"].split(sizes), results["stress"], strict=True
        ):
            result = {"energy": energy.numpy().reshape(()), "forces": forces.numpy()}
            yield result if stress.isnan().all() else {**result, "stress": stress.numpy().reshape(3, 3)}

    def columns(self) -> list[str]:
        return ["energy (eV)", "largest force (eV/Å)", *_components("stress", 2, "eV/Å³")]

    def rows(self, result: Result) -> list[list[float | None]]:
        stress = result["stress"].ravel().tolist() if "stress" in result else [None] * 9
        return [[float(result["energy"]), np.linalg.norm(result["forces"], axis=1).max(), *stress]]


def make_evaluator(
    config: ModelConfig, target: TargetConfig | PotentialConfig | TensorConfig, references: dict[str, Any]
) -> Evaluator:
    if isinstance(target, TargetConfig):
        return MolecularEvaluator(config, target, References.from_dict(references))
    if isinstance(target, TensorConfig):
        return TensorEvaluator(config, target, Fit(**references))
    return PotentialEvaluator(config, Fit(**references))
