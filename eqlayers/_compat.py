"""All that the modules which earlier releases saved whole with ``torch.save`` need in order to load.

Those files hold a layer's tables and plans too, under the import paths that their classes then had. Such a class loads
as an empty stand-in. The layer then drops those parts, and builds them again from its arguments.
"""

import importlib.abc
import importlib.machinery
import pkgutil
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import nn

# Each of these modules is gone, with all that was below it.
_REMOVED = {
    *(f"eqlayers.decomposition.{name}" for name in ("blocks", "constants", "copies", "sparse", "staged", "transform")),
    *("eqlayers.execution", "eqlayers.nn.fused", "eqlayers.spaces.space", "eqlayers.tables.copies"),
    "eqlayers.adapters.e3nn_mixing",
}
# The classes that are gone from a module that remains.
_RETIRED = {"eqlayers.adapters.e3nn": ("_Blocks", "_Connected", "_Kernels")}
# The names in removed modules that stand for a user's own value, and where those are now.
_MOVED = {
    "eqlayers.decomposition.copies:Path": "eqlayers.tables.paths:Path",
    "eqlayers.tables.copies:Path": "eqlayers.tables.paths:Path",
    "eqlayers.spaces.space:_restore": "eqlayers._compat:_space",
}

# For each class: what it saved and now builds, and the values of the arguments that it has gained.
_LINEAR_TABLES = "_batch_last _inputs _invariants _map _mixes_invariants _names _outputs _sparse"
_PRODUCT_TABLES = "_bilinear _folded _form _fused _has_few_results _kernel _kernels _maps _mixing _names _pairs _rows"
_LAYERS: dict[str, tuple[str, dict[str, Any]]] = {
    "EquivariantLinear": (_LINEAR_TABLES, {"kinds": None}),
    "SpaceLayer": ("_symmetrizers", {}),
    "GatedActivation": ("_invariants", {"norms": False}),
    "NormLayer": ("", {"shared": False}),
    "Bias": ("_transform", {}),
    "BatchNorm": ("_invariants", {"track_running_stats": True, "sync": False}),
    "CartesianHarmonics": ("", {"irreducible": False}),
    "CoupledLayer": (_PRODUCT_TABLES, {"couplings": None, "mix": False, "normalize": False, "separate": False}),
    "TensorProduct": ("", {"internal_weights": True}),
    "SymmetricPower": ("_map", {}),
    "Decomposition": ("_transform", {}),
}


class _StandIn:
    """Takes whatever a pickle gives it."""

    def __new__(cls, *_: Any) -> "_StandIn":
        return object.__new__(cls)

    @classmethod
    def of(cls, *_: Any) -> "_StandIn":
        return cls()

    def __setstate__(self, state: Any) -> None:
        pass


def _space(spec: str, group: str, layout: str) -> Any:
    return pkgutil.resolve_name("eqlayers:Space")(spec, group=group, layout=layout)


def stand_ins(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that is gone, or that has lost some classes."""

    def find(name: str) -> Any:
        if (place := _MOVED.get(f"{module}:{name}")) is not None:
            return pkgutil.resolve_name(place)
        if not (name in _RETIRED[module] if module in _RETIRED else name.lstrip("_")[:1].isupper()):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return _StandIn

    return find


class _RemovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        is_removed = any(f"{name}.".startswith(f"{removed}.") for removed in _REMOVED)
        return importlib.machinery.ModuleSpec(name, self, is_package=True) if is_removed else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = stand_ins(module.__name__)


sys.meta_path.append(_RemovedModules())


def upgrade(layer: nn.Module) -> None:
    """Leave a layer that has just been given an earlier release's state as one that was saved today."""
    state = vars(layer)
    buffers = [*layer._buffers.values()]
    for name in {*state.pop("_constants", ()), *state.pop("_exact", ())} - {"_like"}:
        layer._buffers.pop(name, None)
        layer._non_persistent_buffers_set.discard(name)
    for cls in type(layer).__mro__:
        if cls.__module__.startswith("eqlayers.") and cls.__name__ in _LAYERS:
            tables, defaults = _LAYERS[cls.__name__]
            for name in tables.split():
                state.pop(name, None)
                layer._modules.pop(name, None)
            state.update(defaults | state)
    if "_like" not in layer._buffers:  # the first release
        like = next((x for x in (*layer.parameters(), *buffers) if x is not None), torch.empty(0))
        space = state.get("space") or state.get("in_space") or state["a_space"]
        layer.register_buffer("_like", like.new_empty(0, dtype=space._structure.dtype(like.dtype)), persistent=False)
