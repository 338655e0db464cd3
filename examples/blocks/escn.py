"""eSCN's convolution (Passaro and Zitnick, ICML 2023): a linear map in the frame of each edge.

x_i ← Σ_j R_ij⁻¹ SO2(f(r_ij) · R_ij x_j),    where R_ij turns the bond to the polar axis

Only rotations about that axis remain, so the components ±m of all weights l mix as complex numbers:
y_m + i y_-m = (A_m + i B_m) (x_m + i x_-m). That is every linear map under the bond's group. Reflections do not count.
"""

from torch import nn

from eqlayers import EdgeFrames, EquivariantLinear, RadialBasis, Space


class ESCN(nn.Module):
    def __init__(self, channels, cutoff, max_weight=2, radial=8):
        super().__init__()
        spec = "+".join(f"{channels}x{l}" for l in range(max_weight + 1))
        self.space = Space(spec, group="SO3", layout="channels_last")
        self.frames = EdgeFrames(self.space)
        local = self.frames.local_space
        self.filter = nn.Sequential(
            RadialBasis(radial, cutoff), EquivariantLinear(f"{radial}xT0", f"{local.channels}xT0")
        )
        self.so2 = EquivariantLinear(local, local)

    def forward(self, x, pos, edge_index):
        source, target = edge_index
        bonds = pos[source] - pos[target]
        h = self.frames.gather(x, bonds, source, self.filter(bonds.norm(dim=1)))
        return self.frames.scatter(self.so2(h), bonds, target, len(x))
