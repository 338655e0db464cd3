"""The Cartesian message-passing network: ``model=cartesian``, and the model of every checkpoint of format 1."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from eqlayers import Bias, CartesianHarmonics, EquivariantLinear, GatedActivation, NormLayer, Space

from ..config import ModelConfig
from .graph import find_neighbours
from .readout import Readout, assemble
from .references import References, centered

_HEAD_CHANNELS = 16
_SYMMETRIC = ("T0", "T1", "[ij=ji]", "[ijk=jik=ikj]", "[ijkl=jikl=ikjl=ijlk]")


def _symmetric_space(channels: int, max_rank: int) -> Space:
    """Powers of a direction are symmetric, so weights for any other part would never be used."""
    return Space("+".join(f"{channels}x{term}" for term in _SYMMETRIC[: max_rank + 1]), layout="channels_last")


def _ranks(like: Tensor, max_rank: int) -> Tensor:
    """``(ranks, components)``: one where the component belongs to the rank, and zero elsewhere."""
    return torch.block_diag(*(like.new_ones(1, 3**rank) for rank in range(max_rank + 1)))


def _contract(a: Tensor, b: Tensor, max_rank: int) -> Tensor:
    """The full contraction of each rank and channel, ``(atoms, components, channels) -> (atoms, invariants)``."""
    return torch.bmm(_ranks(a, max_rank).expand(len(a), -1, -1), a * b).flatten(1)


class _Edges(NamedTuple):
    """Tables ``(atoms, most neighbours, ...)``. The radial basis is zero in a padding slot."""

    neighbour: Tensor
    reverse: Tensor
    radial: Tensor
    harmonics: Tensor


class _Reverse(torch.autograd.Function):
    """Moves each pair's values to the slot at its other end. That is its own transpose, so no scatter is needed."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, reverse: Tensor) -> Tensor:
        ctx.save_for_backward(reverse)
        return values.flatten(0, 1).index_select(0, reverse.flatten()).view(values.shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Reverse.apply(grad, *ctx.saved_tensors), None


class _Interaction(nn.Module):
    """One round of messages, on scalars x ``(atoms, hidden)`` and tensors h ``(atoms, components, channels)``.

    With Y the harmonics of the bond direction and f a radial filter, atom i receives
    Σ_j f(r_ij) (W x_j + Y_ji · W h_j) Y_ij. An edge holds one number a channel, and the sum is a matrix product.
    """

    def __init__(self, config: ModelConfig, space: Space, first: bool) -> None:
        super().__init__()
        self.max_rank = config.max_rank
        hidden, channels, invariants = config.hidden, config.channels, (config.max_rank + 1) * config.channels
        self.norm = NormLayer(f"{hidden}xT0")
        self.send_scalars = nn.Linear(hidden, channels)
        self.send_tensors = None if first else EquivariantLinear(space, space)
        self.filter = nn.Linear(config.radial, channels, bias=False)
        self.receive = EquivariantLinear(space, space)
        last = nn.Linear(hidden, hidden + invariants)
        self.update = nn.Sequential(nn.Linear(hidden + channels + invariants, hidden), nn.SiLU(), last)
        with torch.no_grad():  # at first, the scalars barely change and the gates are open
            last.weight.mul_(0.1)
            last.bias[:hidden], last.bias[hidden:] = 0, 1

    def forward(self, x: Tensor, h: Tensor | None, edges: _Edges) -> tuple[Tensor, Tensor]:
        normed = self.norm(x)
        sent = self.send_scalars(normed)
        if h is None or self.send_tensors is None:
            messages = nn.functional.embedding(edges.neighbour, sent)
        else:
            tensors = self.send_tensors(h.flatten(1)).view(h.shape)
            messages = _Reverse.apply(torch.baddbmm(sent.unsqueeze(1), edges.harmonics, tensors), edges.reverse)
        summed = torch.bmm(edges.harmonics.mT, messages * self.filter(edges.radial))
        if h is not None:  # so that the contraction below also pairs the messages with the atom's own tensors
            summed = summed + h
        mixed = self.receive(summed.flatten(1)).view(summed.shape)

        update = self.update(torch.cat([normed, mixed[:, 0], _contract(mixed, summed, self.max_rank)], dim=1))
        step, gates = update.split([x.shape[1], update.shape[1] - x.shape[1]], dim=1)
        gates = torch.bmm(
            _ranks(x, self.max_rank).T.expand(len(x), -1, -1), gates.unflatten(1, (self.max_rank + 1, -1))
        )
        return x + step, mixed * gates if h is None else torch.addcmul(h, mixed, gates)


class CartesianMPNN(nn.Module):
    """Atomic numbers, positions in Å and each atom's molecule, to one float64 row a molecule, on the CPU."""

    def __init__(self, config: ModelConfig, references: References) -> None:
        super().__init__()
        self.config, self.references = config, references
        rank = config.max_rank
        space, head = _symmetric_space(config.channels, rank), _symmetric_space(_HEAD_CHANNELS, rank)
        self.embedding = nn.Embedding(len(references.elements), config.hidden)
        self.harmonics = CartesianHarmonics(rank)
        self.interactions = nn.ModuleList(_Interaction(config, space, n == 0) for n in range(config.layers))
        # With eps=1 the norm only damps large features, so their size still reaches the readout.
        self.head = nn.Sequential(
            EquivariantLinear(space, head), Bias(head), NormLayer(head, eps=1.0), GatedActivation(head)
        )
        invariants = config.hidden + (rank + 1) * _HEAD_CHANNELS
        self.readout = Readout(references.readout, head, rank, invariants, config.hidden)

    def _edges(self, pos: Tensor, batch: Tensor) -> _Edges:
        cutoff, like = self.config.cutoff, self.embedding.weight
        index, reverse, present = (table.to(like.device) for table in find_neighbours(pos, batch, cutoff))
        pos = pos.to(like)
        bonds = nn.functional.embedding(index, pos) - pos.unsqueeze(1)
        r = bonds.square().sum(2, keepdim=True).where(present.unsqueeze(2), cutoff**2).sqrt()
        angle = r * (math.pi / cutoff)
        # Bessel functions under a cosine: the value and the slope both vanish at the cutoff.
        envelope = (angle / 2).cos() / r * present.unsqueeze(2)
        radial = (angle * torch.arange(1, self.config.radial + 1).to(like)).sin() * envelope
        return _Edges(index, reverse, radial, self.harmonics(bonds / r))

    def forward(self, z: Tensor, pos: Tensor, batch: Tensor) -> Tensor:
        baseline = self.references.baseline(z, pos, batch)
        pos = centered(z, pos, batch)  # before the cast, so that a far origin costs no precision
        edges, like = self._edges(pos, batch), self.embedding.weight
        # A small training split can lack an element of the other splits, which then embeds as zero.
        kinds = z.unsqueeze(1) == z.new_tensor(self.references.elements)
        x, h = kinds.to(like) @ self.embedding.weight, None
        for interaction in self.interactions:
            x, h = interaction(x, h, edges)
        assert h is not None
        features = self.head(h.flatten(1))
        tensors = features.unflatten(1, (-1, _HEAD_CHANNELS))
        invariants = torch.cat([x, _contract(tensors, tensors, self.config.max_rank)], dim=1)
        learned = self.readout(invariants, features, pos.to(like), batch.to(like.device))
        return assemble(baseline, self.references.scale * learned.cpu().double())
