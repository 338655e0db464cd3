"""Reading the names of couplings: contractions such as ``ij,jk->ik``, and triples of irreps such as ``1o,1o->2e``."""

import itertools
import math
import re
import string
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._limits import check_memory
from ..groups import Group, Irrep
from ..groups.point_groups import PointGroup
from ..spaces.notation import parse

_EXAMPLES = '"ij,jk->ik" or "1o,1o->2e"'
_LETTERS = string.ascii_letters[8:] + string.ascii_letters[:8]  # from i on


class Formula(NamedTuple):
    """The indices of the result and of both factors. Each occurs twice, but for any that Levi-Civita joins."""

    text: str
    indices: tuple[str, str, str]  # of out, a and b
    lone: str

    @property
    def spelling(self) -> str:
        """The same for any choice of letters."""
        out, a, b = self.indices
        letters = "".join(dict.fromkeys(a + b + out))
        return f"{a},{b}->{out}".translate(str.maketrans(letters, _LETTERS[: len(letters)]))

    def tensor(self, n: int) -> NDArray[np.float64]:
        """``(n**rank of out, of a, of b)``, in n dimensions."""
        shape = [n ** len(letters) for letters in self.indices]
        check_memory(f"the coupling {self.text!r}", math.prod(shape), 8)
        letters = sorted(set("".join(self.indices)))
        choices = np.arange(n ** len(letters))  # of a value for each letter
        values, zero = {letter: choices // n**k % n for k, letter in enumerate(letters)}, np.zeros_like(choices)
        places = [sum((values[c] * n**k for k, c in enumerate(reversed(side))), zero) for side in self.indices]
        signs = zero + 1.0
        for first, second in itertools.combinations(self.lone, 2):
            signs *= np.sign(values[second] - values[first])
        tensor = np.zeros(shape)
        np.add.at(tensor, tuple(places), signs)
        return tensor


class Triple(NamedTuple):
    text: str
    irreps: tuple[Irrep, ...]  # of out, a and b
    spelling: str = ""

    @classmethod
    def of(cls, group: Group, irreps: tuple[Irrep, ...], text: str | None = None) -> "Triple":
        out, a, b = map(group.irrep_text, irreps)
        return cls(text or f"{a},{b}->{out}", irreps, f"{a},{b}->{out}")


Name = Formula | Triple


def read_names(couplings: Sequence[str], group: Group) -> tuple[Name, ...]:
    if not isinstance(couplings, list | tuple) or not all(isinstance(text, str) for text in couplings):
        raise TypeError(f"couplings is a list of strings such as {_EXAMPLES}; got {couplings!r}")
    if not couplings:
        raise ValueError(f"couplings is empty. Name products such as {_EXAMPLES}, or leave it out to get all.")
    return tuple(_read(text, group) for text in couplings)


def _read(text: str, group: Group) -> Name:
    match = re.fullmatch(r"([^,>]*),([^,>]*)->([^,>]*)", "".join(text.split()))
    if match is None:
        raise ValueError(f"cannot read the coupling {text!r}: write two factors and a result, as in {_EXAMPLES}")
    a, b, out = match.groups()
    if re.fullmatch("[A-Za-z]*", a + b + out):
        return _formula(text, a, b, out, group)
    if not all(re.fullmatch(r"[0-9][0-9/.]*[eo]?|{[^{}]*}", side) for side in (a, b, out)):
        raise ValueError(f"cannot read the coupling {text!r}: write index letters or three irreps, as in {_EXAMPLES}")
    return _triple(text, a, b, out, group)


def _formula(text: str, a: str, b: str, out: str, group: Group) -> Formula:
    if group.is_complex:
        advice = f"name irreps of {group}" if group.couples_any else f"{group} has no products"
        raise ValueError(f"the coupling {text!r} has indices, which need a real group such as O3 or SO3; {advice}")
    counts = Counter(a + b + out)
    lone = "".join(letter for letter, count in counts.items() if count == 1)
    if len(set(out)) < len(out):
        raise ValueError(f"the coupling {text!r} repeats an index of its result. EquivariantLinear can add a δ.")
    for letter, count in counts.items():
        if count > 2:
            raise ValueError(
                f"the coupling {text!r} is not equivariant: {letter} occurs {count} times, and twice is the most"
            )
    if len(lone) not in (0, group.n):
        joined = {2: "two", 3: "three"}.get(group.n, str(group.n))
        example = {2: ", as in 'i,j->'", 3: ", as in 'i,j->k'"}.get(group.n, "")
        raise ValueError(
            f"the coupling {text!r} is not equivariant: it has {', '.join(lone)} only once. Each index occurs twice, "
            f"but for exactly {joined} that the Levi-Civita tensor joins{example}."
        )
    return Formula(text, (out, a, b), lone)


def _triple(text: str, a: str, b: str, out: str, group: Group) -> Triple:
    try:
        terms = [parse(side, group)[0] for side in (out, a, b)]
    except ValueError as error:
        raise ValueError(f"cannot read the coupling {text!r}: {error}") from None
    if isinstance(group, PointGroup) and not all(term.is_named for term in terms):
        trivial = group.factor_text(group.trivial)
        raise ValueError(
            f"the coupling {text!r} names irreps of {group.ambient}. Under {group}, write index letters, or the "
            f"group's own irreps in braces, as in '{trivial},{trivial}->{trivial}'."
        )
    result, left, right = (next(iter(term.irreps)) for term in terms)
    results = [group.irrep(l, left.odd != right.odd) for l in group.couple(left.l, right.l)]
    if result not in results:
        first, second, *held = map(group.irrep_text, [left, right, *dict.fromkeys(results)])
        raise ValueError(f"the coupling {text!r} is not equivariant: {first} times {second} holds {', '.join(held)}")
    return Triple.of(group, (result, left, right), text)
