"""Replacing the modules of a model."""

import importlib
import importlib.util
import logging
import sys
from types import ModuleType
from typing import TypeVar

from torch import nn

from .._torch import missing
from ..backends.cpu.library import cpu_backend
from .base import Accelerated, Unsupported
from .copies import copy_of
from .versions import PACKAGED, log_level, package_of

Model = TypeVar("Model", bound=nn.Module)

_log = logging.getLogger("eqlayers")
# Each adapter is imported only if the module that it serves has been.
_ADAPTERS = {
    "e3nn.o3": ".e3nn",
    "e3nn.nn": ".e3nn_nn",
    "mace.modules": ".mace",
    "nequip.nn": ".nequip",
    "allegro.nn": ".allegro",
    "sevenn.nn.convolution": ".sevenn",
    "tace.models": ".tace",
    "matgl.layers": ".matgl",
}


def accelerate_model(model: Model, warns: bool = True) -> Model:
    """A calculator has a warning of its own for a model that gains nothing."""
    if cpu_backend() == "torch":
        cause = "eqlayers' kernels are not built, or EQLAYERS_BACKEND is torch"
        _log.warning("accelerate changes nothing: %s", f"this torch has no {missing[0]}" if missing else cause)
        return _copy(model)
    level = log_level(model.modules()) if warns else logging.INFO
    found = replacements_in(model)  # before the copy, which can take long
    has_work = not all(kind.is_minor for kind in found)
    if not has_work:
        but = ", but for gates and harmonics" if found else ""
        _log.log(level, "accelerate found nothing to replace in this %s%s", type(model).__name__, but)
    result = _copy(model)
    for module in replace_modules(result):
        module.follow_loading()
    if has_work and not any(isinstance(module, Accelerated) for module in result.modules()):
        _log.log(level, "accelerate found nothing to replace in this %s", type(model).__name__)
    return result


def replacements_in(model: nn.Module) -> list[type[Accelerated]]:
    """Those that its modules have, or may get."""
    replacements = _replacements(_adapters(model))
    found = (type(m) if isinstance(m, Accelerated) else replacements.get(_name(type(m))) for m in model.modules())
    return [kind for kind in found if kind is not None]


def replace_modules(model: nn.Module) -> list[Accelerated]:
    """In place. It changes only modules' classes and adds attributes, which can be undone."""
    adapters, replaced = _adapters(model), []
    replacements = _replacements(adapters)
    originals = tuple(original for adapter in adapters for original in adapter.REPLACEMENTS)
    for name, module in reversed(list(model.named_modules())):  # children first
        label = f"{name or 'the model'} ({type(module).__name__})"
        if replacement := replacements.get(_name(type(module))):
            try:
                replaced.append(replacement.adopt(module))
            except Unsupported as reason:
                _log.info("left %s alone: %s", label, reason)
            else:
                _log.info("replaced %s", label)
        elif isinstance(module, originals) and not isinstance(module, Accelerated):
            _log.info("left %s alone: it is a subclass, which may compute something else", label)
        for adapter in adapters:
            if hasattr(adapter, "connect"):
                adapter.connect(module)
    return replaced


def _name(cls: type) -> tuple[str, str]:
    return PACKAGED.sub("", cls.__module__), cls.__qualname__


def _adapters(model: nn.Module) -> list[ModuleType]:
    packaged = {package_of(type(m)) for m in model.modules() if PACKAGED.match(type(m).__module__)}
    adapters, level = [], log_level(model.modules())
    for served, name in _ADAPTERS.items():
        package = served.partition(".")[0]
        if served in sys.modules or package in packaged and importlib.util.find_spec(package):
            try:
                adapters.append(importlib.import_module(name, __package__))
            except (ImportError, AttributeError) as error:
                _log.log(level, "accelerate leaves %s's modules alone, as this version is unknown: %s", package, error)
    return adapters


def _replacements(adapters: list[ModuleType]) -> dict[tuple[str, str], type[Accelerated]]:
    return {_name(original): ours for adapter in adapters for original, ours in adapter.REPLACEMENTS.items()}


def _copy(model: Model) -> Model:
    """A deep copy with the same ``state_dict``. A copy of e3nn's generated code holds its constants twice."""
    result, keys = copy_of(model), model.state_dict().keys()
    for key in result.state_dict().keys() - keys:
        path, _, name = key.rpartition(".")
        module = result.get_submodule(path)
        module.register_buffer(name, module.get_buffer(name), persistent=False)
    return result
