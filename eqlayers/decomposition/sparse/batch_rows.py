"""High rank or few channels: a row is one feature of all samples, and each stage is one pass."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._linalg import ZERO
from ...groups import Irrep
from ...spaces import Space, Term
from ..blocks import WIDE
from ..stages import plan
from .base import SCRATCH, Entries, SparseTransform, Table, scratch

_LARGEST = 2**14  # features; the tables have some 20 entries for each


class BatchRows(SparseTransform):
    least = WIDE

    def __init__(self, space: Space, irreps: tuple[Irrep, ...]) -> None:
        super().__init__(space, irreps)
        # embedding_bag compiles and keeps a kernel for each length of row, so there must be few.
        self.most = min(1024, SCRATCH // self.dim // WIDE * WIDE)
        self.block = max(size for size in range(1, 49) if self.dim % size == 0)
        self.rows = [dim * copies for dim, copies in self.shapes]

    @staticmethod
    def suits(space: Space) -> bool:
        return space.dim <= _LARGEST and not any(term.symmetry for term in space._terms)

    def analyze(self, x: Tensor) -> list[Tensor]:
        batch = x.shape[0]
        state = scratch()[: self.dim * (batch + -batch % WIDE)].view(self.dim, -1)
        state[:, batch:] = 0
        state[None, :, :batch] = x.detach().t()  # with two axes, torch would transpose on one thread
        for table in _tables(self)[0]:
            state = table.multiply(state)
        pairs = zip(state.split_with_sizes(self.rows), self.shapes, strict=True)
        return [part.view(copies, -1).t() for part, (_, copies) in pairs]

    def synthesize(self, parts: Sequence[Tensor], weights: Sequence[Tensor], bias: Tensor | None, batch: int) -> Tensor:
        state = scratch()[: sum(self.rows) * (batch + -batch % WIDE)].view(sum(self.rows), -1)
        for part, weight, target in zip(parts, weights, state.split_with_sizes(self.rows), strict=True):
            torch.mm(weight.t(), part.t(), out=target.view(weight.shape[1], -1))
        if bias is not None:
            state[: self.rows[0]] += bias.unsqueeze(1)
        for table in _tables(self)[1]:
            state = table.multiply(state)
        # Transposing a few rows at a time stays in the cache. The second copy can then reuse the state's memory.
        blocks = scratch()[: batch * self.dim].view(-1, batch, self.block)
        blocks.copy_(state[:, :batch].unflatten(0, (-1, self.block)).mT)
        y = state if state.shape[1] == batch else state.new_empty(batch, self.dim)
        y.view(batch, -1, self.block).copy_(blocks.transpose(0, 1))
        return y


def _trace(
    term: Term, irreps: Sequence[Irrep], features: Tensor, starts: list[int]
) -> tuple[list[Entries], list[Tensor]]:
    """Follow the row numbers ``(channels, components)`` of a term through the stages, as ``Stages`` moves values.

    Stage n writes its rows from ``starts[n]`` on, and moves that on. Returns each stage's entries and each irrep's
    last rows.
    """
    stages, matrices = plan(term.group, term.factors, tuple(irrep.weight for irrep in irreps))
    states, found = [features], []
    for number, (stage, blocks) in enumerate(zip(stages, matrices, strict=True)):
        entries, pieces = [], []
        for state, matrix, rows in zip(states, blocks, stage.rows, strict=True):
            read = state.reshape(-1, matrix.shape[1])
            written = starts[number] + torch.arange(len(read) * len(matrix), device="cpu").view(len(read), -1)
            starts[number] += written.numel()
            row, column = where = (matrix.abs() > ZERO).nonzero(as_tuple=True)
            entries.append(Entries(written[:, row], read[:, column], matrix[where].expand(len(read), -1)))
            pieces.append(written.split(list(rows), 1))
        found.append(Entries.join(entries))
        states = [torch.cat([pieces[source][branch] for source, branch in target]) for target in stage.targets]
    return found, states


@functools.lru_cache(maxsize=32)
def _tables(transform: BatchRows) -> tuple[list[Table], list[Table]]:
    """The passes of the analysis, and of the synthesis."""
    space, wanted = transform.space, transform.irreps
    terms = [
        (term, held, features.T)
        for term, features in zip(space._terms, space._matrices(torch.arange(space.dim, device="cpu")), strict=True)
        if (held := [irrep for irrep in wanted if irrep in term.irreps])
    ]
    depths = [len(plan(term.group, term.factors, tuple(irrep.weight for irrep in held))[0]) for term, held, _ in terms]
    sizes = [0] * max(depths)
    passes: list[list[Entries]] = [[] for _ in sizes]
    ends: dict[Irrep, list[Tensor]] = {irrep: [] for irrep in wanted}
    for (term, held, features), depth in zip(terms, depths, strict=True):
        wait = len(sizes) - depth
        for number in range(wait):  # a term of fewer stages is copied through the first passes
            copied = sizes[number] + torch.arange(term.dim, device="cpu").view(features.shape)
            passes[number].append(Entries(copied, features, torch.ones_like(copied, dtype=torch.float64)))
            features, sizes[number] = copied, sizes[number] + term.dim
        starts = sizes[wait:]
        found, states = _trace(term, held, features, starts)
        sizes[wait:] = starts
        for number, entries in enumerate(found, wait):
            passes[number].append(entries)
        for irrep, state in zip(held, states, strict=True):
            ends[irrep].append(state.flatten())
    joined = [Entries.join(entries) for entries in passes]
    # The last pass writes in the order of irrep, copy and component.
    place = torch.cat([state for states in ends.values() for state in states]).argsort()
    joined[-1] = joined[-1]._replace(row=place[joined[-1].row])
    analysis = [Table(entries, rows) for entries, rows in zip(joined, sizes, strict=True)]
    synthesis = [Table(e.transposed(), rows) for e, rows in zip(joined, [space.dim, *sizes], strict=False)]
    return analysis, synthesis[::-1]
