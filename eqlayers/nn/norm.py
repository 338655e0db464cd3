"""Normalization by the root mean square."""

import torch
from torch import Tensor, nn

from ..execution.constants import Device
from ..execution.definitions.ops import cat, split
from ..execution.definitions.safe import squared_norm
from ..spaces import SpaceLike
from ..spaces.space import structure
from ..tables.circuits import Circuit
from ..tables.layer_circuits import norm_circuit
from .base import CircuitLayer, SpaceLayer, check_eps, check_flag


class NormLayer(SpaceLayer, CircuitLayer):
    """Divides each term by √(mean x² + eps), with the mean over its channels and components.

    ``(..., dim) -> (..., dim)``. ``weight`` holds a gain for each channel of each term, at first one.

    >>> NormLayer("T1")(torch.tensor([5.0, 5.0, -5.0])).round().tolist()
    [1.0, 1.0, -1.0]
    """

    weight: nn.Parameter | None

    def __init__(
        self,
        space: SpaceLike,
        eps: float = 1e-5,
        affine: bool = True,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(space, device, dtype)
        self.eps, self.affine = check_eps(eps), check_flag("affine", affine)
        self._channels = [term.channels for term in structure(self.space).terms]
        gains = torch.empty(sum(self._channels), device=device, dtype=structure(self.space).dtype(dtype).to_real())
        self.register_parameter("weight", nn.Parameter(gains) if affine else None)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if self.weight is not None:
            nn.init.ones_(self.weight)

    def extra_repr(self) -> str:
        return f"{self.space}, eps={self.eps}, affine={self.affine}"

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight
        return self._evaluate(self.space, x) if weight is None else self._evaluate(self.space, x, weight)

    def _circuit(self) -> Circuit | None:
        return norm_circuit(self.space, float(self.eps), self.weight is not None)

    def _define(self, x: Tensor, *weights: Tensor) -> Tensor:
        terms = split(self._symmetric(x), [term.dim for term in structure(self.space).terms], 1)
        scales = [(squared_norm(term, 1) / term.shape[1] + self.eps).rsqrt() for term in terms]
        y = cat([(term * scale).to(term.dtype) for term, scale in zip(terms, scales, strict=True)], 1)
        if weights:
            pairs = zip(weights[0].split(self._channels), structure(self.space).terms, strict=True)
            y = y * structure(self.space).merge([gain.expand(term.size, -1) for gain, term in pairs]).to(y.dtype)
        return y
