"""Groups: irreps, selection rules, Clebsch-Gordan tensors and random elements."""

import functools
import re
from collections.abc import Callable

from .base import Group, HighestWeight, Irrep
from .orthogonal import Orthogonal, SpecialOrthogonal
from .rotations import O3, SU2
from .unitary import SpecialUnitary, Unitary

__all__ = ["Group", "HighestWeight", "Irrep", "get_group"]

MAX_N = 16
_FAMILIES: dict[str, Callable[[int], Group]] = {
    "O": Orthogonal,
    "SO": SpecialOrthogonal,
    "U": Unitary,
    "SU": SpecialUnitary,
}


@functools.cache
def get_group(name: str) -> Group:
    """The one instance of the group with this name."""
    match = re.fullmatch(r"(S?[OU])([1-9][0-9]?)", name) if isinstance(name, str) else None
    if match is None or not 2 <= int(match[2]) <= MAX_N:
        raise ValueError(
            f"unknown group {name!r}; write O, SO, U or SU and then n from 2 to {MAX_N}, as in O3, SO3 or SU2"
        )
    if name in ("O3", "SO3"):
        return O3(special=name == "SO3")
    if name == "SU2":
        return SU2()
    return _FAMILIES[match[1]](int(match[2]))


Group.named = staticmethod(get_group)
