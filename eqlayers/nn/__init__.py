"""The layers."""

from .batch_norm import BatchNorm
from .bias import Bias
from .convolution import Convolution
from .dropout import Dropout
from .frames import EdgeFrames
from .gate import GatedActivation
from .given_gate import Gate
from .grid import GridConvolution
from .harmonics import CartesianHarmonics
from .linear import EquivariantLinear
from .norm import NormLayer
from .power import SymmetricPower
from .product import TensorProduct
from .radial import RadialBasis
from .sphere import SphereGrid
from .spherical import SphericalHarmonics

__all__ = [
    "BatchNorm",
    "Bias",
    "CartesianHarmonics",
    "Convolution",
    "Dropout",
    "EdgeFrames",
    "EquivariantLinear",
    "Gate",
    "GatedActivation",
    "GridConvolution",
    "NormLayer",
    "RadialBasis",
    "SphereGrid",
    "SphericalHarmonics",
    "SymmetricPower",
    "TensorProduct",
]
