"""A U-Net learns one step of two-dimensional turbulence, beside a plain U-Net that is shown rotated copies.

A spectral solver makes the data: decaying flows on a periodic square. Each network gets the velocity, and predicts its
change. The error is relative to that change, so predicting none gives 1. Both networks train for the same time.

    python examples/flow.py [--steps N] [--picture FILE]
"""

import argparse
import itertools
import math
import time

import torch
from torch import nn

from eqlayers import EquivariantLinear, GatedActivation, GridConvolution, Space, TensorProduct
from eqlayers.testing import assert_equivariant_on_grid

POINTS, VISCOSITY, DURATION, BATCH = 32, 0.005, 0.25, 8
VELOCITY = Space("T1", group="O2", layout="channels_last")


def simulate(flows, frames=5, solved=64):
    """Pairs of velocities (count, POINTS, POINTS, 2). The solver has a finer grid, and takes Runge-Kutta steps."""
    kx, ky = torch.meshgrid(
        torch.fft.fftfreq(solved, 1 / solved), torch.fft.rfftfreq(solved, 1 / solved), indexing="ij"
    )
    squares = kx**2 + ky**2
    to_velocity = 1j * torch.stack([ky, -kx]) / squares.clamp(min=1)

    def rate(vorticity):
        velocity = torch.fft.irfft2(to_velocity * vorticity[:, None])
        gradient = torch.fft.irfft2(1j * torch.stack([kx, ky]) * vorticity[:, None])
        advection = torch.fft.rfft2((velocity * gradient).sum(1)) * (squares < (solved / 3) ** 2)  # without aliases
        return -advection - VISCOSITY * squares * vorticity

    vorticity = torch.fft.rfft2(torch.randn(flows, solved, solved)) * squares * torch.exp(-squares / 12)
    vorticity = vorticity / torch.fft.irfft2(to_velocity * vorticity[:, None]).std((1, 2, 3))[:, None, None]
    found, step = [], DURATION / 12
    for _ in range(frames + 3):
        found.append(torch.fft.irfft2(to_velocity * vorticity[:, None])[..., :: solved // POINTS, :: solved // POINTS])
        for _ in range(12):
            a = rate(vorticity)
            b = rate(vorticity + step / 2 * a)
            c = rate(vorticity + step / 2 * b)
            vorticity = vorticity + step / 6 * (a + 2 * b + 2 * c + rate(vorticity + step * c))
    found = torch.stack(found[2:]).movedim(2, -1)  # the first frames are still noise
    return found[:-1].flatten(0, 1), found[1:].flatten(0, 1)


class Block(nn.Module):
    """Advection is a product of the velocity and its gradient, and no gate makes one."""

    def __init__(self, space):
        super().__init__()
        self.conv, self.linear = (
            GridConvolution(space, space, 3, padding_mode="circular"),
            EquivariantLinear(space, space),
        )
        self.product, self.gate = TensorProduct(space, space, space), GatedActivation(space)

    def forward(self, x):
        y = self.conv(x)
        return x + 0.3 * self.gate(y + self.product(y, self.linear(x)))


class UNet(nn.Module):
    """``conv`` makes a convolution between two of the ``widths``, and ``block`` a layer that keeps one."""

    def __init__(self, ends, widths, conv, block):
        super().__init__()
        self.first, self.last = conv(ends, widths[0], 3), conv(widths[0], ends, 3)
        self.before, self.after = nn.ModuleList(map(block, widths)), nn.ModuleList(map(block, widths[:-1]))
        self.down = nn.ModuleList(conv(a, b, 4, stride=2) for a, b in itertools.pairwise(widths))
        self.up = nn.ModuleList(conv(b, a, 4, stride=2, transposed=True) for a, b in itertools.pairwise(widths))

    def forward(self, x):
        levels = [self.before[0](self.first(x))]
        for down, block in zip(self.down, self.before[1:], strict=True):
            levels.append(block(down(levels[-1])))
        y = levels.pop()
        for up, block in zip(self.up[::-1], self.after[::-1], strict=True):
            y = block(levels.pop() + up(y))
        return self.last(y)


def equivariant(channels=(8, 8, 16)):
    def conv(*arguments, **options):
        return GridConvolution(*arguments, padding_mode="circular", **options)

    one = Space("0e + 0o + 1 + 2", group="O2", layout="channels_last")
    return UNet(VELOCITY, [count * one for count in channels], conv, Block)


class PlainBlock(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.conv, self.linear = (
            nn.Conv2d(width, width, 3, padding=1, padding_mode="circular"),
            nn.Conv2d(width, width, 1),
        )

    def forward(self, x):
        return x + nn.functional.gelu(self.conv(x)) * self.linear(x)


class Plain(UNet):
    def __init__(self, widths=(16, 32, 48)):
        def conv(a, b, size, stride=1, transposed=False):
            if transposed:
                return nn.Sequential(nn.CircularPad2d(1), nn.ConvTranspose2d(a, b, size, stride, 3))
            return nn.Conv2d(a, b, size, stride, 1, padding_mode="circular")

        super().__init__(2, widths, conv, PlainBlock)

    def forward(self, x):
        return super().forward(x.movedim(-1, 1)).movedim(1, -1)


def turned(fields):
    """By a random one of the square's eight symmetries."""
    for _ in range(torch.randint(4, ())):
        fields = [torch.rot90(x, 1, (1, 2)).flip(-1) * torch.tensor([-1, 1]) for x in fields]
    return [x.flip(1) * torch.tensor([-1, 1]) for x in fields] if torch.rand(()) < 0.5 else fields


def fit(model, before, after, progress, rate, augment=False):
    """``progress`` gives the share of the training that is done after some steps and seconds. Returns those two."""
    optimizer, start = torch.optim.Adam(model.parameters()), time.perf_counter()
    for step in itertools.count():
        if (done := progress(step, time.perf_counter() - start)) >= 1:
            return step, time.perf_counter() - start
        optimizer.param_groups[0]["lr"] = rate * min(0.02 + 20 * done, (1 + math.cos(math.pi * done)) / 2)
        chosen = torch.randint(len(before), (BATCH,))
        x, y = turned([before[chosen], after[chosen]]) if augment else (before[chosen], after[chosen])
        optimizer.zero_grad()
        (x + model(x) - y).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()


def draw(path, fields):
    from matplotlib.figure import Figure

    figure = Figure((2.3 * len(fields), 2.65), layout="constrained")
    for axes, (title, (u, limit)) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
        axes.imshow(u.norm(dim=-1).T.numpy(), origin="lower", vmin=0, vmax=limit, cmap="Blues", interpolation="bicubic")
        places = torch.arange(0, POINTS, 2)
        axes.quiver(places, places, *u[::2, ::2].permute(2, 1, 0), scale=14 * limit, width=0.005)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=1200, help="of the equivariant network")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", help="a file for a picture of the fields")
    options = parser.parse_args(arguments)
    torch.manual_seed(options.seed)
    train, (before, after) = simulate(40), simulate(10)
    models = {"Equivariant": equivariant(), "Plain": Plain()}
    costs = [fit(models["Equivariant"], *train, lambda step, _: step / options.steps, 0.04)]
    costs.append(fit(models["Plain"], *train, lambda _, seconds: seconds / costs[0][1], 0.005, augment=True))
    misses = {name: before + model(before).detach() - after for name, model in models.items()}
    errors = {name: (miss.norm() / (after - before).norm()).item() for name, miss in misses.items()}
    for (name, model), (steps, seconds) in zip(models.items(), costs, strict=True):
        weights = sum(each.numel() for each in model.parameters())
        print(f"{name}: test error {errors[name]:.3f}, with {weights:,} weights and {steps} steps in {seconds:.0f} s")

    assert_equivariant_on_grid(models["Equivariant"], VELOCITY, VELOCITY, (8, 8))
    if options.picture:
        fields = {"Velocity": (before[0], 3), "Its change, × 3": (after[0] - before[0], 1)}
        draw(options.picture, fields | {f"{name}: error, × 15": (miss[0], 0.2) for name, miss in misses.items()})
    return errors


if __name__ == "__main__":
    main()
