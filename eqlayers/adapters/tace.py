"""TACE's convolution, and its linear layer with weights for each element."""

from collections.abc import Callable
from typing import Any

import torch
from tace.models import linear
from tace.models._e3nn import fused, inter
from torch import Tensor, nn

from ..ops.dispatch import can_run
from .base import TRIAL_EDGES, Accelerated, Unsupported, are_rows, with_parts
from .e3nn import Blocks, TensorProduct
from .radial import FactoredCall, layers_of

_Scatter, _ElementLinear = fused.O3ScatterTensorProduct, linear.e3nnElementLinear


class O3ScatterTensorProduct(Accelerated, _Scatter):  # type: ignore[valid-type, misc]
    def _like(self) -> Tensor:
        return self.tp.output_mask

    def _make_plan(self) -> bool:
        if not isinstance(self.tp, TensorProduct) or self.use_eqx or hasattr(self, "fused_tp"):
            raise Unsupported("its product was left alone, or it has another accelerator")
        return True

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        widths = self.irreps_in1.dim, self.irreps_in2.dim, self.weight_numel
        return [(*(randn(4, width) for width in widths), TRIAL_EDGES)]

    def forward(self, x: Tensor, y: Tensor, w: Tensor, edge_index: Tensor) -> Tensor:
        if self.current_plan() is None:
            return _Scatter.forward(self, x, y, w, edge_index)
        return self.tp.convolve(x, y, w, edge_index[0], edge_index[1])


class e3nnElementLinear(Accelerated, _ElementLinear):  # type: ignore[valid-type, misc]
    """The original gives each atom a copy of its element's weights."""

    def _like(self) -> Tensor:
        return self.linear.output_mask

    def _make_plan(self) -> Blocks:
        if self.use_matrix_weight:
            raise Unsupported("its weights are a list of matrices")
        steps = [(step.i_in, step.i_out, step.path_weight) for step in self.linear.instructions]
        return Blocks(self.irreps_in, self.irreps_out, steps, 1)

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        one_hot = nn.functional.one_hot(TRIAL_EDGES[0] % self.num_elements, self.num_elements)
        return [(randn(4, self.irreps_in.dim), one_hot.to(self.weight.dtype))]

    def forward(self, x: Tensor, attrs: Tensor, node_type: Tensor | None = None) -> Tensor:
        plan = self.current_plan()
        fits = plan is not None and are_rows((x, self.irreps_in.dim)) and x.ndim == 2
        if not fits or linear.has_lora(self) or torch.compiler.is_compiling() or not can_run([x, self.weight]):
            return _ElementLinear.forward(self, x, attrs, node_type)
        present, kind = (attrs.argmax(-1) if node_type is None else node_type).unique(return_inverse=True)
        y = plan.map(x, plan.stacks(self.weight.index_select(0, present)), [kind])
        # The original adds the bias. It is handed no atom to copy weights for.
        return _ElementLinear.forward(with_parts(self, linear=lambda *_: y), x, attrs, torch.zeros(0, dtype=torch.long))


def connect(module: Any) -> None:
    is_replaced = type(module) is inter.O3CgtpInteraction and isinstance(module.rejector, O3ScatterTensorProduct)
    if is_replaced and layers_of(module.edge_info) and "_compute_messages" not in vars(module):
        module._compute_messages = FactoredCall(module, "_compute_messages", "edge_info", "rejector", "rejector.tp")


REPLACEMENTS: dict[type, type[Accelerated]] = {_Scatter: O3ScatterTensorProduct, _ElementLinear: e3nnElementLinear}
