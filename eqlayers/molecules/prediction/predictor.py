"""Predictions from a checkpoint."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.data import chemical_symbols

from ..checkpoint import load_checkpoint
from ..config import ModelConfig, parse, parse_target
from ..errors import UserError
from ..model.fit import Fit
from .calculator import PotentialCalculator
from .evaluator import Evaluator


class Predictor:
    """A trained model, as :func:`load` gives it. See :doc:`prediction <prediction>`.

    ``target`` and ``unit`` say what it predicts; ``elements``, which it has seen.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.target, self.unit = evaluator.name, evaluator.unit
        self.elements = tuple(chemical_symbols[number] for number in evaluator.fit.elements)

    def predict(self, atoms: Atoms | Iterable[Atoms]) -> Any:
        """The target in its full shape: a number, a vector ``(3,)``, a tensor ``(3, 3)`` and so on.

        A potential gives the energy. A label of atoms has an axis for them in front. Several structures give one
        more axis before that, or a list if the label is of atoms. Positions are in Å.
        """
        evaluator, prepared = self._evaluator, []
        for number, structure in enumerate([atoms] if isinstance(atoms, Atoms) else atoms):
            try:
                prepared.append(evaluator.prepare(structure))
            except UserError as error:
                raise UserError(str(error) if isinstance(atoms, Atoms) else f"molecule {number}: {error}") from None
        values = [result[evaluator.name] for result in evaluator.evaluate(prepared)]
        if isinstance(atoms, Atoms):
            return values[0][()]
        return values if evaluator.name in evaluator.per_atom else np.reshape(values, (len(values), *evaluator.shape))

    def calculator(self) -> Calculator:
        """An ASE calculator of energy, forces and stress, for a model trained with ``target=potential``."""
        if not self._evaluator.is_potential:
            raise UserError(
                f"a calculator needs a model trained with target=potential; this one predicts {self.target}"
            )
        return PotentialCalculator(self._evaluator)


def load_evaluator(
    checkpoint: str | os.PathLike[str], device: torch.device | str = "cpu", dtype: torch.dtype | None = None
) -> Evaluator:
    contents = load_checkpoint(checkpoint)
    try:
        config = parse(ModelConfig, contents["config"]["model"], "model.")
        # On the meta device, a config that does not match the weights allocates nothing.
        with torch.device("meta"):
            evaluator = Evaluator(config, parse_target(contents["config"]["target"]), Fit(**contents["references"]))
        evaluator.model.load_state_dict(contents["state_dict"], assign=True)
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"{checkpoint} is not a valid checkpoint: {error}") from error
    evaluator.model.eval().requires_grad_(False).to(device=device, dtype=dtype)
    return evaluator


def load(
    checkpoint: str | os.PathLike[str], device: torch.device | str = "cpu", dtype: torch.dtype | None = None
) -> Predictor:
    """The model in a run's ``best.ckpt`` or ``last.ckpt``, in float32 unless told. It runs no code of the file's."""
    return Predictor(load_evaluator(checkpoint, device, dtype))
