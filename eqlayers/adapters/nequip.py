"""NequIP's convolution."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from nequip.nn import _tp_scatter_base, compile, graph_model, interaction_block
from torch import Tensor

from ..backends.tensors import is_plain
from ..ops.dispatch import can_run
from .base import TRIAL_EDGES, Accelerated, Unsupported, with_parts
from .e3nn import FullyConnectedTensorProduct, TensorProduct
from .radial import factors, layers_of

_Original = _tp_scatter_base.TensorProductScatter
_Block = interaction_block.InteractionBlock
_Compiled = compile.CompileGraphModel


class TensorProductScatter(Accelerated, _Original):  # type: ignore[valid-type, misc]
    """Its product was replaced before it, and has the kernel."""

    def _like(self) -> Tensor:
        return self.tp.output_mask

    def _make_plan(self) -> bool:
        if not isinstance(self.tp, TensorProduct):
            raise Unsupported("its product was left alone")
        return True

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        inputs = [randn(4, width) for width in (self.tp.irreps_in1.dim, self.tp.irreps_in2.dim, self.tp.weight_numel)]
        return [(*inputs, *TRIAL_EDGES)]

    def forward(self, x: Tensor, edge_attr: Tensor, edge_weight: Tensor, edge_dst: Tensor, edge_src: Tensor) -> Tensor:
        if self.current_plan() is None or not can_run([x, edge_attr, edge_weight]):
            return _Original.forward(self, x, edge_attr, edge_weight, edge_dst, edge_src)
        return self.tp.convolve(x, edge_attr, edge_weight, edge_src, edge_dst)


class InteractionBlock(Accelerated, _Block):  # type: ignore[valid-type, misc]
    """Its own ``forward``, in which the radial network's last matrix moves into the convolution."""

    def _like(self) -> Tensor:
        return self.linear_1.output_mask

    def _make_plan(self) -> bool:
        if not isinstance(self.tp_scatter, TensorProductScatter) or not layers_of(self.edge_mlp):
            raise Unsupported("its convolution was left alone, or its radial network is of an unknown kind")
        return True

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        keys = "node_features", "node_attrs", "edge_attrs", "edge_embedding"
        data = {key: randn(4, self.irreps_in[key].dim) for key in keys}
        graph = {"pos": randn(4, 3), "atom_types": torch.zeros(4, dtype=torch.long), "edge_index": TRIAL_EDGES}
        alike = {"node_attrs": data["node_attrs"][:1].expand(4, -1)}
        return [(data | graph,), (data | graph | alike,)]

    def _outcome(self, data: dict[str, Tensor]) -> Tensor:  # type: ignore[override]
        return self.forward(dict(data))["node_features"]

    def forward(self, data: dict[str, Tensor]) -> dict[str, Tensor]:
        if torch.compiler.is_compiling() or self.current_plan() is None:
            return _Block.forward(self, data)

        def convolve(x: Tensor, edge_attr: Tensor, edge_weight: Any, edge_dst: Tensor, edge_src: Tensor) -> Tensor:
            return self.tp_scatter.tp.convolve(x, edge_attr, edge_weight, edge_src, edge_dst)

        parts = {"edge_mlp": functools.partial(factors, self.edge_mlp), "tp_scatter": convolve}
        if isinstance(self.sc, FullyConnectedTensorProduct):
            parts["sc"] = functools.partial(self._self_connection, data)
        return _Block.forward(with_parts(self, **parts), data)

    def _self_connection(self, data: dict[str, Tensor], x: Tensor, attributes: Tensor) -> Tensor:
        """Atoms of one type have the same attributes, so the first of them stands for all.

        It also receives the gradient of all. That is right for an embedding table, so only training relies on it.
        """
        types, source = data["atom_types"].flatten(), data["node_attrs"]
        is_embedded = self.training and source.grad_fn is not None and "Embedding" in source.grad_fn.name()
        is_watched = attributes.requires_grad and (not is_embedded or source.retains_grad)
        if (
            is_watched
            or len(types) != len(x)
            or not len(x)
            or not all(is_plain(t) and t.is_cpu for t in (types, attributes))
        ):
            return self.sc(x, attributes)
        present, kind = types.unique(return_inverse=True)
        first = torch.full_like(present, len(x)).scatter_reduce(0, kind, torch.arange(len(x)), "amin")
        rows = attributes.index_select(0, first)
        return self.sc.by_kind(x, rows, kind) if torch.equal(rows[kind], attributes) else self.sc(x, attributes)


class CompileGraphModel(Accelerated, _Compiled):  # type: ignore[valid-type, misc]
    """NequIP's tracer would leave the kernels out, so where those can run, it is not called."""

    is_minor = True

    def _like(self) -> Tensor:
        return next(self.parameters())

    def _make_plan(self) -> bool:
        return True

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        return []

    def forward(self, data: dict[str, Tensor]) -> dict[str, Tensor]:
        return (graph_model.GraphModel if self._like().is_cpu else _Compiled).forward(self, data)


REPLACEMENTS: dict[type, type[Accelerated]] = {
    _Original: TensorProductScatter,
    _Block: InteractionBlock,
    _Compiled: CompileGraphModel,
}
