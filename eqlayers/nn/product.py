"""The channel-wise tensor product."""

import math

import torch
from torch import Tensor, nn

from .._limits import check_memory
from .._linalg import ZERO
from ..decomposition.blocks import dense_matrix
from ..decomposition.constants import Device
from ..decomposition.couplings import channel_copies, couplings
from ..decomposition.staged import cat, multiply, split
from ..decomposition.transform import check_space
from ..spaces import Space, SpaceLike, as_spaces, check_features
from .base import Layer, warn_unreached

_FEW_RESULTS = 64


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
    _couple: Tensor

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

        counts = [channel_copies(space) for space in spaces]
        index, coefficient, self._fan_in, reached = couplings(self.out_space, *counts)
        if not reached:
            held = [", ".join(space.multiplicities) for space in spaces]
            raise ValueError(
                f"no equivariant product {self.extra_repr()}: no product of ({held[0]}) with ({held[1]}) holds "
                f"any of ({held[2]}). Check the parities: the cross product of two vectors is T1e."
            )
        warn_unreached(self.out_space, reached, f"the product of {self.a_space} and {self.b_space}")
        bases = [dense_matrix(space._terms, list(count)) for space, count in zip(spaces, counts, strict=True)]
        # A result is one spherical component of one coupling.
        where = (coefficient.abs() > ZERO).nonzero(as_tuple=True)
        results, result = (index[where] * len(index) + where[0]).unique(return_inverse=True)
        self._has_few_results = len(results) <= min(2 * sizes[0] * sizes[1], _FEW_RESULTS)
        if self._has_few_results:
            couple = coefficient.new_zeros(len(results), *index.shape[1:])
            couple[result, where[1], where[2]] = coefficient[where]
            constants = {
                "_couple": bases[0].T @ couple @ bases[1],
                "_index": results // len(index),
                "_basis_out": bases[2][results % len(index)],
            }
        else:
            names = "_index", "_coefficient", "_basis_a", "_basis_b", "_basis_out"
            constants = dict(zip(names, (index, coefficient, *bases), strict=True))
        for name, value in constants.items():
            self._register_constant(name, value, device, dtype)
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
        multiply_by = self._by_results if self._has_few_results else self._by_kernel
        y = multiply_by(_stack(a, self.a_space, batch), _stack(b, self.b_space, batch))
        terms = split(y, [term.size for term in self.out_space._terms], 1)
        return self.out_space._merge(terms).reshape(*batch, self.out_space.dim).contiguous()

    def _by_results(self, a: Tensor, b: Tensor) -> Tensor:
        """Couple with constants, then weigh each result. All are ``(batch, components, channels)``."""
        if self._couple.is_complex():
            a, b = a.to(self._couple.dtype), b.to(self._couple.dtype)
        if b.shape[2] == 1:  # one matrix for each sample serves all channels
            matrices = b.squeeze(2) @ self._couple.flatten(0, 1).T
            results = torch.bmm(matrices.unflatten(1, self._couple.shape[:2]), a)
        else:
            results = multiply(self._couple.flatten(1), (a.unsqueeze(2) * b.unsqueeze(1)).flatten(1, 2))
        return multiply(self._basis_out.T, results * self.weight.T[self._index].to(results.dtype))

    def _by_kernel(self, a: Tensor, b: Tensor) -> Tensor:
        """Fold the weights and the changes of basis into one bilinear map for each channel."""
        kernel = self.weight[:, self._index] * self._coefficient @ self._basis_b
        kernel = self._basis_out.T @ (self._basis_a.T @ kernel).flatten(2)  # (channels, out, a * b)
        left, right = (x.permute(2, 1, 0).expand(self._channels, -1, -1).contiguous() for x in (a, b))
        # One component of a at a time, so that no tensor of size a * b * channels * batch is allocated.
        kernels = kernel.unflatten(2, (left.shape[1], right.shape[1])).unbind(2)
        y = None
        for component, matrix in zip(left.split(1, dim=1), kernels, strict=True):
            outer = component * right
            y = torch.bmm(matrix, outer) if y is None else torch.baddbmm(y, matrix, outer)
        assert y is not None
        return y.permute(2, 1, 0)


def _stack(x: Tensor, space: Space, batch: torch.Size) -> Tensor:
    """``(..., dim) -> (batch, components, channels)``, with one channel if no term has more."""
    terms = space._matrices(x.expand(*batch, space.dim).reshape(-1, space.dim))
    channels = max(term.channels for term in space._terms)
    return cat([term.expand(-1, -1, channels) for term in terms], 1).contiguous()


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
