"""Whether a program has changed some modules, found in far less time than reading their weights would take.

A tensor's version counter misses ``.data``, fused optimizers and NumPy. So its memory is marked as copy-on-write, with
no copy sharing it. Whoever asks for a pointer to write through clears the mark, and only then is the tensor read.
"""

import contextlib
import ctypes
import gc
import hashlib
import operator
import weakref
from collections.abc import Hashable, Sequence
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .versions import TRIED, package_of

_C: Any = torch._C
_READ = {"_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks"}
_READ |= {"_backward_hooks", "_backward_pre_hooks"}
# What no result depends on: the rest of a module's bookkeeping, our own, and matgl's record of its last call.
_IGNORED = (vars(nn.Module()).keys() - _READ - {"training"}) | {"_plan", "_snapshot", "__reduce_ex__", "feature_dict"}
_IGNORED_FOR_CONSTANTS = _IGNORED | {"_parameters", "training"}
_VALUES = bool, int, float, str, bytes, type(None), torch.dtype, torch.device


class Snapshot:
    """Of all that can be reached from some objects: classes, attributes, submodules, hooks and tensors' values.

    Without ``weights``, it leaves out the modules' parameters and their training mode.
    """

    def __init__(self, roots: Sequence[Any], weights: bool = True) -> None:
        self._walk = _Walk(roots, weights)
        self._seals = [*map(_seal, self._walk.tensors)]
        self._digests = [*map(_digest, self._walk.tensors)]
        self._marks = [*map(_trusted, _marks(self._walk.tensors, self._seals))]

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        """It describes the original objects, so their copies have none."""

    @property
    def modules(self) -> list[nn.Module]:
        """But for TorchScript's."""
        return self._walk.modules

    def holds(self, roots: Sequence[Any]) -> bool:
        walk = self._walk
        if not walk.has_same_objects(roots):
            walk = _Walk(roots, walk.weights)
            if walk.description != self._walk.description:
                return False
            self._walk = walk
        marks = _marks(walk.tensors, self._seals)
        if marks == self._marks:
            return True
        for number, tensor in enumerate(walk.tensors):
            if marks[number] != self._marks[number]:
                seal = _seal(tensor)
                if _digest(tensor) != self._digests[number]:
                    return False
                self._seals[number], self._marks[number] = seal, _trusted(*_marks([tensor], [seal]))
        return True


class _Walk:
    """``description`` has plain data by value, other objects by identity, and a place for each of ``tensors``."""

    def __init__(self, roots: Sequence[Any], weights: bool) -> None:
        self.weights, self._ignored = weights, _IGNORED if weights else _IGNORED_FOR_CONSTANTS
        self.description: list[Hashable] = []
        self.tensors: list[Tensor] = []
        self.modules: list[nn.Module] = []
        self._containers: list[Any] = []
        self._arrays: list[np.ndarray] = []
        self._seen: dict[int, Any] = {}
        for root in roots:
            self._visit(root)
        self._objects, self._bytes = self._contents(roots)

    def _contents(self, roots: Sequence[Any]) -> tuple[list[Any], list[bytes]]:
        return [*roots, *gc.get_referents(*self._containers)], [array.tobytes() for array in self._arrays]

    def has_same_objects(self, roots: Sequence[Any]) -> bool:
        objects, data = self._contents(roots)
        is_same = len(objects) == len(self._objects) and all(map(operator.is_, objects, self._objects))
        return is_same and data == self._bytes

    def _visit(self, value: Any) -> None:
        if type(value) in _VALUES:
            self.description.append((type(value), value))
        elif isinstance(value, Tensor) and has_memory(value):
            self.description.append((value.dtype, value.device, value.shape))
            self.tensors += [value] * bool(value.numel())
        elif isinstance(value, np.ndarray):
            self.description.append((value.dtype, value.shape, value.tobytes()))
            self._arrays.append(value)
        elif id(value) in self._seen:
            self.description.append(id(value))
        else:
            self._seen[id(value)] = value
            self._enter(value)

    def _enter(self, value: Any) -> None:
        if isinstance(value, dict | list | set) or type(value) is tuple:
            self._containers += [value] * (type(value) is not tuple)
            self.description.append((type(value), len(value)))
            for part in [*value, *value.values()] if isinstance(value, dict) else value:
                self._visit(part)
            return
        self.description.append(id(value))
        if isinstance(value, torch.jit.ScriptModule):
            for tensor in [*value.buffers(), *(value.parameters() if self.weights else ())]:
                self._visit(tensor)
        elif isinstance(value, torch.fx.GraphModule):  # generated: its many other attributes only describe its code
            self.modules.append(value)
            for name in sorted(_READ - self._ignored):
                self._visit(vars(value)[name])
        elif isinstance(value, type):
            if package_of(value) not in ("builtins", "torch", "ase", "eqlayers"):
                (namespace,) = gc.get_referents(vars(value))
                self._containers.append(namespace)
                self.description += [method for method in namespace.values() if isinstance(method, FunctionType)]
            for base in value.__bases__:
                self._visit(base)
        elif isinstance(value, nn.Module):
            self.modules.append(value)
            self._enter_attributes(value)
        elif package_of(type(value)) in TRIED and hasattr(value, "__dict__") and not isinstance(value, tuple):
            self._enter_attributes(value)

    def _enter_attributes(self, owner: Any) -> None:
        self._containers += [owner, vars(owner)]
        self._visit(type(owner))
        for name, value in vars(owner).items():
            # A tensor that is no buffer is a weight, which pruning and its kin compute anew for each call.
            if name not in self._ignored and (self.weights or not isinstance(value, Tensor)):
                self.description.append(name)
                self._visit(value)


