"""matgl's TensorNet, whose features are a 3 × 3 matrix for each channel. Here they are ``T2`` with channels last."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from matgl.layers import _embedding, _graph_convolution
from matgl.utils.cutoff import cosine_cutoff
from matgl.utils.maths import vector_to_skewtensor, vector_to_symtensor
from torch import Tensor, nn
from torch.nn.functional import linear

from ..nn import Convolution, TensorProduct
from ..ops.dispatch import can_run
from ..ops.linear import LinearMap
from ..space import Space, structure
from .base import TRIAL_EDGES, Accelerated, Unsupported

_Embedding, _Interaction = _embedding.TensorEmbedding, _graph_convolution.TensorNetInteraction


class _Matrices:
    """Our layers for one width. A matrix's trace, antisymmetric and symmetric parts are its irreps 0e, 1e and 2e."""

    def __init__(self, module: Any, *plain: nn.Module) -> None:
        linears = [*module.linears_tensor, *module.linears_scalar, *plain]
        if any(
            type(each) is not nn.Linear or (each.bias is None) != (each in module.linears_tensor) for each in linears
        ):
            raise Unsupported("one of its linear layers is of another kind")
        self.channels, self.dtype = module.units, module.linears_tensor[0].weight.dtype
        self.space = Space(f"{self.channels}xT2", layout="channels_last")
        self.map = LinearMap(structure(self.space), structure(self.space), "cpu", self.dtype)

    def mixed(self, x: Tensor, linears: Sequence[nn.Linear]) -> Tensor:
        return self.map(x, [each.weight for each in linears])

    def damped(self, x: Tensor) -> Tensor:
        return self.space.scale(x, (self.space.dot(x, x) + 1).reciprocal())

    def as_given(self, x: Tensor) -> Tensor:
        """A view ``(atoms, channels, 3, 3)``."""
        return x.view(x.shape[0], 3, 3, self.channels).permute(0, 3, 1, 2)


