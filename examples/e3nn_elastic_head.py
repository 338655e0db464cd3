"""An e3nn network gets an elastic tensor as its output, in one line."""

import torch
from e3nn import o3

from eqlayers import EquivariantLinear
from eqlayers.testing import assert_equivariant, assert_no_dead_parts


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.harmonics = o3.SphericalHarmonics([0, 1, 2], normalize=True, normalization="component")
        self.body = o3.TensorSquare(self.harmonics.irreps_out, "4x0e + 4x2e + 2x4e")
        self.head = EquivariantLinear(self.body.irreps_out, "[ijkl=jikl=klij]")  # the one line

    def forward(self, bonds):
        """The bond vectors of a site, (..., bonds * 3), to its tensor, (..., 81)."""
        return self.head(self.body(self.harmonics(bonds.unflatten(-1, (-1, 3)))).mean(-2))


torch.manual_seed(0)
network = Network()
stiffness = network(torch.randn(6 * 3)).view(3, 3, 3, 3)
for axes in [(1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)]:
    torch.testing.assert_close(stiffness, stiffness.permute(axes))
assert_equivariant(network, "6xT1", "T4")
assert_no_dead_parts(network, "6xT1", "[ijkl=jikl=klij]")
print(network.head, "has", sum(weight.numel() for weight in network.head.parameters()), "weights")
