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
    """A trained model, as :func:`load` returns it. :doc:`The page on prediction <prediction>` shows it at work.

    Its attributes ``target`` and ``unit`` say what it predicts, and ``elements`` lists the elements that it was trained
    on.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.target, self.unit = evaluator.name, evaluator.unit
        self.elements = tuple(chemical_symbols[number] for number in evaluator.fit.elements)

    def predict(self, atoms: Atoms | Iterable[Atoms]) -> Any:
        """Returns the model's target for one structure or several, as NumPy values. A potential gives the energy.

        Args:
            atoms: An ASE ``Atoms``, or several of them, with positions in Å.

        Shape:
            - Output: the target's full shape, such as ``()``, ``(3,)`` or ``(3, 3)``. A label of atoms has an axis for
              them in front. Several structures give one more axis before that, or a list if the label is of atoms.

        Examples:
            >>> load("runs/mine/best.ckpt").predict(ase.build.molecule("H2O"))  # doctest: +SKIP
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
        """Returns an ASE calculator of energy, forces and stress, for a model trained with ``target=potential``.

        Examples:
            >>> atoms.calc = load("runs/mine/best.ckpt").calculator()  # doctest: +SKIP
        """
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
    """Loads a trained model for prediction. It runs no code from the file.

    Args:
        checkpoint: A run's ``best.ckpt`` or ``last.ckpt``.
        device: The device on which the model runs.
        dtype: Its precision. By default, that is float32.

    Examples:
        >>> model = load("runs/mine/best.ckpt", dtype=torch.float64)  # doctest: +SKIP
    """
    return Predictor(load_evaluator(checkpoint, device, dtype))
