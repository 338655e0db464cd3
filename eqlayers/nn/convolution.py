"""The message passing of NequIP and MACE."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends.constants import Device
from ..backends.kernel import Rows
from ..ops.product import EDGE_ROWS, Weights
from ..space import SpaceLike, check_features
from .base import check_index, check_range, check_row_count
from .coupled import CoupledLayer


class Convolution(CoupledLayer):
    """Passes messages on a graph: node i receives Σ product(x[j], y[e], weight[e]) over the edges e from j to i.

    This is the convolution of NequIP and MACE. Call it as ``conv(x, y, weight, edge_index)``. Row 0 of ``edge_index``
    holds the sources and row 1 the targets, and the edges may be in any order. The kernel stores no message. The order
    of the weights, and ``paths``, are as for :class:`TensorProduct`.

    ``weight`` may also be a pair ``(features, matrix)``, which are a radial network's last hidden layer and its last
    matrix. The CPU's kernel then need not store their product, provided that each term of ``b`` has one channel and
    each term of ``a`` has all channels. Nor need it with ``mix=True``: it sums over a node's edges first, and applies
    the matrix once for the node. It stores the product only where that is both faster and small.

    Args:
        a: The space of the nodes' features x.
        b: The space of the edges' features y, which are usually harmonics.
        out: The space of the result.
        separate: Whether each coupling is a term of its own in the result, as for :class:`TensorProduct`.
        couplings: The names of the products to keep, as for :class:`TensorProduct`. By default, all are kept.
        mix: Whether every channel of ``a`` and ``b`` is joined to every channel of ``out``.
        normalize: Whether inputs and weights of unit variance give each message unit variance. It does not divide by
            the number of neighbours.

    Shape:
        - x: ``(nodes, a.dim)``
        - y: ``(edges, b.dim)``
        - weight: ``(edges, conv.weight_numel)``, or a pair of ``(edges, k)`` and ``(k, conv.weight_numel)``
        - edge_index: ``(2, edges)``
        - Output: ``(nodes, out.dim)``. For a graph between two sets of nodes, ``conv(..., targets=300)`` gives 300 rows
          instead.

    Examples:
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
        couplings: Sequence[str] | None = None,
        mix: bool = False,
        normalize: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__((a, b, out), separate, couplings, mix, normalize, device, dtype)
        self._make_tables()

    @property
    def _rows(self) -> tuple[Rows, ...]:
        return EDGE_ROWS

    def forward(self, x: Tensor, y: Tensor, weight: Weights, edge_index: Tensor, targets: int | None = None) -> Tensor:
        check_features(x, self.a_space)
        check_features(y, self.b_space)
        factors = self._factors(weight)
        if x.ndim != 2 or y.ndim != 2 or factors[0].shape[:-1] != y.shape[:-1]:
            raise ValueError(
                f"expected x (nodes, {self.a_space.dim}), y (edges, {self.b_space.dim}) and weight (edges, "
                f"{self.weight_numel}), got {tuple(x.shape)}, {tuple(y.shape)} and {tuple(factors[0].shape)}"
            )
        ends = _ends(edge_index, y.shape[0], x.shape[0], targets)
        x, y, *factors = map(self._floating, (x, y, *factors))
        if factors[0].is_complex() != factors[-1].is_complex():  # a matrix product does not promote
            factors = [factor.to(torch.promote_types(factors[0].dtype, factors[1].dtype)) for factor in factors]
        return self._product.forward(x, y, factors[0] if len(factors) == 1 else (factors[0], factors[1]), *ends)

    def _factors(self, weight: Weights) -> list[Tensor]:
        if not isinstance(weight, (tuple, list)):  # torch 2.6 cannot compile a union
            self._check_weight(weight)
            return [weight]
        if len(weight) != 2 or not all(isinstance(factor, Tensor) for factor in weight):
            found = ", ".join(type(factor).__name__ for factor in weight)
            raise TypeError(f"the weights are a tensor, or a pair of tensors (features, matrix); got ({found})")
        features, matrix = weight
        if features.ndim != 2 or matrix.shape != (features.shape[1], self.weight_numel):
            raise ValueError(
                f"expected features (edges, k) and a matrix (k, {self.weight_numel}), got {tuple(features.shape)} and "
                f"{tuple(matrix.shape)}. For an nn.Linear, the matrix is weight.T"
            )
        return [features, matrix]


def _ends(edge_index: Tensor, edges: int, nodes: int, targets: int | None) -> tuple[Tensor, ...]:
    """The sources and the targets, checked. The number of ``targets`` travels as the length of a third tensor."""
    edge_index = check_index("edge_index", edge_index, (2, edges))
    if targets is None:
        check_range("edge_index", edge_index, nodes, "nodes")
        return edge_index.unbind()
    check_row_count("targets", targets)
    source, target = edge_index.unbind()
    check_range("row 0 of edge_index", source, nodes, "sources")
    check_range("row 1 of edge_index", target, targets, "targets")
    return source, target, target.new_zeros(targets)
