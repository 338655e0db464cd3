"""The blocks of ``examples/blocks`` in plain PyTorch or e3nn, in the layout that is fastest there.

A plain version is built from a block, copies its weights, and takes and gives the same flat tensors. Rows are gathered
by ``index_select``, whose backward pass is faster than that of indexing. ``plain_frames.py`` has three more.
"""

import copy
import math

import torch
from e3nn import nn as e3nn_nn
from e3nn import o3
from torch import nn

from examples.blocks.equiformer import softmax_at
from examples.blocks.hotpp import CONTRACTIONS


def radial(lengths, basis):
    """Bessel functions or Gaussians, under DimeNet's polynomial."""
    r, n = lengths[:, None], torch.arange(basis.count).to(lengths)
    s = (r / basis.cutoff).clamp(max=1)
    envelope = 1 - 28 * s**6 + 48 * s**7 - 21 * s**8
    if basis.kind == "bessel":
        return (2 / basis.cutoff) ** 0.5 * torch.sin((n + 1) * math.pi * s) / r * envelope
    # Without the clamp, subnormal numbers would slow the matrix products.
    return torch.exp(-0.5 * (s * (basis.count - 1) - n).clamp(-8, 8) ** 2) * envelope


def scatter(messages, target, nodes):
    return messages.new_zeros(nodes, *messages.shape[1:]).index_add_(0, target, messages)


def length(x, dim):
    return (x.square().sum(dim) + 1e-8).sqrt()


def linear(matrix):
    layer = nn.Linear(*matrix.T.shape, bias=False, dtype=matrix.dtype)
    layer.weight.data.copy_(matrix)
    return layer


def to_e3nn(x, irreps):
    """From channels last to channels first."""
    terms = zip(x.split([term.dim for term in irreps], dim=1), irreps, strict=True)
    return torch.cat([part.unflatten(1, (-1, term.mul)).mT.flatten(1) for part, term in terms], dim=1)


def from_e3nn(x, irreps):
    terms = zip(x.split([term.dim for term in irreps], dim=1), irreps, strict=True)
    return torch.cat([part.unflatten(1, (term.mul, -1)).mT.flatten(1) for part, term in terms], dim=1)


def e3nn_linear(irreps_in, irreps_out, matrices):
    """Between irreps that each occur once. ``matrices`` are k′×k, as applied."""
    layer = o3.Linear(irreps_in, irreps_out)
    with torch.no_grad():
        for step, view in zip(layer.instructions, layer.weight_views(), strict=True):
            view.copy_(matrices[str(layer.irreps_out[step.i_out].ir)].T / step.path_weight)
    return layer


class Plain(nn.Module):
    copied = ()

    def __init__(self, block):
        super().__init__()
        for name in self.copied:
            setattr(self, name, copy.deepcopy(getattr(block, name)))


