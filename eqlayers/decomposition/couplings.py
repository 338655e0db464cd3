"""The equivariant bilinear maps of one channel, in the spherical basis."""

import itertools
import math
from collections import Counter

import torch
from torch import Tensor

from ..groups import Irrep
from ..spaces import Space


def channel_copies(space: Space) -> dict[Irrep, int]:
    """The multiplicities of one channel."""
    return dict(sorted(sum((Counter(term.irreps) for term in space._terms), Counter()).items()))


def couplings(
    out_space: Space, a: dict[Irrep, int], b: dict[Irrep, int], out: dict[Irrep, int]
) -> tuple[Tensor, Tensor, list[int], set[Irrep]]:
    """The bilinear map in the spherical basis, where each entry is one weight times one coefficient.

    Returns the weight's index and the coefficient, both ``(out, a, b)``; for each weight, how many feed its
    output copy; and the irreps reached. Weights run over the irreps of out, a and b, then over their copies.
    """
    group = out_space._group
    spans = []
    for counts in (out, a, b):
        ends = itertools.accumulate(irrep.dim * count for irrep, count in counts.items())
        spans.append({ir: slice(end - ir.dim * counts[ir], end) for ir, end in zip(counts, ends, strict=True)})
    index = torch.zeros([max(s.stop for s in span.values()) for span in spans], dtype=torch.long, device="cpu")
    coefficient = torch.zeros_like(index, dtype=torch.float64)
    fan_in: list[int] = []
    reached = set()
    for result in out:
        pairs = [
            (i, j)
            for i, j in itertools.product(a, b)
            if result.odd == (i.odd != j.odd) and result.weight in group.couple(i.weight, j.weight)
        ]
        for i, j in pairs:
            branch = group.couple(i.weight, j.weight).index(result.weight)
            cg = group.clebsch_gordan(i.weight, j.weight, branch).permute(2, 0, 1).contiguous()
            shape = (out[result], a[i], b[j])
            numbers = len(fan_in) + torch.arange(math.prod(shape), device="cpu").view(shape)
            where = (spans[0][result], spans[1][i], spans[2][j])
            index[where] = numbers.repeat(cg.shape)
            coefficient[where] = torch.kron(cg, cg.new_ones(shape))
            fan_in += [sum(a[p] * b[q] for p, q in pairs)] * math.prod(shape)
            reached.add(result)
    return index, coefficient, fan_in, reached
