"""Equivariant layers for Cartesian tensors of any rank, spherical irreps and products of them."""

from . import testing
from ._limits import MemoryLimitError, set_memory_limit
from .adapters import accelerate
from .decomposition import Decomposition, EquivariantBasis
from .execution.kernels.library import backend
from .nn import (
    Bias,
    CartesianHarmonics,
    Convolution,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
)
from .spaces import Space

__all__ = [
    "Bias",
    "CartesianHarmonics",
    "Convolution",
    "Decomposition",
    "EquivariantBasis",
    "EquivariantLinear",
    "GatedActivation",
    "MemoryLimitError",
    "NormLayer",
    "Space",
    "SphericalHarmonics",
    "SymmetricPower",
    "TensorProduct",
    "accelerate",
    "backend",
    "set_memory_limit",
    "testing",
]
