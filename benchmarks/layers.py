"""Gates, norms, biases and the cost of a call, each beside a layer of torch's."""

import argparse
from collections.abc import Iterator

import torch
from torch import nn

from eqlayers import Bias, EquivariantLinear, GatedActivation, NormLayer, Space, backend

from .timing import Row, medians, print_table, training_step

SPEC = "64xT0+64xT1+64xT2"


def rows(seconds: float) -> Iterator[Row]:
    space = Space(SPEC)
    layer_norm = nn.LayerNorm(space.dim), space.dim
    cases = [
        ("`GatedActivation`", GatedActivation(space), 2048, *layer_norm),
        ("`GatedActivation(norms=True)`", GatedActivation(space, norms=True), 2048, *layer_norm),
        ("`NormLayer`", NormLayer(space), 2048, *layer_norm),
        ("`NormLayer(shared=True)`", NormLayer(space, shared=True), 2048, *layer_norm),
        ('`Bias(mode="norm")`', Bias(space, "norm"), 2048, *layer_norm),
        ("`EquivariantLinear`", EquivariantLinear(space, space), 8, nn.Linear(64, 64), 64),
    ]
    for name, layer, batch, peer, width in cases:
        steps = {
            "ours": training_step(layer, space.randn(batch)),
            "peer": training_step(peer, torch.randn(batch, width)),
        }
        ours, theirs = medians(steps, seconds).values()
        yield [name, batch, f"`nn.{type(peer).__name__}`", ours, theirs, ours / theirs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0)
    torch.manual_seed(0)
    header = ["Layer", "Batch", "Beside", "eqlayers (ms)", "torch (ms)", "Ratio"]
    print_table(f"Forward and backward on {SPEC}, on {backend()}", header, rows(parser.parse_args().seconds))


if __name__ == "__main__":
    main()
