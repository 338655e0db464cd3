"""Index symmetry. The work is done on orbits of components, so the permutation group is never listed."""

import functools
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from ..groups import Group, HighestWeight


@dataclass(frozen=True)
class Symmetry:
    """A formula such as ``ijk=-jik``: signed permutations of the indices that leave a tensor unchanged."""

    rank: int
    generators: frozenset[tuple[int, tuple[int, ...]]]
    formula: str = field(compare=False)

    @classmethod
    def parse(cls, formula: str) -> "Symmetry":
        formula = "".join(formula.split())
        first, *others = formula.split("=")
        if not (first.isascii() and first.isalpha()) or len(set(first)) != len(first):
            raise ValueError(f"a formula starts with distinct index letters, as in ij=ji; got {first!r}")
        generators = set()
        for other in others:
            letters = other.removeprefix("-")
            if sorted(letters) != sorted(first):
                raise ValueError(f"{other!r} is not a permutation of {first!r}")
            generators.add((1 if letters == other else -1, tuple(map(first.index, letters))))
        return cls(len(first), frozenset(generators), formula)


@constant
def orbits(symmetry: Symmetry, n: int) -> tuple[Tensor, Tensor]:
    """An orthonormal basis of the symmetric tensors in n dimensions: one vector for each orbit of components.

    Returns two tensors ``(n**rank,)``: the basis vector in which each component appears, and its value
    there. The value is zero for a component that the formula forces to vanish.
    """
    size = n**symmetry.rank
    check_memory(f"the index tables of [{symmetry.formula}]", 2 * size * (len(symmetry.generators) + 4), 8)
    # Row 0 stands for the components, row 1 for their negatives.
    nodes = torch.arange(2 * size).view(2, *[n] * symmetry.rank)
    moves = [
        (nodes if sign > 0 else nodes.flip(0)).permute(0, *(axis + 1 for axis in permutation)).flatten()
        for sign, permutation in symmetry.generators
    ]
    label, previous = nodes.flatten(), None
    while previous is None or not torch.equal(label, previous):
        previous = label
        for move in moves:
            label = torch.minimum(label, label[move])
        label = label[label]
    plus, minus = label.view(2, size)
    sign = (minus - plus).sign()
    alive = sign != 0
    index, value = torch.zeros_like(plus), sign.double()
    _, inverse, counts = torch.minimum(plus, minus)[alive].unique(return_inverse=True, return_counts=True)
    index[alive] = inverse
    value[alive] /= counts[inverse].double().sqrt()
    return index, value


def symmetrize(x: Tensor, symmetry: Symmetry, n: int) -> Tensor:
    """The part of flat tensors ``(..., n**rank)`` that has the symmetry."""
    index, value = orbits(symmetry, n)
    index, value = index.to(x.device), value.to(x)
    return torch.zeros_like(x).index_add(-1, index, x * value)[..., index] * value


def character(symmetry: Symmetry, g: Tensor) -> Tensor:
    """The traces ``(count,)`` of matrices ``(count, n, n)`` acting on the symmetric tensors."""
    n = g.shape[-1]
    index, value = orbits(symmetry, n)
    alive = value.nonzero().squeeze(1)
    member = alive.new_zeros(int(index.max()) + 1).scatter(0, index[alive], alive)
    # In an eigenbasis of g, an orbit's vector is scaled by the product of its indices' eigenvalues.
    digits = torch.stack(torch.unravel_index(member, [n] * symmetry.rank), dim=1)
    return torch.stack([values[digits].prod(-1).sum() for values in torch.linalg.eigvals(g)])


@functools.cache
def highest_weights(group: Group, rank: int) -> tuple[HighestWeight, ...]:
    """The one path along which the powers of a vector stay symmetric and traceless, from the trivial weight on."""
    ls = [group.trivial]
    for _ in range(rank):
        ls.append(max(group.couple(group.vector, ls[-1]), key=group.order))
    return tuple(ls)


@constant
def traceless_basis(group: Group, rank: int) -> Tensor:
    """That path's matrix: orthonormal columns ``(n**rank, dim)`` that span the symmetric traceless tensors."""
    if rank == 0:
        return torch.ones(1, 1, dtype=torch.float64)
    *_, before, l = highest_weights(group, rank)
    check_memory(f"the basis of S{rank}", group.n**rank * group.dim(l), 8)
    return (traceless_basis(group, rank - 1) @ group.raising(before, l)).flatten(0, 1)
