"""Whether a class or a function is the packages' own.

A replacement computes what the code that we have read computes. Comparing it with the original on a few inputs cannot
show that other code does the same: a cap on the forces, or a rule for one atom, would pass. So other code always runs.
"""

import functools
from types import BuiltinFunctionType, FunctionType
from typing import Any

import torch
from torch import nn

from .versions import PACKAGED, TRIED, package_of

OF_MODELS = {*TRIED, "eqx", "eqlayers"}  # eqx is a part of TACE
_AUTHORS = OF_MODELS | {"torch", "numpy", "scipy", "ase", "contextlib", "functools", "typing_extensions", "warnings"}
_PLAIN = "builtins", "abc", "argparse", "collections", "types", "typing", "ase"  # whose methods run on either path
_LAUNCHER = "eqlayers_run.py"  # whose hooks stand for the packages' own methods
_OF_TORCH = "forward", "__call__", "_call_impl"  # other libraries add methods to torch's classes, or wrap the rest
# No result of a call depends on these, and dataclasses generate most of them.
_NOT_CALLED = {"__init__", "__post_init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"}
_NOT_CALLED |= {"__getstate__", "__setstate__", "__replace__", "__annotate_func__"}
_WRAPPERS = {staticmethod: "__func__", classmethod: "__func__", property: "fget"}
_WRAPPERS |= {functools.partialmethod: "func", functools.cached_property: "func"}


def is_known_function(function: Any) -> bool:
    """A wrapper takes the name and the module of what it wraps, so each layer's globals tell whose it is."""
    if type(function) is not FunctionType:
        return type(function) in (BuiltinFunctionType, torch.jit.ScriptFunction)
    author = PACKAGED.sub("", str(function.__globals__.get("__name__"))).partition(".")[0]
    is_known = author in _AUTHORS or function.__code__.co_filename.endswith(_LAUNCHER)
    return is_known and (not hasattr(function, "__wrapped__") or is_known_function(function.__wrapped__))


def _foreign_method(cls: type) -> str | None:
    """The name of a method that a program has put into this class itself, not into its bases."""
    if (package := package_of(cls)) in _PLAIN:
        return None
    members = vars(cls)
    for name in members.keys() & _OF_TORCH if package == "torch" else members.keys() - _NOT_CALLED:
        member = members[name]
        for wrapper, inner in _WRAPPERS.items():
            member = getattr(member, inner) if isinstance(member, wrapper) else member
        if callable(member) and not isinstance(member, type) and not is_known_function(member):
            return name
    return None


def foreign_code(cls: type) -> str | None:
    """Why an instance of this class may compute something that the package's code does not."""
    if issubclass(cls, torch.jit.ScriptModule | torch.fx.GraphModule):  # each has generated code, and a class for it
        return None
    if issubclass(cls, nn.Module) and package_of(cls) not in (*OF_MODELS, "torch"):
        return f"its {cls.__name__} is no class of the package, and may compute something else"
    for base in cls.__mro__:
        if name := _foreign_method(base):
            return f"{base.__name__}.{name} is not the package's own code"
    return None
