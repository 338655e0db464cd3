"""Whether a program has changed some modules, and whether all its changes to them can be seen.

A tensor's version counter misses ``.data``, fused optimizers and NumPy. So each look reads the tensors' memory.
"""

import argparse
import dataclasses
import enum
import functools
import gc
import operator
import pathlib
from collections.abc import Hashable, Sequence
from types import BuiltinFunctionType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._torch import is_wrapped, qualified_name
from ..backends.cpu.fingerprint import Memory
from .provenance import OF_MODELS, foreign_code, is_known_function
from .versions import package_of

_HOOKS = {"_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"}
_READ = {"_parameters", "_buffers", "_modules"} | _HOOKS
# What no result depends on: the rest of a module's bookkeeping, our own, and matgl's record of its last call.
_IGNORED = (vars(nn.Module()).keys() - _READ - {"training"}) | {"_plan", "_snapshot", "__reduce_ex__", "feature_dict"}
_IGNORED_FOR_CONSTANTS = _IGNORED | {"_parameters", "training"}
_VALUES = bool, int, float, complex, str, bytes, type(None), torch.dtype, torch.device, torch.Size, range
_FIXED = enum.Enum, np.generic, np.dtype, pathlib.PurePath, slice, frozenset  # another one is another object
_FUNCTIONS = FunctionType, BuiltinFunctionType, torch.jit.ScriptFunction


class Snapshot:
    """Of all that can be reached from some objects: classes, attributes, submodules, hooks and tensors' values.

    Without ``weights``, it leaves out the modules' parameters and their training mode.
    """

    def __init__(self, roots: Sequence[Any], weights: bool = True) -> None:
        self._walk = _Walk(roots, weights)
        self._locate(_places(self._walk.tensors))
        self._values = self._layouts, self._memory.fingerprint()

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        """It describes the original objects, so their copies have none."""

    @property
    def modules(self) -> list[nn.Module]:
        """But for TorchScript's."""
        return self._walk.modules

    @property
    def doubt(self) -> str | None:
        """Why no other code may stand in for these objects: some of theirs is a program's, or has unseen state.

        Hooks, and a ``forward`` in a module's instance, are not counted: they matter only if that module is not called.
        """
        return self._walk.doubt

    def holds(self, roots: Sequence[Any]) -> bool:
        if not self._walk.has_same_objects(roots):
            walk = _Walk(roots, self._walk.weights)
            if walk.description != self._walk.description:
                return False
            self._walk = walk
        if (places := _places(self._walk.tensors)) != self._places:
            self._locate(places)
        return (self._layouts, self._memory.fingerprint()) == self._values

    def _locate(self, places: list[list[Any]]) -> None:
        tensors = self._walk.tensors
        self._places, sizes = places, [*map(_readable_bytes, tensors)]
        self._layouts = [(x.dtype, x.device, x.shape, x.stride(), size) for x, size in zip(tensors, sizes, strict=True)]
        self._memory = Memory(zip(places[0], sizes, strict=True))


