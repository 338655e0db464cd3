"""A network that learns tensor functions of tensors. It is built from the public layers, so you can copy and change it.

With x the input and a constant, and h the hidden features of the block before it, each block computes

    h ← h + linear(gate(product(linear(x, h), linear(x, norm(h)))))

The product makes polynomials and new irreps. The gate reads every scalar and every length, and makes the rest.

Under a finite group, h may instead be regular: a row of channels for each element. Each row then goes through the same
ordinary network, from h = silu(linear(x)) by h ← h + silu(W h + b).
"""

import math

import torch
from torch import Tensor, nn

from eqlayers import EquivariantLinear, GatedActivation, NormLayer, Space, TensorProduct
from eqlayers.nn.hidden import BlockSpaces, choose_spaces
from eqlayers.space import SpaceLike

# With these factors, training finds a polynomial of low degree before anything else, which generalizes from few
# samples. They were chosen with benchmarks/learning.py. Saved weights depend on them.
_SLOPE = 0.04  # of the gates
_READ = 0.15  # the size at which a block reads h, beside x
_START = 0.4  # the size of a term of h when it is first made
_STEPS = 0.5  # the size of all blocks' changes to it together, relative to that of their products
_LIFT = 0.5  # the size at which x becomes regular features. It was chosen with examples/lattice.py


def gentle_sigmoid(logits: Tensor) -> Tensor:
    """A gate that starts open, and needs a steady gradient to move."""
    return 2 * torch.sigmoid(_SLOPE * logits)