def by_part(linears: Sequence[Any], activation: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A network that gives three numbers for each channel, with channels fastest as our weights are."""
    *hidden, last = linears
    for layer in hidden:
        x = activation(layer(x))
    weight, bias = (each.unflatten(0, (-1, 3)).transpose(0, 1).flatten(0, 1) for each in (last.weight, last.bias))
    return activation(linear(x, weight, bias))


def directions(vectors: Tensor) -> Tensor:
    """``(edges, 9)``: the identity, plus the antisymmetric and the traceless matrix of each edge's direction."""
    units = vectors / vectors.norm(dim=1, keepdim=True).clamp(min=1e-6)
    parts = vector_to_skewtensor(units) + vector_to_symtensor(units)
    return (parts + torch.eye(3, dtype=vectors.dtype, device=vectors.device)).reshape(vectors.shape[0], 9)


def with_ones(x: Tensor) -> Tensor:
    return torch.cat([x, x.new_ones(x.shape[0], 1)], dim=1)


class EmbeddingPlan(_Matrices):
    """An edge's factor is a sum over its two ends. So each atom sends its share and a one, for the receiver's share."""

    def __init__(self, module: Any) -> None:
        super().__init__(module, module.emb2, *_projections(module))
        both = Space(f"{2 * self.channels}xT2", layout="channels_last")
        self.conv = Convolution(f"{2 * self.channels}xT0", "T2", both, dtype=self.dtype)
        self.weigh = TensorProduct(self.space, "T0", self.space, internal_weights=False, dtype=self.dtype)

    def matrix(self, module: Any) -> Tensor:
        """From the radial basis and a one, to the convolution's weights."""
        blocks = (torch.cat([each.weight.T, each.bias.unsqueeze(0)]) for each in _projections(module))
        return torch.cat([block for block in blocks for _ in range(2)], dim=1)

    def sent(self, module: Any, elements: Tensor) -> Tensor:
        share = linear(elements, module.emb2.weight[:, self.channels :])
        return torch.cat([share, torch.ones_like(share)], dim=1)

    def finish(self, module: Any, elements: Tensor, sent: Tensor, summed: Tensor) -> Tensor:
        own = linear(elements, module.emb2.weight[:, : self.channels], module.emb2.bias)
        of_senders, of_ones = summed.unflatten(1, (9, 2, self.channels)).unbind(2)
        x = of_senders.addcmul(of_ones, own.unsqueeze(1)).flatten(1)
        gains = by_part(module.linears_scalar, module.act, module.init_norm(self.space.dot(x, x)))
        return self.weigh(self.mixed(x, module.linears_tensor), x.new_ones(x.shape[0], 1), gains)


def _projections(module: Any) -> list[nn.Linear]:
    return [module.distance_proj1, module.distance_proj2, module.distance_proj3]


class InteractionPlan(_Matrices):
    def __init__(self, module: Any) -> None:
        super().__init__(module)
        space, options = self.space, {"internal_weights": False, "dtype": self.dtype}
        self.conv = Convolution(space, "T0", space, dtype=self.dtype)
        self.square = TensorProduct(space, space, space, couplings=["ij,jk->ik"], **options)
        # Y M + M Y, or else Y M twice.
        self.gain = {"O(3)": 1.0, "SO(3)": 2.0}[module.equivariance_invariance_group]
        both = TensorProduct(space, space, space, couplings=["ij,jk->ik", "jk,ij->ik"], **options)
        self.couple = both if self.gain == 1 else self.square

    def sent(self, module: Any, damped: Tensor) -> Tensor:
        return self.mixed(damped, [*module.linears_tensor][:3])

    def finish(self, module: Any, damped: Tensor, sent: Tensor, summed: Tensor) -> Tensor:
        coupled = self.couple(sent, summed, sent.new_full((self.couple.weight_numel,), self.gain))
        change = self.mixed(self.damped(coupled), [*module.linears_tensor][3:])
        return damped + change + self.square(change, change, sent.new_ones(self.channels))


class TensorEmbedding(Accelerated, _Embedding):  # type: ignore[valid-type, misc]
    def _like(self) -> Tensor:
        return self.emb2.weight

    def _make_plan(self) -> EmbeddingPlan:
        return EmbeddingPlan(self)

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        types, basis = torch.arange(4) % self.emb.num_embeddings, randn(4, self.distance_proj1.in_features)
        return [(types, TRIAL_EDGES, basis, self.cutoff * randn(4).sigmoid(), randn(4, 3))]

    def _outcome(self, *arguments: Any) -> Tensor:
        return self.forward(*arguments)[0]

    def forward(
        self,
        z: Tensor,
        edge_index: Tensor,
        edge_attr: Tensor,
        edge_weight: Tensor,
        edge_vec: Tensor,
        state_attr: Any = None,
    ) -> tuple[Tensor, None]:
        plan = self.current_plan()
        if plan is None or not can_run([edge_attr, edge_weight, edge_vec, self.emb2.weight], [edge_index]):
            return _Embedding.forward(self, z, edge_index, edge_attr, edge_weight, edge_vec, state_attr)
        elements, y = self.emb(z), directions(edge_vec) * cosine_cutoff(edge_weight, self.cutoff).view(-1, 1)
        sent = plan.sent(self, elements)
        summed = plan.conv(sent, y, (with_ones(edge_attr), plan.matrix(self)), edge_index.flip(0))
        return plan.as_given(plan.finish(self, elements, sent, summed)), None


class TensorNetInteraction(Accelerated, _Interaction):  # type: ignore[valid-type, misc]
    def _like(self) -> Tensor:
        return self.linears_tensor[0].weight

    def _make_plan(self) -> InteractionPlan:
        return InteractionPlan(self)

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        return [(TRIAL_EDGES, self.cutoff * randn(4).sigmoid(), randn(4, self.num_rbf), randn(4, self.units, 3, 3))]

    def forward(self, edge_index: Tensor, edge_weight: Tensor, edge_attr: Tensor, X: Tensor) -> Tensor:
        plan = self.current_plan()
        fits = plan is not None and X.shape[1:] == (plan.channels, 3, 3)
        if not fits or not can_run([X, edge_weight, edge_attr, self._like()], [edge_index]):
            return _Interaction.forward(self, edge_index, edge_weight, edge_attr, X)
        damped = plan.damped(X.permute(0, 2, 3, 1).flatten(1))
        sent, envelope = plan.sent(self, damped), cosine_cutoff(edge_weight, self.cutoff).view(-1, 1)
        summed = plan.conv(sent, envelope, by_part(self.linears_scalar, self.act, edge_attr), edge_index.flip(0))
        return plan.as_given(plan.finish(self, damped, sent, summed))


REPLACEMENTS: dict[type, type[Accelerated]] = {_Embedding: TensorEmbedding, _Interaction: TensorNetInteraction}
