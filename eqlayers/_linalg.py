"""The rule that fixes a basis of a subspace, and the determinants of small matrices."""

import torch
from torch import Tensor

# Far above rounding error, and small enough that a direction is never missed below 10^8 dimensions.
NEGLIGIBLE = 1e-4
ZERO = 1e-13  # a coupling coefficient below this is rounding error


def canonical_basis(span: Tensor) -> tuple[Tensor, list[int]]:
    """The basis that Gram-Schmidt makes of the unit vectors e_0, e_1, ... projected on a subspace.

    ``span`` is ``(n, r)``, and ``span @ span.T`` is the subspace's projector. The result depends on the
    subspace alone. Returns orthonormal columns ``(n, dimension)``, and the unit vector that gave each.

    >>> canonical_basis(torch.tensor([[0.0], [-0.6], [0.8]]))[1]
    [1]
    """
    dimension = round(span.square().sum().item())
    found = span.new_zeros(dimension, span.shape[1])
    pivots: list[int] = []
    for index, row in enumerate(span):
        if len(pivots) == dimension:
            break
        known = found[: len(pivots)]
        for _ in range(2):  # the second pass removes what rounding left of the first
            row = row - (known @ row) @ known
        if (length := row.norm()) > NEGLIGIBLE:
            found[len(pivots)] = row / length
            pivots.append(index)
    # A short remainder magnifies rounding errors, so restore orthonormality once more.
    q, r = torch.linalg.qr(span @ found.T)
    return q * r.diagonal().sign(), pivots


def determinant(g: Tensor) -> Tensor:
    """``(..., n, n) -> (...)``. LAPACK would take small matrices one by one."""
    if g.shape[-1] == 2:
        return g[..., 0, 0] * g[..., 1, 1] - g[..., 0, 1] * g[..., 1, 0]
    if g.shape[-1] != 3:
        return torch.linalg.det(g)
    (a, b, c), (d, e, f), (p, q, r) = entries_first(g)
    return a * (e * r - f * q) + b * (f * p - d * r) + c * (d * q - e * p)


def entries_first(g: Tensor) -> Tensor:
    """``(n, n, ...)``, so that an operation runs along the batch, and not over a few numbers at a time."""
    return g.movedim((-2, -1), (0, 1)).contiguous()
