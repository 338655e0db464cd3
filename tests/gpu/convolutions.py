"""Convolutions at the sizes of published models, and the same maps in e3nn."""

import torch
from e3nn import o3
from torch import nn

from eqlayers import Convolution

CARTESIAN = "32xT0+32xT1+32xT2+32xT3"
# The spaces a, b and out, and whether each coupling is a term of its own.
PUBLISHED = {
    "Cartesian": (CARTESIAN, "0e+1o+2e", CARTESIAN, False),
    "MACE": ("128x0e+128x1o", "0e+1o+2e+3o", "0e+1o+2e+3o", True),
    "NequIP": ("128x0e+64x1o+32x2e+32x3o", "0e+1o+2e+3o", "0e+1o+2e+3o", True),
}


def graph_inputs(conv: Convolution, nodes=500, edges=10_000, **options):
    shapes = (nodes, conv.a_space.dim), (edges, conv.b_space.dim), (edges, conv.weight_numel)
    features = [torch.randn(shape, **options) for shape in shapes]
    return [*features, torch.randint(nodes, (2, edges), device=options.get("device"))]


def e3nn_product(a, b, out, separate=False, internal_weights=False, mix=False):
    """e3nn's module for the couplings of our layer with these arguments."""
    a, b, out = map(o3.Irreps, (a, b, out))
    weights = {"shared_weights": internal_weights, "internal_weights": internal_weights}
    if mix:
        return o3.FullyConnectedTensorProduct(a, b, out, **weights)
    steps, results = [], []
    for i, left in enumerate(a):
        for j, right in enumerate(b):
            mode = "uvu" if right.mul == 1 else "uvv" if left.mul == 1 else "uuu"
            for k in (k for k, term in enumerate(out) if term.ir in left.ir * right.ir):
                steps.append((i, j, len(results) if separate else k, mode, True))
                results.append((max(left.mul, right.mul), out[k].ir))
    return o3.TensorProduct(a, b, results if separate else out, steps, **weights)


class Gathered(nn.Module):
    """Gather, another library's product, and sum."""

    def __init__(self, product):
        super().__init__()
        self.product = product

    def forward(self, x, y, weight, edge_index):
        messages = self.product(x[edge_index[0]], y, weight)
        return messages.new_zeros(len(x), messages.shape[1]).index_add_(0, edge_index[1], messages)
