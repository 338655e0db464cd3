"""An EGNN learns a point cloud's inertia tensor once it has channels of rank 2.

Its invariant version can only give a multiple of the identity.
"""

import torch
from torch import nn
from torch_geometric.data import Batch, Data
from torch_geometric.nn import MessagePassing, global_add_pool

from eqlayers import CartesianHarmonics, EquivariantLinear, GatedActivation, Space
from eqlayers.testing import assert_equivariant, assert_no_dead_parts

POINTS, CHANNELS = 5, 8


class EGNN(MessagePassing):
    def __init__(self, max_rank):
        super().__init__(aggr="mean")
        self.edge_mlp = nn.Sequential(nn.Linear(3, 32), nn.SiLU(), nn.Linear(32, CHANNELS))
        self.harmonics = CartesianHarmonics(max_rank, irreducible=True)
        # Vectors are left out: no linear layer could carry them into the output.
        space = Space("+".join(f"{CHANNELS}xS{rank}" for rank in range(0, max_rank + 1, 2)), layout="channels_last")
        self.update_layers = nn.Sequential(
            EquivariantLinear(space, space),
            GatedActivation(space),
            EquivariantLinear(space, "[ij=ji]", bias=True),
        )

    def forward(self, graph):
        features = self.propagate(graph.edge_index, mass=graph.mass, pos=graph.pos)
        return global_add_pool(self.update_layers(features), graph.batch)

    def on_points(self, mass, pos):
        """The same for flat features, as the checks pass them."""
        return self(clouds(pos.view(-1, POINTS, 3), mass.view(-1, POINTS, 1)))

    def message(self, mass_i, mass_j, pos_i, pos_j):
        bond = pos_j - pos_i
        scalars = self.edge_mlp(torch.cat([mass_i, mass_j, bond.square().sum(1, keepdim=True)], dim=1))
        even_ranks = self.harmonics.out_space.split(self.harmonics(bond))[::2]
        harmonics = torch.cat([term.flatten(1) for term in even_ranks], dim=1)
        return (harmonics[:, :, None] * scalars[:, None, :]).flatten(1)


def clouds(pos, mass):
    edges = (1 - torch.eye(POINTS)).nonzero().T
    return Batch.from_data_list([Data(pos=p, mass=m, edge_index=edges) for p, m in zip(pos, mass, strict=True)])


def sample(count):
    pos, mass = 0.5 * torch.randn(count, POINTS, 3), 0.5 + torch.rand(count, POINTS, 1)
    r = pos - (mass * pos).sum(1, keepdim=True) / mass.sum(1, keepdim=True)
    moment = (mass * r).mT @ r
    inertia = moment.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1) * torch.eye(3) - moment
    return clouds(pos, mass), inertia.flatten(1)


def fit(model, graphs, inertia):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        optimizer.zero_grad()
        (model(graphs) - inertia).square().mean().backward()
        optimizer.step()
        schedule.step()
    return model


torch.manual_seed(0)
train, (graphs, inertia) = sample(128), sample(128)
models = {rank: fit(EGNN(rank), *train) for rank in (0, 2)}
errors = {rank: ((model(graphs) - inertia).norm() / inertia.norm()).item() for rank, model in models.items()}
print(f"relative test error: invariant {errors[0]:.3f}, with tensors {errors[2]:.3f}")
assert errors[2] < errors[0] / 4

inputs = [f"{POINTS}xT0", f"{POINTS}xT1"]
assert_equivariant(models[2].on_points, inputs, "T2")
assert_no_dead_parts(models[2].on_points, inputs, "[ij=ji]")
