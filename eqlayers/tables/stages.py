"""The plan of the staged transform: which indices each stage couples, and with which matrices."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from ..groups import HighestWeight, Rules
from ..spaces.term import scheme

_COPIES = 4  # of each matrix, in the caches and in a layer


class Stage(NamedTuple):
    """How one stage's results are routed. A *branch* is a run of steps that continues every path of a weight.

    The stage multiplies all paths at each source weight by one matrix, whose rows hold the branches in turn.
    """

    width: int  # components of the indices that it couples
    rows: tuple[tuple[int, ...], ...]  # for each source, the rows of each branch
    paths: tuple[int, ...]  # for each source, the paths that have reached it
    targets: tuple[tuple[tuple[int, int], ...], ...]  # for each result, its (source, branch) in path order


@constant
def branches(
    group: Rules, factors: tuple[HighestWeight, ...], start: HighestWeight, ends: tuple[HighestWeight, ...]
) -> dict[HighestWeight, tuple[list[Any], Tensor]]:
    """Couple ``factors`` on the left of ``start``, in every way that leads to one of ``ends``.

    For each weight reached: the branches' sort keys, and their transposed path matrices
    ``(branches, result dim, components * start dim)``, both in path order.
    """
    size = math.prod(map(group.dim, factors)) * group.dim(start)
    if not factors:
        return {start: ([()], torch.eye(size, dtype=torch.float64).unsqueeze(0))}
    before = _sources(group, factors[:1], _reach(group, factors[1:], start), ends)
    keys: dict[HighestWeight, list[Any]] = defaultdict(list)
    matrices = defaultdict(list)
    for l, (tails, matrix) in branches(group, factors[1:], start, before).items():
        for branch, result in enumerate(group.couple(factors[0], l)):
            if result in ends:
                cg = group.clebsch_gordan(factors[0], l, branch).permute(2, 0, 1)
                keys[result] += [((group.order(l), branch), *tail) for tail in tails]
                matrices[result].append((cg.flatten(0, 1) @ matrix).view(len(tails), len(cg), size))
    return {l: (keys[l], torch.cat(matrices[l])) for l in sorted(keys, key=group.order)}


def _runs(
    group: Rules, factors: tuple[HighestWeight, ...], widths: tuple[int, int, int]
) -> list[tuple[HighestWeight, ...]]:
    """The factors of each stage, from the last index to the first."""
    only, first, later = widths
    if math.prod(map(group.dim, factors)) <= only:
        return [factors]
    runs: list[tuple[HighestWeight, ...]] = [()]
    for factor in reversed(factors):
        run = (factor, *runs[-1])
        # A stage of the last index alone would be the identity.
        least, most = (2, first) if len(runs) == 1 else (1, later)
        if len(run) <= least or math.prod(map(group.dim, run)) <= most:
            runs[-1] = run
        else:
            runs.append((factor,))
    return runs


@constant
def plan(
    group: Rules, factors: tuple[HighestWeight, ...], ends: tuple[HighestWeight, ...], widths: tuple[int, int, int]
) -> tuple[tuple[Stage, ...], tuple[tuple[Tensor, ...], ...]]:
    """The stages that lead to the weights ``ends``, and each one's matrices. Other branches are left out.

    ``widths`` are the most components that the only stage, the first of several, and each later one couple.
    """
    columns = scheme(group, factors)
    # From the last stage to the first, by counting alone, so that a plan that is too large costs nothing.
    outline, numbers, done = [], 0, len(factors)
    for run in reversed(_runs(group, factors, widths)):
        done -= len(run)
        sources = _sources(group, run, columns[done], ends)
        width = math.prod(map(group.dim, run))
        for start in sources:
            reached = _reach(group, run, start)
            numbers += width * group.dim(start) * sum(reached[end] * group.dim(end) for end in ends)
        outline.append((run, width, sources, tuple(columns[done][start] for start in sources), ends))
        ends = sources
    check_memory("building the change of basis", _COPIES * numbers, 8)

    stages, matrices = [], []
    for run, width, sources, paths, ends in reversed(outline):
        rows, blocks = [], []
        arrivals = defaultdict(list)
        for source, start in enumerate(sources):
            kept = branches(group, run, start, ends)
            flat = [(end, key) for end, (keys, _) in kept.items() for key in keys]
            for branch, (end, key) in enumerate(flat):
                arrivals[end].append((key, source, branch))
            rows.append(tuple(group.dim(end) for end, _ in flat))
            blocks.append(torch.cat([matrix.flatten(0, 1) for _, matrix in kept.values()]))
        targets = tuple(tuple(arrival[1:] for arrival in sorted(arrivals[end])) for end in ends)
        stages.append(Stage(width, tuple(rows), paths, targets))
        matrices.append(tuple(blocks))
    return tuple(stages), tuple(matrices)


def _reach(group: Rules, factors: tuple[HighestWeight, ...], start: HighestWeight) -> Counter[HighestWeight]:
    """The number of ways from ``start`` to each weight."""
    ways = Counter({start: 1})
    for factor in reversed(factors):
        before, ways = ways, Counter()
        for l, count in before.items():
            for result in group.couple(factor, l):
                ways[result] += count
    return ways


def _sources(
    group: Rules, factors: tuple[HighestWeight, ...], starts: Iterable[HighestWeight], ends: tuple[HighestWeight, ...]
) -> tuple[HighestWeight, ...]:
    """Those of ``starts`` from which ``factors`` can lead to one of ``ends``."""
    useful = (start for start in starts if not _reach(group, factors, start).keys().isdisjoint(ends))
    return tuple(sorted(useful, key=group.order))
