"""The layers."""

from .bias import Bias
from .gate import GatedActivation
from .harmonics import CartesianHarmonics
from .linear import EquivariantLinear
from .norm import NormLayer
from .product import TensorProduct

__all__ = ["Bias", "CartesianHarmonics", "EquivariantLinear", "GatedActivation", "NormLayer", "TensorProduct"]
