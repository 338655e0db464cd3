"""Spaces of irreps alone: the change of basis only moves numbers, so one copy does it."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from ...groups import Irrep
from ...spaces import Space
from .base import SCRATCH, SparseTransform, scratch


class IrrepRows(SparseTransform):
    """Its matrices are those of ``ChannelRows``, so a layer may have one of each."""

    def __init__(self, space: Space, irreps: tuple[Irrep, ...]) -> None:
        super().__init__(space, irreps)
        self.most = SCRATCH // max(dim * copies for dim, copies in self.shapes)
        self.terms = [[n for n, term in enumerate(space._terms) if irrep in term.irreps] for irrep in irreps]
        self.channels = [[space._terms[n].channels for n in terms] for terms in self.terms]
        self.unreached = sorted(set(range(len(space._terms))).difference(itertools.chain(*self.terms)))

    @staticmethod
    def suits(space: Space) -> bool:
        return all(term.is_irrep for term in space._terms) and space.dim <= SCRATCH // 64

    def analyze(self, x: Tensor) -> list[Tensor]:
        views, parts = self.space._matrices(x.detach()), []
        for terms, channels, (dim, copies) in zip(self.terms, self.channels, self.shapes, strict=True):
            parts.append(x.new_empty(x.shape[0] * dim, copies))
            for term, target in zip(terms, parts[-1].view(-1, dim, copies).split_with_sizes(channels, 2), strict=True):
                target.copy_(views[term])
        return parts

    def synthesize(self, parts: Sequence[Tensor], weights: Sequence[Tensor], bias: Tensor | None, batch: int) -> Tensor:
        y = parts[0].new_empty(batch, self.dim)
        views = self.space._matrices(y)
        for slot, (part, weight, (dim, copies)) in enumerate(zip(parts, weights, self.shapes, strict=True)):
            mixed = torch.mm(part, weight, out=scratch().as_strided((batch * dim, copies), (copies, 1)))
            if bias is not None and not slot:
                mixed += bias
            sources = mixed.view(batch, dim, copies).split_with_sizes(self.channels[slot], 2)
            for term, source in zip(self.terms[slot], sources, strict=True):
                views[term].copy_(source)
        for term in self.unreached:
            views[term].zero_()
        return y
