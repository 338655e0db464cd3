"""High ranks: against the dense Algorithm 3, construction times, and growth with the batch."""

import argparse
import math
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from e3nn import o3

from eqlayers import Decomposition, EquivariantBasis, EquivariantLinear, Space

from .peers import DenseAlgorithm3
from .timing import check_same, medians, print_table, training_step


def fresh(function: Callable[..., Any], *args: Any) -> Any:
    """Run in a new process, where every cache is cold and the peak memory is this call's."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch"])  # not eqlayers, whose kernels use one thread after a fork
    with context.Pool(1) as pool:
        return pool.apply(function, args)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def against_dense() -> Iterator[list[object]]:
    for rank, batch in ((8, 128), (9, 64)):
        layer = EquivariantLinear(f"T{rank}", f"T{rank}")
        dense, x = DenseAlgorithm3(layer, rank), layer.in_space.randn(batch)
        with torch.no_grad():
            check_same("dense", dense(x), layer(x))
        t = medians({"dense": training_step(dense, x), "staged": training_step(layer, x)}, 2.0, least=3)
        buffers = sum(buffer.nbytes for buffer in layer.buffers()) / 1e6
        yield [f"`T{rank}`", batch, t["dense"], t["staged"], t["dense"] / t["staged"], buffers]


def build_dense(rank: int) -> torch.Tensor:
    """D by Algorithm 1, in float64, with paths sharing their common beginnings; then stored in float32."""
    paths = [(0, torch.ones(1, 1, dtype=torch.float64))]
    for _ in range(rank):
        tensors = {
            (l, to): o3.wigner_3j(1, l, to, dtype=torch.float64) * math.sqrt(2 * to + 1)
            for l in {l for l, _ in paths}
            for to in range(abs(l - 1), l + 2)
        }
        paths = [(to, (p @ tensors[l, to]).flatten(0, 1)) for l, p in paths for to in range(abs(l - 1), l + 2)]
    return torch.cat([p.float() for _, p in paths], dim=1)


def build_seconds(what: str, rank: int, group: str = "O3") -> float:
    torch.ones(64, 64) @ torch.ones(64, 64)  # start the thread pool, which no cache of ours holds
    start = time.perf_counter()
    space = Space(f"T{rank}", group=group)
    if what == "layer":
        EquivariantLinear(space, space)
    elif what == "dense":
        build_dense(rank)
    elif what == "basis":
        for _ in EquivariantBasis(space, space):
            pass
    else:
        # A projector of rank 9 takes 1.5 GB, and new memory for each would cost more than computing it.
        ict, projector = Decomposition(space), torch.empty(space.dim, space.dim)
        for matrix in map(ict.path_matrix, ict.paths):
            if what == "projectors":
                torch.mm(matrix, matrix.T, out=projector)
    return time.perf_counter() - start


def construction() -> Iterator[list[object]]:
    times = [[fresh(build_seconds, what, 9) for what in ("dense", "layer")] for _ in range(3)]
    dense, layer = map(statistics.median, zip(*times, strict=True))
    yield [dense, layer, dense / layer]


def other_groups() -> Iterator[list[object]]:
    for group, rank in (("O4", 6), ("SU3", 6), ("SU2", 12)):
        yield [
            group,
            f"`T{rank}`",
            fresh(build_seconds, "layer", rank, group),
            fresh(train, rank, rank, 8, group)[0],
        ]


def paper_tables(top: int) -> Iterator[list[object]]:
    """Shao et al.'s tables, with cold caches: every projector, every dense basis matrix, their factors, and a layer.

    Writing memory sets the time of the first two. Rank 9 has 3,139 projectors of 1.5 GB each, and rank 8's basis 39 TB.
    """
    for rank in range(4, 10):
        yield [
            rank,
            fresh(build_seconds, "projectors", rank) if rank <= top else "",
            fresh(build_seconds, "basis", rank) if rank <= top - 2 else "",
            fresh(build_seconds, "paths", rank),
            fresh(build_seconds, "layer", rank),
        ]


def train(in_rank: int, out_rank: int, batch: int, group: str = "O3") -> tuple[float, float, float]:
    """Seconds for a step of SGD, the peak memory, and how much of it the steps added."""
    layer = EquivariantLinear(Space(f"T{in_rank}", group=group), f"T{out_rank}")
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.1 / layer.in_space.dim)
    before, losses, times = peak_gb(), [], []
    x = layer.in_space.randn(batch).requires_grad_()
    for _ in range(3):
        start = time.perf_counter()
        x.grad = None
        optimizer.zero_grad()
        loss = layer(x).norm() ** 2 / batch
        loss.backward()
        optimizer.step()
        times.append(time.perf_counter() - start)
        losses.append(loss.item())
    if not losses[-1] < losses[0]:
        raise AssertionError(f"the loss did not fall: {losses}")
    return statistics.median(times), peak_gb(), peak_gb() - before


def round_trip(rank: int) -> tuple[float, float]:
    ict = Decomposition(f"T{rank}")
    x = ict.space.randn()
    start = time.perf_counter()
    y = ict.from_spherical(ict.to_spherical(x))
    result = time.perf_counter() - start, peak_gb()
    check_same("the round trip", y, x)
    return result


def past_rank_nine() -> Iterator[list[object]]:
    for into, out, batch in ((11, 11, 8), (14, 2, 1), (14, 2, 10), (9, 9, 128), (9, 9, 1280)):
        yield [f"`T{into}` → `T{out}`, a training step", batch, *fresh(train, into, out, batch)]
    yield ["`T16` to the spherical basis and back", 1, *fresh(round_trip, 16), ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["dense", "build", "groups", "past", "paper"])
    parser.add_argument("--top", type=int, default=7, help="highest rank of streamed projectors; 9 takes long")
    args = parser.parse_args()
    torch.manual_seed(0)
    tables = {
        "dense": (
            "Forward and backward",
            ["Space", "Batch", "Dense D (ms)", "Staged (ms)", "Speed-up", "Buffers (MB)"],
            against_dense(),
        ),
        "build": ("Building T9 with cold caches", ["Dense D (s)", "Layer (s)", "Speed-up"], construction()),
        "groups": ("Other groups", ["Group", "Space", "Build (s)", "Step at batch 8 (s)"], other_groups()),
        "past": (
            "Past rank 9",
            ["Task", "Batch", "Time (s)", "Peak (GB)", "Added by steps (GB)"],
            past_rank_nine(),
        ),
        "paper": (
            "The paper's tables, in seconds",
            ["Rank", "All projectors", "All basis matrices", "All path matrices", "Layer"],
            paper_tables(args.top),
        ),
    }
    for name in args.only or tables:
        print_table(*tables[name])


if __name__ == "__main__":
    main()
