"""One term of a direct sum, and the count of its irreps."""

import functools
import math
from collections import Counter
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._cache import constant
from ..groups import Group, HighestWeight, Irrep, Rules
from ..groups.restriction import LastStep, restriction_to
from .symmetry import Symmetry, character, highest_weights, symmetrize, traceless_basis


@dataclass(frozen=True)
class Term:
    """``channels`` copies of a tensor product of irreps, with a parity and perhaps an index symmetry."""

    group: Group
    factors: tuple[HighestWeight, ...]
    odd: bool  # whether the determinant multiplies it. In three dimensions, the factors see only the rotation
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
        if self.cartesian:
            body = f"[{self.symmetry.formula}]" if self.symmetry else f"{'TS'[self.irreducible]}{rank}"
        else:
            body = "*".join(map(self.group.factor_text, self.factors))
            body = f"({body})" if rank > 1 else body
        return (f"{self.channels}x" if self.channels > 1 else "") + body + self._suffix()

    def _suffix(self) -> str:
        if self.is_named or self.group.is_special:
            return ""
        is_needed = not self.cartesian and (self.group.ambient.has_parity or self.size == 1)
        return "eo"[is_naturally_odd(self.group, self.factors) != self.is_pseudo] if is_needed or self.is_pseudo else ""

    @property
    def is_named(self) -> bool:
        """Whether it is a point group's own irrep or its regular representation, and no tensor of the ambient group."""
        return any(isinstance(factor, str) for factor in self.factors)

    @property
    def is_pseudo(self) -> bool:
        """Whether a reflection gives it one more sign than it gives the products of vectors."""
        has_parity = self.group.ambient.has_parity and not self.is_named
        return self.odd != (has_parity and is_naturally_odd(self.group, self.factors))

    @property
    def is_restricted(self) -> bool:
        return self.group.restricts(self.factors, self.odd, self.symmetry is not None)

    @property
    def rules(self) -> Rules:
        """Those by which its paths run through :attr:`steps`."""
        return restriction_to(self.group) if self.is_restricted else self.group

    @property
    def steps(self) -> tuple[HighestWeight, ...]:
        """The factors that its paths couple, from the last. A step to a subgroup comes after all indices."""
        if not self.is_restricted:
            return self.factors
        only = highest_weights(self.group.ambient, len(self.factors))[-1] if self.irreducible else None
        return LastStep(self.odd, only), *self.factors

    @property
    def dim(self) -> int:
        return self.channels * self.size

    @property
    def is_irrep(self) -> bool:
        """Whether the components are spherical already, so that the change of basis is the identity."""
        return self.size == 1 and len(self.factors) <= 1 or len(self.factors) == 1 and not self.is_restricted

    @property
    def is_constrained(self) -> bool:
        """Whether its tensors fill only a part of the space of their components."""
        return self.symmetry is not None or self.irreducible and len(self.factors) > 1

    @property
    def single(self) -> "Term":
        """One channel of this term."""
        return replace(self, channels=1)

    @property
    def irreps(self) -> dict[Irrep, int]:
        """The multiplicity of each irrep in one channel, in sorted order."""
        if self.irreducible and not self.is_restricted:
            counts = {highest_weights(self.group, len(self.factors))[-1]: 1}
        else:
            counts = _symmetric_counts(self.single) if self.symmetry else scheme(self.rules, self.steps)[-1]
        return dict(sorted((self.group.irrep(l, self.odd), count) for l, count in counts.items()))

    def project(self, x: Tensor) -> Tensor:
        """The part of flat tensors ``(..., size)`` that has this term's symmetry."""
        if self.symmetry:
            return symmetrize(x, self.symmetry, self.group.n)
        if not self.is_constrained:
            return x
        basis = traceless_basis(self.group.ambient, len(self.factors)).to(x)
        return x @ basis @ basis.T


def is_naturally_odd(group: Group, factors: tuple[HighestWeight, ...]) -> bool:
    """Whether a term with these factors takes the suffix o when it is no pseudo-tensor."""
    return sum(map(group.ambient.frequency, factors)) % 2 == 1


@functools.lru_cache(maxsize=1024)
def scheme(group: Rules, factors: tuple[HighestWeight, ...]) -> tuple[dict[HighestWeight, int], ...]:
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
    group = term.group.ambient if term.is_restricted else term.group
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
    held: Counter[HighestWeight] = Counter()
    for l, count in zip(ls, counts.long().tolist(), strict=True):
        for result in term.group.branching(l, term.odd) if term.is_restricted else (l,):
            held[result] += count
    return dict(+held)
