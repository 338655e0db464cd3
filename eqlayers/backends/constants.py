"""Constants that nothing can change, and the base of every module that computes with them."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .._cache import in_new_thread
from .._torch import mark_static
from .tensors import is_plain

Device = torch.device | str | int | None


class Constant:
    """A table in float64 or int64, handed out on the device and at the precision of the tensor that needs it.

    No module lists it, so no loader, average or cast can reach it.
    """

    def __init__(self, value: Tensor) -> None:
        self.exact = in_new_thread(value.numpy)
        self.is_index = not value.is_floating_point()
        self.copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "copies": {}}

    def like(self, x: Tensor) -> Tensor:
        device, dtype = key = x.device, torch.int64 if self.is_index else x.dtype
        if type(x) not in (Tensor, torch.nn.Parameter):  # a fake tensor cannot meet a real one
            return torch.tensor(self.exact, device=device, dtype=dtype)
        if key not in self.copies:
            if torch.compiler.is_compiling():
                return torch.as_tensor(self.exact, device="cpu").to(device, dtype)
            self.copies[key] = in_new_thread(self._copy, device, dtype)
        return self.copies[key]

    def _copy(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        copy = torch.tensor(self.exact, device=device, dtype=dtype)
        mark_static(copy)
        return copy


class ConstantsModule(nn.Module):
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
            name, in_new_thread(torch.from_numpy, np.require(value, requirements=["C", "W"])), device, dtype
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
            if not isinstance(module, ConstantsModule):
                continue
            for name in module._constants.keys() & module._buffers.keys():
                buffer = module.get_buffer(name)
                if parameter is not None:
                    dtype = _same_kind(parameter.dtype, buffer)
                    module._place(name, torch.empty(0, device=parameter.device, dtype=dtype))
                elif buffer.is_meta:
                    module._place(name, torch.empty(0, dtype=buffer.dtype))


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
