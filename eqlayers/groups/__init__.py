"""Groups: irreps, selection rules, Clebsch-Gordan tensors and random elements."""

import functools
import re
from collections.abc import Callable

from .base import Group, HighestWeight, Irrep, Rules
from .orthogonal import Orthogonal, SpecialOrthogonal
from .plane import Plane
from .point_groups import AxialGroup, FiniteGroup
from .point_names import read_name
from .rotations import O3, SU2
from .unitary import SpecialUnitary, Unitary

__all__ = ["Group", "HighestWeight", "Irrep", "Rules", "get_group"]

MAX_N = 16
_FAMILIES: dict[str, Callable[[int], Group]] = {
    "O": Orthogonal,
    "SO": SpecialOrthogonal,
    "U": Unitary,
    "SU": SpecialUnitary,
}


def get_group(name: str) -> Group:
    """The one instance of the group with this name, in any of its spellings."""
    if not isinstance(name, str):
        raise ValueError(
            f'unknown group {name!r}; a group is a name such as "O3" or "m-3m". '
            "For the name of a group of matrices, call eqlayers.point_group(matrices)."
        )
    return _group(name)


@functools.cache
def _group(name: str) -> Group:
    match = re.fullmatch(r"(S?[OU])([1-9][0-9]?)", name)
    if match is None or not 2 <= int(match[2]) <= MAX_N:
        oriented = read_name(name)
        if oriented.name != name:
            return _group(oriented.name)
        return FiniteGroup(oriented) if oriented.type.is_finite else AxialGroup(oriented)
    if name in ("O3", "SO3"):
        return O3(special=name == "SO3")
    if name in ("O2", "SO2"):
        return Plane(special=name == "SO2")
    if name == "SU2":
        return SU2()
    return _FAMILIES[match[1]](int(match[2]))


Group.named = staticmethod(get_group)
