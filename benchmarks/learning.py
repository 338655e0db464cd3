"""How well small networks learn tensor functions: ``python -m benchmarks.learning DATA``.

Each network takes 600 full-batch steps of Adam at a constant rate of 0.01. DATA holds the folder ``channel``, which
``examples/turbulence.py`` describes.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import nn

from benchmarks.functions import FUNCTIONS, Function
from benchmarks.timing import Row, print_table
from eqlayers import Bias, EquivariantLinear, EquivariantMLP, GatedActivation, NormLayer, Space
from examples import turbulence

TRAINING_SAMPLES, TEST_SAMPLES = 512, 4096
Maker = Callable[[str, str], nn.Module]


def four_layers(in_space: str, out_space: str) -> nn.Module:
    """Three blocks of a linear layer, a bias, a norm and a gate, with their defaults."""
    hidden = "16xT0 + 16xT1 + 16xT2"
    layers: list[nn.Module] = []
    with warnings.catch_warnings(action="ignore"):  # that the input does not reach some terms
        for space in (in_space, hidden, hidden):
            layers += [EquivariantLinear(space, hidden), Bias(hidden), NormLayer(hidden), GatedActivation(hidden)]
        return nn.Sequential(*layers, EquivariantLinear(hidden, out_space))


def relative_error(make: Maker, function: Function, seed: int) -> float:
    """The test RMSE over that of the best constant, so that a network which learns nothing has about 1."""
    torch.manual_seed(seed)
    training, (x, y) = function.sample(TRAINING_SAMPLES), function.sample(TEST_SAMPLES)
    model = turbulence.fit(make(function.in_space, function.out_space), *training)
    return ((model(x) - y).norm() / (y - y.mean(0)).norm()).item()


def summary(errors: Sequence[float]) -> str:
    return f"{statistics.median(errors):#.2g} ({min(errors):#.2g} to {max(errors):#.2g})"


def formulas(seeds: range) -> Iterator[Row]:
    for name, function in FUNCTIONS.items():
        has_map = {"0e", "1o", "1e", "2e"} & set(Space(function.out_space).multiplicities)
        plain = f"{relative_error(four_layers, function, 0):.2f}" if has_map else "No map"
        errors = [relative_error(EquivariantMLP, function, seed) for seed in seeds]
        yield [name, f"`{function.in_space}` → `{function.out_space}`", plain, summary(errors)]


def channel_flow(folder: Path, seeds: range) -> Iterator[Row]:
    x, y = turbulence.read(folder)
    spaces = turbulence.STRAIN_AND_ROTATION, turbulence.ANISOTROPY
    for name, make in {"Four layers": lambda x: four_layers(*spaces), **turbulence.MODELS}.items():
        runs = []
        for seed in seeds:
            torch.manual_seed(seed)
            runs.append(turbulence.held_out_errors(make, x, y))
        overall = [math.sqrt(statistics.fmean(error**2 for error in run)) for run in runs]
        yield [name, *(f"{statistics.median(fold):.3f}" for fold in zip(*runs, strict=True)), summary(overall)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    seeds, fifths = range(options.seeds), [f"Fifth {fold + 1}" for fold in range(turbulence.FOLDS)]
    title = "The test RMSE of the channel flow's anisotropy: the median of the seeds, and their range"
    print_table(title, ["Network", *fifths, "All rows"], channel_flow(options.data / "channel", seeds))
    title = "The test error over the labels' spread: the median of the seeds, and their range"
    print_table(title, ["Function", "Spaces", "Four layers", "`EquivariantMLP`"], formulas(seeds))


if __name__ == "__main__":
    main()
