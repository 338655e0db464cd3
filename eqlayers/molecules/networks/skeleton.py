"""The demo's Cartesian network, from eqlayers' public names and torch alone. Copy it as a starting point.

Only the *centres*, a molecule's heavy atoms, carry features: scalars x, and Cartesian tensors h of ranks 1 and up. In
the first round they look at every atom nearby, hydrogens too. In the later rounds they talk among themselves. In
organic molecules, that leaves half the atoms and a quarter of the edges.

All spaces have their channels last, which the kernels read in place.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from eqlayers import Bias, Convolution, EquivariantLinear, GatedActivation, NormLayer, Space, TensorProduct

_FIRST_REACH = 0.8  # of the cutoff, in the first round, which has the most edges
_SHORTEST = 0.9  # Å, a little under an O-H bond
# Powers of a direction are symmetric, so weights for any other part of a tensor would never be used.
_SYMMETRIC = "T0", "T1", "[ij=ji]", "[ijk=jik=ikj]", "[ijkl=jikl=ikjl=ijlk]"


def space(*terms: str) -> Space:
    return Space("+".join(terms), layout="channels_last")


def whole(*terms: str) -> Space:
    """For matrices that are symmetric already: a layer on ``T2`` spends no time on making them so."""
    return space(*(term.replace("[ij=ji]", "T2") for term in terms))


class Powers(nn.Module):
    """The two highest powers of a unit vector, such as r and r ⊗ r. The lower ones are their traces."""

    def __init__(self, max_rank: int) -> None:
        super().__init__()
        self.max_rank, self.out_space = max_rank, space(*_SYMMETRIC[: max_rank + 1][-2:])

    def forward(self, directions: Tensor) -> Tensor:
        r = math.sqrt(3) * directions.T  # components of unit size; they come first, so each product is a long row
        powers = [torch.ones_like(r[:1]), r]
        for _ in range(1, self.max_rank):
            powers.append((r.unsqueeze(1) * powers[-1]).flatten(0, 1))
        return torch.cat(powers[: self.max_rank + 1][-2:]).T.contiguous()


class Bonds(NamedTuple):
    ends: Tensor  # (2, edges): sources, then targets
    powers: Tensor  # of the direction
    radial: Tensor  # functions of the length, which vanish smoothly at the cutoff


class Messages(nn.Module):
    """Σ_j f(r_ij) (W features_j) ⊗ r_ij ⊗ r_ij and its contractions, with a learned filter f for each."""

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
        return sent, self.convolution(sent, bonds.powers, (bonds.radial, self.filter.weight.T), bonds.ends)


class Update(nn.Module):
    """From a centre's x and its summed messages, the changes of its x and, if wanted, of its h."""

    def __init__(self, hidden: int, channels: int, terms: list[str], changes_tensors: bool) -> None:
        super().__init__()
        received = space(*terms)
        self.hidden, self.channels, self.changes_tensors = hidden, channels, changes_tensors
        self.mix = EquivariantLinear(received, received)
        # The contraction of two sums over neighbours is a sum over pairs of them, so it holds their angles.
        self.contract = TensorProduct(received, received, "T0", separate=True)
        self.scalars = nn.Linear(hidden + channels + self.contract.out_space.dim, hidden, bias=False)
        changed = whole(f"{hidden}xT0", *terms[1:] * changes_tensors)
        self.bias, self.gate = Bias(changed), GatedActivation(changed)
        self.step = nn.Linear(hidden, hidden)
        with torch.no_grad():  # at first, x barely changes and the gates are half open
            self.gate.weight.mul_(0.3)
            self.step.weight.mul_(0.2)
            self.step.bias.zero_()

    def forward(self, x: Tensor, summed: Tensor) -> tuple[Tensor, Tensor]:
        mixed = self.mix(summed)
        scalars, tensors = mixed.split([self.channels, mixed.shape[1] - self.channels], dim=1)
        changes = self.scalars(torch.cat([x, scalars, self.contract(mixed, summed)], dim=1))
        changes = self.gate(self.bias(torch.cat([changes, tensors], dim=1) if self.changes_tensors else changes))
        scalars, tensors = changes.split([self.hidden, changes.shape[1] - self.hidden], dim=1)
        return self.step(scalars), tensors


