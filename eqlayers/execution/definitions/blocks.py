"""The three ways in which a run of terms goes to the spherical basis, and the choice among them.

A block's ``analyze`` takes flat features ``(batch, dim)`` to one tensor ``(batch, 2l+1, copies)`` for each of
its irreps, with whatever strides cost least. ``synthesize`` is its transpose.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._cache import isolated
from ...groups import Irrep
from ...spaces import Term
from ...tables.dense import dense_matrix
from ...tables.symmetric import combinations
from ..constants import Device
from ..module import ExactModule
from .ops import cat, multiply, split
from .staged import WIDTHS, Stages

WIDE = 8  # channels that fill a vector register, so that a GEMM for each sample pays
FOLDED = 128  # the widest term whose channels are folded into its matrix
HUGE = 3**12  # components from which a batch is too short to be the fastest axis
MERGED = 16  # the most components of neighbouring terms that share one matrix


class Block(ExactModule):
    """Neighbouring terms with equal channels. Holds the irreps in ``wanted`` only, perhaps none."""

    batch_last = False  # whether the batch is the fastest axis of the spherical parts

    def __init__(self, terms: Sequence[Term], wanted: Sequence[Irrep], channels_last: bool) -> None:
        super().__init__()
        self.channels_last, self.channels = channels_last, terms[0].channels
        self.size = sum(term.size for term in terms)
        self.dim = self.size * self.channels
        counts = [term.irreps for term in terms]
        paths = [sum(count.get(irrep, 0) for count in counts) for irrep in wanted]
        self.slots = [slot for slot, count in enumerate(paths) if count]  # positions in ``wanted``
        self.dims = [wanted[slot].dim for slot in self.slots]
        self.paths = [paths[slot] for slot in self.slots]

    def unflatten(self, x: Tensor) -> Tensor:
        """``(batch, dim) -> (batch, components, channels)``"""
        if self.channels_last:
            return x.reshape(x.shape[0], self.size, self.channels)
        return x.reshape(x.shape[0], self.channels, self.size).transpose(1, 2)

    def flatten(self, x: Tensor) -> Tensor:
        return (x if self.channels_last else x.transpose(1, 2)).reshape(x.shape[0], self.dim)

    def analyze(self, x: Tensor) -> Sequence[Tensor]:
        """A scalar, vector or spherical term needs no arithmetic."""
        return [self.unflatten(x)]

    def synthesize(self, parts: Sequence[Tensor]) -> Tensor:
        return self.flatten(parts[0])


class DenseBlock(Block):
    """Low rank: one stage, the dense D. Its rows are ordered so that each irrep is a plain slice."""

    def __init__(
        self, terms: Sequence[Term], wanted: Sequence[Irrep], channels_last: bool, device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__(terms, wanted, channels_last)
        matrix = dense_matrix(tuple(terms), tuple(wanted[slot] for slot in self.slots))
        self.folded = self.channels < WIDE
        self._register_constant("matrix", isolated(self._fold, matrix) if self.folded else matrix, device, dtype)

    def _fold(self, matrix: Tensor) -> Tensor:
        """The matrix of all channels at once."""
        matrix = torch.kron(matrix, torch.eye(self.channels, dtype=matrix.dtype))
        return self.flatten(matrix.unflatten(1, (self.size, self.channels)))

    def analyze(self, x: Tensor) -> Sequence[Tensor]:
        matrix = self._constant("matrix", x)
        flat = x @ matrix.T if self.folded else multiply(matrix, self.unflatten(x))
        shapes = [(dim, paths * self.channels) for dim, paths in zip(self.dims, self.paths, strict=True)]
        widths = [dim * copies for dim, copies in shapes]
        parts = split(flat.reshape(x.shape[0], sum(widths)), widths, 1)
        return [part.reshape(x.shape[0], *shape) for part, shape in zip(parts, shapes, strict=True)]

    def synthesize(self, parts: Sequence[Tensor]) -> Tensor:
        # Joining the components one by one copies each once, whatever the strides of the parts.
        flat = cat([component for part in parts for component in part.unbind(1)], 1)
        matrix = self._constant("matrix", flat)
        if self.folded:
            return flat @ matrix
        return self.flatten(multiply(matrix.T, flat.reshape(flat.shape[0], len(matrix), self.channels)))


class StagedBlock(Block):
    """High rank, or few channels: one term through the staged transform."""

    batch_last = True

    def __init__(
        self, term: Term, wanted: Sequence[Irrep], channels_last: bool, device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__([term], wanted, channels_last)
        ends = tuple(wanted[slot].weight for slot in self.slots)
        self.stages = Stages(term.group, term.factors, ends, device, dtype)
        self.symmetric = term.symmetry is not None
        self.batch_as_channels = term.size >= HUGE
        if self.symmetric:
            for number, end in enumerate(ends):
                self._register_constant(f"combination_{number}", combinations(term.single)[end][0], device, dtype)

    def analyze(self, x: Tensor) -> Sequence[Tensor]:
        batch, tensors = x.shape[0], self.unflatten(x).permute(2, 1, 0)
        if self.batch_as_channels:
            states = self.stages.analyze(tensors.transpose(1, 2).reshape(self.channels * batch, self.size, 1))
            states = [
                state.reshape(paths * self.channels, batch, dim).transpose(1, 2)
                for state, paths, dim in zip(states, self.stages.paths, self.dims, strict=True)
            ]
        else:
            states = self.stages.analyze(tensors)
        if self.symmetric:
            states = [self._combine(self._constant(f"combination_{n}", s).T, s) for n, s in enumerate(states)]
        return [state.permute(2, 1, 0) for state in states]

    def synthesize(self, parts: Sequence[Tensor]) -> Tensor:
        states = [part.permute(2, 1, 0) for part in parts]
        if self.symmetric:
            states = [self._combine(self._constant(f"combination_{n}", s), s) for n, s in enumerate(states)]
        if not self.batch_as_channels:
            return self.flatten(self.stages.synthesize(states, self.channels).permute(2, 1, 0))
        batch = states[0].shape[2]
        states = [state.transpose(1, 2).reshape(state.shape[0] * batch, state.shape[1], 1) for state in states]
        tensors = self.stages.synthesize(states, self.channels * batch).reshape(self.channels, batch, self.size)
        return self.flatten(tensors.permute(1, 2, 0))

    def _combine(self, matrix: Tensor, state: Tensor) -> Tensor:
        _, dim, batch = state.shape
        mixed = matrix @ state.reshape(matrix.shape[1], self.channels * dim * batch)
        return mixed.view(len(matrix) * self.channels, dim, batch)


def make_blocks(
    terms: Sequence[Term], wanted: Sequence[Irrep], channels_last: bool, device: Device, dtype: torch.dtype
) -> list[Block]:
    """Cover ``terms`` with blocks, each of the kind that is fastest for its shape."""
    runs: list[list[Term]] = []
    for term in terms:
        if runs and channels_last and _mergeable([*runs[-1], term], wanted):
            runs[-1].append(term)
        else:
            runs.append([term])
    blocks = []
    for run in runs:
        first = run[0]
        if all(term.is_irrep for term in run) or not any(irrep in first.irreps for irrep in wanted):
            blocks += [Block([term], wanted, channels_last) for term in run]
        elif len(run) > 1 or first.size <= WIDTHS[0] and (first.channels >= WIDE or first.dim <= FOLDED):
            blocks.append(DenseBlock(run, wanted, channels_last, device, dtype))
        else:
            blocks.append(StagedBlock(first, wanted, channels_last, device, dtype))
    return blocks


def _mergeable(terms: Sequence[Term], wanted: Sequence[Irrep]) -> bool:
    """Whether one matrix for all ``terms``, zeros and all, is cheaper than joining their results."""
    return (
        len({term.channels for term in terms}) == 1
        and sum(term.size for term in terms) <= MERGED
        and all(any(irrep in term.irreps for irrep in wanted) for term in terms)
    )
