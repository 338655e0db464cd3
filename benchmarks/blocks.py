"""The blocks of ``examples/blocks`` beside their plain versions, and a wide linear layer beside ``torch.mm``."""

import argparse
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from eqlayers import EquivariantLinear, Space, backend
from examples.blocks.diffdock import DiffDock
from tests.blocks.cases import BLOCKS, CUTOFF, case_of

from .timing import Row, check_same, medians, print_table, training_step

CHANNELS, NODES, EDGES = 64, 500, 10_000
MAKERS = {
    **BLOCKS,
    "DiffDock-64": lambda channels: DiffDock(channels, CUTOFF, vectors=channels),
}


class Joined(nn.Module):
    """A block with its results side by side."""

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.block = block

    def forward(self, *arguments: Tensor) -> Tensor:
        results = self.block(*arguments)
        return torch.cat(results, dim=1) if isinstance(results, tuple) else results


def blocks(names: Sequence[str], seconds: float) -> Iterator[Row]:
    for name in names:
        block = MAKERS[name](CHANNELS)
        case = case_of(block, NODES, EDGES)
        ours, plain = Joined(block), Joined(case.plain)
        with torch.no_grad():
            check_same(name, ours(*case.arguments), plain(*case.arguments))
        steps = {"plain": training_step(plain, *case.arguments), "ours": training_step(ours, *case.arguments)}
        theirs, own = medians(steps, seconds).values()
        yield [name, theirs, own, theirs / own]


def matrix_products(rows: int, channels: int) -> Callable[[], object]:
    """The three products of a linear layer's forward and backward pass, into memory that is there already."""
    x, gradient, result = (torch.randn(rows, channels) for _ in range(3))
    weight, by_weight = torch.randn(channels, channels), torch.empty(channels, channels)
    return lambda: (
        torch.mm(x, weight.T, out=result),
        torch.mm(gradient, weight, out=result),
        torch.mm(gradient.T, x, out=by_weight),
    )


def wide_layers(seconds: float) -> Iterator[Row]:
    for channels in (512, 1024):
        for batch in (NODES, 2048):
            spec, steps = f"{channels}x0e+{channels}x1o+{channels}x2e", {"mm": matrix_products(9 * batch, channels)}
            for layout in ("channels_first", "channels_last"):
                space = Space(spec, layout=layout)
                steps[layout] = training_step(EquivariantLinear(space, space), space.randn(batch))
            mm, first, last = medians(steps, seconds).values()
            yield [f"`{spec}`", batch, mm, mm / first, mm / last]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    # DiffDock-64 runs only if it is named, because its plain version can exhaust 24 GB of memory.
    parser.add_argument("--only", nargs="+", choices=[*MAKERS, "wide"], default=[*BLOCKS, "wide"])
    parser.add_argument("--seconds", type=float, default=5.0)
    options = parser.parse_args()
    torch.manual_seed(0)
    if names := [name for name in options.only if name in MAKERS]:
        title = f"Forward and backward, {CHANNELS} channels, {NODES} nodes and {EDGES} edges, on {backend()}"
        print_table(title, ["Block", "Plain (ms)", "eqlayers (ms)", "Speed-up"], blocks(names, options.seconds))
    if "wide" in options.only:
        header = ["Space", "Batch", "`torch.mm` (ms)", "Channels first", "Channels last"]
        print_table(
            f"A linear layer's speed over that of torch.mm, on {backend()}", header, wide_layers(options.seconds)
        )


if __name__ == "__main__":
    main()
