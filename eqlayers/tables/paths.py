"""Paths through the parentage scheme, their order, and their plain path matrices.

The copies of an irrep in a space are ordered by term, then by path, then by channel. Paths to one weight
are ordered by the weight before it, then by the one before that, and so on. Saved weights depend on this.
"""

import operator
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._limits import check_memory
from ..groups import HighestWeight, Irrep, Rules
from ..spaces import Structure
from ..spaces.term import scheme
from .basis import combinations

# The weight that a step leaves, and which entry of ``group.couple(factor, weight)`` it takes.
Step = tuple[HighestWeight, int]


def steps_into(
    group: Rules, factor: HighestWeight, sources: dict[HighestWeight, int], end: HighestWeight
) -> Iterator[Step]:
    """The steps from a column of the scheme to ``end``, in order."""
    for l in sources:
        for branch, result in enumerate(group.couple(factor, l)):
            if result == end:
                yield l, branch


def nth_path(group: Rules, factors: tuple[HighestWeight, ...], end: HighestWeight, index: int) -> list[Step]:
    """The steps of one of the paths to ``end``, found by counting."""
    steps = []
    for factor, column in zip(factors, reversed(scheme(group, factors)[:-1]), strict=True):
        for l, branch in steps_into(group, factor, column, end):
            if index < column[l]:
                steps.append((l, branch))
                break
            index -= column[l]
        end = steps[-1][0]
    return steps[::-1]


def path_matrix(group: Rules, factors: tuple[HighestWeight, ...], steps: list[Step]) -> Tensor:
    """Algorithm 1's chain of contractions: ``(components, 2l+1)`` with orthonormal columns, in float64."""
    matrix = torch.ones(1, 1, dtype=torch.float64, device="cpu")
    for factor, (l, branch) in zip(reversed(factors), steps, strict=True):
        matrix = (matrix @ group.clebsch_gordan(factor, l, branch)).flatten(0, 1)
    return matrix


Item = TypeVar("Item")


class LazySequence(Sequence[Item]):
    """A sequence that makes each item on demand."""

    @abstractmethod
    def _item(self, index: int) -> Item: ...

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._item(position) for position in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"index {index} is out of range for {len(self)} items")
        return self._item(operator.index(index) % len(self))


@dataclass(frozen=True)
class Path:
    """One copy of an irrep in a space."""

    weights: tuple[HighestWeight, ...]  # from the trivial weight, one more for each index coupled and for a subgroup
    irrep: str
    term: int
    channel: int
    index: int  # among the copies of this irrep


class Paths(LazySequence[Path]):
    """All paths of a space: irrep by irrep, and within one by term, then path, then channel."""

    def __init__(self, space: Structure) -> None:
        self._space, self._counts = space, space.counts

    def __len__(self) -> int:
        return sum(self._counts.values())

    def __repr__(self) -> str:
        return f"<{len(self)} paths of {self._space}>"

    def _item(self, index: int) -> Path:
        for irrep, count in self._counts.items():
            if index < count:
                return describe(self._space, irrep, index)
            index -= count
        raise IndexError(index)


def _locate(space: Structure, irrep: Irrep, index: int) -> tuple[int, int, int]:
    """The term, path and channel of a copy."""
    for number, term in enumerate(space.terms):
        count = term.irreps.get(irrep, 0) * term.channels
        if index < count:
            return number, *divmod(index, term.channels)
        index -= count
    raise IndexError(index)


def describe(space: Structure, irrep: Irrep, index: int) -> Path:
    """The path of a copy. Under an index symmetry, the path that was symmetrized to make it."""
    number, path, channel = _locate(space, irrep, index)
    term = space.terms[number]
    if term.symmetry:
        path = combinations(term.single)[irrep.l][1][path]
    steps = nth_path(term.rules, term.steps, irrep.l, path)
    return Path((*(l for l, _ in steps), irrep.l), irrep.name, number, channel, index)


def copy_matrix(space: Structure, irrep: Irrep, index: int) -> Tensor:
    """The path matrix of a copy, ``(space.dim, 2l+1)``, in float64 on the CPU."""
    check_memory(f"a path matrix of {space}", space.dim * irrep.dim, 8)
    number, path, channel = _locate(space, irrep, index)
    term = space.terms[number]
    mixture = {path: 1.0}
    if term.symmetry:
        mixture = dict(enumerate(combinations(term.single)[irrep.l][0][:, path].tolist()))
    matrix = torch.zeros(irrep.dim, space.dim, dtype=torch.float64, device="cpu")
    rows = space.matrices(matrix)[number][..., channel]
    for path, share in mixture.items():
        steps = nth_path(term.rules, term.steps, irrep.l, path)
        rows.add_(path_matrix(term.rules, term.steps, steps).T, alpha=share)
    return matrix.T
