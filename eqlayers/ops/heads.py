"""A space's channels, dealt out to the heads of an attention."""

import numbers

from torch import Tensor

from ..backends.pytorch.functional import cat, split
from ..spaces import Structure


def split_heads(space: Structure, x: Tensor, heads: int) -> Tensor:
    _check_heads(space, heads)
    shapes = _shapes(space, heads)
    parts = zip(split(x, [rows * heads * width for rows, width in shapes], -1), shapes, strict=True)
    return cat(
        [part.unflatten(-1, (rows, heads, width)).transpose(-3, -2).flatten(-2) for part, (rows, width) in parts], -1
    )


def merge_heads(space: Structure, y: Tensor) -> Tensor:
    _check_heads(space, heads := int(y.shape[-2]))
    shapes = _shapes(space, heads)
    parts = zip(split(y, [rows * width for rows, width in shapes], -1), shapes, strict=True)
    return cat([part.unflatten(-1, shape).transpose(-3, -2).flatten(-3) for part, shape in parts], -1)


def _shapes(space: Structure, heads: int) -> list[tuple[int, int]]:
    """A head's share, as matrices. Neighbouring terms of equal width make one matrix, and so need one copy."""
    shapes: list[tuple[int, int]] = []
    for term in space.terms:
        rows, width = (term.size, term.channels // heads) if space.channels_last else (1, term.dim // heads)
        shapes.append((rows + shapes.pop()[0] if shapes and shapes[-1][1] == width else rows, width))
    return shapes


def _check_heads(space: Structure, heads: int) -> None:
    if not isinstance(heads, numbers.Integral) or isinstance(heads, bool) or heads < 1:
        raise ValueError(f"heads is a whole number from 1, got {heads!r}")
    for term in space.terms:
        if term.channels % heads:
            raise ValueError(
                f"{heads} heads cannot share the channels of {term} equally, in {space}. A head must hold whole "
                "tensors, so make each term's channels a multiple of the heads."
            )
