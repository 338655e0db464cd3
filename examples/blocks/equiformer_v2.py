"""EquiformerV2's attention (Liao et al., ICLR 2024), with the separable activation on the sphere.

s_ij, t_ij, h_ij = SO2(f_ij · R_ij [x_j, x_i]),       where R_ij turns the bond to the polar axis; s and t are scalars
a_ij = softmax_j(w · LeakyReLU(LayerNorm(s_ij))),     for each head, with a smooth LeakyReLU
v_ij = SO2(SiLU on the sphere(h_ij)),                 where SiLU(t_ij) replaces the scalars that the sphere gives
x_i ← linear(Σ_j a_ij R_ij⁻¹ v_ij),                   where each head weighs its share of the channels
"""

import torch
from torch import nn

from eqlayers import EdgeFrames, EquivariantLinear, RadialBasis, Space, SphereGrid


def softmax_at(logits, target, nodes):
    """Over the edges of each target."""
    zeros, places = logits.new_zeros(nodes, logits.shape[1]), target[:, None].expand_as(logits)
    shares = (logits - zeros.scatter_reduce(0, places, logits.detach(), "amax", include_self=False)[target]).exp()
    return shares / zeros.index_add(0, target, shares)[target]


class EquiformerV2(nn.Module):
    def __init__(self, channels, cutoff, max_weight=6, max_order=2, heads=4, radial=64):
        super().__init__()
        spec = "+".join(f"{channels}x{l}" for l in range(max_weight + 1))
        self.space = space = Space(spec, group="SO3", layout="channels_last")
        self.frames = EdgeFrames(space, max_order)
        local, self.grid = self.frames.local_space, SphereGrid(self.frames)
        self.filter = nn.Sequential(
            *(RadialBasis(radial, cutoff, "gaussian"), nn.Linear(radial, channels), nn.LayerNorm(channels), nn.SiLU()),
            EquivariantLinear(f"{channels}xT0", f"{2 * local.channels}xT0", True),
        )
        scalars = Space(f"{channels}x{{m0}}", group=local.group, layout=local.layout)
        self.widths = [heads * scalars.dim, scalars.dim, local.dim]
        self.first = EquivariantLinear(local + local, heads * scalars + scalars + local, True)
        self.second, self.out = EquivariantLinear(local, local, True), EquivariantLinear(space, space, True)
        self.norm, self.attend = nn.LayerNorm(channels), nn.Parameter(torch.randn(heads, channels) / channels**0.5)

    def forward(self, x, pos, edge_index):
        (source, target), (heads, channels), local = edge_index, self.attend.shape, self.frames.local_space
        bonds = pos[source] - pos[target]
        h = self.frames.gather(x, bonds, edge_index, self.filter(bonds.norm(dim=1)))
        s, t, h = self.first(h).split(self.widths, 1)
        s = self.norm(s.unflatten(1, (heads, channels)))
        attention = softmax_at(((0.2 * s + 0.8 * nn.functional.silu(s)) * self.attend).sum(2), target, len(x))
        _, tensors = self.grid.activate(h).split([channels, local.dim - channels], 1)
        values = self.second(torch.cat([nn.functional.silu(t), tensors], 1))
        factors = attention.repeat_interleave(channels // heads, 1).repeat(1, local.channels // channels)
        return self.out(self.frames.scatter(values, bonds, target, len(x), factors))
