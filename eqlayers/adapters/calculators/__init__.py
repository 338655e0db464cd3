"""``accelerate`` for ASE calculators, with a file for each package. These modules need ASE."""

import copy
import functools
import importlib
import logging
from typing import Any

from ase.calculators.mixing import LinearCombinationCalculator

from ...backends.cpu.library import cpu_backend
from ...simulation.calculator import FastCalculator
from ..base import Unsupported
from ..models import accelerate_model, replacements_in
from ..versions import log_level, note_exact_path
from .state import fresh, is_of_known_package, models_of, replaced_methods

_log = logging.getLogger("eqlayers")
# The adapter for the calculator in each module. It is imported only for such a calculator.
ADAPTERS = {
    "mace.calculators.mace": ".mace",
    "nequip.integrations.ase": ".nequip",
    "sevenn.calculator": ".sevenn",
    "matgl.ext.ase": ".matgl",
}


def accelerate_calculator(calculator: Any) -> Any:
    try:
        return _accelerated(calculator)
    except Unsupported as reason:
        name = type(calculator).__name__
        _log.log(log_level([calculator]), "accelerate leaves this %s as it is: %s", name, reason)
        return calculator


def _accelerated(calculator: Any) -> Any:
    if isinstance(calculator, FastCalculator):
        return calculator
    if replaced := replaced_methods(calculator):
        raise Unsupported(f"the program has replaced its {replaced[0]}. Accelerate it before that")
    if not _may_gain(calculator):
        raise Unsupported("it knows no faster way")
    if isinstance(calculator, LinearCombinationCalculator):  # as with a dispersion correction
        return _with_accelerated_parts(calculator)
    if not any(map(replacements_in, models_of(calculator))):
        raise Unsupported("its model is compiled, or of an unknown kind")
    try:
        cls = accelerated_class(calculator)
    except Unsupported as reason:
        note_exact_path(calculator, reason)
        cls = None
    result = fresh(
        calculator, None if cpu_backend() == "torch" else cls, functools.partial(accelerate_model, warns=False)
    )
    if type(result) is cls:
        result.upkeep().simulation(result, original=calculator)
    return result


def _may_gain(calculator: Any) -> bool:
    if isinstance(calculator, LinearCombinationCalculator):
        return any(map(_may_gain, calculator.mixer.calcs))
    return is_of_known_package(calculator) and bool(models_of(calculator))


def accelerated_class(calculator: Any) -> Any:
    if type(calculator).__module__ in ADAPTERS:
        try:
            cls = importlib.import_module(ADAPTERS[type(calculator).__module__], __name__).Calculator
        except (ImportError, AttributeError) as error:
            raise Unsupported(f"this version is unknown: {error}") from None
        if type(calculator) is cls._original:
            return cls
    raise Unsupported("its class is not one that accelerate translates, and a subclass may compute something else")


def _with_accelerated_parts(calculator: Any) -> Any:
    """The other parts are shared, as they may own files or processes."""
    parts = [accelerate_calculator(part) if _may_gain(part) else part for part in calculator.mixer.calcs]
    result = fresh(calculator)
    result.mixer = copy.deepcopy(calculator.mixer, {id(calculator.mixer.calcs): parts})
    return result
