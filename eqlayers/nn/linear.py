"""Algorithm 3: every equivariant linear map, with no redundant weight."""

import torch
from torch import Tensor, nn

from .._limits import check_memory
from ..decomposition.constants import Device
from ..decomposition.hom import count_weights, explain_no_map, weight_shapes
from ..decomposition.sparse import sparse_transforms
from ..decomposition.transform import Transform
from ..spaces import SpaceLike, as_spaces, check_features
from .base import Layer, warn_no_invariant, warn_unreached
from .fused import can_fuse, fused_linear


class EquivariantLinear(Layer):
    """y = D_out (⊕ W ⊗ I) D_inᵀ x: to the spherical basis, one k′×k matrix W for each irrep, and back.

    ``(..., in_space.dim) -> (..., out_space.dim)``. ``weights[irrep]`` is W, applied as stored. With
    ``bias=True``, ``bias`` holds a multiple of each invariant tensor of the output.

    >>> layer = EquivariantLinear("8xT0 + 4xT2", "2xT2")
    >>> {name: tuple(weight.shape) for name, weight in layer.weights.items()}
    {'0e': (2, 12), '1e': (2, 4), '2e': (2, 4)}
    >>> layer(torch.randn(5, 44)).shape
    torch.Size([5, 18])
    """

    bias: nn.Parameter | None

    def __init__(
        self,
        in_space: SpaceLike,
        out_space: SpaceLike,
        bias: bool = False,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_space, self.out_space = as_spaces(in_space, out_space)
        group, dtype = self.in_space._group, self.in_space._dtype(dtype)
        shapes = weight_shapes(self.in_space, self.out_space)
        if not shapes:
            raise ValueError(explain_no_map(self.in_space, self.out_space))
        check_memory(f"the weights of {self.in_space} -> {self.out_space}", count_weights(shapes), dtype.itemsize)

        trivial = group.irrep(group.trivial)
        invariants = self.out_space._counts.get(trivial, 0) if bias else 0
        if bias and not invariants:
            warn_no_invariant(self.out_space)
        outputs = sorted({*shapes, trivial} if invariants else shapes)  # the trivial irrep sorts first
        warn_unreached(self.out_space, outputs, str(self.in_space))
        self._inputs = Transform(self.in_space, shapes, device, dtype)
        self._outputs = Transform(self.out_space, outputs, device, dtype)
        self._mixes_invariants = trivial in shapes
        self._batch_last = max(
            (self.in_space.dim, self._inputs.batch_last), (self.out_space.dim, self._outputs.batch_last)
        )[1]

        self._names = [irrep.name for irrep in shapes]
        self.weights = nn.ParameterDict()
        for slot, (irrep, shape) in enumerate(shapes.items()):
            self.weights[irrep.name] = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
            if (turn := group.complex_structure(irrep.weight)) is not None:
                self._register_constant(f"_turn_{slot}", turn, device, dtype)
        self.register_parameter(
            "bias", nn.Parameter(torch.empty(invariants, device=device, dtype=dtype)) if invariants else None
        )
        self.reset_parameters()

        # The fused path takes layers that are one plain GEMM for each irrep, unless scalars are all there is.
        plain = outputs == list(shapes) != [trivial] and not self._exact
        self._sparse = sparse_transforms((self.in_space, self.out_space), shapes, self._batch_last) if plain else []

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw each row of each W at random with length one, which keeps unit variance. Zero the bias."""
        for weight in self.weights.values():
            weight.normal_()
            weight /= torch.linalg.vector_norm(weight, dim=1, keepdim=True).clamp_min(torch.finfo(weight.dtype).tiny)
        if self.bias is not None:
            self.bias.zero_()

    def extra_repr(self) -> str:
        return f"{self.in_space} -> {self.out_space}, bias={self.bias is not None}"

    def forward(self, x: Tensor) -> Tensor:
        check_features(x, self.in_space)
        flat, weights = x if x.ndim == 2 else x.reshape(-1, self.in_space.dim), self._weights()
        if can_fuse(flat, weights[0]) and self._sparse and flat.shape[0] >= self._sparse[0].least:
            y = fused_linear(self, flat, self.bias, *weights)
        else:
            y = self._map(flat, self.bias, *weights)
        return y.view(*x.shape[:-1], self.out_space.dim)

    def _weights(self) -> list[Tensor]:
        weights = self.weights
        return [getattr(weights, name) for name in self._names]

    def matrix(self) -> Tensor:
        """The dense map ``(out_space.dim, in_space.dim)``, without the bias. It is differentiable."""
        like, dim = self.weights[self._names[0]], self.in_space.dim
        what = f"forming the matrix of {self.in_space} -> {self.out_space}"
        check_memory(what, dim * max(dim, self.out_space.dim), like.element_size())
        identity = torch.eye(dim, device=like.device, dtype=like.dtype)
        return self._map(identity, None if self.bias is None else torch.zeros_like(self.bias), *self._weights()).T

    def _map(self, x: Tensor, bias: Tensor | None, *weights: Tensor) -> Tensor:
        """The layer in differentiable operations, for any device, dtype, tracer and function transform."""
        parts = []
        for slot, part in enumerate(self._inputs.analyze(x)):
            if f"_turn_{slot}" in self._exact:
                part = torch.cat([part, getattr(self, f"_turn_{slot}") @ part], dim=2)
            parts.append(self._mix(part, weights[slot]))
        if bias is not None:
            bias = bias.to(parts[0].dtype)  # under autocast
            if self._mixes_invariants:
                parts[0] = parts[0] + bias
            else:
                parts.insert(0, bias.expand(x.shape[0], 1, -1))
        return self._outputs.synthesize(parts)

    def _mix(self, part: Tensor, weight: Tensor) -> Tensor:
        """``(batch, 2l+1, k) -> (batch, 2l+1, k′)``, by the GEMM that needs no copy of ``part``."""
        batch, dim, copies = part.shape
        if self._batch_last:
            mixed = weight @ part.permute(2, 1, 0).reshape(copies, dim * batch)
            return mixed.view(len(weight), dim, batch).permute(2, 1, 0)
        if dim == 1:
            return (part.squeeze(1) @ weight.T).unsqueeze(1)
        return torch.bmm(part.transpose(0, 1), weight.T.expand(dim, -1, -1)).transpose(0, 1)
