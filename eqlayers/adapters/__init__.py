"""``accelerate``: other libraries' modules on our kernels."""

import copy
import importlib
import logging
import sys
from typing import TypeVar

from torch import nn

from ..execution.kernels.library import backend
from .base import Accelerated, Unsupported

Model = TypeVar("Model", bound=nn.Module)

_log = logging.getLogger("eqlayers")
# Each adapter is imported only if the package that it serves has been.
_ADAPTERS = {"e3nn.o3": ".e3nn", "mace.modules": ".mace", "nequip.nn": ".nequip"}


def accelerate(model: Model) -> Model:
    """A copy of ``model`` in which the e3nn, MACE and NequIP modules that it recognizes run on our CPU kernels.

    Outputs and gradients agree to rounding, and the ``state_dict`` is the same. Each replacement is checked against
    its original on random input; one that is unknown or disagrees is left alone. The logger ``"eqlayers"`` lists
    both at level INFO.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"accelerate takes a torch.nn.Module, got {type(model).__name__}")
    result = _copy(model)
    if backend() == "torch":
        _log.warning("accelerate changes nothing: eqlayers' kernels are not built, or EQLAYERS_BACKEND is torch")
        return result
    adapters = [
        importlib.import_module(name, __name__) for package, name in _ADAPTERS.items() if package in sys.modules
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
    result, keys = copy.deepcopy(model), model.state_dict().keys()
    for key in result.state_dict().keys() - keys:
        path, _, name = key.rpartition(".")
        module = result.get_submodule(path)
        module.register_buffer(name, module.get_buffer(name), persistent=False)
    return result
