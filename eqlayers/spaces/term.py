"""One term of a direct sum, and the count of its irreps."""

import functools
import math
from collections import Counter
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._cache import constant
from ..groups import Group, HighestWeight, Irrep
from .symmetry import Symmetry, character, highest_weights, symmetrize, traceless_basis


@dataclass(frozen=True)
class Term:
    """``channels`` copies of a tensor product of irreps, with a parity and perhaps an index symmetry."""

    group: Group
    factors: tuple[HighestWeight, ...]
    odd: bool
    cartesian: bool  # written Tn, Sn or [formula], not by its weights
    channels: int = 1
    symmetry: Symmetry | None = None
    irreducible: bool = False  # written Sn: the highest weight alone, to which one path leads
    # Stored, so that a forward pass reads plain numbers.
    shape: tuple[int, ...] = field(init=False, compare=False)
    size: int = field(init=False, compare=False)  # the components of one channel

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(map(self.group.dim, self.factors)))
        object.__setattr__(self, "size", math.prod(self.shape))

    def __str__(self) -> str:
        rank = len(self.factors)
        parity = "eo"[self.odd] if self.group.has_parity else ""
        if self.cartesian:
            body = f"[{self.symmetry.formula}]" if self.symmetry else f"{'TS'[self.irreducible]}{rank}"
            parity = "" if self.odd == rank % 2 else parity
        else:
            body = "*".join(map(self.group.label, self.factors))
            body = f"({body})" if rank > 1 else body
        return (f"{self.channels}x" if self.channels > 1 else "") + body + parity

    @property
    def dim(self) -> int:
        return self.channels * self.size

    @property
    def is_irrep(self) -> bool:
        """Whether the components are spherical already, so that the change of basis is the identity."""
        return len(self.factors) <= 1

    @property
    def is_constrained(self) -> bool:
        """Whether its tensors fill only a part of the space of their components."""
        return self.symmetry is not None or self.irreducible and not self.is_irrep

    @property
    def single(self) -> "Term":
        """One channel of this term."""
        return replace(self, channels=1)

    @property
    def irreps(self) -> dict[Irrep, int]:
        """The multiplicity of each irrep in one channel, in sorted order."""
        if self.irreducible:
            counts = {highest_weights(self.group, len(self.factors))[-1]: 1}
        else:
            counts = _symmetric_counts(self.single) if self.symmetry else scheme(self.group, self.factors)[-1]
        return dict(sorted((self.group.irrep(l, self.odd), count) for l, count in counts.items()))

    def project(self, x: Tensor) -> Tensor:
        """The part of flat tensors ``(..., size)`` that has this term's symmetry."""
        if self.symmetry:
            return symmetrize(x, self.symmetry, self.group.n)
        if not self.is_constrained:
            return x
        basis = traceless_basis(self.group, len(self.factors)).to(x)
        return x @ basis @ basis.T


@functools.lru_cache(maxsize=1024)
def scheme(group: Group, factors: tuple[HighestWeight, ...]) -> tuple[dict[HighestWeight, int], ...]:
    """The parentage scheme: in column j, the number of paths to each weight through the last j factors."""
    columns = [{group.trivial: 1}]
    for factor in reversed(factors):
        column: Counter[HighestWeight] = Counter()
        for l, count in columns[-1].items():
            for result in group.couple(factor, l):
                column[result] += count
        columns.append({l: column[l] for l in sorted(column, key=group.order)})
    return tuple(columns)


@constant
def _symmetric_counts(term: Term) -> dict[HighestWeight, int]:
    """Multiplicities under an index symmetry, from writing its character as a sum of the irreps'."""
    assert term.symmetry is not None
    group = term.group
    ls = list(scheme(group, term.factors)[-1])
    g = group.random(8 * len(ls) + 32, torch.Generator().manual_seed(0))
    if group.has_parity:
        g = g * torch.linalg.det(g).view(-1, 1, 1)  # weights see rotations only
    traces = torch.stack([group.matrix(w, g).diagonal(dim1=1, dim2=2).sum(1) for w in ls], dim=1)
    target = character(term.symmetry, g)
    fit = torch.linalg.lstsq(traces.to(target), target.unsqueeze(1), driver="gelsd").solution.squeeze(1)
    counts = fit.real.round()
    if (fit - counts).abs().max() > 1e-3:
        raise ValueError(f"the irreps of {term} under {group} cannot be counted exactly; use a lower rank")
    return {l: int(count) for l, count in zip(ls, counts, strict=True) if count}
