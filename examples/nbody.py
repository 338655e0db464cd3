"""An equivariant transformer learns where five bodies go under their own gravity, beside torch's transformer.

Each predicts how far gravity takes each body from its straight path. The error is relative to that distance, so
ignoring gravity gives 1.

    python -m examples.nbody
"""

import torch
from torch import nn

from eqlayers import EquivariantLinear
from eqlayers.testing import assert_equivariant_on, assert_no_dead_parts
from examples.blocks.transformer import Transformer

BODIES, DURATION, SOFTENING = 5, 0.5, 0.25
TYPICAL = 0.05  # the labels' spread, by which they are divided


def simulate(count):
    """Masses, velocities and positions, and the label. The integrator is the leapfrog."""
    mass, velocity, pos = 0.2 + torch.rand(count, BODIES, 1), *torch.randn(2, count, BODIES, 3)
    velocity = velocity / 2
    v, p, step = velocity, pos, DURATION / 100
    for _ in range(100):
        p = p + v * step / 2
        bonds = p[:, None] - p[:, :, None]
        v = v + step * (mass[:, None] * bonds * (bonds.square().sum(3, keepdim=True) + SOFTENING) ** -1.5).sum(2)
        p = p + v * step / 2
    return mass, velocity, pos, (p - pos - velocity * DURATION) / TYPICAL


class Equivariant(nn.Module):
    def __init__(self, channels=16, layers=2):
        super().__init__()
        self.layers = nn.ModuleList(Transformer(channels) for _ in range(layers))
        self.embed = EquivariantLinear("T0 + T1", self.layers[0].space, True)

    def forward(self, mass, velocity, pos):
        x = self.embed(torch.cat([mass, velocity], -1))
        for layer in self.layers:
            x = layer(x, pos)
        scalars, vectors = self.embed.out_space.split(x)
        return (scalars.unsqueeze(-2) * vectors).mean(-1)


class Ordinary(nn.Module):
    def __init__(self, width=64, layers=2):
        super().__init__()
        encoders = [nn.TransformerEncoderLayer(width, 4, 2 * width, 0.0, batch_first=True) for _ in range(layers)]
        self.layers = nn.Sequential(nn.Linear(7, width), *encoders, nn.Linear(width, 3))

    def forward(self, mass, velocity, pos):
        return self.layers(torch.cat([mass, velocity, pos - pos.mean(-2, keepdim=True)], -1))


def fit(model, data, steps=800):
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
    for batch in torch.randint(len(data[0]), (steps, 64)):
        *inputs, label = (each[batch] for each in data)
        optimizer.zero_grad()
        (model(*inputs) - label).square().mean().backward()
        optimizer.step()
        schedule.step()
    return model.eval()


def main():
    torch.manual_seed(0)
    train, (*inputs, label) = simulate(3000), simulate(500)
    models = [fit(model, train) for model in (Equivariant(), Ordinary())]
    ours, theirs = (((model(*inputs) - label).norm() / label.norm()).item() for model in models)
    print(f"relative test error: equivariant {ours:.3f}, torch's transformer {theirs:.3f}")
    assert ours < 0.15

    assert_equivariant_on(models[0], tuple(each[0] for each in inputs), ["T0", "T1", "position"], "T1")
    assert_no_dead_parts(models[0], ["T0", "T1", "T1"], "T1")


if __name__ == "__main__":
    main()
