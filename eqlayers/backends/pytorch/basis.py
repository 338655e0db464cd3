"""The change of basis D of a whole space, restricted to the irreps that its user needs.

A space is covered with *blocks*, which are runs of terms. A block's ``analyze`` takes flat features ``(batch, dim)`` to
one tensor ``(batch, 2l+1, copies)`` for each of its irreps, with whatever strides cost least. ``synthesize`` is its
transpose.
"""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from ..._cache import in_new_thread
from ..._linalg import ZERO
from ...groups import HighestWeight, Irrep, Rules
from ...spaces import Structure, Term
from ...spaces.term import scheme
from ...tables.basis import combinations, dense_matrix
from ...tables.stages import plan
from ..constants import ConstantsModule, Device
from .functional import cat, multiply, split

WIDTHS = 81, 27, 9  # of the stages; see plan


class Stages(ConstantsModule):
    """Takes ``(channels, components, batch)`` to ``(paths * channels, 2l+1, batch)`` for each of ``ends``."""

    def __init__(
        self,
        group: Rules,
        factors: tuple[HighestWeight, ...],
        ends: tuple[HighestWeight, ...],
        device: Device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        stages, matrices = plan(group, factors, ends, WIDTHS)
        self.stages = [(stage.width, stage.rows, stage.paths, stage.targets) for stage in stages]
        self.paths = [scheme(group, factors)[-1][end] for end in ends]
        for number, blocks in enumerate(matrices):
            for source, block in enumerate(blocks):
                self._register_constant(f"matrix_{number}_{source}", block, device, dtype)

    def analyze(self, x: Tensor) -> list[Tensor]:
        channels, components, batch = x.shape
        states = [x]
        rest = components
        for number, (width, rows, paths, targets) in enumerate(self.stages):
            rest //= width
            pieces = []
            for source, state in enumerate(states):
                matrix = self._constant(f"matrix_{number}_{source}", state)
                state = state.reshape(paths[source] * channels * rest, matrix.shape[1], batch)
                pieces.append(split(multiply(matrix, state), rows[source], 1))
            del states, state  # at high rank each is as large as the input
            states = [cat([pieces[source][branch] for source, branch in target], 0) for target in targets]
        return states

    def synthesize(self, states: Sequence[Tensor], channels: int) -> Tensor:
        batch = states[0].shape[2]
        rest = 1
        for number in reversed(range(len(self.stages))):
            width, rows, paths, targets = self.stages[number]
            pieces: dict[tuple[int, int], Tensor] = {}
            for state, target in zip(states, targets, strict=True):
                sizes = [paths[source] * channels * rest for source, _ in target]
                pieces.update(zip(target, split(state, sizes, 0), strict=True))
            states = []
            for source in range(len(rows)):
                state = cat([pieces[source, branch] for branch in range(len(rows[source]))], 1)
                matrix = self._constant(f"matrix_{number}_{source}", state)
                state = multiply(matrix.T, state)
                states.append(state.reshape(state.shape[0] * width, matrix.shape[1] // width, batch))
            rest *= width
        return states[0].reshape(channels, rest, batch)


WIDE = 8  # channels that fill a vector register, so that a GEMM for each sample pays
FOLDED = 128  # the widest term whose channels are folded into its matrix
HUGE = 3**12  # components from which a batch is too short to be the fastest axis
MERGED = 16  # the most components of neighbouring terms that share one matrix


class Block(ConstantsModule):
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
        self._register_constant("matrix", in_new_thread(self._fold, matrix) if self.folded else matrix, device, dtype)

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
        ends = tuple(wanted[slot].l for slot in self.slots)
        self.stages = Stages(term.rules, term.steps, ends, device, dtype)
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


class ChangeOfBasis(ConstantsModule):
    """Flat features ``(batch, dim)`` to one tensor ``(batch, 2l+1, copies)`` for each of ``irreps``, and back."""

    def __init__(self, space: Structure, irreps: Iterable[Irrep], device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        space.check(dtype)
        wanted = list(irreps)
        blocks = make_blocks(space.terms, wanted, space.channels_last, device, dtype)
        self.blocks = cast(list[Block], nn.ModuleList(blocks))
        self.is_complex = space.group.is_complex
        self.batch_last = 2 * sum(block.dim for block in blocks if block.batch_last) > space.dim
        self.widths = [block.dim for block in blocks]
        # For each irrep, the copies that each block holding it contributes.
        self.copies = [
            [block.paths[block.slots.index(slot)] * block.channels for block in blocks if slot in block.slots]
            for slot in range(len(wanted))
        ]

    def analyze(self, x: Tensor) -> list[Tensor]:
        if self.is_complex and not x.is_complex():
            x = x.to(torch.promote_types(x.dtype, torch.complex64))
        found: list[list[Tensor]] = [[] for _ in self.copies]
        for block, features in zip(self.blocks, split(x, self.widths, 1), strict=True):
            if block.slots:
                for slot, part in zip(block.slots, block.analyze(features), strict=True):
                    found[slot].append(part)
        if self.batch_last:
            return [cat([part.permute(2, 1, 0) for part in parts], 0).permute(2, 1, 0) for parts in found]
        return [cat(parts, 2) for parts in found]

    def synthesize(self, parts: Sequence[Tensor]) -> Tensor:
        pieces = [list(split(part, copies, 2)) for part, copies in zip(parts, self.copies, strict=True)]
        features = [
            block.synthesize([pieces[slot].pop(0) for slot in block.slots])
            if block.slots
            else parts[0].new_zeros(parts[0].shape[0], block.dim)
            for block in self.blocks
        ]
        return cat(features, 1).contiguous()


class Invariants(ConstantsModule):
    """``(rows, invariants) -> (rows, dim)``. Up to rank 3 a feature belongs to one invariant, so a look-up does it."""

    def __init__(self, space: Structure, device: Device, dtype: torch.dtype) -> None:
        super().__init__()
        trivial = space.group.irrep(space.group.trivial)
        self.transform = None
        if any(term.irreps.get(trivial, 0) > 1 for term in space.terms):
            self.transform = ChangeOfBasis(space, [trivial], device, dtype)
            return

        def look_up() -> list[Tensor]:
            exact, count = ChangeOfBasis(space, [trivial], "cpu", torch.float64), space.counts[trivial]
            value, numbered = exact.synthesize(
                [torch.from_numpy(np.stack([np.ones(count), np.arange(count)]))[:, None]]
            )
            return [(numbered / value).where(value.abs() > ZERO, 0).round().long(), value]

        for name, table in zip(("index", "value"), in_new_thread(look_up), strict=True):
            self._register_constant(name, table, device, dtype)

    def forward(self, amounts: Tensor) -> Tensor:
        if self.transform is not None:
            return self.transform.synthesize([amounts.unsqueeze(1)])
        return amounts.index_select(1, self._constant("index", amounts)) * self._constant("value", amounts)
