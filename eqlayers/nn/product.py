"""The channel-wise tensor product."""

import torch
from torch import Tensor, nn

from ..execution.constants import Device
from ..execution.dispatch import evaluate
from ..execution.kernels.product import ProductKernel
from ..spaces import SpaceLike, check_features
from .base import check_flag
from .coupled import CoupledLayer

# Below these channels, or above these terms, dense matrices with the weights folded in are faster than the kernel.
_FEWEST_CHANNELS, _MOST_TERMS = 4, 20_000


class TensorProduct(CoupledLayer):
    """Every equivariant bilinear map, channel by channel: outer products, contractions and cross products.

    All terms of ``out`` have the same number of channels. Each term of ``a`` and ``b`` has that many, or one
    that all channels share. ``weight`` is ``(channels, couplings)``, with a coupling for each triple of
    copies that the selection rules allow. ``(..., a.dim), (..., b.dim) -> (..., out.dim)``; batches broadcast.

    With ``internal_weights=False`` the call takes weights ``(..., weight_numel)``: coupling by coupling, with
    channels fastest. With ``separate=True``, ``out`` only lists the irreps to keep, each coupling is a term of
    ``out_space``, and ``weight`` is ``(weight_numel,)``.

    >>> product = TensorProduct("8xT1", "T1", "8xT0 + 8xT1e + 8xT2")
    >>> product.weight.shape, product(torch.randn(5, 24), torch.randn(5, 3)).shape
    (torch.Size([8, 5]), torch.Size([5, 104]))
    >>> TensorProduct("8x0e + 4x1o", "0e + 1o", "0e + 1o", separate=True).out_space
    Space('8x0e + 8x1o + 4x1o + 4x0e')
    """

    weight: nn.Parameter | None

    def __init__(
        self,
        a: SpaceLike,
        b: SpaceLike,
        out: SpaceLike,
        separate: bool = False,
        internal_weights: bool = True,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        internal = check_flag("internal_weights", internal_weights)
        super().__init__(a, b, out, separate, internal, device, dtype)
        self.internal_weights = internal
        shape = (self.weight_numel,) if separate else (self._channels, len(self._fan_in))
        self.register_parameter("weight", nn.Parameter(self._like.new_empty(shape)) if internal else None)
        self.reset_parameters()
        is_dense = (
            internal and not separate and (self._channels < _FEWEST_CHANNELS or len(self._form.values) > _MOST_TERMS)
        )
        rows = "own", "own", "own", "only" if internal else "own"
        self._kernel = None if is_dense or self._like.is_complex() else ProductKernel.of(self._form, rows)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw weights under which independent unit-variance inputs give unit-variance output on average."""
        if self.weight is not None:
            self.weight.normal_().div_(self.weight.new_tensor(self._fan_in or 1).sqrt())

    def forward(self, a: Tensor, b: Tensor, weight: Tensor | None = None) -> Tensor:
        check_features(a, self.a_space)
        check_features(b, self.b_space)
        if self.internal_weights != (weight is None):
            raise TypeError(
                "this product has weights of its own; build it with internal_weights=False to pass them"
                if self.internal_weights
                else "this product has no weights of its own; call product(a, b, weight)"
            )
        inputs = [a, b]
        if weight is not None:
            self._check_weight(weight)
            inputs.append(weight)
        batch = a.shape[:-1]
        if any(x.shape[:-1] != batch for x in inputs):
            batch = torch.broadcast_shapes(*(x.shape[:-1] for x in inputs))
        inputs = [self._floating(x).expand(*batch, -1).reshape(-1, x.shape[-1]) for x in inputs]
        if self.weight is not None:
            inputs.append((self.weight if self.separate else self.weight.T).reshape(1, self.weight_numel))
        return evaluate(self._kernel, self._product, inputs).view(*batch, self.out_space.dim)
