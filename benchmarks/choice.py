"""Layers drawn at random, timed on each way that could compute them. It lists those where the choice is a slow one.

They have 1 to 256 channels, ranks 0 to 4 and batches of 1 to 100,000. A batch is cut short where a step gets too long.
"""

import argparse
import math
import random
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

import eqlayers
from eqlayers import Space
from eqlayers.backends.cpu import library
from eqlayers.backends.cpu.linear import LinearKernel
from eqlayers.backends.cpu.product import ProductKernel
from eqlayers.backends.cpu.wide import Wide
from eqlayers.ops import product as products

from .timing import Row, medians, print_table, training_step

TOO_SLOW, LONGEST_STEP, MOST_NUMBERS, MOST_COMPONENTS = 4 / 3, 0.1, 2**24, 60_000
# Each way other than the chosen one: the attribute that forces it, and its value.
WAYS = {
    "PyTorch": (library, "chosen", "torch"),
    "channels in the lanes": (ProductKernel, "prefers_tiles", lambda *_: False),
    "samples in the lanes": (ProductKernel, "prefers_tiles", lambda *_: True),
    "by edge": (products, "_MARGIN", 0),
    "by node": (products, "_MARGIN", math.inf),
    "the kernel": (LinearKernel, "suits", lambda *_: True),
    "the wide kernel": (Wide, "pays", lambda *_: True),
}
Inputs = Callable[[int], tuple[Tensor, ...]]


class Factored(nn.Module):
    def __init__(self, conv: eqlayers.Convolution) -> None:
        super().__init__()
        self.conv, self.matrix = conv, nn.Parameter(torch.randn(16, conv.weight_numel))

    def __repr__(self) -> str:
        return f"{self.conv}, with a pair"

    def forward(self, x: Tensor, y: Tensor, features: Tensor, edge_index: Tensor) -> Tensor:
        return self.conv(x, y, (features, self.matrix), edge_index)


