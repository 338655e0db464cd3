"""From the atoms' features to a target of QM9."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eqlayers import EquivariantLinear, Space

from ..data.graph import Graph

# Sums over some 18 atoms start near unit size with these.
_SHARE = 0.25
_LENGTH = 3.0  # Å


def gather(kind: str, parts: Sequence[Tensor], graph: Graph, atoms: Tensor | slice = slice(None)) -> Tensor:
    """Gives ``(molecules, 1)``, a vector ``(molecules, 3)`` for "dipole", or ``(molecules, 9)`` for "polarizability".

    With r an atom's position from the centre, and its scalars a, b, vector v and symmetric tensor S:

    - sum: Σ a
    - pool: Σ softmax(b) a, which does not grow with the molecule
    - dipole: Σ (a - mean a) r + v, the moment of neutral charges and atomic dipoles
    - extent: Σ a + b r·r + v·r
    - polarizability: Σ a I + b r rᵀ + v rᵀ + r vᵀ + S

    A model whose rank is too low for v or S goes without it. ``parts`` are those of :func:`widths`, for some ``atoms``.
    """
    a, b, frame = parts[0][:, :1], parts[0][:, -1:], graph.frame[atoms]
    if kind == "sum":
        return _SHARE * graph.total(a, atoms)
    if kind == "pool":
        top = b.new_zeros(len(graph.sizes), 1).scatter_reduce(0, frame[:, None], b.detach(), "amax", include_self=False)
        share = (b - top[frame]).exp()
        return graph.total(share * a, atoms) / graph.total(share, atoms)

    r = graph.centred()[atoms] / _LENGTH
    v = parts[1] if len(parts) > 1 else torch.zeros_like(r)
    if kind == "dipole":
        mean = graph.total(a, atoms) / graph.total(torch.ones_like(a), atoms)
        a = (a - mean.index_select(0, frame)) * r + v
    elif kind == "extent":
        a = a + ((b * r + v) * r).sum(1, keepdim=True)
    else:
        outer = (b * r / 2 + v).unsqueeze(2) * r.unsqueeze(1)
        a = a * isotropic(kind).to(a) + (outer + outer.mT).flatten(1) + sum(parts[2:])
    return _SHARE * graph.total(a, atoms)


def isotropic(kind: str) -> Tensor:
    """The flat value of this readout that no rotation changes: one, the unit matrix, or the zero vector."""
    if kind == "polarizability":
        return torch.eye(3, device="cpu").flatten()
    return torch.zeros(3, device="cpu") if kind == "dipole" else torch.ones(1, device="cpu")


def widths(kind: str, max_rank: int) -> list[int]:
    """What :func:`gather` takes from an atom: scalars, then perhaps a vector, then perhaps a tensor."""
    wanted = {"sum": [1], "pool": [2], "dipole": [1, 3], "extent": [2, 3], "polarizability": [2, 3, 9]}
    return wanted[kind][: max_rank + 1]


class Readout(nn.Module):
    """Learns those parts from each atom's invariants and tensor features."""

    def __init__(self, wanted: Sequence[int], invariants: int, space: Space, hidden: int) -> None:
        super().__init__()
        self.scalars = nn.Sequential(nn.Linear(invariants, hidden), nn.SiLU(), nn.Linear(hidden, wanted[0]))
        self.vector = EquivariantLinear(space, "T1") if len(wanted) > 1 else None
        self.tensor = EquivariantLinear(space, "[ij=ji]") if len(wanted) > 2 else None

    def forward(self, invariants: Tensor, features: Tensor) -> Tensor:
        tensors = (layer(features) for layer in (self.vector, self.tensor) if layer is not None)
        return torch.cat([self.scalars(invariants), *tensors], dim=1)


def invariants(prediction: Tensor) -> Tensor:
    """What a label measures: a scalar itself, a vector's length, or a tensor's eigenvalues in rising order."""
    if prediction.shape[1] == 9:
        # Eigenvalues alone have finite gradients where they coincide; eigenvectors do not.
        finite = prediction.isfinite().all(1, keepdim=True)  # the solver raises on NaN
        values = torch.linalg.eigvalsh(prediction.where(finite, 0).view(-1, 3, 3))
        return values.where(finite, torch.nan)
    return prediction.norm(dim=1, keepdim=True) if prediction.shape[1] == 3 else prediction
