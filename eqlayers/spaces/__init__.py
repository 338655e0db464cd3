"""Spaces and their notation."""

from .space import Space, SpaceLike, as_spaces, check_features
from .term import Term

__all__ = ["Space", "SpaceLike", "Term", "as_spaces", "check_features"]
