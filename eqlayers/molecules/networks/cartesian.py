"""A network of symmetric Cartesian tensors on all atoms, whose sums over neighbours are batched matrix products."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from eqlayers import Bias, CartesianHarmonics, EquivariantLinear, GatedActivation, NormLayer, Space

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
    """Tables ``(atoms, most neighbours, ...)``. A padding slot holds the atom itself, and a radial basis of zero."""

    neighbour: Tensor
    reverse: Tensor  # the flat slot of the same pair, seen from that neighbour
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

    def __init__(self, max_rank: int, channels: int, hidden: int, radial: int, first: bool) -> None:
        super().__init__()
        self.max_rank = max_rank
        space, invariants = _symmetric_space(channels, max_rank), (max_rank + 1) * channels
        self.norm = NormLayer(f"{hidden}xT0")
        self.send_scalars = nn.Linear(hidden, channels)
        self.send_tensors = None if first else EquivariantLinear(space, space)
        self.filter = nn.Linear(radial, channels, bias=False)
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


class CartesianNetwork(nn.Module):
    """One-hot elements, bond vectors and ``edge_index`` of molecules, to invariants and features of ``out_space``."""

    def __init__(
        self, elements: int, max_rank: int, channels: int, hidden: int, layers: int, cutoff: float, radial: int
    ) -> None:
        super().__init__()
        self.max_rank, self.cutoff, self.radial = max_rank, cutoff, radial
        self.out_space = head = _symmetric_space(_HEAD_CHANNELS, max_rank)
        self.invariants = hidden + (max_rank + 1) * _HEAD_CHANNELS
        self.embedding = nn.Embedding(elements, hidden)
        self.harmonics = CartesianHarmonics(max_rank)
        self.interactions = nn.ModuleList(
            _Interaction(max_rank, channels, hidden, radial, n == 0) for n in range(layers)
        )
        # With eps=1 the norm only damps large features, so their size still reaches the readout.
        narrow = EquivariantLinear(_symmetric_space(channels, max_rank), head)
        self.head = nn.Sequential(narrow, Bias(head), NormLayer(head, eps=1.0), GatedActivation(head))

    def _edges(self, atoms: int, vectors: Tensor, edge_index: Tensor) -> _Edges:
        keys, order = (edge_index[1] * atoms + edge_index[0]).sort()
        (source, target), degrees = edge_index[:, order], edge_index[1].bincount(minlength=atoms)
        width = max(int(degrees.max()), 1)
        present = torch.arange(width, device=keys.device) < degrees.unsqueeze(1)
        slots, every = present.flatten().nonzero()[:, 0], torch.arange(atoms * width, device=keys.device)
        neighbour = (every // width).index_copy(0, slots, source)
        reverse = every.index_copy(0, slots, slots[torch.searchsorted(keys, source * atoms + target)])
        bonds = vectors.new_zeros(atoms * width, 3).index_copy(0, slots, vectors[order]).view(atoms, width, 3)

        r = bonds.square().sum(2, keepdim=True).where(present.unsqueeze(2), self.cutoff**2).sqrt()
        angle = r * (math.pi / self.cutoff)
        # Bessel functions under a cosine: the value and the slope both vanish at the cutoff.
        envelope = (angle / 2).cos() / r * present.unsqueeze(2)
        radial = (angle * torch.arange(1, self.radial + 1).to(r)).sin() * envelope
        return _Edges(neighbour.view(atoms, width), reverse, radial, self.harmonics(bonds / r))

    def forward(self, elements: Tensor, vectors: Tensor, edge_index: Tensor) -> tuple[Tensor, Tensor]:
        edges = self._edges(len(elements), vectors, edge_index)
        x, h = elements @ self.embedding.weight, None
        for interaction in self.interactions:
            x, h = interaction(x, h, edges)
        assert h is not None
        features = self.head(h.flatten(1))
        tensors = features.unflatten(1, (-1, _HEAD_CHANNELS))
        return torch.cat([x, _contract(tensors, tensors, self.max_rank)], dim=1), features
