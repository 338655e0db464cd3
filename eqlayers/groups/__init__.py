"""Groups: irreps, selection rules, Clebsch-Gordan tensors and random elements."""

import functools

from .base import Group, Irrep, Weight
from .o3 import O3

__all__ = ["Group", "Irrep", "Weight", "get_group"]


@functools.cache
def get_group(name: str) -> Group:
    """The one instance of the group with this name."""
    if name not in ("O3", "SO3"):
        raise ValueError(f"unknown group {name!r}; choose O3 or SO3")
    return O3(special=name == "SO3")
