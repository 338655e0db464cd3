"""Cartesian harmonics: the symmetric traceless powers of a vector."""

import torch
from torch import Tensor

from .._limits import check_memory
from ..backends.constants import Device
from ..backends.pytorch.functional import SMOOTHING, smooth_norm
from ..space import Space, structure
from ..spaces.notation import MAX_RANK
from ..tables.circuits import Circuit
from ..tables.harmonics import embedding, raising
from ..tables.pointwise import cartesian_harmonics_circuit
from .base import HarmonicsLayer, check_flag


class CartesianHarmonics(HarmonicsLayer):
    """Computes the symmetric traceless part of r ⊗ ... ⊗ r for each rank: 1, r, r rᵀ - ‖r‖² I / 3, and so on.

    Args:
        max_rank: The highest rank.
        normalize: Whether r is first divided by √(‖r‖² + 10⁻⁸), so that only its direction counts.
        irreducible: Set this for new models. ``out_space`` is then ``S0 + S1 + ...``, and each rank is scaled so that
            its spherical components are those of :class:`SphericalHarmonics`. Without it, ``out_space`` is
            ``T0 + T1 + ...``, and a product with that space has :ref:`dead weights <pitfalls:dead weights>`.
        group: ``"O3"``, ``"SO3"`` or a point group, which all give the same numbers. Under ``"O2"``, ``"SO2"`` or a
            point group of the plane, the vectors have two components.

    Shape:
        - Input: ``(..., 3)``, or ``(..., 2)`` in the plane
        - Output: ``(..., out_space.dim)``

    Examples:
        >>> harmonics = CartesianHarmonics(2)
        >>> harmonics(torch.tensor([0.0, 0.0, 3.0]))[4:].view(3, 3).diagonal().round()
        tensor([-3., -3.,  6.])
        >>> CartesianHarmonics(2, irreducible=True).out_space
        Space('S0 + S1 + S2')
    """

    def __init__(
        self,
        max_rank: int,
        normalize: bool = False,
        irreducible: bool = False,
        *,
        group: str = "O3",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(normalize, group, device, dtype)
        if not isinstance(max_rank, int) or not 0 <= max_rank <= MAX_RANK:
            raise ValueError(f"max_rank is a whole number from 0 to {MAX_RANK}, got {max_rank!r}")
        self.max_rank, self.irreducible = max_rank, check_flag("irreducible", irreducible)
        letter = "S" if self.irreducible else "T"
        self.in_space = Space("T1", group=group)
        self.out_space = Space("+".join(f"{letter}{rank}" for rank in range(max_rank + 1)), group=group)
        structure(self.out_space).check(self._like.dtype)
        check_memory(f"the harmonics to rank {max_rank}", self.out_space.dim * (2 * max_rank + 1), 8)
        self._make_tables()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        n = self.in_space.dim
        for rank in range(2, self.max_rank + 1):
            self._register_constant(f"_raise_{rank}", raising(n, rank), device, dtype)
            self._register_constant(f"_embed_{rank}", embedding(n, rank, self.irreducible), device, dtype)

    def extra_repr(self) -> str:
        irreducible = ", irreducible=True" if self.irreducible else ""
        return f"max_rank={self.max_rank}{irreducible}, {super().extra_repr()}"

    def _circuit(self) -> Circuit | None:
        smoothing = SMOOTHING if self.normalize else None
        return cartesian_harmonics_circuit(self.in_space.dim, self.max_rank, smoothing, self.irreducible)

    def _in_pytorch(self, vectors: Tensor, *_: Tensor) -> Tensor:
        if self.normalize:
            vectors = (vectors / smooth_norm(vectors, -1)).to(vectors.dtype)
        ranks = [torch.ones_like(vectors[..., :1]), self.in_space.dim**0.5 * vectors if self.irreducible else vectors]
        spherical = vectors
        for rank in range(2, self.max_rank + 1):
            outer = (vectors.unsqueeze(-1) * spherical.unsqueeze(-2)).flatten(-2)
            spherical = outer @ self._constant(f"_raise_{rank}", outer)
            ranks.append(spherical @ self._constant(f"_embed_{rank}", spherical))
        return torch.cat(ranks[: self.max_rank + 1], dim=-1)
