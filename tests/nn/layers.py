"""One of each layer, as a module with a single input."""

import torch
from torch import nn

from eqlayers import (
    Bias,
    CartesianHarmonics,
    Convolution,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    Space,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
)
from tests.reference import F64

MIXED = "2xT0+2xT1+8xT2+[ij=ji]"
LAST = Space("8xT0+8xT1+8xT2", layout="channels_last")


class Square(nn.Module):
    def __init__(self, channels=2, separate=False, **options):
        super().__init__()
        self.product = TensorProduct(
            *[f"{channels}xT0+{channels}xT1"] * 2, f"{channels}xT1+{channels}xT2", separate, **options
        )
        self.in_space, self.out_space = self.product.a_space, self.product.out_space

    def forward(self, x):
        return self.product(x, 2 * x)


class Ring(nn.Module):
    """Each sample is a graph of two nodes, with an edge each way."""

    def __init__(self, **options):
        super().__init__()
        self.conv = Convolution("2xT0+2xT1", "T1", "2xT1+2xT2", **options)
        self.radial = nn.Linear(1, self.conv.weight_numel, **options)
        self.in_space, self.out_space = self.conv.a_space, self.conv.out_space

    def forward(self, x):
        flat = x.reshape(-1, 8).to(self.radial.weight.dtype)
        nodes, first = torch.cat([flat, 2 * flat]), torch.arange(flat.shape[0], device=x.device)
        second = first + flat.shape[0]
        edge_index = torch.stack([torch.cat([first, second]), torch.cat([second, first])])
        y = self.conv(nodes, nodes[:, 2:5], self.radial(nodes[:, :1]), edge_index)
        return y.index_select(0, first).view(*x.shape[:-1], self.out_space.dim)


class SecondKind(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.in_space, self.out_space = layer, layer.in_space, layer.out_space

    def forward(self, x):
        return self.layer(x, torch.ones(x.shape[:-1], dtype=torch.long, device=x.device))


MAKERS = {
    "linear": lambda **k: EquivariantLinear(MIXED, "T1+3xT2", True, **k),
    "linear_last": lambda **k: EquivariantLinear(LAST, LAST, **k),
    "linear_staged": lambda **k: EquivariantLinear("T5+T0", "T5+T0", True, **k),
    "gate": lambda **k: GatedActivation(MIXED, **k),
    "gate_on_norms": lambda **k: GatedActivation("2xT1+T3", **k),
    "norm": lambda **k: NormLayer(MIXED, **k),
    "norm_last": lambda **k: NormLayer(LAST, **k),
    "bias": lambda **k: Bias(MIXED, **k),
    "bias_norm": lambda **k: Bias(MIXED, "norm", **k),
    "harmonics": lambda **k: CartesianHarmonics(3, True, **k),
    "product": Square,
    "product_wide": lambda **k: Square(4, **k),
    "product_separate": lambda **k: Square(2, True, **k),
    "convolution": Ring,
    "spherical": lambda **k: SphericalHarmonics(3, True, **k),
    "power": lambda **k: SymmetricPower("2xT0+2xT1", "2xT1+2xT2", 3, **k),
    "power_kinds": lambda **k: SecondKind(SymmetricPower("2xT1", "2xT0+2xT1", 2, 3, **k)),
    "linear_kinds": lambda **k: SecondKind(EquivariantLinear("T0+2xT2", "T2", True, kinds=3, **k)),
}


def ends(layer):
    return (layer.space,) * 2 if hasattr(layer, "space") else (layer.in_space, layer.out_space)


def sample(layer, *batch, dtype=F64):
    return torch.randn(*batch, ends(layer)[0].dim, dtype=dtype)
