"""A many-body message-passing network, from eqlayers' public names and torch alone. Copy it as a starting point.

Each atom has scalars x and tensors h. In each round it sums messages from its neighbours, takes polynomials of that
sum, and updates x and h from them. All spaces have their channels last, which the kernels read in place.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from eqlayers import Convolution, EquivariantLinear, Space, SphericalHarmonics, SymmetricPower, TensorProduct

_SHORTEST = 0.7  # Å, about the bond of H₂


class Size(NamedTuple):
    max_rank: int  # of the messages
    sent_rank: int  # of the tensors h that pass from round to round
    degree: int  # of the polynomials of the messages
    channels: int  # of each rank
    hidden: int  # scalars x
    edge_hidden: int  # the width of the radial filter
    layers: int
    cutoff: float  # Å
    radial: int  # functions of a bond's length
    smooth: bool = False  # a slowly varying filter and a gentler start, which generalize from few frames


def natural(channels: int, ranks: Iterable[int]) -> list[str]:
    """The irreps with the parity of a direction's powers: 0e, 1o, 2e and so on."""
    return [f"{channels}x{rank}{'eo'[rank % 2]}" for rank in ranks]


def space(*terms: str) -> Space:
    return Space("+".join(terms), layout="channels_last")


class Bonds(NamedTuple):
    ends: Tensor  # (2, edges): sources, then targets
    harmonics: Tensor  # of the direction
    radial: Tensor  # functions of the length
    envelope: Tensor  # falls smoothly to zero at the cutoff


