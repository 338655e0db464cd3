"""The default network for QM9, from eqlayers' public names and torch alone. Copy it as a starting point.

Only the *centres*, a molecule's heavy atoms, carry features: scalars x, and tensors h of ranks 1 and up. In the first
round they look at every atom nearby, hydrogens too. In the later rounds they talk among themselves. In organic
molecules, that leaves half the atoms and a quarter of the edges.

All spaces have their channels last, which the kernels read in place.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from eqlayers import Convolution, EquivariantLinear, Space, SphericalHarmonics, TensorProduct

_FIRST_REACH = 0.8  # of the cutoff, in the first round, which has the most edges
_SHORTEST = 0.9  # Å, a little under an O-H bond


def natural(channels: int, max_rank: int) -> list[str]:
    """The irreps with the parity of a direction's powers: 0e, 1o, 2e and so on."""
    return [f"{channels}x{rank}{'eo'[rank % 2]}" for rank in range(max_rank + 1)]


def space(*terms: str) -> Space:
    return Space("+".join(terms), layout="channels_last")


class Bonds(NamedTuple):
    ends: Tensor  # (2, edges): sources, then targets
    harmonics: Tensor  # of the direction
    radial: Tensor  # functions of the length, which vanish smoothly at the cutoff


class Messages(nn.Module):
    """Σ_j f(r_ij) (W features_j) ⊗ Y(r_ij), with a learned filter f for each channel and coupling."""

    def __init__(self, features: Space, sent: Space, directions: Space, received: Space, radial: int) -> None:
        super().__init__()
        self.send = EquivariantLinear(features, sent)
        self.convolution = Convolution(sent, directions, received)
        self.filter = nn.Linear(radial, self.convolution.weight_numel, bias=False)
        with torch.no_grad():
            self.filter.weight.mul_(0.8)

    def forward(self, features: Tensor, bonds: Bonds) -> tuple[Tensor, Tensor]:
        """What each atom sent, and the sum that it received."""
        sent = self.send(features)
        return sent, self.convolution(sent, bonds.harmonics, (bonds.radial, self.filter.weight.T), bonds.ends)


class Update(nn.Module):
    """From a centre's summed messages, the changes of its x and its h."""

    def __init__(self, hidden: int, channels: int, max_rank: int, gated: bool) -> None:
        super().__init__()
        self.hidden, self.channels, self.gated = hidden, channels, gated
        received = space(*natural(channels, max_rank))
        self.mix = EquivariantLinear(received, received)
        # The product of two sums over neighbours is a sum over pairs of them, so it holds their angles.
        self.contract = TensorProduct(received, received, "0e", separate=True)
        last = nn.Linear(hidden, hidden + channels * gated)
        self.mlp = nn.Sequential(nn.Linear(hidden + channels + self.contract.out_space.dim, hidden), nn.SiLU(), last)
        with torch.no_grad():  # at first, x barely changes and the gates are open
            last.weight.mul_(0.1)
            last.bias[:hidden], last.bias[hidden:] = 0, 1

    def forward(self, normed: Tensor, summed: Tensor) -> tuple[Tensor, Tensor]:
        mixed = self.mix(summed)
        scalars, tensors = mixed.split([self.channels, mixed.shape[1] - self.channels], dim=1)
        update = self.mlp(torch.cat([normed, scalars, self.contract(mixed, summed)], dim=1))
        if not self.gated:
            return update, tensors
        step, gates = update.split([self.hidden, self.channels], dim=1)
        return step, (tensors.unflatten(1, (-1, self.channels)) * gates.unsqueeze(1)).flatten(1)


