"""The packages' radial networks, split before their last matrix."""

from typing import Any

import torch
from torch import Tensor, nn

# Each network's sequence of layers, and each last layer's matrix and bias.
_SEQUENCES = {"FullyConnectedNet": "", "RadialMLP": "net", "ScalarMLPFunction": "mlp", "Sequential": ""}
_LAST = {
    "_Layer": lambda layer: (layer.weight * (layer.var_out / (layer.h_in * layer.var_in)) ** 0.5, None),
    "Linear": lambda layer: (layer.weight.T, layer.bias),
    "ScalarLinearLayer": lambda layer: (layer.weight * layer.alpha, layer.bias),
}


def layers_of(network: Any) -> list[nn.Module]:
    """Those of a network that ends in a known linear layer, or none."""
    if type(network).__name__ not in _SEQUENCES:
        return []
    sequence = network.get_submodule(_SEQUENCES[type(network).__name__])
    layers = list(sequence) if isinstance(sequence, nn.Sequential) else []
    if not layers or type(layers[-1]).__name__ not in _LAST or getattr(layers[-1], "act", None) is not None:
        return []
    return layers if type(layers[-1]).__name__ != "Linear" or type(layers[-1]) is nn.Linear else []


def last_matrix(network: nn.Module) -> Tensor:
    """With any bias as a last row."""
    last = layers_of(network)[-1]
    matrix, bias = _LAST[type(last).__name__](last)
    return matrix if bias is None else torch.cat([matrix, bias.unsqueeze(0)])


def features(network: nn.Module, x: Tensor) -> Tensor:
    *hidden, last = layers_of(network)
    for layer in hidden:
        x = layer(x)
    return x if getattr(last, "bias", None) is None else torch.cat([x, torch.ones_like(x[:, :1])], dim=1)


def factors(network: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is ``network(x)``."""
    return features(network, x), last_matrix(network)
