"""eSEN's block (Fu et al., ICML 2025), as in UMA-S (Wood et al., 2025).

m_ij = SO2(gate(SO2(f_ij · R_ij [x̄_j, x̄_i]))),   where x̄ = norm(x), and R_ij turns the bond to the polar axis
x_i ← x_i + Σ_j u(r_ij) R_ij⁻¹ m_ij,              with a polynomial u that is zero at the cutoff
x_i ← x_i + linear(gate(linear(x̄_i))),            where the gates are SiLU(linear(scalars of x̄_i))

The filter f_ij is a network of the bond's length and of both atoms' embeddings.
"""

import torch
from torch import nn

from eqlayers import Bias, EdgeFrames, EquivariantLinear, Gate, RadialBasis, Space


class Norm(nn.Module):
    """Centres the scalars, and divides by a root mean square in which each weight l counts alike."""

    def __init__(self, space):
        super().__init__()
        self.space, self.gain, self.bias = space, nn.Parameter(torch.ones(space.channels)), Bias(space)
        self.register_buffer("sizes", space.dot(torch.ones(space.dim), torch.ones(space.dim)))

    def forward(self, x):
        scalars, *others = self.space.split(x)
        x = self.space.join([scalars - scalars.mean(-1, keepdim=True), *others])
        squares = (self.space.dot(x, x) / self.sizes).mean(1, keepdim=True)
        return self.bias(self.space.scale(x, self.gain * (squares + 1e-5).rsqrt()))


class ESEN(nn.Module):
    def __init__(self, channels, cutoff, max_weight=2, radial=64):
        super().__init__()
        spec = "+".join(f"{channels}x{l}" for l in range(max_weight + 1))
        self.space = space = Space(spec, group="SO3", layout="channels_last")
        self.frames, self.basis = EdgeFrames(space), RadialBasis(radial, cutoff, "gaussian")
        local, gate = self.frames.local_space, Gate(self.frames)
        self.filter = nn.Sequential(
            *(nn.Linear(radial + 2 * channels, channels), nn.LayerNorm(channels), nn.SiLU()),
            *(nn.Linear(channels, channels), nn.LayerNorm(channels), nn.SiLU()),
            EquivariantLinear(f"{channels}xT0", f"{2 * local.channels}xT0", True),
        )
        first, second = EquivariantLinear(local + local, gate.in_space, True), EquivariantLinear(local, local, True)
        self.message = nn.Sequential(first, gate, second)
        self.norms, self.gate = nn.ModuleList([Norm(space), Norm(space)]), Gate(space)
        self.gates = EquivariantLinear(space, self.gate.in_space.terms[0], True)
        self.up, self.down = (EquivariantLinear(space, space, True) for _ in range(2))

    def forward(self, x, embeddings, pos, edge_index):
        source, target = edge_index
        bonds = pos[source] - pos[target]
        lengths = bonds.norm(dim=1)
        ends = embeddings.index_select(0, source), embeddings.index_select(0, target)
        filters = self.filter(torch.cat([self.basis(lengths), *ends], 1))
        h = self.frames.gather(self.norms[0](x), bonds, edge_index, filters)
        s = (lengths[:, None] / self.basis.cutoff).clamp(max=1)
        x = x + self.frames.scatter(self.message(h), bonds, target, len(x), 1 - s**5 * (21 - 35 * s + 15 * s**2))
        y = self.norms[1](x)
        return x + self.down(self.gate(torch.cat([nn.functional.silu(self.gates(y)), self.up(y)], 1)))
