"""The packages' radial networks, split before their last matrix."""

from typing import Any

import torch
from torch import Tensor, nn

from .base import are_unwatched, with_parts
from .provenance import foreign_code
from .versions import package_of

# Each network's sequence of layers, and each last layer's matrix, times a gain, and bias.
_SEQUENCES = {"FullyConnectedNet": "", "RadialMLP": "net", "ScalarMLPFunction": "mlp", "MLP": "mlp", "Sequential": ""}
_LAST = {
    "_Layer": lambda layer, gain: (layer.weight * (gain * (layer.var_out / (layer.h_in * layer.var_in)) ** 0.5), None),
    "Linear": lambda layer, gain: (layer.weight.T * gain, layer.bias),
    "mlpLinear": lambda layer, gain: (layer.get_weight() * gain, layer.bias),
    "ScalarLinearLayer": lambda layer, gain: (layer.weight * (gain * layer.alpha), layer.bias),
}


def layers_of(network: Any) -> list[Any]:
    """Those of a network that ends in a known linear layer, or none."""
    if type(network).__name__ not in _SEQUENCES:
        return []
    name = _SEQUENCES[type(network).__name__]
    sequence = getattr(network, name, None) if name else network
    layers = list(sequence) if isinstance(sequence, nn.Sequential) else []
    if not layers or type(layers[-1]).__name__ not in _LAST or getattr(layers[-1], "act", None) is not None:
        return []
    return layers if type(layers[-1]).__name__ != "Linear" or type(layers[-1]) is nn.Linear else []


def last_matrix(network: nn.Module) -> Tensor:
    """With any bias as a last row."""
    *hidden, last = layers_of(network)
    matrix, bias = _LAST[type(last).__name__](last, _gain(hidden[-1]) if hidden else 1.0)
    return matrix if bias is None else torch.cat([matrix, bias.unsqueeze(0)])


def features(network: nn.Module, x: Tensor) -> Tensor:
    *hidden, last = layers_of(network)
    gain = 1.0
    for layer in hidden:
        if _is_activated(layer):
            x = layer.act.f(x @ (layer.weight * (gain / (layer.h_in * layer.var_in) ** 0.5)))
        else:
            x = layer(x if gain == 1 else x * gain)
        gain = _gain(layer)
    return x if getattr(last, "bias", None) is None else torch.cat([x, torch.ones_like(x[:, :1])], dim=1)


def _is_activated(layer: Any) -> bool:
    return type(layer).__name__ == "_Layer" and type(layer.act).__name__ == "normalize2mom"


def _gain(layer: Any) -> float:
    """What e3nn multiplies a layer's result by. The next matrix takes it over, being smaller."""
    return layer.var_out**0.5 * (1 if layer.act._is_id else layer.act.cst) if _is_activated(layer) else 1.0


def factors(network: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is ``network(x)``."""
    return features(network, x), last_matrix(network)


class FactoredCall:
    """A block's own method, in which its radial network's last matrix moves into its convolution.

    The method may scale each edge's weights, and must then call ``convolution(x, y, weights, edge_index)``. With no
    ``network``, the weights stay whole. This stands in the instance, since MACE's tools copy a block's class into a
    model's configuration.
    """

    def __init__(self, block: nn.Module, method: str, network: str | None, convolution: str, product: str) -> None:
        self.block, self.method = block, method
        self.network, self.convolution, self.product = network, convolution, product  # the names of submodules

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        block = self.block if torch.compiler.is_compiling() else self._view()
        return getattr(type(self.block), self.method)(block, *arguments, **options)

    def _view(self) -> nn.Module:
        convolution: Any = self.block.get_submodule(self.convolution)
        is_ours = package_of(type(convolution)) == "eqlayers" and convolution.current_plan() is not None
        # A program's own code must get the arguments and the weights that it would get in the original.
        if not is_ours or not are_unwatched(convolution) or foreign_code(type(self.block)):
            view = with_parts(self.block)
            vars(view).pop("conv_fusion", None)
            return view
        network: Any = self.network and self.block.get_submodule(self.network)
        if self.network is None or not layers_of(network) or not are_unwatched(*network.modules()):
            return self.block
        product: Any = self.block.get_submodule(self.product)

        def convolve(x: Tensor, y: Tensor, scaled: Tensor, edge_index: Tensor) -> Tensor:
            return product.convolve(x, y, (scaled, last_matrix(network)), edge_index[0], edge_index[1])

        return with_parts(self.block, **{self.network: lambda x: features(network, x), self.convolution: convolve})
