"""A subgroup as one more step on each path.

A term's indices couple under a larger group, the *ambient* one. The last step then splits each irrep that they have
reached into the subgroup's irreps. It counts as a factor with one component, so all that walks paths takes it as it is.
"""

import functools
from typing import Any, NamedTuple

from torch import Tensor

from .base import Group, HighestWeight, Rules


class LastStep(NamedTuple):
    odd: bool  # of the term
    only: HighestWeight | None  # the one weight that an irreducible term keeps


class Restriction(Rules):
    def __init__(self, group: Group) -> None:
        self.group, self.ambient, self.trivial = group, group.ambient, group.ambient.trivial

    def dim(self, l: HighestWeight) -> int:
        if isinstance(l, LastStep):
            return 1
        return self.group.dim(l) if isinstance(l, str) else self.ambient.dim(l)

    def couple(self, factor: HighestWeight, l: HighestWeight) -> tuple[HighestWeight, ...]:
        if isinstance(factor, LastStep):
            return self.group.branching(l, factor.odd) if factor.only in (None, l) else ()
        return (factor,) if l == self.trivial else self.ambient.couple(factor, l)

    def _clebsch_gordan(self, factor: HighestWeight, l: HighestWeight, branch: int) -> Tensor:
        if isinstance(factor, LastStep):
            return self.group.branch_matrix(l, factor.odd, branch).unsqueeze(0)
        return self.ambient.clebsch_gordan(factor, l, branch)

    def label(self, l: HighestWeight) -> str:
        return l if isinstance(l, str) else self.ambient.label(l)

    def order(self, l: HighestWeight) -> Any:
        return (1, self.group.order(l)) if isinstance(l, str) else (0, self.ambient.order(l))


restriction_to = functools.cache(Restriction)  # tables are cached by the identity of their rules
