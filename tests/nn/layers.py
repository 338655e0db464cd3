"""One of each layer, as a module with a single input."""

import torch
from torch import nn

from eqlayers import (
    BatchNorm,
    Bias,
    CartesianHarmonics,
    Convolution,
    Dropout,
    EdgeFrames,
    EquivariantLinear,
    EquivariantMLP,
    Gate,
    GatedActivation,
    GridConvolution,
    NormLayer,
    RadialBasis,
    Space,
    SphereGrid,
    SphericalHarmonics,
    SymmetricPower,
    TensorProduct,
)
from tests.reference import F64

MIXED = "2xT0+2xT1+8xT2+[ij=ji]+S2"
LAST = Space("8xT0+8xT1+8xT2", layout="channels_last")
TRIGONAL = Space("2xT1+T2+regular+{E'}", group="-6")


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


class Star(nn.Module):
    """Each sample is two sources and one target. The convolution mixes channels; its weights may be a pair."""

    def __init__(self, is_pair, **options):
        super().__init__()
        self.is_pair, self.conv = is_pair, Convolution("2xT0+2xT1", "T1", "3xT0+S2", mix=True, **options)
        self.radial = nn.Linear(2, self.conv.weight_numel, bias=False, **options)
        self.in_space, self.out_space = self.conv.a_space, self.conv.out_space

    def forward(self, x):
        flat = x.reshape(-1, 8).to(self.radial.weight.dtype)
        nodes, target = torch.cat([flat, 2 * flat]), torch.arange(flat.shape[0], device=x.device)
        edge_index = torch.stack([torch.arange(nodes.shape[0], device=x.device), torch.cat([target, target])])
        weight = (nodes[:, :2], self.radial.weight.T) if self.is_pair else self.radial(nodes[:, :2])
        y = self.conv(nodes, nodes[:, 2:5], weight, edge_index, targets=flat.shape[0])
        return y.view(*x.shape[:-1], self.out_space.dim)


class Framed(nn.Module):
    """Each sample is two sources and one target. Each bond is a source's first vector."""

    def __init__(self, **options):
        super().__init__()
        self.frames = EdgeFrames("2xT1+T0+[ij=ji]", 1, **options)
        self.linear = EquivariantLinear(self.frames.local_space, self.frames.local_space, **options)
        self.in_space = self.out_space = self.frames.space

    def forward(self, x):
        flat = x.reshape(-1, 16)
        nodes, target = torch.cat([flat, 2 * flat]), torch.arange(flat.shape[0], device=x.device)
        h = self.frames.gather(nodes, nodes[:, :3], torch.arange(nodes.shape[0], device=x.device))
        y = self.frames.scatter(self.linear(h), nodes[:, :3], torch.cat([target, target]), flat.shape[0])
        return y.view(*x.shape[:-1], 16)


class BothEnds(nn.Module):
    """Each sample is an edge, whose bond is its source's first vector. Both turns have factors."""

    def __init__(self, **options):
        super().__init__()
        self.frames = EdgeFrames(Space("2xT1+2xT0", layout="channels_last"), **options)
        self.gate, local = Gate(self.frames, **options), self.frames.local_space
        self.linear = EquivariantLinear(local + local, self.gate.in_space, **options)
        self.in_space = self.out_space = self.frames.space

    def forward(self, x):
        flat = x.reshape(-1, 8)
        source, bonds, scalars = torch.arange(flat.shape[0], device=x.device), flat[..., 0:6:2], flat[..., 6:]
        edge_index = torch.stack([source + flat.shape[0], source])
        h = self.frames.gather(torch.cat([flat, 2 * flat]), bonds, edge_index, scalars.repeat(1, 6))
        y = self.frames.scatter(self.gate(self.linear(h)), bonds, source, flat.shape[0], scalars[..., :1])
        return y.view(*x.shape[:-1], 8)


class OnPixels(nn.Module):
    """Each sample is a field that rises along its first vector. The result is a mean over the pixels."""

    def __init__(self, channels, kernel, **options):
        super().__init__()
        self.in_space = self.out_space = Space(f"{channels}xT1+{channels}xT0", group="D4_2d")
        self.conv = GridConvolution(self.in_space, self.in_space, kernel, bias=True, **options)

    def forward(self, x):
        x = x if x.is_floating_point() else x.to(self.conv.bias.dtype)
        places = torch.arange(-1, 2, device=x.device, dtype=x.dtype) / 2
        heights = 1 + x[..., 0, None, None] * places[:, None] + x[..., 1, None, None] * places
        return self.conv(heights[..., None] * x[..., None, None, :]).mean((-3, -2))


class Radial(RadialBasis):
    """Of a scalar, whose zero is the length zero."""

    def __init__(self, kind, **options):
        super().__init__(4, 5.0, kind, **options)
        self.in_space, self.out_space = Space("T0"), Space("4xT0")

    def forward(self, x):
        return super().forward(x.squeeze(-1).square() + int(self.kind == "log"))


class Channels(Dropout):
    """A space's own operations, which are no layers."""

    def forward(self, x):
        x = super().forward(x)
        return self.space.scale(x, self.space.dot(x, 2 * x) / 9 + self.space.norm(x))


