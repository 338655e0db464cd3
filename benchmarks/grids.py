"""``GridConvolution`` beside torch's dense convolution of the same widths, and its error under any rotation."""

import argparse
import functools
import time
from collections.abc import Callable, Iterator

import torch

from eqlayers import GridConvolution, Space, backend

from .timing import Row, added_megabytes, check_same, medians, print_table, training_step

WIDE = "32x0e+32x1o+32x2e"
LAYERS = [  # the group, the space, the kernel and filter_rank
    *(("O3", WIDE, kernel, rank) for rank in (2, None) for kernel in (3, 5)),
    ("O2", "32x0e+32x1+32x2+32x3", 5, None),
    ("O3", "8x0e+8x1o+8x2e", 3, None),
    ("O3", "4xT0+4xT1", 3, None),
    ("O3", "T0+T1+T2", 3, None),
    ("O3", "T1", 3, None),
    ("O2", "4x0e+4x1+4x2", 3, None),
    ("O2", "T0+T1", 3, None),
    ("Oh", "regular", 3, None),
    ("O", "4xregular", 3, None),
    ("D4_2d", "regular", 3, None),
    ("D4_2d", "8xregular", 5, None),
    ("C8_2d", "8xregular", 5, None),
]


def dense_steps(conv: GridConvolution, x: torch.Tensor) -> dict[str, Callable[[], object]]:
    """In both of torch's memory formats."""
    last = torch.channels_last if x.ndim == 4 else torch.channels_last_3d
    steps = {}
    for name, form in (("first", torch.contiguous_format), ("last", last)):
        plain, field = conv.to_conv().to(memory_format=form), x.movedim(-1, 1).contiguous(memory_format=form)
        y = plain(field.requires_grad_())
        check_same("torch's convolution", y.detach().movedim(1, -1), conv(x).detach())
        sources, gradient = [field, plain.weight], torch.randn_like(y)
        steps[name] = lambda p=plain, f=field, s=sources, g=gradient: torch.autograd.grad(p(f), s, g)
    return steps


def speed(rows: range) -> Iterator[Row]:
    for group, spec, kernel, rank in (LAYERS[row] for row in rows):
        start = time.perf_counter()
        conv = GridConvolution(Space(spec, group=group), spec, kernel, filter_rank=rank)
        building, axes = time.perf_counter() - start, len(conv.kernel_size)
        x = conv.in_space.randn(*((2, 24, 24, 24) if axes == 3 else (8, 64, 64)))
        *dense, ours = medians(dense_steps(conv, x) | {"ours": training_step(conv, x)}, 2.0, 3, 0).values()
        way = "Stencils" if conv._map.prefers_stencils(x) else "Dense"
        yield [group, f"`{spec}`", kernel, rank or "", way, min(dense), ours, min(dense) / ours, building]


def scaling() -> Iterator[Row]:
    conv = GridConvolution(WIDE, WIDE, 3)
    for size in (24, 64):
        step, voxels = training_step(conv, conv.in_space.randn(2, size, size, size)), 2 * size**3
        milliseconds, megabytes = medians({"ours": step}, 2.0, 3, 1)["ours"], added_megabytes(step)
        yield [f"2 × {size}³", milliseconds, 1e3 * milliseconds / voxels, megabytes, 1e3 * megabytes / voxels]


def rotation_error(conv: GridConvolution, points_in_a_wave: int) -> float:
    """The field is a sum of plane waves, so its turned copy needs no interpolation."""
    space, size, random = conv.in_space, conv.kernel_size[0], torch.Generator().manual_seed(0)
    draw = functools.partial(torch.randn, generator=random, dtype=torch.float64)
    points = torch.cartesian_prod(*[torch.arange(size, dtype=torch.float64) - size // 2] * 3)
    waves, phases = (
        torch.nn.functional.normalize(draw(3, 16), dim=0) * 2 * torch.pi / points_in_a_wave,
        9 * draw(50, 1, 16),
    )
    amplitudes, errors = space.randn(16, generator=random, dtype=torch.float64), []
    for g in space.random_element(8, generator=random, dtype=torch.float64):
        before, after = ((r @ waves + phases).sin() @ amplitudes for r in (points, points @ g))
        found, expected = (conv(x.unflatten(1, (size,) * 3)) for x in (space.transform(after, g), before))
        errors.append(((found - space.transform(expected, g)).norm() / expected.norm()).item())
    return sum(errors) / len(errors)


def rotations() -> Iterator[Row]:
    spec = "4x0e+4x1o+4x2e"
    convs = [GridConvolution(spec, spec, kernel, padding="valid", dtype=torch.float64) for kernel in (3, 5)]
    for points in (4, 8, 16, 32, 64):
        yield [points, *(f"{100 * rotation_error(conv, points):.2g}%" for conv in convs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", choices=["wide", "narrow", "scaling", "rotations", "all"], default="all")
    tables = parser.parse_args().tables
    torch.manual_seed(0)
    header = [
        "Group",
        "Space",
        "Kernel",
        "`filter_rank`",
        "Way",
        "torch (ms)",
        "eqlayers (ms)",
        "Speed-up",
        "Built in (s)",
    ]
    for name, rows in (("wide", range(5)), ("narrow", range(5, len(LAYERS)))):
        if name in tables or "all" in tables:
            print_table(
                f"Forward and backward on 2 × 24³ voxels or 8 × 64² pixels, on {backend()}", header, speed(rows)
            )
    if "scaling" in tables or "all" in tables:
        print_table(
            f"`{WIDE}`", ["Voxels", "Time (ms)", "A voxel's (µs)", "Added memory (MB)", "A voxel's (kB)"], scaling()
        )
    if "rotations" in tables or "all" in tables:
        print_table("The relative error under a random element", ["Points in a wavelength", "3³", "5³"], rotations())


if __name__ == "__main__":
    main()
