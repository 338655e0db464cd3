"""What the packages' translations share."""

from collections.abc import Sequence
from typing import Any, TypeVar

from torch import nn

from ...execution.kernels.convolution import ConvolutionKernel
from ..base import Unsupported
from ..copies import copy_of
from ..e3nn import TensorProduct
from ..radial import layers_of

Module = TypeVar("Module", bound=nn.Module)


def kind_of(module: Any, *known: str) -> str:
    """The name of a module's class, which must be one of those known."""
    if type(module).__name__ not in known:
        raise Unsupported(f"it has a {type(module).__name__}, where {' or '.join(known)} is known")
    return type(module).__name__


def in_float64(module: Module) -> Module:
    """A copy from which tables can be made and checked."""
    return copy_of(module).double().requires_grad_(False)


def radial_networks(networks: Sequence[nn.Module]) -> list[nn.Module]:
    if not all(map(layers_of, networks)):
        raise Unsupported("a radial network is of an unknown kind")
    return [in_float64(network) for network in networks]


def convolution_kernel(product: nn.Module) -> ConvolutionKernel:
    if not isinstance(product, TensorProduct):
        raise Unsupported(f"a convolution's {type(product).__name__} has no kernel")
    return product.kernel_for_channels_last()
