"""The staged transform of one tensor product: the change of basis D as a few rounds of GEMMs.

The batch is the last axis throughout. At each weight the state is ``(paths * channels * rest, 2l+1, batch)``,
where ``rest`` are the indices not yet coupled, so the next ones lie right beside the spherical index.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...groups import Group, Weight
from ...spaces.term import scheme
from ...tables.stages import plan
from ..constants import Device
from ..module import ExactModule
from .ops import cat, multiply, split

WIDTHS = 81, 27, 9  # of the stages; see plan


class Stages(ExactModule):
    """Takes ``(channels, components, batch)`` to ``(paths * channels, 2l+1, batch)`` for each of ``ends``."""

    def __init__(
        self, group: Group, factors: tuple[Weight, ...], ends: tuple[Weight, ...], device: Device, dtype: torch.dtype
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