class Block(nn.Module):
    """Computes the next h from x and h. The first block has no h to read."""

    def __init__(
        self,
        x_space: Space,
        h_space: Space | None,
        spaces: BlockSpaces,
        layers: int,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        factors, products, self.out_space = spaces
        both = x_space if h_space is None else x_space + h_space
        # One factor is bounded, so that large features cannot be squared again in every block.
        self.norm: NormLayer | None = None
        if h_space is not None:
            self.norm = NormLayer(h_space, eps=1.0, affine=False, shared=True, device=device, dtype=dtype)
        self.left = EquivariantLinear(both, factors, device=device, dtype=dtype)
        self.right = EquivariantLinear(both, factors, device=device, dtype=dtype)
        self.product = TensorProduct(factors, factors, products, normalize=True, device=device, dtype=dtype)
        self.gate = GatedActivation(products, gentle_sigmoid, norms=True, device=device, dtype=dtype)
        self.mix = EquivariantLinear(products, self.out_space, device=device, dtype=dtype)

        old, new = () if h_space is None else h_space.terms, self.out_space.terms
        self.old_dims, self.new_dims = [term.dim for term in old], [term.dim for term in new]
        self.sources = [old.index(term) if term in old else None for term in new]  # the term of h that each adds to
        # An irrep that h still lacks must be made from h, so its block reads h at unit size.
        self.read = 1 / _START if None in self.sources else _READ
        self.step = _STEPS / math.sqrt(layers)

    def forward(self, x: Tensor, h: Tensor | None) -> Tensor:
        left = right = x
        if h is not None and self.norm is not None:
            left, right = torch.cat([x, self.read * h], dim=-1), torch.cat([x, self.read * self.norm(h)], dim=-1)
        change = self.mix(self.gate(self.product(self.left(left), self.right(right))))
        old = () if h is None else h.split(self.old_dims, dim=-1)
        pairs = zip(change.split(self.new_dims, dim=-1), self.sources, strict=True)
        return torch.cat([_START * new if n is None else old[n] + self.step * new for new, n in pairs], dim=-1)


class RegularBlock(nn.Module):
    """Computes the next regular h. Only the first block reads x."""

    def __init__(
        self,
        x_space: Space | None,
        h_space: Space,
        is_last: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.out_space, elements = h_space, h_space.dim // h_space.channels
        self.linear: nn.Module
        if x_space is None:
            self.linear = nn.Linear(h_space.channels, h_space.channels, device=device, dtype=dtype)
        else:
            self.linear = EquivariantLinear(x_space, h_space, device=device, dtype=dtype)
            # It gives unit variance to those spherical components of h whose irreps x holds, and no others.
            filled = sum(Space(f"{{{name}}}", group=h_space.group).dim ** 2 for name in x_space.multiplicities)
            self.gain = _LIFT * math.sqrt(elements / filled)
        self.size = elements**-0.5 if is_last else 1.0  # so that the readout takes a mean over the elements

    def forward(self, x: Tensor, h: Tensor | None) -> Tensor:
        if h is None:
            h = nn.functional.silu(self.gain * self.linear(x))
        else:
            h = h + nn.functional.silu(self.linear(h.unflatten(-1, (-1, self.out_space.channels)))).flatten(-2)
        return h if self.size == 1 else self.size * h


class EquivariantMLP(nn.Module):
    """Learns a smooth equivariant function of one sample, as a multilayer perceptron learns any function.

    Linear layers and gates alone cannot turn one irrep into another, so each of this network's residual blocks has a
    tensor product. With n blocks it holds polynomials of degree up to 2ⁿ, times functions of their lengths. It learns
    best from inputs and labels of about unit size. For such inputs, the output starts at about half that size, at any
    depth.

    The hidden irreps are all those that products can make from the input and that can reach the output, up to the
    highest weight in either space. Pseudo-tensors, such as the ``1e`` of a cross product, are among them only if one of
    the two spaces holds a pseudo-tensor. Under a finite group, any of its irreps may be among them. In the plane and
    about a fixed axis, any may be up to the highest frequency. Printing the network shows its spaces. A part of the
    output that symmetry forces to zero stays zero, such as the antisymmetric part of a ``T2`` that is made from one
    vector. If a part only needs more layers, a warning says so.

    Under a finite group, ``hidden="regular"`` gives another network, with no products. It is an ordinary residual
    network of the input as each element turns it, whose results are turned back and averaged. It is less accurate on
    smooth functions within the range of its training data. But it grows only linearly outside that range, so it can be
    :ref:`far better there <results:a cubic metamaterial>`.

    Args:
        in_space: The space of the input. Its group must be SU(2), or a real one of two or three dimensions. Under
            SU(2), the polynomials hold no complex conjugates.
        out_space: The space of the output. If no equivariant function leads to it, that is a ``ValueError``.
        channels: The number of copies of each hidden irrep. The products have three times as many.
        layers: The number of blocks.
        hidden: The hidden irreps to choose from, in place of the default ones. ``"0e + 1o + 2e"`` gives each irrep
            ``channels`` copies, and ``"32x0e + 8x1o"`` sets the copies too. Lower weights make a network of high rank
            faster. It must be given if either space holds a weight above 10. ``"regular"`` alone has three times
            ``channels`` channels, and ``"64xregular"`` has 64.

    Shape:
        - Input: ``(..., in_space.dim)``
        - Output: ``(..., out_space.dim)``

    Examples:
        >>> stress_from_strain = EquivariantMLP("[ij=ji]", "[ij=ji]")
        >>> stress_from_strain(torch.randn(100, 9)).shape
        torch.Size([100, 9])
        >>> [str(block.out_space) for block in EquivariantMLP("3xT1", "T0o", channels=4).blocks]
        ['4x0e + 4x1e + 4x1o', '4x0e + 4x0o + 4x1e + 4x1o', '4x0o']
    """

    def __init__(
        self,
        in_space: SpaceLike,
        out_space: SpaceLike,
        *,
        channels: int = 16,
        layers: int = 3,
        hidden: SpaceLike | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_space, self.out_space, blocks = choose_spaces(in_space, out_space, channels, layers, hidden)
        x_space, self.blocks = "T0" + self.in_space, nn.ModuleList()
        if isinstance(blocks, Space):
            for number in range(layers):
                self.blocks.append(
                    RegularBlock(None if number else x_space, blocks, number == layers - 1, device, dtype)
                )
        else:
            for h_space, spaces in zip([None, *(spaces.out for spaces in blocks)], blocks, strict=False):
                self.blocks.append(Block(x_space, h_space, spaces, layers, device, dtype))
        last = blocks if isinstance(blocks, Space) else blocks[-1].out
        self.readout = EquivariantLinear(last, self.out_space, device=device, dtype=dtype)

    def reset_parameters(self) -> None:
        for layer in self.modules():
            if isinstance(layer, EquivariantLinear | GatedActivation | TensorProduct | nn.Linear):
                layer.reset_parameters()

    def forward(self, x: Tensor) -> Tensor:
        self.in_space.split(x)  # a wrong shape gets its error here, before the constant is added
        x, h = nn.functional.pad(x, (1, 0), value=1), None
        for block in self.blocks:
            h = block(x, h)
        return self.readout(h)
