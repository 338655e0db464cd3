"""Equivariant layers for Cartesian tensors of any rank, spherical irreps and products of them."""

from . import testing
from ._limits import MemoryLimitError, set_memory_limit
from .decomposition import Decomposition, EquivariantBasis
from .nn import Bias, CartesianHarmonics, EquivariantLinear, GatedActivation, NormLayer, TensorProduct
from .spaces import Space

__all__ = [
    "Bias",
    "CartesianHarmonics",
    "Decomposition",
    "EquivariantBasis",
    "EquivariantLinear",
    "GatedActivation",
    "MemoryLimitError",
    "NormLayer",
    "Space",
    "TensorProduct",
    "set_memory_limit",
    "testing",
]
