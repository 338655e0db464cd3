"""Replacing the modules of a model."""

import importlib
import logging
import sys
from typing import TypeVar

from torch import nn

from ..execution.kernels.library import backend
from .base import Accelerated, Unsupported, copy_of

Model = TypeVar("Model", bound=nn.Module)

_log = logging.getLogger("eqlayers")
# Each adapter is imported only if the package that it serves has been.
_ADAPTERS = {
    "e3nn.o3": ".e3nn",
    "e3nn.nn": ".e3nn_nn",
    "mace.modules": ".mace",
    "nequip.nn": ".nequip",
    "sevenn.nn.convolution": ".sevenn",
}


def accelerate_model(model: Model) -> Model:
    result = _copy(model)
    if backend() == "torch":
        _log.warning("accelerate changes nothing: eqlayers' kernels are not built, or EQLAYERS_BACKEND is torch")
        return result
    adapters = [
        importlib.import_module(name, __package__) for package, name in _ADAPTERS.items() if package in sys.modules
    ]
    replacements: dict[type, type[Accelerated]] = {}
    for adapter in adapters:
        replacements |= adapter.REPLACEMENTS
    replaced = 0
    for name, module in reversed(list(result.named_modules())):  # children first
        label = f"{name or 'the model'} ({type(module).__name__})"
        if type(module) in replacements:
            try:
                replacements[type(module)].adopt(module)
            except Unsupported as reason:
                _log.info("left %s alone: %s", label, reason)
            else:
                _log.info("replaced %s", label)
        elif isinstance(module, tuple(replacements)) and not isinstance(module, Accelerated):
            _log.info("left %s alone: it is a subclass, which may compute something else", label)
        replaced += isinstance(module, Accelerated)
        for adapter in adapters:
            if hasattr(adapter, "connect"):
                adapter.connect(module)
    if not replaced:
        _log.warning("accelerate found nothing to replace in this %s", type(model).__name__)
    return result


def _copy(model: Model) -> Model:
    """A deep copy with the same ``state_dict``. A copy of e3nn's generated code holds its constants twice."""
    result, keys = copy_of(model), model.state_dict().keys()
    for key in result.state_dict().keys() - keys:
        path, _, name = key.rpartition(".")
        module = result.get_submodule(path)
        module.register_buffer(name, module.get_buffer(name), persistent=False)
    return result
