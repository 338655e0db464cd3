"""Equivariant layers for Cartesian tensors of any rank, spherical irreps and products of them."""

import importlib
from typing import TYPE_CHECKING

from . import testing
from ._limits import MemoryLimitError, set_memory_limit
from .backends.cpu.library import backend
from .decomposition import Decomposition, EquivariantBasis
from .groups.classification import point_group
from .nn import (
    BatchNorm,
    Bias,
    CartesianHarmonics,
    Convolution,
    Dropout,
    EdgeFrames,
    EquivariantLinear,
    Gate,
    GatedActivation,
    GridConvolution,
    NormLayer,
    RadialBasis,
    SphereGrid,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
)
from .space import Space

# isort: split
from .mlp import EquivariantMLP  # it imports the names above

if TYPE_CHECKING:
    from .adapters import accelerate
else:

    def __getattr__(name: str) -> object:
        """The adapters for other packages are loaded only when they are used."""
        if name in ("accelerate", "adapters"):
            adapters = importlib.import_module(".adapters", __name__)
            return adapters if name == "adapters" else adapters.accelerate
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "BatchNorm",
    "Bias",
    "CartesianHarmonics",
    "Convolution",
    "Decomposition",
    "Dropout",
    "EdgeFrames",
    "EquivariantBasis",
    "EquivariantLinear",
    "EquivariantMLP",
    "Gate",
    "GatedActivation",
    "GridConvolution",
    "MemoryLimitError",
    "NormLayer",
    "RadialBasis",
    "Space",
    "SphereGrid",
    "SphericalHarmonics",
    "SymmetricPower",
    "TensorProduct",
    "accelerate",
    "backend",
    "point_group",
    "set_memory_limit",
    "testing",
]
