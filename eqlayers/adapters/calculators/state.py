"""What a package's calculator reads of itself, and copies of it."""

import copy
import functools
import inspect
import re
import sys
from collections.abc import Callable
from types import MethodType
from typing import Any

from torch import nn

from ..base import Unsupported
from ..versions import TRIED, package_of


def models_of(calculator: Any) -> list[nn.Module]:
    found = vars(calculator).get("models", [vars(calculator).get("model", vars(calculator).get("potential"))])
    return list(found) if isinstance(found, list | tuple) and all(isinstance(m, nn.Module) for m in found) else []


def fresh(calculator: Any, cls: type | None = None, convert: Callable[[nn.Module], nn.Module] | None = None) -> Any:
    """A copy that has computed nothing, perhaps of another class.

    With ``convert``, which copies a model, it shares nothing that the package reads.
    """
    own: type = type(calculator)
    result: Any = object.__new__(cls or own)
    for name, value in vars(calculator).items():
        if convert is not None and name in ("model", "models", "potential"):
            value = [*map(convert, value)] if name == "models" else convert(value)
        elif inspect.ismethod(value) and value.__self__ is calculator:  # ASE sets one, which would keep the original
            value = MethodType(value.__func__, result)
        elif convert is not None and name in names_read(own):
            value = copy.deepcopy(value)
        elif isinstance(value, dict | list):
            value = copy.copy(value)
        vars(result)[name] = value
    vars(result).pop("_upkeep", None)
    result.atoms, result.results = None, {}
    return result


def _classes_of_package(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if package_of(base) in TRIED]


def is_of_known_package(calculator: Any) -> bool:
    return bool(_classes_of_package(type(calculator)))


@functools.cache
def names_read(cls: type) -> tuple[str, ...]:
    """The attributes that the package's source names. A program's own, such as a count of calls, change no result."""
    names: set[str] = set()
    for base in _classes_of_package(cls):
        try:
            source = inspect.getsource(sys.modules[base.__module__])
        except (OSError, TypeError):
            raise Unsupported(f"the source of {base.__module__} is not installed") from None
        names.update(re.findall(r"""\bself(?:\.|,\s*["'])(\w+)""", source))
    return tuple(sorted(names - {"atoms", "results", "calculate"}))


def replaced_methods(calculator: Any) -> list[str]:
    """Those that a program has set in the instance. They may hold on to it, so no copy can take them over."""
    return [name for name in vars(calculator) if inspect.isfunction(getattr(type(calculator), name, None))]
