"""The inside of a space: what the library's other packages need of it. Not public."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._limits import check_memory
from ..groups import Group, Irrep
from .term import Term


@dataclass(frozen=True)
class Structure:
    """The terms of a space, and how their channels are stored."""

    terms: tuple[Term, ...]
    channels_last: bool

    def __str__(self) -> str:
        return " + ".join(map(str, self.terms))

    @property
    def dim(self) -> int:
        return sum(term.dim for term in self.terms)

    @property
    def channels(self) -> int:
        return sum(term.channels for term in self.terms)

    @property
    def group(self) -> Group:
        return self.terms[0].group

    @property
    def counts(self) -> dict[Irrep, int]:
        """The copies of each irrep, in sorted order."""
        counts: Counter[Irrep] = Counter()
        for term in self.terms:
            counts.update({irrep: count * term.channels for irrep, count in term.irreps.items()})
        return dict(sorted(counts.items()))

    def dtype(self, precision: torch.dtype | None) -> torch.dtype:
        """The type of features at a precision: a complex one for the unitary groups."""
        precision = precision or torch.get_default_dtype()
        return torch.promote_types(precision, torch.complex64) if self.group.is_complex else precision

    def check(self, dtype: torch.dtype) -> None:
        """Refuse a space of which one feature vector does not fit, or a type that cannot hold its features."""
        if not (dtype.is_floating_point or dtype.is_complex and self.group.is_complex):
            raise TypeError(f"features of {self.group.name} need a floating-point dtype, got {dtype}")
        check_memory(f"one feature vector of {self}", self.dim, dtype.itemsize)

    def shape(self, term: Term) -> tuple[int, ...]:
        return (*term.shape, term.channels) if self.channels_last else (term.channels, *term.shape)

    def strides(self, term: Term) -> tuple[int, int]:
        """The distance between two components of a term, and between two channels."""
        return (term.channels, 1) if self.channels_last else (1, term.size)

    def matrices(self, x: Tensor) -> list[Tensor]:
        """A view ``(..., components, channels)`` of each term, in either layout."""
        parts = x.split([term.dim for term in self.terms], dim=-1) if len(self.terms) > 1 else [x]
        pairs = zip(parts, self.terms, strict=True)
        if self.channels_last:
            return [part.unflatten(-1, (term.size, term.channels)) for part, term in pairs]
        return [part.unflatten(-1, (term.channels, term.size)).transpose(-1, -2) for part, term in pairs]

    def stack(self, x: Tensor) -> Tensor:
        """``(batch, dim) -> (batch, components, channels)``, where a term with one channel is repeated."""
        channels = max(term.channels for term in self.terms)
        return torch.cat([term.expand(-1, -1, channels) for term in self.matrices(x)], 1).contiguous()

    def unstack(self, x: Tensor) -> Tensor:
        """Undo :meth:`stack`, for terms of equal channels."""
        sizes = [term.size for term in self.terms]
        return self.merge(x.split(sizes, 1) if len(sizes) > 1 else [x]).contiguous()

    def merge(self, matrices: Sequence[Tensor]) -> Tensor:
        """Undo :meth:`matrices`."""
        flat = [(part if self.channels_last else part.transpose(-1, -2)).flatten(-2) for part in matrices]
        return torch.cat(flat, dim=-1) if len(flat) > 1 else flat[0]