class SkeletonNetwork(nn.Module):
    """Gives each centre a row of ``out``, such as ``"T0"`` for its share of an energy, or ``"T0 + T1"``.

    The features have ``channels`` of each rank up to ``max_rank``, and ``hidden`` scalars. Ranks up to ``sent_rank``
    are sent to the neighbours; higher ones stay with their centre. The cutoff is in Å.

    >>> network = SkeletonNetwork(elements=2, out="T0 + T1")
    >>> elements, is_centre = torch.tensor([[0.0, 1], [1, 0], [1, 0]]), torch.tensor([True, False, False])
    >>> water = torch.tensor([[0, 0, 0], [0.76, 0.59, 0], [-0.76, 0.59, 0]])
    >>> edge_index = torch.tensor([[0, 0, 1, 1, 2, 2], [1, 2, 0, 2, 0, 1]])
    >>> network(elements, water[edge_index[0]] - water[edge_index[1]], edge_index, is_centre).shape
    torch.Size([1, 4])
    """

    directions_layer: Any = Powers
    update_layer: Any = Update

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
        cutoff: float = 3.9,
        radial: int = 10,
    ) -> None:
        super().__init__()
        self.hidden, self.channels, self.cutoff, self.radial = hidden, channels, cutoff, radial
        self.embedding = nn.Embedding(elements, hidden)
        self.directions = self.directions_layer(max_rank)
        terms, x = [f"{channels}x{self.tensor(rank)}" for rank in range(max_rank + 1)], f"{hidden}xT0"
        features, common = whole(x, *terms[1:]), (self.directions.out_space, space(*terms), radial)
        self.norms = nn.ModuleList(self.norm(whole(x, *(terms[1:] if n else []))) for n in range(layers))
        later = [Messages(features, space(*terms[: sent_rank + 1]), *common) for _ in range(layers - 1)]
        self.messages = nn.ModuleList([Messages(space(x), space(terms[0]), *common), *later])
        self.gives_tensors = set(Space(out).multiplicities) != {"0e"}
        changes_tensors = [max_rank > 0 and (self.gives_tensors or n < layers - 1) for n in range(layers)]
        self.updates = nn.ModuleList(self.update_layer(hidden, channels, terms, flag) for flag in changes_tensors)
        self.head = nn.Sequential(nn.Linear(hidden, hidden), nn.SiLU())
        self.out = EquivariantLinear(features if self.gives_tensors else space(x), out, bias=True)
        with torch.no_grad():  # so that a molecule's sum starts small
            for weight in self.out.weights.values():
                weight.mul_(0.35)

    def tensor(self, rank: int) -> str:
        return _SYMMETRIC[rank]

    def norm(self, features: Space) -> nn.Module:
        """With eps=1 it only damps large features. A small tensor, as at a symmetric centre, stays small."""
        layer = NormLayer(features, eps=1.0)
        nn.init.constant_(layer.get_parameter("weight"), math.sqrt(2))
        return layer

    def bonds(self, ends: Tensor, vectors: Tensor, chosen: Tensor, cutoff: float) -> Bonds:
        edges = chosen.nonzero()[:, 0]
        vectors = vectors.index_select(0, edges)
        ends, length = ends.index_select(1, edges), torch.linalg.vector_norm(vectors, dim=1, keepdim=True)
        # Waves in the length's logarithm resolve stiff, short bonds. Fast waves count less, and so do far atoms.
        order = torch.arange(self.radial).to(length)
        angle = (length / _SHORTEST).log() * (math.pi / math.log(max(cutoff / _SHORTEST, 2)))
        envelope = (1 - (length / cutoff) ** 4) ** 2 * (2 / length)
        return Bonds(ends, self.directions(vectors / length), (angle * order).cos() * (order + 1).rsqrt() * envelope)

    def forward(self, elements: Tensor, vectors: Tensor, edge_index: Tensor, is_centre: Tensor) -> Tensor:
        """One-hot ``(atoms, elements)``, ``(edges, 3)``, ``(2, edges)``, bools ``(atoms,)`` to ``(centres, dim)``.

        The edges are all pairs within the cutoff, in both directions. A vector points from target to source. A batch
        is one graph, with no edge between its molecules.
        """
        (source, target), number, reach = edge_index, is_centre.cumsum(0) - 1, _FIRST_REACH * self.cutoff
        to_centre, is_near = is_centre[target], torch.linalg.vector_norm(vectors, dim=1) < reach
        between = self.bonds(number[edge_index], vectors, to_centre & is_centre[source], self.cutoff)

        # At first, an atom is known by its element alone. So the first sources are elements, counted from one.
        x, table = elements[is_centre] @ self.embedding.weight, nn.functional.pad(self.embedding.weight, (0, 0, 1, 0))
        element = (elements @ torch.arange(1, len(table)).to(elements)).long()
        around = self.bonds(torch.stack([element[source], number[target]]), vectors, to_centre & is_near, reach)
        nodes = nn.functional.pad(self.norms[0](table), (0, 0, 0, max(len(x) - len(table), 0)))
        step, h = self.updates[0](self.norms[0](x), self.messages[0](nodes, around)[1][: len(x)])
        x = x + step

        for norm, messages, update in zip(self.norms[1:], self.messages[1:], self.updates[1:], strict=True):
            normed = norm(torch.cat([x, h], dim=1))
            sent, summed = messages(normed, between)
            scalars, tensors = normed.split([self.hidden, h.shape[1]], dim=1)
            # With the centre's own features in the sum, the contraction also pairs them with the messages.
            step, change = update(scalars, summed + torch.cat([sent[:, : self.channels], tensors], dim=1))
            x, h = x + step, h + change if update.changes_tensors else h
        return self.out(torch.cat([self.head(x), h], dim=1) if self.gives_tensors else self.head(x))
