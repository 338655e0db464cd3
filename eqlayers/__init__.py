"""Equivariant layers for Cartesian tensors of any rank, spherical irreps and products of them."""

from . import testing
from ._limits import MemoryLimitError, set_memory_limit
from .adapters import accelerate
from .decomposition import Decomposition, EquivariantBasis
from .execution.kernels.library import backend
from .nn import (
    BatchNorm,
    Bias,
    CartesianHarmonics,
    Convolution,
    Dropout,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    RadialBasis,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
)
from .spaces import Space

# isort: split
from .mlp import EquivariantMLP  # it imports the names above

__all__ = [
    "BatchNorm",
    "Bias",
    "CartesianHarmonics",
    "Convolution",
    "Decomposition",
    "Dropout",
    "EquivariantBasis",
    "EquivariantLinear",
    "EquivariantMLP",
    "GatedActivation",
    "MemoryLimitError",
    "NormLayer",
    "RadialBasis",
    "Space",
    "SphericalHarmonics",
    "SymmetricPower",
    "TensorProduct",
    "accelerate",
    "backend",
    "set_memory_limit",
    "testing",
]
