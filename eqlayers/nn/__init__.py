"""The layers."""

from .bias import Bias
from .convolution import Convolution
from .gate import GatedActivation
from .harmonics import CartesianHarmonics
from .linear import EquivariantLinear
from .norm import NormLayer
from .power import SymmetricPower
from .product import TensorProduct
from .spherical import SphericalHarmonics

__all__ = [
    "Bias",
    "CartesianHarmonics",
    "Convolution",
    "EquivariantLinear",
    "GatedActivation",
    "NormLayer",
    "SphericalHarmonics",
    "SymmetricPower",
    "TensorProduct",
]
