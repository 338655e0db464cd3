"""What gives a layer's weights their meaning. A ``state_dict`` records it, so that other layers' weights are refused.

The record leaves out whatever does not change the meaning, such as the layout, or whether a vector is written ``T1`` or
``1o``. It holds only strings and lists, which ``torch.load`` reads with ``weights_only=True``.
"""

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import TypedDict

from ..groups import Irrep
from ..groups.point_groups import PointGroup
from ..space import Space, structure
from ..spaces import Term


class Meaning(TypedDict):
    settings: dict[str, list[str]]  # each must be the same in the layer that loads the weights
    orders: dict[str, list[str]]  # each may hold other things there, but not the same things in another order


def runs(counted: Iterable[tuple[str, int]]) -> list[str]:
    """Names with their counts, where neighbours of the same name are joined.

    >>> runs([("0e", 2), ("0e", 1), ("1o", 1)])
    ['3 of 0e', '1o']
    """
    groups = itertools.groupby(counted, key=lambda pair: pair[0])
    totals = [(name, sum(count for _, count in group)) for name, group in groups]
    return [name if total == 1 else f"{total} of {name}" for name, total in totals]


def point_group_of(space: Space) -> dict[str, list[str]]:
    """For a layer whose weights pass from O3 to SO3, say, but never to or from a point group."""
    return {"point group": [space.group]} if isinstance(structure(space).group, PointGroup) else {}


def irreps_of_a_channel(space: Space) -> list[str]:
    """For weights that act channel by channel."""
    pairs = sorted(pair for term in structure(space).terms for pair in term.irreps.items())
    return runs((irrep.name, count) for irrep, count in pairs)


def order_of_channels(space: Space) -> dict[str, list[str]]:
    """For weights that run over the channels of all terms."""
    return {"terms": runs((_kind(term), term.channels) for term in structure(space).terms)}


def order_of_copies(role: str, space: Space, irreps: Iterable[Irrep]) -> dict[str, list[str]]:
    """For weights that run over the copies of these irreps: the terms from which those copies come."""
    terms = [(_kind(term), term.irreps, term.channels) for term in structure(space).terms]
    return {
        f"terms of the {role} that hold {irrep.name}": runs((kind, n) for kind, held, n in terms if irrep in held)
        for irrep in irreps
    }


def find_mismatch(saved: Meaning, own: Meaning) -> str | None:
    """A sentence on the first difference that changes what the weights mean."""
    theirs, ours = (meaning["settings"].get("point group", ["none"]) for meaning in (saved, own))
    if theirs != ours:
        return _describe("point group", theirs, ours)
    for name, ours in own["settings"].items():
        if (theirs := saved["settings"].get(name, ours)) != ours:
            return _describe(name, theirs, ours)
    for name, ours in own["orders"].items():
        if (theirs := saved["orders"].get(name, ours)) != ours and _totals(theirs) == _totals(ours):
            return _describe(f"order of the {name}", theirs, ours)
    return None


def _kind(term: Term) -> str:
    """The same for terms that differ only in their notation."""
    irreps = term.irreps
    return next(iter(irreps)).name if sum(irreps.values()) == 1 else str(term.single)


def _totals(entries: list[str]) -> Counter[str]:
    totals: Counter[str] = Counter()
    for entry in entries:
        count, _, name = entry.rpartition(" of ")
        totals[name] += int(count or 1)
    return totals


def _describe(name: str, theirs: list[str], ours: list[str]) -> str:
    first = next((n for n, (a, b) in enumerate(zip(theirs, ours, strict=False)) if a != b), 0)

    def excerpt(entries: list[str]) -> str:
        return "; ".join(["..."] * (first > 0) + entries[first : first + 3] + ["..."] * (len(entries) > first + 3))

    return f"They differ in the {name}: the saved layer has [{excerpt(theirs)}], and this one [{excerpt(ours)}]."
