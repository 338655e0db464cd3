"""Interleaved timing, and tables of the results."""

import argparse
import ctypes
import random
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from eqlayers import backend

Row = list[object]


def training_step(module: nn.Module, *inputs: Tensor) -> Callable[[], object]:
    """Forward, then backward to the inputs and the weights."""
    inputs = tuple(x.detach().requires_grad_() if x.is_floating_point() else x for x in inputs)
    sources = [x for x in (*inputs, *module.parameters()) if x.requires_grad and x.numel()]
    gradient = torch.randn_like(module(*inputs), memory_format=torch.contiguous_format)
    return lambda: torch.autograd.grad(module(*inputs), sources, gradient)


def force_step(module: nn.Module, *inputs: Tensor) -> Callable[[], object]:
    """A step of force training: the gradient by the inputs, and then that of a loss on it by all."""
    inputs = tuple(x.detach().requires_grad_() if x.is_floating_point() else x for x in inputs)
    floats = [x for x in inputs if x.requires_grad]
    gradient = torch.randn_like(module(*inputs), memory_format=torch.contiguous_format).requires_grad_()
    sources = [gradient, *floats, *(p for p in module.parameters() if p.requires_grad and p.numel())]
    directions = [torch.randn_like(x) for x in floats]

    def step() -> object:
        forces = torch.autograd.grad(module(*inputs), floats, gradient, create_graph=True)
        return torch.autograd.grad(forces, sources, directions, allow_unused=True)

    return step


def medians(
    steps: Mapping[str, Callable[[], object]], seconds: float = 3.0, least: int = 5, warm: int = 2
) -> dict[str, float]:
    """Each step's median time in ms. The steps take turns in a shuffled order, so that drift hits all alike."""
    for step in list(steps.values()) * warm:
        step()
    names, shuffle = list(steps), random.Random(0).shuffle
    times: dict[str, list[float]] = {name: [] for name in names}
    end = time.perf_counter() + seconds
    while len(times[names[0]]) < least or time.perf_counter() < end:
        shuffle(names)
        for name in names:
            start = time.perf_counter()
            steps[name]()
            times[name].append(time.perf_counter() - start)
    return {name: 1e3 * statistics.median(values) for name, values in times.items()}


def added_megabytes(step: Callable[[], object]) -> float:
    """How far a call raises the resident memory. Linux only."""

    def status(key: str) -> float:
        return int(re.search(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    step()
    return status("VmHWM") - before


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) and cell < 100 else cell for cell in row)
        print(
            "| " + " | ".join(f"{c:.0f}" if isinstance(c, float) else str(c) for c in cells) + " |",
            flush=True,
        )


def check_same(name: str, result: Tensor, expected: Tensor) -> None:
    error = ((result - expected).norm() / expected.norm()).item()
    if not error < 1e-5:
        raise AssertionError(f"{name} computes another map: relative error {error:.2g}")


def run_groups(description: str, header: Sequence[str], groups: Sequence[Callable[[], Iterable[Row]]]) -> None:
    """The rows of the groups that the command line names, or of all."""
    by_name = {group.__name__: group for group in groups}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("groups", nargs="*", choices=[*by_name, "all"], default="all")
    names = parser.parse_args().groups

    def rows() -> Iterable[Row]:
        for name in by_name if "all" in names else names:
            torch.manual_seed(0)
            with warnings.catch_warnings(action="ignore"):
                yield from by_name[name]()

    print_table(f"On {backend()}, with {torch.get_num_threads()} threads", header, rows())
