"""Predictions from a checkpoint."""

import os
from collections.abc import Iterable

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols
from scipy.spatial import KDTree

from .checkpoint import load_checkpoint
from .config import ModelConfig, TargetConfig, UserError, parse
from .model import CartesianMPNN
from .readout import invariants
from .references import References

SAME_PLACE = 0.01  # Å; closer atoms have no direction between them that means anything
_ATOMS_AT_ONCE = 1024


class Predictor:
    """A trained model. ``target`` and ``unit`` say what it predicts; ``elements``, which it has seen."""

    def __init__(self, model: CartesianMPNN, target: TargetConfig) -> None:
        self._model = model.eval()
        self.target, self.unit = target.name, target.unit
        self.elements = tuple(chemical_symbols[number] for number in model.references.elements)

    def predict(self, atoms: Atoms | Iterable[Atoms]) -> np.ndarray:
        """The target for a molecule: a number, the dipole's vector ``(3,)`` or the polarizability ``(3, 3)``.

        Positions are in Å. Several molecules give one more axis, in front.
        """
        molecules = [atoms] if isinstance(atoms, Atoms) else list(atoms)
        for number, molecule in enumerate(molecules):
            try:
                self._check(molecule)
            except UserError as error:
                raise UserError(str(error) if isinstance(atoms, Atoms) else f"molecule {number}: {error}") from None
        shape = {"dipole": (3,), "polarizability": (3, 3)}.get(self._model.references.readout, ())
        values = self._evaluate(molecules).numpy().reshape(len(molecules), *shape)
        return values[0] if isinstance(atoms, Atoms) else values

    def _columns(self) -> list[str]:
        """The names of the values of :meth:`_rows`."""
        suffixes = {
            "dipole": ["", "_x", "_y", "_z"],
            "polarizability": ["_eig1", "_eig2", "_eig3", *(f"_{i}{j}" for i in "xyz" for j in "xyz")],
        }.get(self._model.references.readout, [""])
        return [f"{self.target}{suffix} ({self.unit})" for suffix in suffixes]

    def _rows(self, molecules: list[Atoms]) -> list[list[float]]:
        """For molecules that passed :meth:`_check`: what training scored, then any components."""
        values = self._evaluate(molecules)
        return (torch.cat([invariants(values), values], dim=1) if values.shape[1] > 1 else values).tolist()

    def _check(self, atoms: Atoms) -> None:
        if not isinstance(atoms, Atoms):
            raise TypeError(f"predict takes an ase.Atoms or a list of them, got {type(atoms).__name__}")
        if not len(atoms):
            raise UserError("it has no atoms")
        if atoms.pbc.any():
            raise UserError("it has a periodic cell, and the model handles isolated molecules only")
        if unseen := sorted(set(atoms.get_chemical_symbols()) - set(self.elements)):
            raise UserError(f"the model never saw the element {', '.join(unseen)}; it knows {', '.join(self.elements)}")
        if not (finite := np.isfinite(atoms.positions).all(axis=1)).all():
            raise UserError(f"atom {finite.argmin() + 1} has a coordinate that is NaN or infinite")
        if np.abs(atoms.positions).max() > 1e9:
            raise UserError("a coordinate is over 1e9 Å in size")
        distance, nearest = KDTree(atoms.positions).query(atoms.positions, k=2)
        if distance[first := distance[:, 1].argmin(), 1] < SAME_PLACE:
            second = next(index for index in nearest[first] if index != first)
            raise UserError(f"atoms {first + 1} and {second + 1} are in the same place (under {SAME_PLACE} Å apart)")

    @torch.no_grad()
    def _evaluate(self, molecules: list[Atoms]) -> torch.Tensor:
        sizes = np.array([len(molecule) for molecule in molecules], dtype=np.int64)
        groups = sizes.cumsum() // _ATOMS_AT_ONCE
        results = []
        for group in np.unique(groups):
            chosen = np.flatnonzero(groups == group)
            z = np.concatenate([molecules[index].numbers for index in chosen])
            pos = np.concatenate([molecules[index].positions for index in chosen])
            results.append(self._model(*map(torch.from_numpy, (z, pos, np.arange(len(chosen)).repeat(sizes[chosen])))))
        return torch.cat(results) if results else torch.empty(0, 1, dtype=torch.float64)


def load(checkpoint: str | os.PathLike[str], device: torch.device | str = "cpu") -> Predictor:
    """The model in a run's ``best.ckpt`` or ``last.ckpt``. No code that the file names is run."""
    contents = load_checkpoint(checkpoint)
    try:
        config = parse(ModelConfig, contents["config"]["model"], "model.")
        target = parse(TargetConfig, contents["config"]["target"], "target.")
        # On the meta device, a config that does not match the weights allocates nothing.
        with torch.device("meta"):
            model = CartesianMPNN(config, References.from_dict(contents["references"]))
        model.load_state_dict(contents["state_dict"], assign=True)
        predictor = Predictor(model, target)
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"{checkpoint} is not a valid checkpoint: {error}") from error
    model.to(device)
    return predictor
