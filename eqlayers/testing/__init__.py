"""Checks for your own tests: that a network is equivariant, and that it has no dead parts."""

from .dead import assert_no_dead_parts
from .functions import assert_equivariant, equivariance_error
from .grids import assert_equivariant_on_grid
from .models import assert_equivariant_on

__all__ = [
    "assert_equivariant",
    "assert_equivariant_on",
    "assert_equivariant_on_grid",
    "assert_no_dead_parts",
    "equivariance_error",
]
