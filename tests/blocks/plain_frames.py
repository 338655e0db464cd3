"""The plain versions of the blocks that work in the frames of edges.

Features are ``(rows, components, channels)``. One dense Wigner matrix for each edge serves all turns. Its rows are
sorted by the order m, so that the matrix of each order reads one slice.
"""

import copy
import math

import torch
from e3nn import o3
from torch import nn
from torch.nn.functional import silu

from examples.blocks.equiformer import softmax_at
from tests.blocks.plain import Plain, linear, radial, scatter


def frames(bonds):
    """A rotation for each bond, whose second row is its direction. The other rows are not those of ``EdgeFrames``."""
    y = nn.functional.normalize(bonds, dim=1)
    aside = nn.functional.one_hot(y.abs().argmin(1), 3).to(y.dtype)
    z = nn.functional.normalize(torch.linalg.cross(aside, y), dim=1)
    return torch.stack([torch.linalg.cross(y, z), y, z], dim=1)


def same_frames(bonds):
    """Those of ``EdgeFrames``, for a block that is only nearly equivariant: x is x's mirror image, between z and ∓r̂."""
    z, axes = nn.functional.normalize(bonds, dim=1), torch.eye(3).to(bonds)
    normal = nn.functional.normalize(z + torch.where(z[:, 2:] < 0, -axes[2], axes[2]), dim=1)
    x = axes[0] - 2 * normal[:, :1] * normal
    return torch.stack([torch.linalg.cross(z, x), z, x], dim=1)


class Wigner:
    def __init__(self, frames):
        top = len(frames.space.terms) - 1
        highest = top if frames.max_order is None else frames.max_order
        self.orders = [0, *(sign * m for m in range(1, highest + 1) for sign in (1, -1))]
        self.rows = [(l, m) for m in self.orders for l in range(abs(m), top + 1)]
        self.counts = [top + 1 - abs(m) for m in self.orders]
        self.couplings = [o3.wigner_3j(1, l - 1, l) * (2 * l + 1) ** 0.5 for l in range(2, top + 1)]

    def __call__(self, turns):
        blocks = [turns.new_ones(len(turns), 1, 1), turns]
        for coupling in self.couplings:
            half = torch.einsum("ejb,abl->eajl", blocks[-1], coupling.to(turns))
            blocks.append(
                torch.einsum("ijk,eijl->ekl", coupling.to(turns), torch.einsum("eia,eajl->eijl", turns, half))
            )
        size, top = len(blocks) ** 2, self.orders[-2]
        kept = [block[:, max(l - top, 0) : l + top + 1] for l, block in enumerate(blocks)]
        padded = [nn.functional.pad(block, (l * l, size - (l + 1) ** 2)) for l, block in enumerate(kept)]
        by_weight = sorted(self.rows)
        return torch.cat(padded, dim=1)[:, [by_weight.index(row) for row in self.rows]]

    def parts(self, local):
        """``(edges, rows, channels)`` as a matrix for each order."""
        return local.flatten(1).split([count * local.shape[2] for count in self.counts], dim=1)

    def filtered(self, local, filters):
        filters = filters.split([count * local.shape[2] for count in self.counts[::2]], dim=1)
        return [part * filters[abs(m)] for m, part in zip(self.orders, self.parts(local), strict=True)]


def ends_inside(matrix, channels):
    """Reorders the columns from ``(end, weight, channel)`` to ``(weight, end, channel)``."""
    return matrix.unflatten(-1, (2, -1, channels)).transpose(-3, -2).flatten(-3)


def complex_matrices(layer, channels=None):
    """A for the order 0, then A and B for each other order. With ``channels``, the layer reads both ends of an edge."""
    first, *others = (weight.detach() for weight in layer.weights.values())
    pairs = [(first,), *((a, -b) for a, b in (weight.chunk(2, 1) for weight in others))]  # our J multiplies by -i
    return [[ends_inside(matrix, channels) if channels else matrix for matrix in pair] for pair in pairs]


def filter_with_ends_inside(layers, channels):
    last = linear(ends_inside(layers[-1].weights["0e"].detach().T, channels).T)
    last.bias = nn.Parameter(ends_inside(layers[-1].bias.detach(), channels))
    return nn.Sequential(*copy.deepcopy(layers[:-1]), last)


class SO2(nn.Module):
    def __init__(self, layer, channels=None):
        super().__init__()
        (first,), *others = complex_matrices(layer, channels)
        self.first, self.others = linear(first), nn.ModuleList(nn.ModuleList(map(linear, pair)) for pair in others)
        self.first.bias = copy.deepcopy(layer.bias)

    def forward(self, parts):
        results = [self.first(parts[0])]
        for (a, b), plus, minus in zip(self.others, parts[1::2], parts[2::2], strict=True):
            results += [a(plus) - b(minus), b(plus) + a(minus)]
        return results


class SO3(nn.Module):
    """A matrix for each weight, and a bias."""

    def __init__(self, layer):
        super().__init__()
        self.layers = nn.ModuleList(linear(weight.detach()) for weight in layer.weights.values())
        self.layers[0].bias = copy.deepcopy(layer.bias)

    def forward(self, x):
        parts = x.split([2 * l + 1 for l in range(len(self.layers))], dim=1)
        return torch.cat([layer(part) for layer, part in zip(self.layers, parts, strict=True)], dim=1)


def both_ends(x, edge_index):
    return torch.cat([x.index_select(0, index) for index in edge_index], dim=-1)


