"""The plan of the staged transform: which indices each stage couples, and with which matrices."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from ..groups import Group, Weight
from ..spaces.term import scheme

# The most components that the only stage, the first of several, and each later one couple.
ONLY_STAGE, FIRST_STAGE, LATER_STAGE = 81, 27, 9


class Stage(NamedTuple):
    """How one stage's results are routed. A *branch* is a run of steps that continues every path of a weight.

    The stage multiplies all paths at each source weight by one matrix, whose rows hold the branches in turn.
    """

    width: int  # components of the indices that it couples
    rows: tuple[tuple[int, ...], ...]  # for each source, the rows of each branch
    paths: tuple[int, ...]  # for each source, the paths that have reached it
    targets: tuple[tuple[tuple[int, int], ...], ...]  # for each result, its (source, branch) in path order


@constant
def branches(group: Group, factors: tuple[Weight, ...], start: Weight) -> dict[Weight, tuple[list[Any], Tensor]]:
    """Couple ``factors`` on the left of ``start``, in every way.

    For each weight reached: the branches' sort keys, and their transposed path matrices
    ``(branches, result dim, components * start dim)``, both in path order.
    """
    size = math.prod(map(group.dim, factors)) * group.dim(start)
    check_memory("one stage of the change of basis", size * size, 8)
    if not factors:
        return {start: ([()], torch.eye(size, dtype=torch.float64).unsqueeze(0))}
    keys: dict[Weight, list[Any]] = defaultdict(list)
    matrices = defaultdict(list)
    for weight, (tails, matrix) in branches(group, factors[1:], start).items():
        for branch, result in enumerate(group.couple(factors[0], weight)):
            cg = group.clebsch_gordan(factors[0], weight, branch).permute(2, 0, 1)
            keys[result] += [((group.order(weight), branch), *tail) for tail in tails]
            matrices[result].append((cg.flatten(0, 1) @ matrix).view(len(tails), len(cg), size))
    return {weight: (keys[weight], torch.cat(matrices[weight])) for weight in sorted(keys, key=group.order)}


def _runs(group: Group, factors: tuple[Weight, ...]) -> list[tuple[Weight, ...]]:
    """The factors of each stage, from the last index to the first."""
    if math.prod(map(group.dim, factors)) <= ONLY_STAGE:
        return [factors]
    runs: list[tuple[Weight, ...]] = [()]
    for factor in reversed(factors):
        run = (factor, *runs[-1])
        # A stage of the last index alone would be the identity.
        least, most = (2, FIRST_STAGE) if len(runs) == 1 else (1, LATER_STAGE)
        if len(run) <= least or math.prod(map(group.dim, run)) <= most:
            runs[-1] = run
        else:
            runs.append((factor,))
    return runs


@constant
def plan(
    group: Group, factors: tuple[Weight, ...], ends: tuple[Weight, ...]
) -> tuple[tuple[Stage, ...], tuple[tuple[Tensor, ...], ...]]:
    """The stages that lead to the weights ``ends``, and each one's matrices. Other branches are left out."""
    columns = scheme(group, factors)
    stages, matrices = [], []
    done = len(factors)
    for run in reversed(_runs(group, factors)):
        done -= len(run)
        sources: list[Weight] = []
        rows, blocks = [], []
        arrivals = defaultdict(list)
        for start in columns[done]:
            if _reach(group, run, start).isdisjoint(ends):
                continue
            kept = {end: found for end, found in branches(group, run, start).items() if end in ends}
            flat = [(end, key) for end, (keys, _) in kept.items() for key in keys]
            for branch, (end, key) in enumerate(flat):
                arrivals[end].append((key, len(sources), branch))
            sources.append(start)
            rows.append(tuple(group.dim(end) for end, _ in flat))
            blocks.append(torch.cat([matrix.flatten(0, 1) for _, matrix in kept.values()]))
        targets = tuple(tuple(arrival[1:] for arrival in sorted(arrivals[end])) for end in ends)
        paths = tuple(columns[done][start] for start in sources)
        stages.append(Stage(math.prod(map(group.dim, run)), tuple(rows), paths, targets))
        matrices.append(tuple(blocks))
        ends = tuple(sources)
    return tuple(reversed(stages)), tuple(reversed(matrices))


def _reach(group: Group, factors: tuple[Weight, ...], start: Weight) -> set[Weight]:
    weights = {start}
    for factor in reversed(factors):
        weights = {result for weight in weights for result in group.couple(factor, weight)}
    return weights