class Symmetrized(Dropout):
    def forward(self, x):
        mean = self.space.symmetrize(super().forward(x))
        return mean + self.space.from_voigt(2 * self.space.to_voigt(x, "strain"), "strain")


class Squared(SphereGrid):
    """The rule is exact for this, so it is equivariant."""

    def forward(self, x):
        return self.from_grid(self.to_grid(x).square())


class Activated(SphereGrid):
    """The rule is so fine that its error is that of rounding."""

    def forward(self, x):
        return self.activate(x)


class Heads(Dropout):
    def forward(self, x):
        heads = self.space.split_heads(super().forward(x), 2)
        return self.space.merge_heads(torch.softmax(heads @ heads.mT / 9, -1) @ heads)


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
    "gate_with_norms": lambda **k: GatedActivation(MIXED, norms=True, **k),
    "norm_shared": lambda **k: NormLayer(MIXED, shared=True, **k),
    "norm": lambda **k: NormLayer(MIXED, **k),
    "norm_last": lambda **k: NormLayer(LAST, **k),
    "bias": lambda **k: Bias(MIXED, **k),
    "bias_norm": lambda **k: Bias(MIXED, "norm", **k),
    "harmonics": lambda **k: CartesianHarmonics(3, True, **k),
    "product": Square,
    "product_wide": lambda **k: Square(4, **k),
    "product_separate": lambda **k: Square(2, True, **k),
    "convolution": Ring,
    "product_named": lambda **k: Square(4, couplings=["i,j->ij", "i,j->ji", ",i->i", "1o,0e->1o"], **k),
    "product_mixed": lambda **k: Square(2, mix=True, **k),
    "product_normalized": lambda **k: Square(4, normalize=True, **k),
    "convolution_mixed": lambda **k: Star(False, **k),
    "convolution_pooled": lambda **k: Star(True, **k),
    "irreducible": lambda **k: CartesianHarmonics(3, True, True, **k),
    "linear_irreducible": lambda **k: EquivariantLinear("2xS2+S3+T1", "T2+2xS3+S1", **k),
    "bessel": lambda **k: Radial("bessel", **k),
    "gaussian": lambda **k: Radial("gaussian", **k),
    "log": lambda **k: Radial("log", **k),
    "channels": lambda **k: Channels(MIXED, **k).eval(),
    "few_channels": lambda **k: Channels("T0+2xT1", **k).eval(),
    "batch_norm": lambda **k: BatchNorm(MIXED, **k).eval(),
    "spherical": lambda **k: SphericalHarmonics(3, True, **k),
    "power": lambda **k: SymmetricPower("2xT0+2xT1", "2xT1+2xT2", 3, **k),
    "power_kinds": lambda **k: SecondKind(SymmetricPower("2xT1", "2xT0+2xT1", 2, 3, **k)),
    "mlp": lambda **k: EquivariantMLP("T0+T1", "T1+S2", channels=2, layers=2, **k),
    "linear_point_group": lambda **k: EquivariantLinear(TRIGONAL, "T1+2x{E''}+[ij=ji]", True, **k),
    "linear_plane": lambda **k: EquivariantLinear(Space("2x0o+T1e+2+[ijk=ikj]", group="O2"), "T2+T1", **k),
    "gate_point_group": lambda **k: GatedActivation(TRIGONAL, norms=True, **k),
    "power_axial": lambda **k: SymmetricPower(Space("2xT1", group="Cinf"), "2xT0+2x{m1}", 2, **k),
    "mlp_point_group": lambda **k: EquivariantMLP(Space("T1", group="-4"), "T1", channels=2, layers=1, **k),
    "mlp_regular": lambda **k: EquivariantMLP(Space("T1", group="3m"), "T1+T0", hidden="2xregular", **k),
    "spherical_plane": lambda **k: SphericalHarmonics(3, True, group="O2", **k),
    "symmetrized": lambda **k: Symmetrized(Space("2x[ijk=ikj]", group="3m"), **k).eval(),
    "spherical_chosen": lambda **k: SphericalHarmonics([3, 0], True, **k),
    "frames": Framed,
    "frames_both_ends": BothEnds,
    "grid_narrow": lambda **k: OnPixels(1, 4, stride=2, transposed=True, padding_mode="circular", **k),
    "grid_wide": lambda **k: OnPixels(16, 3, **k),
    "given_gate": lambda **k: Gate(MIXED, **k),
    "sphere_activated": lambda **k: Activated("3xT0+3xT1", 77, **k),
    "sphere": lambda **k: Squared("2xT1+2x[ij=ji]", 6, **k),
    "heads": lambda **k: Heads("2xT0+4xT1", **k).eval(),
    "linear_kinds": lambda **k: SecondKind(EquivariantLinear("T0+2xT2", "T2", True, kinds=3, **k)),
}


def ends(layer):
    return (layer.in_space, layer.out_space) if hasattr(layer, "in_space") else (layer.space,) * 2


def sample(layer, *batch, dtype=F64):
    return torch.randn(*batch, ends(layer)[0].dim, dtype=dtype)