class ESCN(Plain):
    def __init__(self, block):
        super().__init__(block)
        self.basis, self.filter = block.filter[0], linear(block.filter[1].weights["0e"].detach())
        self.wigner, self.so2 = Wigner(block.frames), SO2(block.so2)

    def forward(self, x, pos, edge_index):
        source, target = edge_index
        bonds = pos[source] - pos[target]
        wigner = self.wigner(frames(bonds))
        local = wigner @ x.view(len(x), wigner.shape[2], -1).index_select(0, source)
        results = self.so2(self.wigner.filtered(local, self.filter(radial(bonds.norm(dim=1), self.basis))))
        return scatter(wigner.mT @ torch.cat(results, dim=1).view(local.shape), target, len(x)).flatten(1)


class ESEN(Plain):
    copied = ("basis",)

    def __init__(self, block):
        super().__init__(block)
        self.channels = channels = block.space.terms[0].channels
        self.wigner, self.filter = Wigner(block.frames), filter_with_ends_inside(block.filter, channels)
        self.first, self.second = SO2(block.message[0], channels), SO2(block.message[2])
        self.up, self.down, self.gates = SO3(block.up), SO3(block.down), SO3(block.gates).layers[0]
        self.gains = nn.ParameterList(copy.deepcopy(norm.gain) for norm in block.norms)
        self.shifts = nn.ParameterList(copy.deepcopy(norm.bias.bias) for norm in block.norms)
        self.weight_of = torch.tensor([l for l, _ in sorted(self.wigner.rows)])

    def norm(self, x, number):
        x = torch.cat([x[:, :1] - x[:, :1].mean(2, keepdim=True), x[:, 1:]], dim=1)
        squares = (x.square().mean(2) / (2 * self.weight_of + 1)).sum(1) / self.wigner.counts[0]
        x = x * (squares + 1e-5).rsqrt()[:, None, None] * self.gains[number].view(-1, self.channels)[self.weight_of]
        return torch.cat([x[:, :1] + self.shifts[number], x[:, 1:]], dim=1)

    def forward(self, x, embeddings, pos, edge_index):
        (source, target), x, channels = edge_index, x.view(len(x), -1, self.channels), self.channels
        bonds = pos[source] - pos[target]
        lengths, wigner = bonds.norm(dim=1), self.wigner(frames(bonds))
        filters = self.filter(torch.cat([radial(lengths, self.basis), both_ends(embeddings, edge_index)], dim=1))
        first, *others = self.first(self.wigner.filtered(wigner @ both_ends(self.norm(x, 0), edge_index), filters))
        gates, scalars, first = first.split([others[0].shape[1], channels, others[0].shape[1]], dim=1)
        gates = gates.sigmoid()
        gated = [torch.cat([silu(scalars), first * gates], dim=1), *(h * gates[:, -h.shape[1] :] for h in others)]
        messages = torch.cat(self.second(gated), dim=1).unflatten(1, (-1, channels))
        s = (lengths / self.basis.cutoff).clamp(max=1)[:, None, None]
        x = x + scatter((wigner.mT * (1 - 21 * s**5 + 35 * s**6 - 15 * s**7)) @ messages, target, len(x))

        y = self.norm(x, 1)
        gates, y = silu(self.gates(y[:, 0])).sigmoid().unflatten(1, (-1, channels)), self.up(y)
        y = torch.cat([silu(y[:, :1]), y[:, 1:] * gates[:, self.weight_of[1:] - 1]], dim=1)
        return (x + self.down(y)).flatten(1)


class EquiformerV2(Plain):
    copied = "norm", "attend"

    def __init__(self, block):
        super().__init__(block)
        channels, grid, self.wigner = block.attend.shape[1], block.grid, Wigner(block.frames)
        self.basis, self.filter = block.filter[0], filter_with_ends_inside(block.filter[1:], channels)
        self.first, self.second, self.out = SO2(block.first, channels), SO2(block.second), SO3(block.out)
        points, count = grid.directions[:, [1, 2, 0]], len(self.wigner.rows)
        columns = [o3.spherical_harmonics(l, points, True, "component")[:, l + m] for l, m in self.wigner.rows]
        self.to_grid = torch.stack(columns, dim=1) / count**0.5
        self.from_grid = (self.to_grid.T * grid.weights * count / (4 * math.pi))[1:]

    def forward(self, x, pos, edge_index):
        (source, target), (heads, channels) = edge_index, self.attend.shape
        bonds = pos[source] - pos[target]
        wigner, filters = self.wigner(same_frames(bonds)), self.filter(radial(bonds.norm(dim=1), self.basis))
        local = wigner @ both_ends(x.view(len(x), -1, channels), edge_index)
        first, *others = self.first(self.wigner.filtered(local, filters))
        s, t, first = first.split([heads * channels, channels, self.wigner.counts[0] * channels], dim=1)
        s = self.norm(s.unflatten(1, (heads, channels)))
        attention = softmax_at(((0.6 * s + 0.4 * s * (2 * s.sigmoid() - 1)) * self.attend).sum(2), target, len(x))

        h = torch.cat([first, *others], dim=1).unflatten(1, (-1, channels))
        values = silu(torch.bmm(self.to_grid.expand(len(h), -1, -1), h))
        h = torch.cat([silu(t)[:, None], torch.bmm(self.from_grid.expand(len(h), -1, -1), values)], dim=1)
        values = torch.cat(self.second(self.wigner.parts(h)), dim=1).view(*h.shape[:2], heads, -1)
        return self.out(scatter(wigner.mT @ (values * attention[:, None, :, None]).flatten(2), target, len(x))).flatten(
            1
        )
