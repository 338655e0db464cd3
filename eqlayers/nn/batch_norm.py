"""Normalization by the statistics of a batch."""

import contextlib

import torch
from torch import Tensor, nn

from ..execution.constants import Device
from ..execution.definitions.transform import Transform
from ..spaces import SpaceLike, check_features
from ..spaces.space import structure
from .base import SpaceLayer, check_eps, check_flag, is_real


class BatchNorm(SpaceLayer):
    """y = weight · (x - mean) / √(variance + eps) + bias, with statistics over all leading axes.

    ``(..., dim) -> (..., dim)``. Only invariants have a mean and a bias: the ``0e`` components. So a pseudoscalar keeps
    its mean, and a ``T2`` loses that of its trace. Each channel has one variance, the mean of its squared components,
    and one weight.

    On scalars it is ``nn.BatchNorm1d``, with the same ``running_mean``, unbiased ``running_var`` and ``momentum=None``.
    As there, training writes to those buffers, so call ``eval()`` before ``torch.func``.

    >>> norm = BatchNorm("4xT0 + 2xT1 + T2")
    >>> norm.running_mean.shape, norm.running_var.shape
    (torch.Size([5]), torch.Size([7]))
    """

    weight: nn.Parameter | None
    bias: nn.Parameter | None
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor

    def __init__(
        self,
        space: SpaceLike,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        affine: bool = True,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(space, device, dtype)
        if momentum is not None and not (is_real(momentum) and 0 <= momentum <= 1):
            raise ValueError(f"momentum is from 0 to 1, or None for a plain average; got {momentum!r}")
        self.eps, self.momentum, self.affine = check_eps(eps), momentum, check_flag("affine", affine)
        inside, dtype = structure(self.space), self._like.dtype
        trivial = inside.group.irrep(inside.group.trivial)
        invariants = inside.counts.get(trivial, 0)
        self._invariants = Transform(self.space, [trivial], device, dtype) if invariants else None
        # Of each term: its channels, its components, and the share of its degrees of freedom that the mean takes.
        self._terms = [
            (term.channels, term.size, term.irreps.get(trivial, 0) / sum(i.dim * n for i, n in term.irreps.items()))
            for term in inside.terms
        ]

        means = torch.empty(invariants, device=device, dtype=dtype)
        variances = torch.empty(self.space.channels, device=device, dtype=dtype.to_real())
        self.register_parameter("weight", nn.Parameter(variances.clone()) if affine else None)
        self.register_parameter("bias", nn.Parameter(means.clone()) if affine and invariants else None)
        self.register_buffer("running_mean", means)
        self.register_buffer("running_var", variances)
        self.register_buffer("num_batches_tracked", torch.empty((), device=device, dtype=torch.long))
        self.reset_parameters()

    def reset_running_stats(self) -> None:
        self.running_mean.zero_()
        self.running_var.fill_(1)
        self.num_batches_tracked.zero_()

    def reset_parameters(self) -> None:
        self.reset_running_stats()
        if self.weight is not None:
            nn.init.ones_(self.weight)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def extra_repr(self) -> str:
        return f"{self.space}, eps={self.eps}, momentum={self.momentum}, affine={self.affine}"

    def forward(self, x: Tensor) -> Tensor:
        check_features(x, self.space)
        x = self._floating(x)
        # Statistics need more digits than half precision has, and autocast would round them.
        with torch.autocast(x.device.type, enabled=False) if _is_autocast(x) else contextlib.nullcontext():
            dtype = structure(self.space).dtype(torch.promote_types(x.dtype, torch.float32))
            y = self._normalize(self._symmetric(x.reshape(-1, self.space.dim).to(dtype)))
        return y.to(dtype if y.is_complex() else x.dtype).view(x.shape)

    def _normalize(self, x: Tensor) -> Tensor:
        if self.training and x.shape[0] > 0:
            x, variance = self._by_batch(x)
        else:
            x, variance = self._shifted(x, -self.running_mean), self.running_var
        factors = (variance.to(x.dtype) + self.eps).rsqrt()
        if self.weight is not None:
            factors = factors * self.weight.to(x.dtype)
        y = x * self.space.scale(x.new_ones(self.space.dim), factors)
        return y if self.bias is None else self._shifted(y, self.bias)

    def _shifted(self, x: Tensor, invariants: Tensor) -> Tensor:
        if self._invariants is None:
            return x
        return x + self._invariants.synthesize([invariants.to(x.dtype).view(1, 1, -1)])

    def _by_batch(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x less its mean, and each channel's variance. It updates the running statistics."""
        samples = x.shape[0]
        if samples == 1 and any(share == 1 for *_, share in self._terms):
            raise ValueError(
                f"BatchNorm needs more than one sample in training: the scalars of {self.space} would all be zero. "
                "Call eval(), or use NormLayer."
            )
        mean = self.running_mean
        if self._invariants is not None:
            mean = self._invariants.analyze(x.mean(0, keepdim=True))[0].flatten()
        x = self._shifted(x, -mean)
        squares = self.space.dot(x, x).mean(0)
        sums = (squares.real if squares.is_complex() else squares).split([channels for channels, *_ in self._terms])
        variances = [total / size for total, (_, size, _) in zip(sums, self._terms, strict=True)]
        unbiased = [v * samples / (samples - share) for v, (*_, share) in zip(variances, self._terms, strict=True)]
        self._track(mean.detach(), torch.cat(unbiased).detach())
        return x, torch.cat(variances)

    def _track(self, mean: Tensor, variance: Tensor) -> None:
        self.num_batches_tracked.add_(1)
        for running, new in ((self.running_mean, mean), (self.running_var, variance)):
            change = new - running
            running.add_(change / self.num_batches_tracked if self.momentum is None else self.momentum * change)


def _is_autocast(x: Tensor) -> bool:
    return not x.is_meta and torch.is_autocast_enabled(x.device.type)
