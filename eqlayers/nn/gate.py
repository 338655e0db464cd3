"""The gated non-linearity."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from .._limits import check_memory
from ..execution.constants import Device
from ..execution.definitions.ops import transposable
from ..execution.definitions.safe import SMOOTHING, smooth_norm
from ..execution.definitions.transform import Transform
from ..execution.module import has_hooks
from ..spaces import SpaceLike
from ..spaces.space import structure
from ..tables.circuits import Circuit
from ..tables.layer_circuits import gate_circuit
from .base import CircuitLayer, SpaceLayer

_SIGMOIDS = torch.sigmoid, nn.functional.sigmoid, Tensor.sigmoid, torch.special.expit, nn.Sigmoid


class GatedActivation(SpaceLayer, CircuitLayer):
    """Multiplies each channel of each term by ``activation(weight @ invariants + bias)``.

    ``(..., dim) -> (..., dim)``. The invariants are the input's ``0e`` components, the trace of a ``T2`` among them.
    For the unitary groups, they are the real and imaginary parts. A space that has none uses each channel's smooth
    norm.

    The sigmoid and SiLU run on the kernel, as torch's functions or as its modules without hooks. Any other activation
    runs in PyTorch.

    >>> GatedActivation("4xT0 + 2xT1").weight.shape
    torch.Size([6, 4])
    """

    def __init__(
        self,
        space: SpaceLike,
        activation: Callable[[Tensor], Tensor] = torch.sigmoid,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(space, device, dtype)
        if not callable(activation) or isinstance(activation, type):
            raise TypeError(f"activation is a function of a tensor, such as torch.tanh; got {activation!r}")
        self.activation = activation
        group, dtype = structure(self.space).group, structure(self.space).dtype(dtype)
        trivial = group.irrep(group.trivial)
        self._channels = [term.channels for term in structure(self.space).terms]
        invariants = structure(self.space).counts.get(trivial, 0) * (2 if group.is_complex else 1)
        shape = (sum(self._channels), invariants or sum(self._channels))
        check_memory(f"the gate weights of {self.space}", math.prod(shape), dtype.to_real().itemsize)
        self._invariants = Transform(self.space, [trivial], device, dtype) if invariants else None
        self.weight = nn.Parameter(torch.empty(shape, device=device, dtype=dtype.to_real()))
        self.bias = nn.Parameter(torch.empty(shape[0], device=device, dtype=dtype.to_real()))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=self.weight.shape[1] ** -0.5)
        nn.init.zeros_(self.bias)

    def extra_repr(self) -> str:
        return f"{self.space}, activation={getattr(self.activation, '__name__', self.activation)}"

    def forward(self, x: Tensor) -> Tensor:
        return self._evaluate(self.space, x, self.weight, self.bias)

    def _circuit(self) -> Circuit | None:
        name = _kernel_name(self.activation)
        return name and gate_circuit(self.space, name, SMOOTHING)

    def _define(self, x: Tensor, *weights: Tensor) -> Tensor:
        flat, (weight, bias) = self._symmetric(x), weights
        terms = structure(self.space).matrices(flat)
        if self._invariants is None:
            norms = [smooth_norm(term, 1) / math.sqrt(term.shape[1]) for term in terms]
            invariants = torch.cat(norms, dim=2).squeeze(1).to(weight.dtype)
        else:
            invariants = self._invariants.analyze(flat)[0].squeeze(1)
            if invariants.is_complex():
                invariants = torch.cat([invariants.real, invariants.imag], dim=1)
        gates = self.activation(nn.functional.linear(invariants, transposable(weight), bias))
        pairs = zip(terms, gates.unsqueeze(1).split(self._channels, dim=2), strict=True)
        return structure(self.space).merge([term * gate for term, gate in pairs])


def _kernel_name(activation: Callable[[Tensor], Tensor]) -> Literal["sigmoid", "silu"] | None:
    """A subclass may compute something else, and a hook expects the module to be called."""
    kind: object = activation
    if isinstance(activation, nn.Module):
        kind = None if has_hooks(activation) or "forward" in vars(activation) else type(activation)
    if any(kind is known for known in _SIGMOIDS):
        return "sigmoid"
    return "silu" if kind is nn.functional.silu or kind is nn.SiLU else None
