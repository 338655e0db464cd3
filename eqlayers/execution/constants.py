"""Constants that nothing can change."""

import torch
from torch import Tensor

from .._cache import isolated
from .._torch import mark_static

Device = torch.device | str | int | None


def is_plain(x: Tensor) -> bool:
    """Whether ``x`` has memory of its own: no fake tensor, other subclass or wrapper of a function transform."""
    if type(x) not in (Tensor, torch.nn.Parameter):
        return False
    try:
        x.data_ptr()
    except RuntimeError:
        return False
    return True


def is_readable(x: Tensor) -> bool:
    """Whether Python may look at the values of ``x``: it is plain, and no compiler or tracer records the call."""
    return not torch.compiler.is_compiling() and not torch.jit.is_tracing() and is_plain(x)


class Constant:
    """A table in float64 or int64, handed out on the device and at the precision of the tensor that needs it.

    No module lists it, so no loader, average or cast can reach it.
    """

    def __init__(self, value: Tensor) -> None:
        self.exact = isolated(value.numpy)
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
            self.copies[key] = isolated(self._copy, device, dtype)
        return self.copies[key]

    def _copy(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        copy = torch.tensor(self.exact, device=device, dtype=dtype)
        mark_static(copy)
        return copy