def radial_functions(length: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    """``(edges, 1)`` to the basis ``(edges, size.radial)`` and the envelope ``(edges, 1)``."""
    order, share = torch.arange(1, size.radial + 1).to(length), length / size.cutoff
    # Its value and its first two derivatives vanish at the cutoff, so forces are smooth there.
    envelope = (1 - share**4) ** 3
    if not size.smooth:
        return (math.pi * share * order).sin() * (2 / length), envelope  # Bessel functions
    # Waves in the length's logarithm resolve stiff, short bonds. Far atoms count less, and so do fast waves.
    angle = share.log() * (math.pi / math.log(_SHORTEST / size.cutoff))
    return (angle * order).cos() * (math.sqrt(2) / order), envelope * (2 / length) ** 2


class Round(nn.Module):
    """One round of messages. ``incoming`` and ``outgoing`` are the terms of h before and after it."""

    def __init__(self, size: Size, incoming: list[str], outgoing: list[str], directions: Space) -> None:
        super().__init__()
        channels, hidden = size.channels, size.hidden
        scalars = f"{channels}x0e"
        sent, received = space(scalars, *incoming), space(*natural(channels, range(size.max_rank + 1)))
        self.is_residual = bool(incoming) and incoming == outgoing
        self.channels, self.widths = channels, [2 * channels, space(*outgoing).dim if outgoing else 0]

        self.norm = nn.RMSNorm(hidden, eps=1e-5)
        self.send = EquivariantLinear(space(f"{hidden}x0e", *incoming), sent)
        self.convolution = Convolution(sent, directions, received)
        self.from_length = nn.Linear(size.radial, size.edge_hidden)
        self.from_ends = nn.Linear(hidden, 2 * size.edge_hidden, bias=False)
        self.filter = nn.Linear(size.edge_hidden, self.convolution.weight_numel, bias=False)
        self.receive = EquivariantLinear(received + sent, received)
        self.power = SymmetricPower(received, space(scalars, scalars, *outgoing), size.degree)
        first = nn.Linear(hidden + 2 * channels, hidden)
        last = nn.Linear(hidden, hidden + channels * bool(outgoing))
        self.update = nn.Sequential(first, nn.SiLU(), last)
        with torch.no_grad():  # torch's defaults would start the network nearly linear, and blind to the messages
            self.filter.weight.normal_(std=size.edge_hidden**-0.5)
            self.from_length.weight.mul_(3)
            self.from_ends.weight.mul_(0.6 if size.smooth else 2)
            first.weight[:, hidden:].mul_(1 if size.smooth else 4)
            last.bias[:hidden], last.bias[hidden:] = 0, 1  # the gates start open

    def forward(self, x: Tensor, h: Tensor, bonds: Bonds) -> tuple[Tensor, Tensor]:
        normed = self.norm(x)
        sent = self.send(torch.cat([normed, h], dim=1))

        # A bond's weights depend on its length and on the atoms at both ends.
        as_source, as_target = self.from_ends(normed).chunk(2, dim=1)
        ends = as_source.index_select(0, bonds.ends[0]) + as_target.index_select(0, bonds.ends[1])
        features = nn.functional.silu(self.from_length(bonds.radial) + ends) * bonds.envelope
        summed = self.convolution(sent, bonds.harmonics, (features, self.filter.weight.T), bonds.ends)

        mixed = self.receive(torch.cat([summed, sent], dim=1))
        # This damps only large features, which keeps the polynomials bounded far from the training data.
        mixed = mixed * (1 + mixed.square().mean(1, keepdim=True)).rsqrt()
        invariants, tensors = self.power(mixed).split(self.widths, dim=1)

        update = self.update(torch.cat([normed, invariants], dim=1))
        if not self.widths[1]:
            return x + update, tensors
        step, gates = update.split([x.shape[1], self.channels], dim=1)
        gated = (tensors.unflatten(1, (-1, self.channels)) * gates.unsqueeze(1)).flatten(1)
        return x + step, h + gated if self.is_residual else gated


class Network(nn.Module):
    """One-hot elements ``(atoms, elements)``, bond vectors ``(edges, 3)`` and ``edge_index`` to x and h.

    The last round makes the tensors of ``out_ranks``. ``neighbours`` is a typical count within the cutoff.
    """

    def __init__(self, size: Size, elements: int, neighbours: float, out_ranks: Iterable[int] = ()) -> None:
        super().__init__()
        self.size, self.neighbours = size, neighbours
        self.embedding = nn.Embedding(elements, size.hidden)
        self.harmonics = SphericalHarmonics(size.max_rank)
        self.out_terms = natural(size.channels, out_ranks)
        between = natural(size.channels, range(1, min(size.sent_rank, size.max_rank) + 1))
        stages = [[], *[between] * (size.layers - 1), self.out_terms]
        self.rounds = nn.ModuleList(
            Round(size, stages[n], stages[n + 1], self.harmonics.out_space) for n in range(size.layers)
        )

    def forward(self, elements: Tensor, vectors: Tensor, edge_index: Tensor) -> tuple[Tensor, Tensor]:
        length = vectors.square().sum(1, keepdim=True).sqrt()
        radial, envelope = radial_functions(length, self.size)
        bonds = Bonds(edge_index, self.harmonics(vectors / length), radial, envelope / math.sqrt(self.neighbours))
        x = elements @ self.embedding.weight
        h = x[:, :0]
        for one_round in self.rounds:
            x, h = one_round(x, h, bonds)
        return x, h


class TensorHead(nn.Module):
    """From x and h to any ``out`` space of rank 0 to 4. Build the network with ``TensorHead.ranks(out)``.

    Irreps such as 1e and 0o, which no power of a direction holds, come from products of different mixtures of h.
    """

    def __init__(self, size: Size, terms: list[str], out: Space) -> None:
        super().__init__()
        self.scalars = nn.Sequential(nn.Linear(size.hidden, size.hidden), nn.SiLU())
        self.mixtures, self.products = nn.ModuleList(), nn.ModuleList()
        wanted = self.twisted(out)
        made: list[str] = []
        stages = [["1e", *(name for name in wanted if name not in ("1e", "0o"))]] if wanted else []
        left = terms
        for names in stages + [["0o"]] * ("0o" in wanted):
            results = [f"{size.channels}x{name}" for name in names]
            self.mixtures.append(EquivariantLinear(space(*terms), space(*terms)))
            self.products.append(TensorProduct(space(*left), space(*terms), space(*results)))
            left, made = results, made + results
        self.linear = EquivariantLinear(space(f"{size.hidden}x0e", *terms, *made), out)
        with torch.no_grad():
            for weight in self.linear.parameters():
                weight.mul_(0.1)

    @staticmethod
    def twisted(out: Space) -> list[str]:
        return [name for name in out.multiplicities if name[-1] != "eo"[int(name[:-1]) % 2]]

    @staticmethod
    def ranks(out: Space) -> list[int]:
        """The ranks of h from which every irrep of ``out`` can be reached."""
        ranks = sorted({int(name[:-1]) for name in out.multiplicities} - {0})
        return list(range(1, max([2, *ranks]) + 1)) if TensorHead.twisted(out) else ranks

    def forward(self, x: Tensor, h: Tensor) -> Tensor:
        features = [self.scalars(x), h]
        for mixture, product in zip(self.mixtures, self.products, strict=True):
            features.append(product(features[-1], mixture(h)))
        return self.linear(torch.cat(features, dim=1))
