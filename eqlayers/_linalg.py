"""The rule that fixes a basis of a subspace."""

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
