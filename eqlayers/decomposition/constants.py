"""The base of every module in the library: exact constants, casts and the ``state_dict`` version."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

Device = torch.device | str | int | None


class ExactModule(nn.Module):
    """A module whose constant buffers are refilled from float64 after each cast, move or ``to_empty``."""

    _version = 1  # of the state_dict: the names, shapes and meaning of the parameters

    def __init__(self) -> None:
        super().__init__()
        self._exact: dict[str, Tensor] = {}

    def _register_constant(self, name: str, value: Tensor, device: Device, dtype: torch.dtype) -> None:
        """Keep a private copy of a cached constant, outside the ``state_dict``. Integers stay integers."""
        self._exact[name] = value
        buffer = torch.empty(value.shape, device=device, dtype=dtype if value.is_floating_point() else None)
        buffer = buffer if value.is_floating_point() else buffer.to(value.dtype)
        self.register_buffer(name, buffer.copy_(value.to(buffer.dtype)), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self._buffers)
        super()._apply(_keeping_kind(fn), recurse)
        for name, value in self._exact.items():
            buffer = self.get_buffer(name)
            if buffer is not before[name]:
                buffer.copy_(value.to(buffer.dtype))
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
        """Put the constants where assigned parameters are: no ``state_dict`` holds them."""
        for module in self.modules():
            for name, value in dict(getattr(module, "_exact", {})).items():
                assert isinstance(module, ExactModule)
                buffer = module.get_buffer(name)
                if parameter is not None:
                    module._register_constant(name, value, parameter.device, _same_kind(parameter.dtype, buffer))
                elif buffer.is_meta:
                    module._register_constant(name, value, None, buffer.dtype)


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