class SkeletonNetwork(nn.Module):
    """Gives each centre a row of ``out``, such as ``"0e"`` for its share of an energy, or ``"0e + 1o"``.

    The features have ``channels`` of each rank up to ``max_rank``, and ``hidden`` scalars. Ranks up to ``sent_rank``
    are sent to the neighbours; higher ones stay with their centre. The cutoff is in Å.

    >>> network = SkeletonNetwork(elements=2, out="0e + 1o")
    >>> elements, is_centre = torch.tensor([[0.0, 1], [1, 0], [1, 0]]), torch.tensor([True, False, False])
    >>> water = torch.tensor([[0, 0, 0], [0.76, 0.59, 0], [-0.76, 0.59, 0]])
    >>> network(elements, is_centre, water, torch.tensor([[0, 0, 1, 1, 2, 2], [1, 2, 0, 2, 0, 1]])).shape
    torch.Size([1, 4])
    """

    def __init__(
        self,
        elements: int,
        out: str,
        *,
        max_rank: int = 2,
        sent_rank: int = 1,
        channels: int = 48,
        hidden: int = 64,
        layers: int = 3,
        cutoff: float = 4.0,
        radial: int = 16,
    ) -> None:
        super().__init__()
        self.channels, self.cutoff, self.radial = channels, cutoff, radial
        self.embedding = nn.Embedding(elements, hidden)
        self.harmonics = SphericalHarmonics(max_rank)
        terms, x = natural(channels, max_rank), f"{hidden}x0e"
        common = self.harmonics.out_space, space(*terms), radial
        first = Messages(space(x), space(terms[0]), *common)
        later = [Messages(space(x, *terms[1:]), space(*terms[: sent_rank + 1]), *common) for _ in range(layers - 1)]
        self.messages = nn.ModuleList([first, *later])
        gives_tensors = set(Space(out).multiplicities) != {"0e"}
        self.updates = nn.ModuleList(
            Update(hidden, channels, max_rank, max_rank > 0 and (gives_tensors or n < layers - 1))
            for n in range(layers)
        )
        self.head = nn.Sequential(nn.Linear(hidden, hidden), nn.SiLU())
        self.out = EquivariantLinear(space(x, *terms[1:]) if gives_tensors else space(x), out, bias=True)
        self.gives_tensors = gives_tensors
        with torch.no_grad():  # so that a molecule's sum starts small
            for weight in self.out.weights.values():
                weight.mul_(0.35)

    def bonds(self, ends: Tensor, vectors: Tensor, cutoff: float) -> Bonds:
        """Of the edges that are shorter than ``cutoff``."""
        length = torch.linalg.vector_norm(vectors, dim=1, keepdim=True)
        close = (length[:, 0] < cutoff).nonzero()[:, 0]
        ends, vectors, length = ends[:, close], vectors[close], length[close]
        # Waves in the length's logarithm resolve stiff, short bonds. Fast waves count less, and so do far atoms.
        order = torch.arange(self.radial).to(length)
        angle = (length / _SHORTEST).log() * (math.pi / math.log(max(cutoff / _SHORTEST, 2)))
        envelope = (1 - (length / cutoff) ** 4) ** 2 * (2 / length)
        return Bonds(ends, self.harmonics(vectors / length), (angle * order).cos() * (order + 1).rsqrt() * envelope)

    def forward(self, elements: Tensor, is_centre: Tensor, pos: Tensor, edge_index: Tensor) -> Tensor:
        """One-hot ``(atoms, elements)``, bools ``(atoms,)`` and ``(atoms, 3)`` to ``(centres, out.dim)``.

        ``edge_index`` holds every pair within the cutoff, in both directions. A batch is one graph, with no edge
        between its molecules.
        """
        centres, number = is_centre.nonzero()[:, 0], is_centre.cumsum(0) - 1
        ends = edge_index[:, is_centre[edge_index[1]]]
        vectors = pos.index_select(0, ends[0]) - pos.index_select(0, ends[1])
        inner = is_centre[ends[0]].nonzero()[:, 0]
        around = self.bonds(ends, vectors, _FIRST_REACH * self.cutoff)
        between = self.bonds(number[ends[:, inner]], vectors[inner], self.cutoff)

        x = elements @ self.embedding.weight
        normed = normalize(x)
        summed = self.messages[0](normed, around)[1]
        step, h = self.updates[0](normed.index_select(0, centres), summed.index_select(0, centres))
        x = x.index_select(0, centres) + step

        for messages, update in zip(self.messages[1:], self.updates[1:], strict=True):
            normed = normalize(x)
            sent, summed = messages(torch.cat([normed, h], dim=1), between)
            # With the centre's own features in the sum, the product also pairs them with the messages.
            step, tensors = update(normed, summed + torch.cat([sent[:, : self.channels], h], dim=1))
            x, h = x + step, h + tensors
        return self.out(torch.cat([self.head(x), h], dim=1) if self.gives_tensors else self.head(x))


def normalize(x: Tensor) -> Tensor:
    return nn.functional.rms_norm(x, x.shape[1:], eps=1e-5)
