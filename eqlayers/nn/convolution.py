"""The message passing of NequIP and MACE."""

import torch
from torch import Tensor

from ..execution.constants import Device
from ..execution.definitions.ops import sum_messages
from ..execution.dispatch import evaluate
from ..execution.kernels.product import ProductKernel
from ..spaces import SpaceLike, check_features
from .base import check_index
from .coupled import CoupledLayer


class Convolution(CoupledLayer):
    """Node i receives Σ product(x[j], y[e], weight[e]) over the edges e from j to i.

    The product is :class:`TensorProduct`'s, with external weights. ``edge_index`` holds the sources in row 0 and
    the targets in row 1, in any order. On the kernel, no message is stored.

    ``(nodes, a.dim), (edges, b.dim), (edges, weight_numel), (2, edges) -> (nodes, out.dim)``

    >>> conv = Convolution("8x0e", "0e + 1o", "8x0e + 8x1o")
    >>> edge_index = torch.tensor([[0, 1, 2], [1, 0, 0]])
    >>> conv(torch.randn(4, 8), torch.randn(3, 4), torch.randn(3, conv.weight_numel), edge_index).shape
    torch.Size([4, 32])
    """

    def __init__(
        self,
        a: SpaceLike,
        b: SpaceLike,
        out: SpaceLike,
        separate: bool = False,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(a, b, out, separate, False, device, dtype)
        self._kernel = None if self._like.is_complex() else ProductKernel.of(self._form, (1, 0, "own", "own"))

    def forward(self, x: Tensor, y: Tensor, weight: Tensor, edge_index: Tensor) -> Tensor:
        check_features(x, self.a_space)
        check_features(y, self.b_space)
        self._check_weight(weight)
        if x.ndim != 2 or y.ndim != 2 or weight.shape[:-1] != y.shape[:-1]:
            raise ValueError(
                f"expected x (nodes, {self.a_space.dim}), y (edges, {self.b_space.dim}) and weight (edges, "
                f"{self.weight_numel}), got {tuple(x.shape)}, {tuple(y.shape)} and {tuple(weight.shape)}"
            )
        edges = check_index("edge_index", edge_index, (2, y.shape[0]), x.shape[0], "nodes")
        return evaluate(self._kernel, self._convolve, [self._floating(t) for t in (x, y, weight)], edges.unbind())

    def _convolve(self, x: Tensor, y: Tensor, weight: Tensor, source: Tensor, target: Tensor) -> Tensor:
        return sum_messages(self._product(x.index_select(0, source), y, weight), target, x.shape[0])
