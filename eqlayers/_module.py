"""The base of the modules that users call: their device and dtype, and what a pickle of one holds."""

from typing import Any

import torch
from torch import Tensor, nn

from ._cache import in_new_thread
from ._compat import upgrade
from ._copies import Unsaved
from ._limits import without_memory_limit
from .backends.constants import Constant, ConstantsModule, Device


def _empty_constant() -> Constant:
    return Constant(in_new_thread(lambda: torch.empty(0, dtype=torch.float64)))


class FeatureModule(ConstantsModule):
    """A module that users call. Its empty buffer ``_like`` has its device and dtype, with or without weights.

    A pickle holds its arguments, parameters, buffers and hooks. What :meth:`_build` makes is made again on loading.
    """

    _like: Tensor
    _built: frozenset[str] = frozenset()  # the names of those attributes, submodules and buffers

    def __init__(self, device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("_like", torch.empty(0, device=device, dtype=dtype), persistent=False)
        self._constants["_like"] = _empty_constant()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        """Make the tables and plans, from the arguments that the module keeps. It neither warns nor draws numbers."""

    def _make_tables(self) -> None:
        stores: list[dict[str, Any]] = [vars(self), self._modules, self._buffers]
        before = [dict(store) for store in stores]
        self._build(self._like.device, self._like.dtype)
        pairs = zip(stores, before, strict=True)
        self._built = frozenset(name for now, old in pairs for name in now if old.get(name, now) is not now[name])

    def __getstate__(self) -> dict[str, Any]:
        state, built = super().__getstate__(), {"_constants", "_built", *self._built}
        state["_modules"], state["_buffers"] = dict(self._modules), dict(self._buffers)
        stores = state, state["_modules"], state["_buffers"]
        tables = [{name: store.pop(name) for name in list(store) if name in built} for store in stores]
        return state | {"_tables": Unsaved(tables)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state)
        if "_tables" not in state:
            upgrade(self)
        if (copied := vars(self).pop("_tables", None)) is None:
            self._rebuild()
        else:
            stores: list[dict[str, Any]] = [vars(self), self._modules, self._buffers]
            for store, tables in zip(stores, copied.value, strict=True):
                store.update(tables)
        self._ready_constants()

    def _rebuild(self) -> None:
        self._constants = {"_like": _empty_constant()}
        with without_memory_limit():
            self._make_tables()
        for name in self._built & self._modules.keys():
            self.get_submodule(name).train(self.training)

    def _floating(self, x: Tensor) -> Tensor:
        """Whole numbers count as features of this module's dtype."""
        return x if x.is_floating_point() or x.is_complex() else x.to(self._like.dtype)


def has_hooks(module: nn.Module) -> bool:
    return bool(
        module._forward_hooks or module._forward_pre_hooks or module._backward_hooks or module._backward_pre_hooks
    )