class Draws(random.Random):
    def up_to(self, most: int) -> int:
        """Each order of magnitude is as likely as any other."""
        return int(math.exp(self.uniform(0, math.log(most + 1))))

    def space(self, channels: int, layout: str) -> Space:
        ranks = sorted(self.sample(range(self.randint(0, 4) + 1), 1) + self.sample(range(3), self.randint(0, 2)))
        spell = self.choice(["T{}".format, "S{}".format, lambda l: f"{l}{'eo'[l % 2]}"])
        return channels * Space("+".join(map(spell, dict.fromkeys(ranks))), layout=layout)

    def layer(self, kind: str) -> tuple[nn.Module, Inputs]:
        channels, layout = self.up_to(256), self.choice(["channels_first", "channels_last"])
        a, out = self.space(channels, layout), self.space(channels, layout)
        if kind == "linear":
            return eqlayers.EquivariantLinear(a, self.space(self.up_to(256), layout)), lambda n: (a.randn(n),)
        if kind == "pointwise":
            layer = self.choice([eqlayers.GatedActivation, eqlayers.NormLayer, lambda s: eqlayers.Bias(s, "norm")])(a)
            return layer, lambda n: (a.randn(n),)
        if kind == "power":
            if a.dim > 30 * channels:
                raise ValueError("too many monomials")
            return eqlayers.SymmetricPower(a, out, self.randint(2, 3)), lambda n: (a.randn(n),)

        b, mix = self.space(self.choice([1, channels]), layout), self.random() < 0.3
        if mix:
            b, out = self.space(self.choice([1, self.up_to(64)]), layout), self.space(self.up_to(64), layout)
        if math.prod(sum(term.dim // term.channels for term in s.terms) for s in (a, b, out)) > MOST_COMPONENTS:
            raise ValueError("too many couplings")
        separate = not mix and self.random() < 0.3
        if kind == "product":
            product = eqlayers.TensorProduct(a, b, out, separate, self.random() < 0.6, mix=mix)
            widths = [a.dim, b.dim] + [product.weight_numel] * (not product.internal_weights)
            return product, lambda n: tuple(torch.randn(n, width) for width in widths)
        conv, is_pair = eqlayers.Convolution(a, b, out, separate, mix=mix), self.random() < 0.5

        def graph(edges: int) -> tuple[Tensor, ...]:
            nodes, weights = edges // 16 + 1, torch.randn(edges, 16 if is_pair else conv.weight_numel)
            return a.randn(nodes), b.randn(edges), weights, torch.randint(nodes, (2, edges))

        return Factored(conv) if is_pair else conv, graph


def forced(step: Callable[[], object], owner: Any, name: str, value: Any) -> Callable[[], None]:
    def run() -> None:
        usual = getattr(owner, name)
        setattr(owner, name, value)
        step()
        setattr(owner, name, usual)

    return run


def steps_of(layer: nn.Module, inputs: tuple[Tensor, ...], kind: str) -> dict[str, Callable[[], object]]:
    step, lanes = training_step(layer, *inputs), ["channels in the lanes", "samples in the lanes"]
    others = {"linear": ["the kernel"], "pointwise": [], "convolution": [*lanes, "by edge", "by node"]}.get(kind, lanes)
    return {"chosen": step} | {name: forced(step, *WAYS[name]) for name in ["PyTorch", *others]}


def timed(layer: nn.Module, inputs: Inputs, batch: int, kind: str, seconds: float) -> tuple[int, dict[str, float]]:
    """At this batch, or at a smaller one that takes long enough."""
    width = sum(x.numel() for x in inputs(16)) // 16 + getattr(getattr(layer, "conv", layer), "weight_numel", 0)
    batch = max(1, min(batch, MOST_NUMBERS // width))
    for size in (max(1, batch // 512), max(1, batch // 64), max(1, batch // 8), batch):
        steps = steps_of(layer, inputs(size), kind)
        if max(medians(steps, 0, 1, 1).values()) > 1e3 * LONGEST_STEP / 4:
            break
    return size, medians(steps, seconds, 3, 0)


def trials(
    count: int, seed: int, kinds: list[str], seconds: float
) -> Iterator[tuple[nn.Module, int, dict[str, float]]]:
    draws = Draws(seed)
    for number in range(count):
        kind = kinds[number % len(kinds)]
        while True:
            try:
                with warnings.catch_warnings(action="error"):
                    layer, inputs = draws.layer(kind)
                if getattr(getattr(layer, "conv", layer), "weight_numel", 0) < MOST_NUMBERS // 64:
                    break
            except (ValueError, UserWarning):  # no such layer, or one with a part that is always zero
                continue
        batch, times = timed(layer, inputs, draws.up_to(100_000), kind, seconds)
        if times["chosen"] > TOO_SLOW * min(times.values()):  # it may be noise, so look for longer
            times = medians(steps_of(layer, inputs(batch), kind), 5 * seconds)
        yield layer, batch, times


def main() -> None:
    kinds = ["linear", "product", "convolution", "power", "pointwise"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--seconds", type=float, default=0.1)
    options, gains, start = parser.parse_args(), [], time.perf_counter()
    torch.manual_seed(options.seed)

    def slow_choices() -> Iterator[Row]:
        for layer, batch, times in trials(options.layers, options.seed, options.only, options.seconds):
            gains.append(times["PyTorch"] / times["chosen"])
            best = min(times, key=times.__getitem__)
            if times["chosen"] > TOO_SLOW * times[best]:
                space = getattr(getattr(layer, "conv", layer), "out_space", None) or layer.space
                yield [f"`{layer}`", space.layout, batch, times["chosen"], best, times[best]]

    header = ["Layer", "Layout", "Batch", "Chosen (ms)", "Fastest way", "That (ms)"]
    print_table(f"Forward and backward on {eqlayers.backend()}: choices slower by over a third", header, slow_choices())
    low, middle, high = torch.tensor(gains).quantile(torch.tensor([0.0, 0.5, 1.0])).tolist()
    print(f"\n{len(gains)} layers in {time.perf_counter() - start:.0f} s. ", end="")
    print(f"Beside PyTorch, the chosen way gains {low:.2g} to {high:.3g} times; the median is {middle:.2g}.")


if __name__ == "__main__":
    main()
