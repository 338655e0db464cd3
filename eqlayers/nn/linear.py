"""Algorithm 3: every equivariant linear map, with no redundant weight."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._limits import check_memory
from ..backends.constants import Device
from ..backends.pytorch.basis import Invariants
from ..backends.tensors import is_plain
from ..ops.linear import LinearMap
from ..space import SpaceLike, as_spaces, check_features, structure
from ..spaces.irreps import linear_weights
from ..tables.hom import count_weights, explain_no_map, weight_shapes
from .base import Layer, check_flag, check_kind, check_kinds, unreached, warn_no_invariant, warn_unreached
from .meaning import Meaning, order_of_copies

if TYPE_CHECKING:
    from e3nn import o3


class EquivariantLinear(Layer):
    """Holds every equivariant linear map between two spaces, with no redundant weight.

    It changes to the spherical basis, applies one matrix for each irrep that both spaces hold, and changes back, as
    :doc:`the method <method>` explains. ``weights["2e"]`` is the matrix of that irrep, with a row for each of its
    copies in the output and a column for each in the input. It is applied as it is stored. Its rows start with length
    one, so input of unit variance gives spherical components of unit variance.

    Under a real group, it takes complex features too. The weights are real, and act on both parts alike.

    Args:
        in_space: The space of the input.
        out_space: The space of the output. If no equivariant map leads to it, that is a ``ValueError``. If none reaches
            one of its terms, that is a warning.
        bias: Whether to add a learned multiple of each invariant tensor of the output. These start at zero.
        kinds: The number of separate sets of weights, such as one for each element. Each parameter then gains a first
            axis of this length, and the layer is called as ``linear(x, kind)``.

    Shape:
        - Input: ``(..., in_space.dim)``
        - kind: ``(...)``, whole numbers under ``kinds``
        - Output: ``(..., out_space.dim)``

    Examples:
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
        kinds: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        spaces = as_spaces(in_space, out_space)
        inputs, outputs = map(structure, spaces)
        group, dtype = inputs.group, inputs.dtype(dtype)
        super().__init__(device, dtype)
        self.in_space, self.out_space = spaces
        self.kinds = check_kinds(kinds)
        shapes, sets = weight_shapes(inputs, outputs), () if self.kinds is None else (self.kinds,)
        if not shapes:
            raise ValueError(explain_no_map(inputs, outputs))
        numbers = count_weights(shapes) * (self.kinds or 1)
        check_memory(f"the weights of {self.in_space} -> {self.out_space}", numbers, dtype.itemsize)
        inputs.check(dtype)
        outputs.check(dtype)

        trivial = group.irrep(group.trivial)
        invariants = outputs.counts.get(trivial, 0) if check_flag("bias", bias) else 0
        if bias and not invariants:
            warn_no_invariant(self.out_space)
        warn_unreached(unreached(self.out_space, {*shapes, trivial} if invariants else shapes), str(self.in_space))
        self.weights = nn.ParameterDict()
        for irrep, shape in shapes.items():
            self.weights[irrep.name] = nn.Parameter(self._like.new_empty(*sets, *shape))
        self.register_parameter("bias", nn.Parameter(self._like.new_empty(*sets, invariants)) if invariants else None)
        self._make_tables()
        self.reset_parameters()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        self._map = LinearMap(structure(self.in_space), structure(self.out_space), device, dtype)
        self._invariants = None if self.bias is None else Invariants(structure(self.out_space), device, dtype)

    @classmethod
    def from_e3nn(cls, linear: "o3.Linear") -> "EquivariantLinear":
        """Builds a layer that computes what an e3nn linear layer does, from copies of its weights and biases.

        Args:
            linear: An ``e3nn.o3.Linear``. The new layer holds every equivariant map, and those that this one leaves out
                start at zero.

        Examples:
            >>> from e3nn import o3
            >>> theirs, x = o3.Linear("2x0e + 1o", "3x0e + 2x1o"), torch.randn(5, 5)
            >>> torch.allclose(EquivariantLinear.from_e3nn(theirs)(x), theirs(x), atol=1e-5)
            True
        """
        weights, bias = linear_weights(linear)
        like = linear.weight
        layer = cls(linear.irreps_in, linear.irreps_out, bias is not None, device=like.device, dtype=like.dtype)
        state = {f"weights.{name}": weight for name, weight in weights.items()}
        layer.load_state_dict(state if bias is None else {**state, "bias": bias})
        return layer

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw each row of each matrix at random with length one, which keeps unit variance. Zero the bias."""
        for weight in self.weights.values():
            weight.normal_()
            weight /= torch.linalg.vector_norm(weight, dim=-1, keepdim=True) + torch.finfo(weight.dtype).tiny
        if self.bias is not None:
            self.bias.zero_()

    def extra_repr(self) -> str:
        kinds = "" if self.kinds is None else f", kinds={self.kinds}"
        return f"{self.in_space} -> {self.out_space}, bias={self.bias is not None}{kinds}"

    def _meaning(self) -> Meaning:
        irreps = weight_shapes(structure(self.in_space), structure(self.out_space))
        orders = order_of_copies("input", self.in_space, irreps) | order_of_copies("output", self.out_space, irreps)
        return Meaning(settings={"group": [self.in_space.group]}, orders=orders)

    def forward(self, x: Tensor, kind: Tensor | None = None) -> Tensor:
        check_features(x, self.in_space)
        indices = check_kind(kind, x, self.kinds)
        flat = self._floating(x if x.ndim == 2 else x.reshape(-1, self.in_space.dim))
        linear_map: Any = self._modules["_map"]  # as in _weights
        y = linear_map.forward(flat, self._weights(linear_map.names), indices)
        if self._invariants is not None and self.bias is not None:
            shift = self._invariants(self.bias.view(self.kinds or 1, -1)).to(y.dtype)
            shift = shift.index_select(0, indices[0]) if indices else shift
            # In place spares a tensor of the batch's size, but a transform may have batched the bias alone.
            y = y.add_(shift) if not torch.compiler.is_compiling() and is_plain(shift) else y + shift
        return y if x.ndim == 2 else y.view(*x.shape[:-1], self.out_space.dim)

    def _weights(self, names: list[str]) -> list[Tensor]:
        return named_weights(self._modules["weights"], names)  # a look-up as an attribute takes ten times as long

    def matrix(self) -> Tensor:
        """Returns the layer's map as a dense matrix, without the bias. The result is differentiable by the weights.

        Shape:
            - Output: ``(out_space.dim, in_space.dim)``, after a first axis of ``kinds`` if the layer has those

        Examples:
            >>> layer, x = EquivariantLinear("T2", "T0 + T2"), torch.randn(9)
            >>> torch.allclose(layer.matrix() @ x, layer(x), atol=1e-5)
            True
        """
        weights, dim = self._weights(self._map.names), self.in_space.dim
        what = f"forming the matrix of {self.in_space} -> {self.out_space}"
        check_memory(what, (self.kinds or 1) * dim * max(dim, self.out_space.dim), weights[0].element_size())
        identity = torch.eye(dim, device=weights[0].device, dtype=weights[0].dtype)
        if self.kinds is None:
            return self._map(identity, weights).T
        kinds = torch.arange(self.kinds, device=identity.device).unsqueeze(1).expand(-1, dim)
        return torch.stack([self._map(identity, weights, [kind]).T for kind in kinds])


def named_weights(weights: Any, names: list[str]) -> list[Tensor]:
    """Those of a ``ParameterDict``."""
    # Pruning and weight_norm renew a weight in such a hook, but a ParameterDict is never called.
    for key, hook in weights._forward_pre_hooks.items():
        hook(weights, (), *[{}] * (key in weights._forward_pre_hooks_with_kwargs))
    own: dict[str, Any] = weights._parameters
    return [own[name] if name in own else getattr(weights, name) for name in names]
