"""From the atoms' features to a property of each molecule."""

import torch
from torch import Tensor, nn

from eqlayers import EquivariantLinear, Space

from .references import molecule_sum

# Sums over some 18 atoms start near unit size with these.
_SHARE = 0.25
_LENGTH = 3.0  # Å


def gather(
    kind: str, scalars: Tensor, vector: Tensor | None, tensor: Tensor | None, pos: Tensor, batch: Tensor
) -> Tensor:
    """Gives ``(molecules, 1)``, a vector ``(molecules, 3)`` for "dipole", or ``(molecules, 9)`` for "polarizability".

    With r an atom's position from the centre, and its scalars a, b, vector v and symmetric tensor S:

    - sum: Σ a
    - pool: Σ softmax(b) a, which does not grow with the molecule
    - dipole: Σ (a - mean a) r + v, the moment of neutral charges and atomic dipoles
    - extent: Σ a + b r·r + v·r
    - polarizability: Σ a I + b r rᵀ + v rᵀ + r vᵀ + S

    A model whose rank is too low for v or S goes without it.
    """
    a, b = scalars[:, :1], scalars[:, -1:]
    if kind == "pool":
        top = molecule_sum(torch.zeros_like(b), batch).scatter_reduce(
            0, batch.unsqueeze(1), b.detach(), "amax", include_self=False
        )
        share = (b - top[batch]).exp()
        return molecule_sum(share * a, batch) / molecule_sum(share, batch)

    r = pos / _LENGTH
    v = torch.zeros_like(r) if vector is None else vector
    if kind == "dipole":
        mean = molecule_sum(a, batch) / molecule_sum(torch.ones_like(a), batch)
        a = (a - mean.index_select(0, batch)) * r + v
    elif kind == "extent":
        a = a + ((b * r + v) * r).sum(1, keepdim=True)
    elif kind == "polarizability":
        outer = (b * r / 2 + v).unsqueeze(2) * r.unsqueeze(1)
        a = a * torch.eye(3).to(a).flatten() + (outer + outer.mT).flatten(1)
        if tensor is not None:
            a = a + tensor
    return _SHARE * molecule_sum(a, batch)


def needs(kind: str, max_rank: int) -> tuple[int, int]:
    """What :func:`gather` takes from an atom: the number of scalars, and the highest rank."""
    rank = {"dipole": 1, "extent": 1, "polarizability": 2}.get(kind, 0)
    return 1 if kind in ("sum", "dipole") else 2, min(rank, max_rank)


class Readout(nn.Module):
    """Learns what :func:`gather` takes from each atom's invariants and tensor features, and gathers it."""

    def __init__(self, kind: str, space: Space, max_rank: int, invariants: int, hidden: int) -> None:
        super().__init__()
        self.kind = kind
        outputs, rank = needs(kind, max_rank)
        self.scalars = nn.Sequential(nn.Linear(invariants, hidden), nn.SiLU(), nn.Linear(hidden, outputs))
        self.vector = EquivariantLinear(space, "T1") if rank >= 1 else None
        self.tensor = EquivariantLinear(space, "[ij=ji]") if rank >= 2 else None

    def forward(self, invariants: Tensor, features: Tensor, pos: Tensor, batch: Tensor) -> Tensor:
        vector, tensor = (None if layer is None else layer(features) for layer in (self.vector, self.tensor))
        return gather(self.kind, self.scalars(invariants), vector, tensor, pos, batch)


def assemble(baseline: Tensor, learned: Tensor) -> Tensor:
    """Add the isotropic baseline ``(molecules, 1)`` to a scalar, vector or tensor."""
    if learned.shape[1] == 9:
        return learned + baseline * torch.eye(3).to(baseline).flatten()
    return learned + baseline if learned.shape[1] == 1 else learned


def invariants(prediction: Tensor) -> Tensor:
    """What a label measures: a scalar itself, a vector's length, or a tensor's eigenvalues in rising order."""
    if prediction.shape[1] == 9:
        # Eigenvalues alone have finite gradients where they coincide; eigenvectors do not.
        finite = prediction.isfinite().all(1, keepdim=True)  # the solver raises on NaN
        values = torch.linalg.eigvalsh(prediction.where(finite, 0).view(-1, 3, 3))
        return values.where(finite, torch.nan)
    return prediction.norm(dim=1, keepdim=True) if prediction.shape[1] == 3 else prediction