def has_memory(tensor: Tensor) -> bool:
    """It is no subclass, such as a fake tensor, and no wrapper of a function transform. Asking clears no mark."""
    is_wrapper = type(tensor) not in (Tensor, nn.Parameter) or _C._functorch.is_functorch_wrapped_tensor(tensor)
    return not is_wrapper and tensor.layout == torch.strided


class _Seal:
    """Counts how often a storage was marked: a snapshot must notice a write after which another marked it again."""

    def __init__(self, storage: torch.UntypedStorage) -> None:
        self.storage, self.count = storage, 0


_seals: weakref.WeakValueDictionary[int, _Seal] = weakref.WeakValueDictionary()


def _seal(tensor: Tensor) -> _Seal:
    """Memory that NumPy may hold, that processes share or that is a file stays unmarked, and is read every time."""
    storage = tensor.untyped_storage()
    seal = _seals.setdefault(storage._cdata, _Seal(storage))
    # Tensor.numpy() forbids resizing, and its array holds a user of the storage beside `tensor` and `storage`.
    may_be_lent = not storage.resizable() and _C._storage_Use_Count(storage._cdata) > 2
    if tensor.is_cpu and not may_be_lent and not _C._is_cow_tensor(tensor):
        seal.count += 1
        with contextlib.suppress(RuntimeError), _C._DisableTorchDispatch(), torch.no_grad():
            torch._lazy_clone(tensor)
    return seal


def _marks(tensors: list[Tensor], seals: list[_Seal]) -> list[Any]:
    questions = _C._is_cow_tensor, Tensor.untyped_storage, Tensor.storage_offset, Tensor.stride, Tensor.size
    answers = (map(question, tensors) for question in questions)
    return [*zip(*answers, map(operator.attrgetter("count"), seals), strict=True)]


def _trusted(mark: tuple[Any, ...]) -> tuple[Any, ...] | None:
    return mark if mark[0] else None


def _digest(tensor: Tensor) -> Hashable:
    """Only what is on a CPU gets kernels or tables, so no other values matter."""
    layout = tensor.dtype, tensor.device, tensor.shape, tensor.stride()
    if not tensor.is_cpu or not tensor.numel():
        return layout
    first = _C._data_address(tensor) + tensor.storage_offset() * tensor.itemsize
    span = 1 + sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    memory = (ctypes.c_char * (span * tensor.itemsize)).from_address(first)
    return layout, hashlib.sha256(memory).digest()
