"""The gated non-linearity."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from .._limits import check_memory
from .._module import has_hooks
from ..backends.constants import Device
from ..backends.pytorch.basis import ChangeOfBasis
from ..backends.pytorch.functional import SMOOTHING, cat, smooth_norm, transposable
from ..space import SpaceLike, structure
from ..tables.circuits import Circuit
from ..tables.pointwise import gate_circuit
from .base import CircuitLayer, SpaceLayer, check_flag, check_real
from .meaning import Meaning, order_of_channels, point_group_of

_SIGMOIDS = torch.sigmoid, nn.functional.sigmoid, Tensor.sigmoid, torch.special.expit, nn.Sigmoid


class GatedActivation(SpaceLayer, CircuitLayer):
    """Multiplies each channel of each term by a gate, ``activation(weight @ invariants + bias)``.

    The invariants are the input's ``0e`` components, such as its scalars and the trace of a ``T2``. Under a point
    group, they are all components that it leaves unchanged. Under a unitary group, they are the real and imaginary
    parts of those. A gate that reads only these cannot carry a vector into a scalar, so set ``norms=True`` unless a
    product does that elsewhere in the network.

    Args:
        space: The space of the input and the output. If it has no ``0e`` component and ``norms`` is false, the
            invariants are each channel's root mean square.
        activation: A function that is applied to each number. The sigmoid and SiLU run on the kernel, as torch's
            functions or as its modules without hooks. Any other runs in PyTorch.
        norms: Whether the gates also read the length of each channel x, as √(1 + ‖x‖²) - 1. That is close to the
            length for a long channel, and smooth at zero. These numbers follow the ``0e`` components in ``weight``'s
            columns.

    Shape:
        - Input: ``(..., space.dim)``. Under a real group it may be complex only if the space has no ``0e`` component.
        - Output: ``(..., space.dim)``

    Examples:
        >>> GatedActivation("4xT0 + 2xT1").weight.shape
        torch.Size([6, 4])
        >>> GatedActivation("4xT0 + 2xT1", norms=True).weight.shape
        torch.Size([6, 10])
    """

    def __init__(
        self,
        space: SpaceLike,
        activation: Callable[[Tensor], Tensor] = torch.sigmoid,
        *,
        norms: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(space, device, dtype)
        check_activation(activation)
        self.activation, self.norms = activation, check_flag("norms", norms)
        group, dtype = structure(self.space).group, structure(self.space).dtype(dtype)
        trivial = group.irrep(group.trivial)
        invariants = structure(self.space).counts.get(trivial, 0) * (2 if group.is_complex else 1)
        lengths = self.space.channels if self.norms or not invariants else 0
        shape = (self.space.channels, invariants + lengths)
        check_memory(f"the gate weights of {self.space}", math.prod(shape), dtype.to_real().itemsize)
        self._make_tables()
        self.weight = nn.Parameter(torch.empty(shape, device=device, dtype=dtype.to_real()))
        self.bias = nn.Parameter(torch.empty(shape[0], device=device, dtype=dtype.to_real()))
        self.reset_parameters()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        super()._build(device, dtype)
        inside = structure(self.space)
        trivial = inside.group.irrep(inside.group.trivial)
        self._channels = [term.channels for term in inside.terms]
        self._invariants = ChangeOfBasis(inside, [trivial], device, dtype) if trivial in inside.counts else None

    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=self.weight.shape[1] ** -0.5)
        nn.init.zeros_(self.bias)

    def extra_repr(self) -> str:
        activation = getattr(self.activation, "__name__", self.activation)
        return f"{self.space}, activation={activation}{', norms=True' if self.norms else ''}"

    def _meaning(self) -> Meaning:
        settings = {"setting of norms": [str(self.norms)]} | point_group_of(self.space)
        return Meaning(settings=settings, orders=order_of_channels(self.space))

    def forward(self, x: Tensor) -> Tensor:
        if self._invariants is not None:
            check_real(x, self.space, "GatedActivation", "its gates are real functions of the scalars")
        return self._evaluate(self.space, x, self.weight, self.bias)

    def _circuit(self) -> Circuit | None:
        name = kernel_name(self.activation)
        return name and gate_circuit(structure(self.space), name, SMOOTHING, self.norms)

    def _in_pytorch(self, x: Tensor, *weights: Tensor) -> Tensor:
        flat, (weight, bias) = self._symmetric(x), weights
        terms = structure(self.space).matrices(flat)
        read: list[Tensor] = []
        if self._invariants is not None:
            (scalars,) = self._invariants.analyze(flat)
            read += [scalars.real, scalars.imag] if scalars.is_complex() else [scalars]
        if self.norms:
            read += [(smooth_norm(term, 1, eps=1.0) - 1).to(weight.dtype) for term in terms]
        elif self._invariants is None:
            read += [(smooth_norm(term, 1) / math.sqrt(term.shape[1])).to(weight.dtype) for term in terms]
        invariants = cat(read, 2).squeeze(1)
        gates = self.activation(nn.functional.linear(invariants, transposable(weight), bias))
        pairs = zip(terms, gates.unsqueeze(1).split(self._channels, dim=2), strict=True)
        return structure(self.space).merge([term * gate for term, gate in pairs])


def check_activation(activation: object) -> None:
    if not callable(activation) or isinstance(activation, type):
        raise TypeError(f"activation is a function of a tensor, such as torch.tanh; got {activation!r}")


def kernel_name(activation: Callable[[Tensor], Tensor]) -> Literal["sigmoid", "silu"] | None:
    """A subclass may compute something else, and a hook expects the module to be called."""
    kind: object = activation
    if isinstance(activation, nn.Module):
        kind = None if has_hooks(activation) or "forward" in vars(activation) else type(activation)
    if any(kind is known for known in _SIGMOIDS):
        return "sigmoid"
    return "silu" if kind is nn.functional.silu or kind is nn.SiLU else None
