"""``model=skeleton`` as release 0.2 had it: with spherical tensors, and its own gates and norms.

It serves that release's checkpoints, and ``model.tensors=spherical``.
"""

import torch
from torch import Tensor, nn

from eqlayers import EquivariantLinear, Space, SphericalHarmonics, TensorProduct

from ..networks.skeleton import SkeletonNetwork, space


class _Update(nn.Module):
    def __init__(self, hidden: int, channels: int, terms: list[str], changed: list[str]) -> None:
        super().__init__()
        received, changes_tensors = space(*terms), bool(changed)
        self.hidden, self.channels, self.changes_tensors = hidden, channels, changes_tensors
        self.mix = EquivariantLinear(received, received)
        self.contract = TensorProduct(received, received, "0e", separate=True)
        last = nn.Linear(hidden, hidden + channels * changes_tensors)
        self.mlp = nn.Sequential(nn.Linear(hidden + channels + self.contract.out_space.dim, hidden), nn.SiLU(), last)
        with torch.no_grad():  # at first, x barely changes and the gates are open
            last.weight.mul_(0.1)
            last.bias[:hidden], last.bias[hidden:] = 0, 1

    def forward(self, x: Tensor, summed: Tensor) -> tuple[Tensor, Tensor]:
        mixed = self.mix(summed)
        scalars, tensors = mixed.split([self.channels, mixed.shape[1] - self.channels], dim=1)
        update = self.mlp(torch.cat([x, scalars, self.contract(mixed, summed)], dim=1))
        if not self.changes_tensors:
            return update, tensors
        step, gates = update.split([self.hidden, self.channels], dim=1)
        return step, (tensors.unflatten(1, (-1, self.channels)) * gates.unsqueeze(1)).flatten(1)


class _ScalarNorm(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.hidden = hidden

    def forward(self, features: Tensor) -> Tensor:
        x, h = features.split([self.hidden, features.shape[1] - self.hidden], dim=1)
        return torch.cat([nn.functional.rms_norm(x, [self.hidden], eps=1e-5), h], dim=1)


class SphericalSkeleton(SkeletonNetwork):
    update_layer = _Update

    def tensor(self, rank: int) -> str:
        return f"{rank}{'eo'[rank % 2]}"

    def harmonics(self, max_rank: int) -> nn.Module:
        return SphericalHarmonics(max_rank)

    def norm(self, features: Space) -> nn.Module:
        return _ScalarNorm(self.hidden)
