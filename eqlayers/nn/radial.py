"""Functions of a bond's length."""

import math

import torch
from torch import Tensor

from .._limits import check_memory
from ..backends.constants import Device
from ..ops.pointwise import evaluate
from ..tables.circuits import Circuit
from ..tables.pointwise import ENVELOPE_FACTOR, WIDEST, bessel_circuit, gaussian_circuit
from .base import Layer, is_count, is_real

_KINDS = "bessel", "gaussian", "log"
_SHORT_BOND, _LEAST_LENGTH = 0.9, 0.01  # Å: a little under an O-H bond, and where the logarithm stops falling
_SERIES = 0.1  # under this, the derivatives of sin(x) / x would cancel to noise


class RadialBasis(Layer):
    """Computes functions of a length r, which fall smoothly to zero at a cutoff and stay there.

    It has no weights. With c for the cutoff, s = r / c and n counted from zero, function n of each kind is:

    - ``"bessel"``: √(2/c) sin((n+1) π s) / r, times 1 - 28 s⁶ + 48 s⁷ - 21 s⁸, as in DimeNet and NequIP. Three
      derivatives vanish at c.
    - ``"gaussian"``: exp(-((count-1) s - n)² / 2), cut off at 10⁻¹⁴, times that polynomial. Two derivatives vanish at
      c.
    - ``"log"``, for bonds in Å: cos(n π log(r/0.9) / log(max(c/0.9, 2))) / √(n+1), times (1 - s⁴)² · 2/r. One
      derivative vanishes at c. Waves in the logarithm resolve stiff, short bonds. Fast waves count less, and so do far
      atoms. It is constant below 0.01.

    Args:
        count: The number of functions.
        cutoff: The length from which all of them are zero.
        kind: One of the three kinds above.

    Shape:
        - Input: ``(...)``
        - Output: ``(..., count)``

    Examples:
        >>> RadialBasis(3, cutoff=2.0)(torch.tensor([1.0, 2.5])).abs().round(decimals=2)
        tensor([[0.8600, 0.0000, 0.8600],
                [0.0000, 0.0000, 0.0000]])
    """

    def __init__(
        self,
        count: int,
        cutoff: float,
        kind: str = "bessel",
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(device, dtype or torch.get_default_dtype())
        if not self._like.is_floating_point():
            raise TypeError(f"lengths need a real floating-point dtype, got {dtype}")
        if not is_count(count, 1):
            raise ValueError(f"count is the number of functions, at least 1; got {count!r}")
        if not is_real(cutoff) or not 0 < cutoff < math.inf:
            raise ValueError(f"cutoff is a length above zero, and finite; got {cutoff!r}")
        if kind not in _KINDS:
            raise ValueError(f"unknown kind {kind!r}; choose from {', '.join(map(repr, _KINDS))}")
        check_memory("a radial basis", int(count), self._like.element_size())
        self.count, self.cutoff, self.kind = int(count), float(cutoff), kind

    def extra_repr(self) -> str:
        return f"count={self.count}, cutoff={self.cutoff}, kind={self.kind!r}"

    def forward(self, lengths: Tensor) -> Tensor:
        if not isinstance(lengths, Tensor) or lengths.is_complex():
            raise TypeError(f"lengths are a real torch.Tensor, got {getattr(lengths, 'dtype', type(lengths).__name__)}")
        lengths = self._floating(lengths)
        wide = lengths.to(torch.promote_types(lengths.dtype, torch.float32))
        share = (wide.reshape(-1, 1) / self.cutoff).clamp(-1, 1)
        return evaluate(self._circuit, self._in_pytorch, [share]).to(lengths.dtype).view(*lengths.shape, self.count)

    def _circuit(self) -> Circuit | None:
        if self.kind == "bessel":
            return bessel_circuit(self.count, self._bessel_scale)
        return gaussian_circuit(self.count) if self.kind == "gaussian" else None

    @property
    def _bessel_scale(self) -> float:
        return math.pi * (2 / self.cutoff**3) ** 0.5

    def _in_pytorch(self, share: Tensor) -> Tensor:
        """``(batch, 1) -> (batch, count)``, from the lengths over the cutoff."""
        order = torch.arange(self.count, device=share.device, dtype=share.dtype)
        if self.kind == "bessel":
            return _sinc(math.pi * share * (order + 1)) * (self._bessel_scale * (order + 1)) * _envelope(share)
        if self.kind == "gaussian":
            squared = (share * (self.count - 1) - order).square()
            return (-0.5 * squared.clamp(max=WIDEST**2)).exp() * (squared < WIDEST**2) * _envelope(share)
        return self._log(share, order)

    def _log(self, share: Tensor, order: Tensor) -> Tensor:
        r = (share * self.cutoff).clamp(min=_LEAST_LENGTH)
        angle = (r / _SHORT_BOND).log() * (math.pi / math.log(max(self.cutoff / _SHORT_BOND, 2)))
        return (angle * order).cos() * (order + 1).rsqrt() * ((1 - share**4) ** 2 * (2 / r))


def _envelope(s: Tensor) -> Tensor:
    """1 - 28 s⁶ + 48 s⁷ - 21 s⁸, with its triple zero at one taken out, so that nothing cancels there."""
    factor = torch.zeros_like(s)
    for coefficient in reversed(ENVELOPE_FACTOR):
        factor = factor * s + coefficient
    return (1 - s) ** 3 * factor


def _sinc(x: Tensor) -> Tensor:
    """sin(x) / x. The second derivative of ``torch.sinc`` is NaN at zero."""
    is_small = x.abs() < _SERIES
    large, square = x.where(~is_small, 1.0), x.square()
    series = 1 + square * (-1 / 6 + square * (1 / 120 + square * (-1 / 5040 + square / 362880)))
    return series.where(is_small, large.sin() / large)
