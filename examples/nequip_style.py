"""A NequIP-style potential from eqlayers' layers, fitted to the forces of a pair potential."""

import torch
from torch import nn

from eqlayers import Convolution, EquivariantLinear, GatedActivation, Space, SphericalHarmonics
from eqlayers.testing import assert_no_dead_parts

CUTOFF, BASIS, ELEMENTS = 4.0, 8, 2


class Interaction(nn.Module):
    def __init__(self, into, directions, out):
        super().__init__()
        self.conv = Convolution(into, directions, out, separate=True)
        self.radial = nn.Sequential(nn.Linear(BASIS, 32), nn.SiLU(), nn.Linear(32, self.conv.weight_numel))
        kept = min(into, out, key=lambda space: space.dim)  # the terms that both have
        self.before, self.after = EquivariantLinear(into, into), EquivariantLinear(self.conv.out_space + kept, out)
        self.own, self.gate = EquivariantLinear(into, kept, kinds=ELEMENTS), GatedActivation(out)

    def forward(self, x, element, harmonics, basis, envelope, edge_index):
        messages = self.conv(self.before(x), harmonics, self.radial(basis) * envelope, edge_index)
        return self.gate(self.after(torch.cat([messages, self.own(x, element)], dim=1)))


class Potential(nn.Module):
    def __init__(self):
        super().__init__()
        scalars, hidden = (Space(spec, layout="channels_last") for spec in ("16x0e", "16x0e + 16x1o + 16x2e"))
        self.embedding, self.harmonics = nn.Embedding(ELEMENTS, 16), SphericalHarmonics(2, normalize=True)
        directions = self.harmonics.out_space
        # The last layer makes scalars alone, because nothing would read its tensors.
        self.layers = nn.ModuleList(
            [Interaction(scalars, directions, hidden), Interaction(hidden, directions, scalars)]
        )
        self.readout = EquivariantLinear(scalars, "0e")

    def forward(self, positions):
        """The energy of each atom of a cluster in which the elements alternate."""
        element = torch.arange(len(positions)) % ELEMENTS
        is_near = (torch.cdist(positions, positions) < CUTOFF) & ~torch.eye(len(positions), dtype=torch.bool)
        edge_index = is_near.nonzero().T
        bonds = positions[edge_index[0]] - positions[edge_index[1]]
        angle = bonds.norm(dim=1, keepdim=True) * (torch.pi / CUTOFF)
        edges = self.harmonics(bonds), (angle * torch.arange(1, BASIS + 1)).sin() / angle, (1 + angle.cos()) / 2
        x = self.embedding(element)
        for layer in self.layers:
            x = layer(x, element, *edges, edge_index)
        return self.readout(x)


if __name__ == "__main__":
    torch.manual_seed(0)
    model, losses = Potential(), []
    assert_no_dead_parts(model, "T1", "T0", batch=8)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(100):
        positions = (torch.cartesian_prod(*[torch.arange(2.0)] * 3) * 1.5 + 0.2 * torch.randn(8, 3)).requires_grad_()
        (wanted,) = torch.autograd.grad((-torch.pdist(positions)).exp().sum(), positions)
        (found,) = torch.autograd.grad(model(positions).sum(), positions, create_graph=True)
        losses.append((found - wanted).norm() / wanted.norm())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    print(f"Relative error of the forces: {losses[0]:.2f} at first, {losses[-1]:.2f} after 100 steps")
    assert losses[-1] < 0.3
