"""A space's channels, dealt out to the heads of an attention."""

import numbers

from torch import Tensor

from ..backends.pytorch.functional import cat, split
from ..spaces import Structure


def split_heads(space: Structure, x: Tensor, heads: int) -> Tensor:
    _check_heads(space, heads)
    parts = []
    for term, part in zip(space.terms, split(x, [term.dim for term in space.terms], -1), strict=True):
        if space.channels_last:
            parts.append(part.unflatten(-1, (term.size, heads, term.channels // heads)).transpose(-3, -2).flatten(-2))
        else:
            parts.append(part.unflatten(-1, (heads, term.dim // heads)))
    return cat(parts, -1)


def merge_heads(space: Structure, y: Tensor) -> Tensor:
    heads, parts = int(y.shape[-2]), []
    _check_heads(space, heads)
    for term, part in zip(space.terms, split(y, [term.dim // heads for term in space.terms], -1), strict=True):
        if space.channels_last:
            part = part.unflatten(-1, (term.size, term.channels // heads)).transpose(-3, -2).flatten(-2)
        parts.append(part.flatten(-2))
    return cat(parts, -1)


def _check_heads(space: Structure, heads: int) -> None:
    if not isinstance(heads, numbers.Integral) or isinstance(heads, bool) or heads < 1:
        raise ValueError(f"heads is a whole number from 1, got {heads!r}")
    for term in space.terms:
        if term.channels % heads:
            raise ValueError(
                f"{heads} heads cannot share the channels of {term} equally, in {space}. A head must hold whole "
                "tensors, so make each term's channels a multiple of the heads."
            )
