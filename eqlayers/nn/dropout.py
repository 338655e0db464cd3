"""Dropout of whole channels."""

import torch
from torch import Tensor, nn

from ..backends.constants import Device
from ..space import Space, SpaceLike, check_features, structure
from .base import Layer, is_real


class Dropout(Layer):
    """Zeroes whole channels at random during training, and returns its input in evaluation.

    Zeroing single components, as ``nn.Dropout`` does, would break equivariance.

    Args:
        space: The space of the input and the output.
        p: The probability that a channel of a sample is zeroed. The other channels are divided by 1 - p.

    Shape:
        - Input: ``(..., space.dim)``
        - Output: ``(..., space.dim)``

    Examples:
        >>> y = Dropout("100xT1")(torch.ones(300)).view(100, 3)
        >>> y.unique(dim=0).tolist()
        [[0.0, 0.0, 0.0], [2.0, 2.0, 2.0]]
    """

    def __init__(
        self, space: SpaceLike, p: float = 0.5, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        space = Space(space)
        dtype = structure(space).dtype(dtype)
        structure(space).check(dtype)
        super().__init__(device, dtype)
        if not is_real(p) or not 0 <= p <= 1:
            raise ValueError(f"p is the probability that a channel is dropped, from 0 to 1; got {p!r}")
        self.space, self.p = space, float(p)

    def extra_repr(self) -> str:
        return f"{self.space}, p={self.p}"

    def forward(self, x: Tensor) -> Tensor:
        check_features(x, self.space)
        x = self._floating(x)
        if not self.training or self.p == 0:
            return x
        kept = (x.real if x.is_complex() else x).new_ones((*x.shape[:-1], self.space.channels))
        return self.space.scale(x, nn.functional.dropout(kept, self.p))
