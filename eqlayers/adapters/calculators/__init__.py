"""``accelerate`` for ASE calculators, with a file for each package. These modules need ASE."""

import copy
import importlib
import logging
import sys
from typing import Any

from ase.calculators.mixing import LinearCombinationCalculator
from torch import nn

from ...execution.kernels.library import backend
from ...simulation.calculator import FastCalculator
from ..models import accelerate_model

_log = logging.getLogger("eqlayers")
# Each adapter is imported only if the calculator that it serves has been.
ADAPTERS = {"mace.calculators.mace": ".mace", "nequip.integrations.ase": ".nequip", "sevenn.calculator": ".sevenn"}


def accelerate_calculator(calculator: Any) -> Any:
    if isinstance(calculator, LinearCombinationCalculator):  # as with a dispersion correction
        result = _fresh(calculator)
        result.mixer = copy.copy(calculator.mixer)
        result.mixer.calcs = [accelerated(part) or part for part in calculator.mixer.calcs]
        if result.mixer.calcs != list(calculator.mixer.calcs):
            return result
    elif (result := accelerated(calculator)) is not None:
        return result
    _log.warning("accelerate knows no faster way for this %s, and leaves it as it is", type(calculator).__name__)
    return calculator


def accelerated(calculator: Any) -> Any:
    """``None`` for a calculator of no known package."""
    if isinstance(calculator, FastCalculator):
        return calculator
    for package, name in ADAPTERS.items():
        adapter = importlib.import_module(name, __name__) if package in sys.modules else None
        if adapter is None or not isinstance(calculator, adapter.Original):
            continue
        result = _fresh(calculator)
        models = getattr(calculator, adapter.MODELS)
        fast = [*map(_fixed, models)] if isinstance(models, list) else _fixed(models)
        setattr(result, adapter.MODELS, fast)
        if type(calculator) is not adapter.Original:
            _log.warning(
                "%s keeps the exact path: it is a subclass, which may compute something else", type(calculator).__name__
            )
        elif backend() != "torch":
            result = _fresh(result, adapter.Calculator)
            result._simulations = {}
            result.simulation(_fresh(calculator))
        return result
    return None


def _fixed(model: nn.Module) -> nn.Module:
    return accelerate_model(model).requires_grad_(False)


def _fresh(calculator: Any, cls: type | None = None) -> Any:
    """A copy, perhaps of another class, that shares the models and has computed nothing."""
    result: Any = object.__new__(cls or type(calculator))
    for name, value in vars(calculator).items():
        vars(result)[name] = copy.copy(value) if isinstance(value, dict | list) else value
    result.atoms, result.results = None, {}
    return result
