"""What a space is made of, and its notation. The public class is in ``space.py``, above this folder."""

from .structure import Structure
from .term import Term

__all__ = ["Structure", "Term"]
