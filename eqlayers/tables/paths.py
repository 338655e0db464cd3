"""Paths through the parentage scheme, their order, and their plain path matrices.

The copies of an irrep in a space are ordered by term, then by path, then by channel. Paths to one weight
are ordered by the weight before it, then by the one before that, and so on. Saved weights depend on this.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..groups import Group, Weight
from ..spaces.term import scheme

# The weight that a step leaves, and which entry of ``group.couple(factor, weight)`` it takes.
Step = tuple[Weight, int]


def steps_into(group: Group, factor: Weight, sources: dict[Weight, int], end: Weight) -> Iterator[Step]:
    """The steps from a column of the scheme to ``end``, in order."""
    for weight in sources:
        for branch, result in enumerate(group.couple(factor, weight)):
            if result == end:
                yield weight, branch


def nth_path(group: Group, factors: tuple[Weight, ...], end: Weight, index: int) -> list[Step]:
    """The steps of one of the paths to ``end``, found by counting."""
    steps = []
    for factor, column in zip(factors, reversed(scheme(group, factors)[:-1]), strict=True):
        for weight, branch in steps_into(group, factor, column, end):
            if index < column[weight]:
                steps.append((weight, branch))
                break
            index -= column[weight]
        end = steps[-1][0]
    return steps[::-1]


def path_matrix(group: Group, factors: tuple[Weight, ...], steps: list[Step]) -> Tensor:
    """Algorithm 1's chain of contractions: ``(components, 2l+1)`` with orthonormal columns, in float64."""
    matrix = torch.ones(1, 1, dtype=torch.float64, device="cpu")
    for factor, (weight, branch) in zip(reversed(factors), steps, strict=True):
        matrix = (matrix @ group.clebsch_gordan(factor, weight, branch)).flatten(0, 1)
    return matrix
