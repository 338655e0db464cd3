"""NequIP's convolution."""

from collections.abc import Callable
from typing import Any

import torch
from nequip.nn import _tp_scatter_base
from torch import Tensor

from ..execution.dispatch import can_run
from .base import Accelerated, Unsupported
from .e3nn import TensorProduct

_Original = _tp_scatter_base.TensorProductScatter


class TensorProductScatter(Accelerated, _Original):  # type: ignore[valid-type, misc]
    """Its product was replaced before it, and has the kernel."""

    def _like(self) -> Tensor:
        return self.tp.output_mask

    def _make_plan(self) -> bool:
        if not isinstance(self.tp, TensorProduct):
            raise Unsupported("its product was left alone")
        return True

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        inputs = [randn(4, width) for width in (self.tp.irreps_in1.dim, self.tp.irreps_in2.dim, self.tp.weight_numel)]
        return [(*inputs, torch.tensor([2, 0, 2, 1]), torch.tensor([0, 3, 1, 1]))]

    def forward(self, x: Tensor, edge_attr: Tensor, edge_weight: Tensor, edge_dst: Tensor, edge_src: Tensor) -> Tensor:
        if self._plan is None or not can_run([x, edge_attr, edge_weight]):
            return _Original.forward(self, x, edge_attr, edge_weight, edge_dst, edge_src)
        return self.tp.convolve(x, edge_attr, edge_weight, edge_src, edge_dst)


REPLACEMENTS: dict[type, type[Accelerated]] = {_Original: TensorProductScatter}
