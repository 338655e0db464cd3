"""Cartesian harmonics: the symmetric traceless powers of a vector."""

import torch
from torch import Tensor

from .._limits import check_memory
from ..execution.circuit import evaluate
from ..execution.constants import Device
from ..execution.definitions.transform import check_space
from ..spaces import Space, check_features
from ..spaces.notation import MAX_RANK
from ..tables.circuits import Circuit
from ..tables.harmonics import embedding, raising
from ..tables.layer_circuits import cartesian_harmonics_circuit
from .base import Layer, check_flag
from .safe import SMOOTHING, smooth_norm


class CartesianHarmonics(Layer):
    """The symmetric traceless part of r ⊗ ... ⊗ r for each rank: 1, r, r rᵀ - |r|² I / 3, and so on.

    ``(..., 3) -> (..., out_space.dim)``, where ``out_space`` is ``T0 + T1 + ... + T{max_rank}``. With
    ``normalize=True``, r is first divided by √(|r|² + 10⁻⁸), so that only its direction counts.

    >>> harmonics = CartesianHarmonics(2)
    >>> harmonics(torch.tensor([0.0, 0.0, 3.0]))[4:].view(3, 3).diagonal().round()
    tensor([-3., -3.,  6.])
    """

    def __init__(
        self, max_rank: int, normalize: bool = False, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(device, dtype or torch.get_default_dtype())
        if not isinstance(max_rank, int) or not 0 <= max_rank <= MAX_RANK:
            raise ValueError(f"max_rank is a whole number from 0 to {MAX_RANK}, got {max_rank!r}")
        self.max_rank, self.normalize = max_rank, check_flag("normalize", normalize)
        self.in_space = Space("T1")
        self.out_space = Space("+".join(f"T{rank}" for rank in range(max_rank + 1)))
        dtype = self._like.dtype
        check_space(self.out_space, dtype)
        check_memory(f"the harmonics to rank {max_rank}", self.out_space.dim * (2 * max_rank + 1), 8)
        for rank in range(2, max_rank + 1):
            self._register_constant(f"_raise_{rank}", raising(rank), device, dtype)
            self._register_constant(f"_embed_{rank}", embedding(rank), device, dtype)

    def extra_repr(self) -> str:
        return f"max_rank={self.max_rank}, normalize={self.normalize}"

    def forward(self, vectors: Tensor) -> Tensor:
        check_features(vectors, self.in_space)
        flat = self._floating(vectors if vectors.ndim == 2 else vectors.reshape(-1, 3))
        y = evaluate(self._circuit, self._define, [flat])
        return y if vectors.ndim == 2 else y.view(*vectors.shape[:-1], self.out_space.dim)

    def _circuit(self) -> Circuit | None:
        return cartesian_harmonics_circuit(self.max_rank, SMOOTHING if self.normalize else None)

    def _define(self, vectors: Tensor) -> Tensor:
        if self.normalize:
            vectors = (vectors / smooth_norm(vectors, -1)).to(vectors.dtype)
        ranks = [torch.ones_like(vectors[..., :1]), vectors]
        spherical = vectors
        for rank in range(2, self.max_rank + 1):
            outer = (vectors.unsqueeze(-1) * spherical.unsqueeze(-2)).flatten(-2)
            spherical = outer @ self._constant(f"_raise_{rank}", outer)
            ranks.append(spherical @ self._constant(f"_embed_{rank}", spherical))
        return torch.cat(ranks[: self.max_rank + 1], dim=-1)