class _Walk:
    """``description`` has plain data by value, other objects by identity, and a place for each of ``tensors``."""

    def __init__(self, roots: Sequence[Any], weights: bool) -> None:
        self.weights, self._ignored = weights, _IGNORED if weights else _IGNORED_FOR_CONSTANTS
        self.description: list[Hashable] = []
        self.tensors: list[Tensor] = []
        self.modules: list[nn.Module] = []
        self.doubt: str | None = None
        self._containers: list[Any] = []
        self._arrays: list[np.ndarray] = []
        self._seen: dict[int, Any] = {}
        self._judged: set[type] = set()
        for root in roots:
            self._visit(root, "an attribute")
        self._objects, self._bytes = self._contents(roots)

    def _contents(self, roots: Sequence[Any]) -> tuple[list[Any], list[bytes]]:
        return [*roots, *gc.get_referents(*self._containers)], [array.tobytes() for array in self._arrays]

    def has_same_objects(self, roots: Sequence[Any]) -> bool:
        objects, data = self._contents(roots)
        is_same = len(objects) == len(self._objects) and all(map(operator.is_, objects, self._objects))
        return is_same and data == self._bytes

    def _visit(self, value: Any, place: str | None) -> None:
        """``place`` says who holds it, for ``doubt``. A hook has none, and only its identity counts."""
        if type(value) in _VALUES:
            self.description.append((type(value), value))
        elif isinstance(value, Tensor) and has_memory(value):
            self.description.append((value.dtype, value.device, value.shape))
            self.tensors += [value] * bool(value.numel())
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.description.append((value.dtype, value.shape, value.tobytes()))
            self._arrays.append(value)
        elif id(value) in self._seen or place is None and not isinstance(value, dict):
            self.description.append(id(value))
        else:
            self._seen[id(value)] = value
            self._enter(value, place)

    def _enter(self, value: Any, place: str | None) -> None:
        if isinstance(value, dict | list | set) or type(value) is tuple:
            self._containers += [value] * (type(value) is not tuple)
            self.description.append((type(value), len(value)))
            self.doubt = self.doubt or foreign_code(type(value))
            for part in [*value, *value.values()] if isinstance(value, dict) else value:
                self._visit(part, place)
            return
        self.description.append(id(value))
        is_theirs = package_of(type(value)) in OF_MODELS
        if isinstance(value, torch.jit.ScriptModule):
            if qualified_name(value).partition(".")[0] not in (*OF_MODELS, "torch"):
                self.doubt = self.doubt or f"its {value.original_name} is a program's TorchScript"
            for tensor in [*value.buffers(), *(value.parameters() if self.weights else ())]:
                self._visit(tensor, place)
        elif isinstance(value, torch.fx.GraphModule):  # generated: its many other attributes only describe its code
            self.modules.append(value)
            for name in sorted(_READ - self._ignored):
                self._visit(vars(value)[name], None if name in _HOOKS else place)
        elif isinstance(value, type):
            self._enter_class(value)
        elif isinstance(value, MethodType):
            self._visit((value.__func__, value.__self__), place)
        elif type(value) is functools.partial:
            self._visit((value.func, value.args, value.keywords), place)
        elif isinstance(value, _FUNCTIONS):
            if not is_known_function(value):
                self.doubt = self.doubt or f"{place} is a program's function, which may read anything"
        elif isinstance(value, _FIXED) or is_theirs and isinstance(value, tuple):  # such as e3nn's irreps
            pass
        elif hasattr(value, "__dict__") and (is_theirs or isinstance(value, nn.Module) or _is_record(value)):
            self.modules += [value] * isinstance(value, nn.Module)
            self._enter_attributes(value)
        else:
            self.doubt = self.doubt or f"{place} is a {type(value).__name__}, whose changes cannot be seen"

    def _enter_class(self, cls: type) -> None:
        if package_of(cls) not in ("builtins", "abc", "typing", "ase"):
            (namespace,) = gc.get_referents(vars(cls))
            self._containers.append(namespace)
            for name, member in namespace.items():
                if callable(member) or not name.startswith("__"):  # pickling adds a name to a class
                    self.description.append((name, member if type(member) in _VALUES else id(member)))
        for base in cls.__bases__:
            self._visit(base, "a base")

    def _enter_attributes(self, owner: Any) -> None:
        cls = type(owner)
        self._containers += [owner, vars(owner)]
        if cls not in self._judged:
            self._judged.add(cls)
            self.doubt = self.doubt or foreign_code(cls)
        self._visit(cls, "a class")
        for name, value in vars(owner).items():
            # A tensor that is no buffer is a weight, which pruning and its kin compute anew for each call.
            if name not in self._ignored and (self.weights or not isinstance(value, Tensor)):
                self.description.append(name)
                is_watcher = isinstance(owner, nn.Module) and (name in _HOOKS or name == "forward")
                self._visit(value, None if is_watcher else f"{cls.__name__}.{name}")


def _is_record(value: Any) -> bool:
    return isinstance(value, SimpleNamespace | argparse.Namespace) or dataclasses.is_dataclass(value)


def has_memory(tensor: Tensor) -> bool:
    """It is no subclass, such as a fake tensor, and no wrapper of a function transform."""
    return type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided and not is_wrapped(tensor)


def _places(tensors: list[Tensor]) -> list[list[Any]]:
    """The addresses first. While all this stays the same, the same memory may be read."""
    questions = Tensor.data_ptr, Tensor.size, Tensor.stride, operator.attrgetter("dtype")
    sizes = map(torch.UntypedStorage.nbytes, map(Tensor.untyped_storage, tensors))
    return [*([*map(question, tensors)] for question in questions), [*sizes]]


def _readable_bytes(tensor: Tensor) -> int:
    """None off the CPU, where nothing gets kernels or tables; and none while offloading has freed its memory."""
    span = 1 + sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    is_held = (tensor.storage_offset() + span) * tensor.itemsize <= tensor.untyped_storage().nbytes()
    return span * tensor.itemsize if tensor.is_cpu and tensor.numel() and is_held else 0
