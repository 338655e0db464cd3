"""The base of every module in the library: constants, casts and the ``state_dict`` version."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .._cache import isolated
from .._compat import upgrade
from .._copies import Unsaved
from .._limits import without_memory_limit
from .constants import Constant, Device, is_plain


def _empty_constant() -> Constant:
    return Constant(isolated(lambda: torch.empty(0, dtype=torch.float64)))


class ExactModule(nn.Module):
    """A module that computes with :class:`Constant` tables, and shows each as a non-persistent buffer.

    The buffers follow casts and moves, and tell tools where the module is. Their values are never read.
    """

    _version = 1  # of the state_dict: the names, shapes and meaning of the parameters

    def __init__(self) -> None:
        super().__init__()
        self._constants: dict[str, Constant] = {}

    def _register_constant(self, name: str, value: Tensor, device: Device, dtype: torch.dtype) -> None:
        self._constants[name] = Constant(value)
        self._place(name, torch.empty(0, device=device, dtype=dtype))

    def _register_array(self, name: str, value: NDArray[Any], device: Device, dtype: torch.dtype) -> None:
        self._register_constant(
            name, isolated(torch.from_numpy, np.require(value, requirements=["C", "W"])), device, dtype
        )

    def _constant(self, name: str, like: Tensor) -> Tensor:
        return self._constants[name].like(like)

    def _place(self, name: str, like: Tensor) -> None:
        """Have a constant ready where ``like`` is, so that a compiled first call finds it."""
        constant = self._constants[name]
        constant.copies.clear()
        value = constant.like(like)
        if not constant.is_index:
            self.register_buffer(name, value.clone(), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy has its constants ready too. Without them, torch 2.6 could not export it before a first call."""
        super().__setstate__(state)
        self._ready_constants()

    def _ready_constants(self) -> None:
        buffers = {name: buffer for name, buffer in self._buffers.items() if buffer is not None and is_plain(buffer)}
        for name, constant in self._constants.items():
            if constant.is_index or name in buffers:
                constant.like(buffers.get(name, next(iter(buffers.values()), torch.empty(0))))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self._buffers)
        super()._apply(_keeping_kind(fn), recurse)
        for name in self._constants.keys() & before.keys():
            buffer = self.get_buffer(name)
            if buffer is not before[name] and is_plain(buffer):
                self._place(name, buffer)
                for index in (constant for constant in self._constants.values() if constant.is_index):
                    index.like(buffer)
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        if (version := local_metadata.get("version", 1)) > self._version:
            raise RuntimeError(
                f"{prefix}{type(self).__name__} was saved in format {version}, and this eqlayers reads "
                f"formats up to {self._version}. Upgrade eqlayers."
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)
        if local_metadata.get("assign_to_params_buffers"):
            self._follow(next((t for key, t in state_dict.items() if key.startswith(prefix)), None))

    def _follow(self, parameter: Tensor | None) -> None:
        """Put the buffers where assigned parameters are: no ``state_dict`` holds them."""
        for module in self.modules():
            if not isinstance(module, ExactModule):
                continue
            for name in module._constants.keys() & module._buffers.keys():
                buffer = module.get_buffer(name)
                if parameter is not None:
                    dtype = _same_kind(parameter.dtype, buffer)
                    module._place(name, torch.empty(0, device=parameter.device, dtype=dtype))
                elif buffer.is_meta:
                    module._place(name, torch.empty(0, dtype=buffer.dtype))


class FeatureModule(ExactModule):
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


def _same_kind(precision: torch.dtype, like: Tensor) -> torch.dtype:
    return torch.promote_types(precision, torch.complex64) if like.is_complex() else precision.to_real()


def _keeping_kind(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Make a cast change precision only. Unaided, ``double()`` skips complex tensors and ``to`` drops parts."""

    def convert(tensor: Tensor) -> Tensor:
        if not (tensor.is_floating_point() or tensor.is_complex()):
            return fn(tensor)
        probe = fn(tensor.new_empty(0, dtype=tensor.dtype.to_real()))
        if probe.is_complex() == tensor.is_complex():
            return fn(tensor)
        if probe.is_complex():
            return fn(tensor).real.contiguous()
        parts = torch.view_as_real(tensor.resolve_conj())
        converted = fn(parts)
        return tensor if converted is parts else torch.view_as_complex(converted)

    return convert