class HotPP(Plain):
    copied = "basis", "filter", "mixes", "gain", "shift", "neighbours"

    def forward(self, h, pos, edge_index):
        (source, target), nodes, channels = edge_index, len(h), h.shape[1] // 40
        terms = [part.reshape(nodes, -1, channels) for part in h.split([channels * 3**n for n in range(4)], dim=1)]
        bonds = pos[source] - pos[target]
        lengths = bonds.norm(dim=1)
        powers = [torch.ones_like(lengths)[:, None]]
        for _ in range(3):
            powers.append((powers[-1][:, :, None] * (bonds / lengths[:, None])[:, None]).flatten(1))
        filters = self.filter(radial(lengths, self.basis) / self.neighbours).chunk(len(CONTRACTIONS), dim=1)
        sent, messages = [term.index_select(0, source) for term in terms], [0] * 4
        for formula, weight in zip(CONTRACTIONS, filters, strict=True):
            rank, power, result = map(len, formula.replace("->", ",").split(","))
            contracted = 3 ** ((rank + power - result) // 2)
            factors = sent[rank].unflatten(1, (-1, contracted)), powers[power].unflatten(1, (contracted, -1))
            product = torch.einsum("eaic,eix->eaxc", *factors).flatten(1, 2)
            messages[result] = messages[result] + product * weight[:, None]
        results = []
        for rank, (gain, shift) in enumerate(zip(self.gain.chunk(4), self.shift.chunk(4), strict=True)):
            m = self.mixes[rank](scatter(messages[rank], target, nodes))
            results.append(terms[rank] + m * torch.sigmoid(gain * length(m, 1) + shift)[:, None])
        return torch.cat(results, dim=1).flatten(1)


class TensorNet(Plain):
    """Channels are last, and I is one number."""

    copied = ("cutoff",)

    def __init__(self, block):
        super().__init__(block)
        self.basis, self.filter = block.filter[0], copy.deepcopy(block.filter[1:])
        self.before, self.after = (
            nn.ModuleList(linear(layer.weights[name]) for name in ("0e", "1e", "2e"))
            for layer in (block.before, block.after)
        )

    @staticmethod
    def mixed_parts(x, layers):
        """I as one number, A and S, each through its matrix. x is (nodes, 3, 3, channels)."""
        mean = x.diagonal(dim1=1, dim2=2).mean(2)
        identity = torch.eye(3).to(x)[:, :, None]
        parts = mean, (x - x.transpose(1, 2)) / 2, (x + x.transpose(1, 2)) / 2 - mean[:, None, None] * identity
        return [layer(part) for layer, part in zip(layers, parts, strict=True)]

    def filters(self, pos, edge_index):
        lengths = (pos[edge_index[0]] - pos[edge_index[1]]).norm(dim=1)
        envelope = (1 + torch.cos(torch.pi * (lengths / self.cutoff).clamp(max=1))) / 2
        return (self.filter(radial(lengths, self.basis)) * envelope[:, None]).chunk(3, dim=1)

    def forward(self, x, pos, edge_index):
        (source, target), nodes, identity = edge_index, len(x), torch.eye(3).to(x)[:, :, None]

        def damped(x):
            return x / (x.square().sum((1, 2), keepdim=True) + 1)

        def whole(i, a, s):
            return i[:, None, None] * identity + a + s

        def matmul(a, b):
            return torch.einsum("nijc,njkc->nikc", a, b)

        f_i, f_a, f_s = self.filters(pos, edge_index)
        x = damped(x.view(nodes, 3, 3, -1))
        i, a, s = self.mixed_parts(x, self.before)
        m = whole(
            scatter(f_i * i.index_select(0, source), target, nodes),
            scatter(f_a[:, None, None] * a.index_select(0, source), target, nodes),
            scatter(f_s[:, None, None] * s.index_select(0, source), target, nodes),
        )
        y = whole(i, a, s)
        d = whole(*self.mixed_parts(damped(matmul(y, m) + matmul(m, y)), self.after))
        return (x + d + matmul(d, d)).flatten(1)


class PaiNN(Plain):
    copied = "basis", "phi", "a"

    def __init__(self, block):
        super().__init__(block)
        self.filter = linear(torch.cat([block.carry_filter.weight, block.point_filter.weight]))
        self.uv = linear(torch.cat([block.u.weights["1o"], block.v.weights["1o"]]))

    def forward(self, s, v, pos, edge_index):
        (source, target), v = edge_index, v.view(len(v), 3, -1)
        bonds = pos[source] - pos[target]
        lengths = bonds.norm(dim=1)
        filtered = self.phi(s).index_select(0, source) * self.filter(radial(lengths, self.basis))
        m_s, m_v, m_r = filtered.chunk(3, dim=1)
        vectors = v.index_select(0, source) * m_v[:, None] + m_r[:, None] * (bonds / lengths[:, None])[:, :, None]
        s, v = s + scatter(m_s, target, len(s)), v + scatter(vectors, target, len(s))

        uv, vv = self.uv(v).chunk(2, dim=2)
        a_ss, a_sv, a_vv = self.a(torch.cat([s, length(vv, 1)], dim=1)).chunk(3, dim=1)
        return s + a_ss + a_sv * (uv * vv).sum(1), (v + a_vv[:, None] * uv).flatten(1)


def depthwise(irreps, harmonics, **options):
    """e3nn's ``uvu`` product into the irreps of its input, whose results are sorted so that they can be joined."""
    paths = [(i, j, k) for i, a in enumerate(irreps) for j, b in enumerate(harmonics) for k, c in enumerate(irreps)]
    paths = [(i, j, k) for i, j, k in paths if irreps[k].ir in irreps[i].ir * harmonics[j].ir]
    out, place, _ = o3.Irreps([irreps[k] for *_, k in paths]).sort()
    steps = [(i, j, place[n], "uvu", True) for n, (i, j, _) in enumerate(paths)]
    return o3.TensorProduct(irreps, harmonics, out, steps, **options)


class Equiformer(Plain):
    copied = ("attend",)

    def __init__(self, block):
        super().__init__(block)
        self.irreps = irreps = block.space.irreps
        self.basis, self.filter = block.filter[0], copy.deepcopy(block.filter[1:])
        self.source, self.target, self.out = (
            e3nn_linear(irreps, irreps, layer.weights) for layer in (block.source, block.target, block.out)
        )
        harmonics, channels = o3.Irreps.spherical_harmonics(2), irreps[0].mul
        self.product = depthwise(irreps, harmonics, shared_weights=False, internal_weights=False)
        products = self.product.irreps_out.simplify()
        self.mix = e3nn_linear(products, (irreps[:1] + irreps).simplify(), block.mix.weights)
        self.gate = linear(block.gate.weight)
        self.gate.bias = copy.deepcopy(block.gate.bias)
        self.second = depthwise(irreps, harmonics)
        nn.init.ones_(self.second.weight)  # the linear layer after it makes these redundant
        rows = block.value.split([term.mul for term in products])
        self.value = e3nn_linear(products, irreps, {str(term.ir): r.T for term, r in zip(products, rows, strict=True)})
        self.sizes, self.channels = [channels, *(term.dim for term in irreps)], channels

    def forward(self, x, pos, edge_index):
        (source, target), x, heads = edge_index, to_e3nn(x, self.irreps), len(self.attend)
        bonds = pos[source] - pos[target]
        y = o3.spherical_harmonics([0, 1, 2], bonds, True, "component")
        pairs = self.source(x).index_select(0, source) + self.target(x).index_select(0, target)
        mixed = self.mix(self.product(pairs, y, self.filter(radial(bonds.norm(dim=1), self.basis))))
        scalars, *terms = mixed.split(self.sizes, dim=1)
        logits = (nn.functional.leaky_relu(scalars, 0.2).unflatten(1, self.attend.shape) * self.attend).sum(2)
        attention = softmax_at(logits, target, len(x))[:, :, None]

        gates = torch.sigmoid(self.gate(terms[0])).chunk(3, dim=1)
        gated = [
            (t.unflatten(1, (self.channels, -1)) * g[:, :, None]).flatten(1) for t, g in zip(terms, gates, strict=True)
        ]
        values = self.value(self.second(torch.cat(gated, dim=1), y)).split(self.sizes[1:], dim=1)
        summed = [scatter(value.unflatten(1, (heads, -1)) * attention, target, len(x)).flatten(1) for value in values]
        return from_e3nn(self.out(torch.cat(summed, dim=1)), self.irreps)


class DiffDock(Plain):
    copied = "basis", "first"

    def __init__(self, block):
        super().__init__(block)
        self.irreps = irreps = block.space.irreps
        harmonics = o3.Irreps.spherical_harmonics(2)
        self.product = o3.FullyConnectedTensorProduct(irreps, harmonics, irreps, shared_weights=False)

        def our_order(step):
            return [(ir.l, -ir.p) for ir in (irreps[step.i_out].ir, irreps[step.i_in1].ir, harmonics[step.i_in2].ir)]

        steps = sorted(self.product.instructions, key=our_order)
        ours = dict(zip(steps, block.last.weight.split([math.prod(step.path_shape) for step in steps]), strict=True))
        matrix = torch.cat(
            [ours[step] * irreps[step.i_out].ir.dim ** 0.5 / step.path_weight for step in self.product.instructions]
        )
        self.last = linear(matrix[:, :-1])
        self.last.bias = nn.Parameter(matrix[:, -1].detach().clone())
        self.norm = e3nn_nn.BatchNorm(irreps)
        self.norm.weight, self.norm.bias = copy.deepcopy(block.norm.weight), copy.deepcopy(block.norm.bias)

    def forward(self, protein, ligand, protein_pos, ligand_pos, edge_index):
        (source, target), scalars = edge_index, self.irreps[0].mul
        bonds = protein_pos[source] - ligand_pos[target]
        sent = to_e3nn(protein, self.irreps).index_select(0, source)
        edges = radial(bonds.norm(dim=1), self.basis), ligand[:, :scalars].index_select(0, target), sent[:, :scalars]
        weights = self.last(self.first(torch.cat(edges, dim=1)).relu())
        y = o3.spherical_harmonics([0, 1, 2], bonds, True, "component")
        summed = scatter(self.product(sent, y, weights), target, len(ligand))
        mean = summed / target.bincount(minlength=len(ligand)).clamp(min=1)[:, None]
        return ligand + from_e3nn(self.norm(mean), self.irreps)


class EGNN(Plain):
    copied = "filter", "phi_e", "phi_x", "phi_h", "neighbours"

    def forward(self, h, t, pos, edge_index):
        (source, target), nodes = edge_index, len(h)
        terms = t.view(nodes, 12, -1).split([3, 9], dim=1)
        bonds, sent = pos[target] - pos[source], h.index_select(0, source)
        squared = bonds.square().sum(1, keepdim=True)
        overlaps = [(term.index_select(0, target) * term.index_select(0, source)).sum(1) for term in terms]
        m = self.phi_e(torch.cat([h.index_select(0, target), sent, squared, *overlaps], dim=1))

        u = bonds / (squared + 1e-8).sqrt()
        traceless = u[:, :, None] * u[:, None] - u.square().sum(1)[:, None, None] * torch.eye(3).to(u) / 3
        harmonics = 3**0.5 * u, 7.5**0.5 * traceless.flatten(1)
        terms = [
            term + scatter(y[:, :, None] * (weight * sent)[:, None], target, nodes) / self.neighbours
            for term, y, weight in zip(terms, harmonics, self.filter(m).chunk(2, dim=1), strict=True)
        ]
        h = h + self.phi_h(torch.cat([h, scatter(m, target, nodes), *(length(term, 1) for term in terms)], dim=1))
        return (
            h,
            torch.cat(terms, dim=1).flatten(1),
            pos + scatter(bonds * self.phi_x(m), target, nodes) / self.neighbours,
        )


class Transformer(Plain):
    """Scalars are ``(..., channels)``, and vectors are ``(..., 3, channels)``."""

    copied = "slopes", "place"

    def __init__(self, block):
        super().__init__(block)
        norm, up, _, down = block.feed
        self.gains = nn.ParameterList(copy.deepcopy(each.weight) for each in (block.norm, norm))
        self.qkv, self.out, self.up, self.down = (
            nn.ModuleList(linear(layer.weights[name].detach()) for name in ("0e", "1o"))
            for layer in (block.qkv, block.out, up, down)
        )
        self.up[0].bias = copy.deepcopy(up.bias)

    @staticmethod
    def mixed(layers, x):
        return layers[0](x[..., :1, :]), layers[1](x[..., 1:, :])

    def normed(self, x, number):
        gain = self.gains[number].view(2, -1)[[0, 1, 1, 1]]
        return nn.functional.rms_norm(x, gain.shape, gain, 1e-5)

    def forward(self, x, pos):
        x, heads = x.unflatten(-1, (4, -1)), len(self.slopes)
        places = nn.functional.pad(pos[..., None] * self.place, (0, 0, 1, 0))
        q, k, v = torch.cat(self.mixed(self.qkv, self.normed(x, 0)), dim=-2).chunk(3, dim=-1)
        q, k, v = (part.unflatten(-1, (heads, -1)).movedim(-2, -4).flatten(-2) for part in (q, k, v + places))
        squares = (pos.unsqueeze(-2) - pos.unsqueeze(-3)).square().sum(-1).unsqueeze(-3)
        bias = -self.slopes[:, None, None] * (0.1 + squares).log()
        attended = nn.functional.scaled_dot_product_attention(q, k, v, bias).unflatten(-1, (4, -1))
        x = x + torch.cat(self.mixed(self.out, attended.movedim(-4, -2).flatten(-2) - places), dim=-2)

        s, v = self.mixed(self.up, self.normed(x, 1))
        gates, s = s.chunk(2, dim=-1)
        results = self.down[0](nn.functional.silu(s)), self.down[1](v * gates.sigmoid())
        return (x + torch.cat(results, dim=-2)).flatten(-2)
