"""Paths, path matrices, the staged transform, irreducible Cartesian tensors and equivariant bases."""

from .basis import EquivariantBasis
from .ict import Decomposition

__all__ = ["Decomposition", "EquivariantBasis"]
