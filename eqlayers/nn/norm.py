"""Normalization by the root mean square."""

import torch
from torch import Tensor, nn

from .._limits import check_eps
from ..backends.constants import Device
from ..backends.pytorch.functional import cat, split, squared_norm
from ..space import SpaceLike, structure
from ..tables.circuits import Circuit
from ..tables.pointwise import norm_circuit
from .base import CircuitLayer, SpaceLayer, check_flag
from .meaning import Meaning, order_of_channels, point_group_of


class NormLayer(SpaceLayer, CircuitLayer):
    """Divides features by their root mean square, √(mean x² + eps).

    This is the equivariant counterpart of ``nn.RMSNorm``. By default, each term has a mean of its own, over its
    channels and components. A term that is zero but for rounding, such as a vector at a symmetric site, is then
    magnified by as much as 1/√eps. With ``shared=True`` it stays small beside the other terms.

    Args:
        space: The space of the input and the output, such as ``"16xT0 + 16xT1"``.
        eps: A small number added to the mean square, which keeps the result finite for features that are zero.
        affine: Whether to learn ``weight``, a gain for each channel of each term, which starts at one.
        shared: Whether to take one mean over all ``space.dim`` numbers of a sample, so that the terms keep their
            relative sizes.

    Shape:
        - Input: ``(..., space.dim)``
        - Output: ``(..., space.dim)``

    Examples:
        >>> x = torch.tensor([4.0, 0.0, 0.0, 0.1])
        >>> NormLayer("T0 + T1")(x).round().tolist()
        [1.0, 0.0, 0.0, 2.0]
        >>> NormLayer("T0 + T1", shared=True)(x).round().tolist()
        [2.0, 0.0, 0.0, 0.0]
    """

    weight: nn.Parameter | None

    def __init__(
        self,
        space: SpaceLike,
        eps: float = 1e-5,
        affine: bool = True,
        *,
        shared: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(space, device, dtype)
        self.eps, self.affine = check_eps(eps), check_flag("affine", affine)
        self.shared = check_flag("shared", shared)
        self._make_tables()
        gains = torch.empty(self.space.channels, device=device, dtype=structure(self.space).dtype(dtype).to_real())
        self.register_parameter("weight", nn.Parameter(gains) if affine else None)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if self.weight is not None:
            nn.init.ones_(self.weight)

    def extra_repr(self) -> str:
        return f"{self.space}, eps={self.eps}, affine={self.affine}{', shared=True' if self.shared else ''}"

    def _meaning(self) -> Meaning:
        settings = {"setting of shared": [str(self.shared)]} | point_group_of(self.space)
        return Meaning(settings=settings, orders=order_of_channels(self.space))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight
        return self._evaluate(self.space, x) if weight is None else self._evaluate(self.space, x, weight)

    def _circuit(self) -> Circuit | None:
        return norm_circuit(structure(self.space), float(self.eps), self.weight is not None, self.shared)

    def _in_pytorch(self, x: Tensor, *weights: Tensor) -> Tensor:
        widths = [self.space.dim] if self.shared else [term.dim for term in structure(self.space).terms]
        terms = split(self._symmetric(x), widths, 1)
        scales = [(squared_norm(term, 1) / term.shape[1] + self.eps).rsqrt() for term in terms]
        y = cat([(term * scale).to(term.dtype) for term, scale in zip(terms, scales, strict=True)], 1)
        if weights:
            channels = [term.channels for term in structure(self.space).terms]
            pairs = zip(weights[0].split(channels), structure(self.space).terms, strict=True)
            y = y * structure(self.space).merge([gain.expand(term.size, -1) for gain, term in pairs]).to(y.dtype)
        return y
