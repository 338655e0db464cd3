"""The demo's Cartesian network, from eqlayers' public names and torch alone. Copy it as a starting point.

Only the *centres*, a molecule's heavy atoms, carry features: scalars x, and symmetric traceless tensors h of ranks 1
and up. In the first round they look at every atom nearby, hydrogens too. In the later rounds they talk among
themselves. In organic molecules, that leaves half the atoms and a quarter of the edges.

All spaces have their channels last, which the kernels read in place.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from eqlayers import (
    Bias,
    CartesianHarmonics,
    Convolution,
    EquivariantLinear,
    GatedActivation,
    NormLayer,
    RadialBasis,
    Space,
    TensorProduct,
)

_FIRST_REACH = 0.8  # of the cutoff, in the first round, which has the most edges


def space(*terms: str) -> Space:
    return Space("+".join(terms), layout="channels_last")


def places(is_centre: Tensor) -> Tensor:
    """Of each centre, among the centres."""
    return is_centre.cumsum(0) - 1


class Bonds(NamedTuple):
    ends: Tensor  # (2, edges): sources, then targets
    harmonics: Tensor  # of the direction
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

    def forward(self, features: Tensor, bonds: Bonds, centres: int) -> tuple[Tensor, Tensor]:
        """What each source sent, and the sum that each centre received."""
        sent, weights = self.send(features), (bonds.radial, self.filter.weight.T)
        return sent, self.convolution(sent, bonds.harmonics, weights, bonds.ends, targets=centres)


class Update(nn.Module):
    """From a centre's x and its summed messages, the changes of its x and of the ``changed`` terms of its h."""

    def __init__(self, hidden: int, channels: int, terms: list[str], changed: list[str]) -> None:
        super().__init__()
        received = space(*terms)
        self.hidden, self.channels, self.changes_tensors = hidden, channels, bool(changed)
        self.mix = EquivariantLinear(received, received)
        # The contraction of two sums over neighbours is a sum over pairs of them, so it holds their angles.
        self.contract = TensorProduct(received, received, "S0", separate=True)
        self.scalars = nn.Linear(hidden + channels + self.contract.out_space.dim, hidden, bias=False)
        changes = space(f"{hidden}xS0", *changed)
        self.bias, self.gate = Bias(changes), GatedActivation(changes)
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
        self.hidden, self.channels, self.cutoff = hidden, channels, cutoff
        self.embedding = nn.Embedding(elements, hidden)
        self.directions = self.harmonics(max_rank)
        self.near, self.far = (RadialBasis(radial, reach, kind="log") for reach in (_FIRST_REACH * cutoff, cutoff))
        x, terms = f"{hidden}xS0", [f"{channels}x{self.tensor(rank)}" for rank in range(max_rank + 1)]
        h = self.features(terms[1:])
        features, common = space(x, *h), (self.directions.out_space, space(*terms), radial)
        self.norms = nn.ModuleList(self.norm(features if n else space(x)) for n in range(layers))
        later = [Messages(features, space(*terms[: sent_rank + 1]), *common) for _ in range(layers - 1)]
        self.messages = nn.ModuleList([Messages(space(x), space(terms[0]), *common), *later])
        self.gives_tensors = set(Space(out).multiplicities) != {"0e"}
        changed = [h if self.gives_tensors or n < layers - 1 else [] for n in range(layers)]
        self.updates = nn.ModuleList(self.update_layer(hidden, channels, terms, each) for each in changed)
        self.head = nn.Sequential(nn.Linear(hidden, hidden), nn.SiLU())
        self.out = EquivariantLinear(features if self.gives_tensors else space(x), out, bias=True)
        with torch.no_grad():  # so that a molecule's sum starts small
            for weight in self.out.weights.values():
                weight.mul_(0.35)

    def tensor(self, rank: int) -> str:
        return f"S{rank}"

    def features(self, terms: list[str]) -> list[str]:
        """The terms of h, from those of the messages."""
        return terms

    def harmonics(self, max_rank: int) -> Any:
        return CartesianHarmonics(max_rank, irreducible=True)

    def norm(self, features: Space) -> nn.Module:
        """With eps=1 it only damps large features. A small tensor, as at a symmetric centre, stays small."""
        layer = NormLayer(features, eps=1.0)
        nn.init.constant_(layer.get_parameter("weight"), math.sqrt(2))
        return layer

    def forward(self, elements: Tensor, vectors: Tensor, edge_index: Tensor, is_centre: Tensor) -> Tensor:
        """One-hot ``(atoms, elements)``, ``(edges, 3)``, ``(2, edges)``, bools ``(atoms,)`` to ``(centres, dim)``.

        The edges are all pairs within the cutoff, in both directions. A vector points from target to source. A batch
        is one graph, with no edge between its molecules.
        """
        around = self.bonds_from_elements(elements, vectors, edge_index, is_centre)
        between = self.bonds_between_centres(vectors, edge_index, is_centre)
        x = elements[is_centre] @ self.embedding.weight
        x, h = self.first_round(x, around)
        for n in range(1, len(self.updates)):
            x, h = self.later_round(n, x, h, between)
        return self.read_out(x, h)

    def bonds_from_elements(self, elements: Tensor, vectors: Tensor, edge_index: Tensor, is_centre: Tensor) -> Bonds:
        """From each atom nearby to a centre.

        At first, an atom is known by its element alone. So the sources are elements, from 1, with 0 for an unknown one.
        """
        source, target = edge_index
        element = (elements @ torch.arange(1, elements.shape[1] + 1).to(elements)).long()
        ends = torch.stack([element[source], places(is_centre)[target]])
        is_near = torch.linalg.vector_norm(vectors, dim=1) < self.near.cutoff
        return self.bonds(ends, vectors, is_centre[target] & is_near, self.near)

    def bonds_between_centres(self, vectors: Tensor, edge_index: Tensor, is_centre: Tensor) -> Bonds:
        source, target = edge_index
        return self.bonds(places(is_centre)[edge_index], vectors, is_centre[source] & is_centre[target], self.far)

    def bonds(self, ends: Tensor, vectors: Tensor, chosen: Tensor, basis: RadialBasis) -> Bonds:
        edges = chosen.nonzero()[:, 0]
        vectors = vectors.index_select(0, edges)
        length = torch.linalg.vector_norm(vectors, dim=1)
        return Bonds(ends.index_select(1, edges), self.directions(vectors / length.unsqueeze(1)), basis(length))

    def first_round(self, x: Tensor, bonds: Bonds) -> tuple[Tensor, Tensor]:
        norm, table = self.norms[0], nn.functional.pad(self.embedding.weight, (0, 0, 1, 0))
        _, summed = self.messages[0](norm(table), bonds, len(x))
        step, h = self.updates[0](norm(x), summed)
        return x + step, h

    def later_round(self, n: int, x: Tensor, h: Tensor, bonds: Bonds) -> tuple[Tensor, Tensor]:
        normed = self.norms[n](torch.cat([x, h], dim=1))
        sent, summed = self.messages[n](normed, bonds, len(x))
        scalars, tensors = normed.split([self.hidden, h.shape[1]], dim=1)
        # With the centre's own features in the sum, the contraction also pairs them with the messages.
        own = torch.cat([sent[:, : self.channels], tensors], dim=1)
        step, change = self.updates[n](scalars, summed + own)
        return x + step, h + change if self.updates[n].changes_tensors else h

    def read_out(self, x: Tensor, h: Tensor) -> Tensor:
        scalars = self.head(x)
        return self.out(torch.cat([scalars, h], dim=1) if self.gives_tensors else scalars)
