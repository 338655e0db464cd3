"""The channel-wise tensor product."""

import itertools
import math
from collections import Counter

import torch
from torch import Tensor, nn

from .._limits import check_memory
from ..decomposition.blocks import dense_matrix
from ..decomposition.constants import Device
from ..decomposition.staged import cat, split
from ..decomposition.transform import check_space
from ..groups import Irrep
from ..spaces import Space, SpaceLike, as_spaces, check_features
from .base import Layer, warn_unreached


class TensorProduct(Layer):
    """Every equivariant bilinear map, channel by channel: outer products, contractions and cross products.

    All terms of ``out`` have the same number of channels. Each term of ``a`` and ``b`` has that many, or one
    that all channels share. ``weight`` is ``(channels, couplings)``, with a coupling for each triple of
    copies that the selection rules allow. ``(..., a.dim), (..., b.dim) -> (..., out.dim)``; batches broadcast.

    >>> product = TensorProduct("8xT1", "T1", "8xT0 + 8xT1e + 8xT2")
    >>> product.weight.shape, product(torch.randn(5, 24), torch.randn(5, 3)).shape
    (torch.Size([8, 5]), torch.Size([5, 104]))
    """

    _index: Tensor
    _coefficient: Tensor
    _basis_a: Tensor
    _basis_b: Tensor
    _basis_out: Tensor

    def __init__(
        self, a: SpaceLike, b: SpaceLike, out: SpaceLike, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.a_space, self.b_space, self.out_space = spaces = as_spaces(a, b, out)
        group, dtype = self.out_space._group, self.out_space._dtype(dtype)
        if not group.couples_any:
            raise ValueError(f"TensorProduct supports O3, SO3 and SU2, not {group}")
        self._channels = _common_channels(*spaces)
        sizes = [sum(term.size for term in space._terms) for space in spaces]
        for space, size in zip(spaces, sizes, strict=True):
            check_space(space, dtype)
            check_memory(f"the change of basis of {space} in a product", size * size, 8)
        check_memory(f"the product {self.extra_repr()}", math.prod(sizes) * (self._channels + 4), dtype.itemsize)

        counts = [_copies(space) for space in spaces]
        index, coefficient, self._fan_in, reached = _couplings(self.out_space, *counts)
        if not reached:
            held = [", ".join(space.multiplicities) for space in spaces]
            raise ValueError(
                f"no equivariant product {self.extra_repr()}: no product of ({held[0]}) with ({held[1]}) holds "
                f"any of ({held[2]}). Check the parities: the cross product of two vectors is T1e."
            )
        warn_unreached(self.out_space, reached, f"the product of {self.a_space} and {self.b_space}")
        self._register_constant("_index", index, device, dtype)
        self._register_constant("_coefficient", coefficient, device, dtype)
        for name, space, count in zip(("a", "b", "out"), spaces, counts, strict=True):
            self._register_constant(f"_basis_{name}", dense_matrix(space._terms, list(count)), device, dtype)
        self.weight = nn.Parameter(torch.empty(self._channels, len(self._fan_in), device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw weights under which independent unit-variance inputs give unit-variance output on average."""
        self.weight.normal_().div_(self.weight.new_tensor(self._fan_in).sqrt())

    def extra_repr(self) -> str:
        return f"({self.a_space}) x ({self.b_space}) -> {self.out_space}"

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        check_features(a, self.a_space)
        check_features(b, self.b_space)
        batch = torch.broadcast_shapes(a.shape[:-1], b.shape[:-1])
        # The changes of basis are applied to the weights, which are far smaller than a batch.
        kernel = self.weight[:, self._index] * self._coefficient @ self._basis_b
        kernel = self._basis_out.T @ (self._basis_a.T @ kernel).flatten(2)  # (channels, out, a * b)
        left, right = self._columns(a, self.a_space, batch), self._columns(b, self.b_space, batch)
        # One component of a at a time, so that no tensor of size a * b * channels * batch is allocated.
        kernels = kernel.unflatten(2, (left.shape[1], right.shape[1])).unbind(2)
        y = None
        for component, matrix in zip(left.split(1, dim=1), kernels, strict=True):
            outer = component * right
            y = torch.bmm(matrix, outer) if y is None else torch.baddbmm(y, matrix, outer)
        assert y is not None
        terms = split(y.permute(2, 1, 0), [term.size for term in self.out_space._terms], 1)
        return self.out_space._merge(terms).reshape(*batch, self.out_space.dim).contiguous()

    def _columns(self, x: Tensor, space: Space, batch: torch.Size) -> Tensor:
        """``(..., dim) -> (channels, components, batch)``"""
        terms = space._matrices(x.expand(*batch, space.dim).reshape(-1, space.dim))
        return cat([term.permute(2, 1, 0).expand(self._channels, -1, -1) for term in terms], 1).contiguous()


def _common_channels(a: Space, b: Space, out: Space) -> int:
    channels = out._terms[0].channels
    for space, allowed in ((out, {channels}), (a, {1, channels}), (b, {1, channels})):
        for term in space._terms:
            if term.channels not in allowed:
                raise ValueError(
                    f"a channel-wise product needs the same channels in every term, or one in an input's; "
                    f"the output starts with {out._terms[0]}, and {space} has {term}. "
                    "Change the channels with EquivariantLinear first."
                )
    return channels


def _copies(space: Space) -> dict[Irrep, int]:
    """The multiplicities of one channel."""
    return dict(sorted(sum((Counter(term.irreps) for term in space._terms), Counter()).items()))


def _couplings(
    out_space: Space, a: dict[Irrep, int], b: dict[Irrep, int], out: dict[Irrep, int]
) -> tuple[Tensor, Tensor, list[int], set[Irrep]]:
    """The bilinear map in the spherical basis, where each entry is one weight times one coefficient.

    Returns the weight's index and the coefficient, both ``(out, a, b)``; for each weight, how many feed its
    output copy; and the irreps reached. Weights run over the irreps of out, a and b, then over their copies.
    """
    group = out_space._group
    spans = []
    for counts in (out, a, b):
        ends = itertools.accumulate(irrep.dim * count for irrep, count in counts.items())
        spans.append({ir: slice(end - ir.dim * counts[ir], end) for ir, end in zip(counts, ends, strict=True)})
    index = torch.zeros([max(s.stop for s in span.values()) for span in spans], dtype=torch.long, device="cpu")
    coefficient = torch.zeros_like(index, dtype=torch.float64)
    fan_in: list[int] = []
    reached = set()
    for result in out:
        pairs = [
            (i, j)
            for i, j in itertools.product(a, b)
            if result.odd == (i.odd != j.odd) and result.weight in group.couple(i.weight, j.weight)
        ]
        for i, j in pairs:
            branch = group.couple(i.weight, j.weight).index(result.weight)
            cg = group.clebsch_gordan(i.weight, j.weight, branch).permute(2, 0, 1).contiguous()
            shape = (out[result], a[i], b[j])
            numbers = len(fan_in) + torch.arange(math.prod(shape), device="cpu").view(shape)
            where = (spans[0][result], spans[1][i], spans[2][j])
            index[where] = numbers.repeat(cg.shape)
            coefficient[where] = torch.kron(cg, cg.new_ones(shape))
            fan_in += [sum(a[p] * b[q] for p, q in pairs)] * math.prod(shape)
            reached.add(result)
    return index, coefficient, fan_in, reached
