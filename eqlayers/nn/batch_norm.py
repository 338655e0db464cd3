"""Normalization by the statistics of a batch."""

import contextlib
from typing import Any

import torch
from torch import Tensor, nn

from .._limits import check_eps
from ..backends.constants import Device
from ..backends.pytorch.basis import ChangeOfBasis
from ..space import SpaceLike, check_features, structure
from .base import SpaceLayer, check_flag, check_real, is_real

_TorchBatchNorm: Any = nn.BatchNorm1d.__base__  # by which torch's tools know a batch norm


class BatchNorm(_TorchBatchNorm, SpaceLayer):
    """Computes weight · (x - mean) / √(variance + eps) + bias, with statistics over all leading axes.

    Only the invariants, the ``0e`` components, have a mean and a bias. So a pseudoscalar keeps its mean, and a ``T2``
    loses that of its trace. Each channel has one variance, the mean of its squared components, and one weight.

    On scalars it is ``nn.BatchNorm1d``, with the same buffers. Tools that look for torch's batch norms find this one
    too, such as ``update_bn`` and ``torch.func.replace_all_batch_norm_modules_``. The exception is
    ``nn.SyncBatchNorm.convert_sync_batchnorm``, which raises an error, because the layer that it would put here is not
    equivariant. Use ``sync=True`` instead.

    Args:
        space: The space of the input and the output.
        eps: A small number added to the variance.
        momentum: The share of each batch in the running statistics, or ``None`` for a plain average.
        affine: Whether to learn ``weight`` and ``bias``.
        track_running_stats: Whether to keep running statistics for evaluation. Without them, evaluation uses the
            batch's own. Setting the attribute to false later freezes the running statistics.
        sync: Whether training takes the statistics over the batches of all processes in ``torch.distributed``'s default
            group. Each process must then call the layer, even with an empty batch.

    Shape:
        - Input: ``(..., space.dim)``. To train under a real group, it may be complex only if the space has no ``0e``
          component.
        - Output: ``(..., space.dim)``

    Examples:
        >>> norm = BatchNorm("4xT0 + 2xT1 + T2")
        >>> norm.running_mean.shape, norm.running_var.shape
        (torch.Size([5]), torch.Size([7]))
    """

    _version = SpaceLayer._version
    _load_from_state_dict = SpaceLayer._load_from_state_dict  # type: ignore[assignment]
    __constants__: list[str] = []

    weight: nn.Parameter | None  # type: ignore[assignment]
    bias: nn.Parameter | None  # type: ignore[assignment]

    def __init__(
        self,
        space: SpaceLike,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        affine: bool = True,
        *,
        track_running_stats: bool = True,
        sync: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        # torch's base class is here only so that its tools recognize the layer.
        SpaceLayer.__init__(self, space, device, dtype)
        if momentum is not None and not (is_real(momentum) and 0 <= momentum <= 1):
            raise ValueError(f"momentum is from 0 to 1, or None for a plain average; got {momentum!r}")
        self.eps, self.momentum, self.affine = check_eps(eps), momentum, check_flag("affine", affine)
        self.track_running_stats = check_flag("track_running_stats", track_running_stats)
        self.sync = check_flag("sync", sync)
        self._make_tables()
        inside, dtype = structure(self.space), self._like.dtype
        invariants = inside.counts.get(inside.group.irrep(inside.group.trivial), 0)
        means = torch.empty(invariants, device=device, dtype=dtype)
        variances = torch.empty(self.space.channels, device=device, dtype=dtype.to_real())
        batches = torch.empty((), device=device, dtype=torch.long)
        self.register_parameter("weight", nn.Parameter(variances.clone()) if affine else None)
        self.register_parameter("bias", nn.Parameter(means.clone()) if affine and invariants else None)
        for name, value in (("running_mean", means), ("running_var", variances), ("num_batches_tracked", batches)):
            self.register_buffer(name, value if track_running_stats else None)
        self.reset_parameters()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        super()._build(device, dtype)
        inside = structure(self.space)
        trivial = inside.group.irrep(inside.group.trivial)
        self._invariants = ChangeOfBasis(inside, [trivial], device, dtype) if trivial in inside.counts else None
        # Of each term: its channels, its components, and the share of its degrees of freedom that the mean takes.
        self._terms = [
            (term.channels, term.size, term.irreps.get(trivial, 0) / sum(i.dim * n for i, n in term.irreps.items()))
            for term in inside.terms
        ]

    def __getattr__(self, name: str) -> Any:
        if name == "num_features":  # the first thing that a converter to one of torch's own batch norms reads
            raise AttributeError(
                "eqlayers.BatchNorm has no num_features, because torch's own batch norms are not equivariant and "
                "cannot replace it. To share statistics between processes, build it with sync=True, and call "
                "convert_sync_batchnorm only on the parts of the model that hold torch's batch norms."
            )
        return super().__getattr__(name)

    def reset_parameters(self) -> None:
        self.reset_running_stats()
        if self.weight is not None:
            nn.init.ones_(self.weight)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def extra_repr(self) -> str:
        untracked = "" if self.track_running_stats else ", track_running_stats=False"
        sync = ", sync=True" if self.sync else ""
        return f"{self.space}, eps={self.eps}, momentum={self.momentum}, affine={self.affine}{untracked}{sync}"

    def forward(self, x: Tensor) -> Tensor:
        check_features(x, self.space)
        x = self._floating(x)
        # Statistics need more digits than half precision has, and autocast would round them.
        with torch.autocast(x.device.type, enabled=False) if _is_autocast(x) else contextlib.nullcontext():
            dtype = structure(self.space).dtype(torch.promote_types(x.dtype, torch.float32))
            y = self._normalize(self._symmetric(x.reshape(-1, self.space.dim).to(dtype)))
        return y.to(dtype if y.is_complex() else x.dtype).view(x.shape)

    def _normalize(self, x: Tensor) -> Tensor:
        if self.training or self.running_mean is None or self.running_var is None:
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
        """x less its mean, and each channel's variance. In training, it updates the running statistics."""
        is_synced = self.sync and self.training and _has_other_processes()
        samples = int(_AllReduce.apply(torch.tensor(len(x), device=x.device))) if is_synced else x.shape[0]
        if samples == 0:
            return x, x.new_ones(self.space.channels)
        if samples == 1 and any(share == 1 for *_, share in self._terms):
            raise ValueError(
                f"BatchNorm needs more than one sample in training: the scalars of {self.space} would all be zero. "
                "Call eval(), or use NormLayer."
            )

        def average(values: Tensor) -> Tensor:
            return _AllReduce.apply(values.sum(0)) / samples if is_synced else values.mean(0)

        mean = x.new_empty(0)
        if self._invariants is not None:
            check_real(x, self.space, "BatchNorm", "its running mean is real")
            mean = self._invariants.analyze(average(x).unsqueeze(0))[0].flatten()
        x = self._shifted(x, -mean)
        squares = self.space.dot(x, x)
        sums = average(squares.real if squares.is_complex() else squares).split([term[0] for term in self._terms])
        variances = [total / size for total, (_, size, _) in zip(sums, self._terms, strict=True)]
        if self.training and self.track_running_stats:
            unbiased = [v * samples / (samples - share) for v, (*_, share) in zip(variances, self._terms, strict=True)]
            self._track(mean.detach(), torch.cat(unbiased).detach())
        return x, torch.cat(variances)

    def _track(self, mean: Tensor, variance: Tensor) -> None:
        if self.running_mean is None or self.running_var is None or self.num_batches_tracked is None:
            return
        self.num_batches_tracked.add_(1)
        share = 1 / self.num_batches_tracked.to(variance.dtype) if self.momentum is None else self.momentum
        for running, new in ((self.running_mean, mean), (self.running_var, variance)):
            # Adding a share of the difference instead would cancel the new value's digits against a large old one.
            if running.numel():
                running.copy_((1 - share) * running + share * new)


class _AllReduce(torch.autograd.Function):
    """The sum over all processes, which is its own transpose."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        total = x.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _AllReduce.apply(gradient)


def _has_other_processes() -> bool:
    distributed = torch.distributed
    return distributed.is_available() and distributed.is_initialized() and distributed.get_world_size() > 1


def _is_autocast(x: Tensor) -> bool:
    return not x.is_meta and torch.is_autocast_enabled(x.device.type)
