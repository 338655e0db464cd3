"""A transformer's layer (Vaswani et al., NeurIPS 2017) on scalars and vectors, in which all points see each other.

a_ij = softmax_j(⟨q_i, k_j⟩ / √d - γ log(ε + ‖p_i - p_j‖²)),    for each head, with q, k, v = linear(norm(x))
x_i ← x_i + linear(Σ_j a_ij (v_j + w (p_j - p_i))),             with a number w for each channel of vectors
x_i ← x_i + linear(gate(linear(norm(x_i))))

The inner product is that of the VN-Transformer (Assaad et al., TMLR 2023). As in AlphaFold's invariant point attention
(Jumper et al., Nature 2021), the positions p bias the logits and join the values, so a translation changes nothing.
"""

import torch
from torch import nn

from eqlayers import EquivariantLinear, Gate, NormLayer, Space


class Transformer(nn.Module):
    def __init__(self, channels, heads=4):
        super().__init__()
        self.space = space = Space(f"{channels}xT0 + {channels}xT1", layout="channels_last")
        self.norm, self.slopes = NormLayer(space, shared=True), nn.Parameter(torch.linspace(0.25, 1.5, heads))
        self.qkv, self.out = EquivariantLinear(space, 3 * space), EquivariantLinear(space, space)
        self.place = nn.Parameter(torch.randn(channels))
        gate = Gate(2 * space)
        up, down = EquivariantLinear(space, gate.in_space, True), EquivariantLinear(gate.out_space, space)
        self.feed = nn.Sequential(NormLayer(space, shared=True), up, gate, down)

    def forward(self, x, pos):
        """``x`` is ``(..., points, dim)``, and ``pos`` is ``(..., points, 3)``."""
        heads, zeros = len(self.slopes), pos.new_zeros(*pos.shape[:-1], len(self.place))
        places = self.space.split_heads(self.space.join([zeros, pos.unsqueeze(-1) * self.place]), heads)
        q, k, v = self.qkv.out_space.split_heads(self.qkv(self.norm(x)), 3 * heads).transpose(-3, -2).chunk(3, -3)
        squares = (pos.unsqueeze(-2) - pos.unsqueeze(-3)).square().sum(-1).unsqueeze(-3)
        bias = -self.slopes[:, None, None] * (0.1 + squares).log()
        attended = nn.functional.scaled_dot_product_attention(q, k, v + places.transpose(-3, -2), bias)
        x = x + self.out(self.space.merge_heads(attended.transpose(-3, -2) - places))
        return x + self.feed(x)
