"""Allegro's product."""

from collections.abc import Callable
from typing import Any

import numpy as np
from allegro.nn._strided import _contract
from torch import Tensor

from ..backends.cpu.product import ProductKernel
from ..ops.dispatch import can_run, evaluate
from ..tables.forms import Form, packed_operand, plain_operand
from .base import TRIAL_EDGES, Accelerated

_Original = _contract.Contracter


class Contracter(Accelerated, _Original):  # type: ignore[valid-type, misc]
    """Each edge's features times those of its centre, channel by channel. Components are the fastest axis."""

    def _like(self) -> Tensor:
        return self.w3j

    def _make_plan(self) -> ProductKernel:
        table = self.w3j.double().numpy().reshape(self.num_paths, self.base_dim1, -1, self.base_dim_out)
        path, i, j, k = np.nonzero(table)
        parts = np.column_stack([k, i, i if self.w3j_is_ij_diagonal else j, path])
        dims = self.base_dim_out, self.base_dim1, self.base_dim2
        features = (plain_operand(self.mul * dim, [self.mul] * dim, range(dim), dim) for dim in dims)
        form = Form((*features, packed_operand([self.mul] * self.num_paths)), parts, table[path, i, j, k])
        return ProductKernel.of(form, ("own", "own", 0, "only"))

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        return [(randn(4, self.mul, self.base_dim1), randn(3, self.mul, self.base_dim2), TRIAL_EDGES[1])]

    def forward(self, x1: Tensor, x2: Tensor, idxs: Tensor) -> Tensor:
        plan = self.current_plan()
        if plan is None or not can_run([x1, x2, self.weights], [idxs]):
            return _Original.forward(self, x1, x2, idxs)
        weights = self.weights.reshape(-1, self.num_paths).expand(self.mul, -1).T.reshape(1, -1)
        inputs = [x1.reshape(-1, self.mul * self.base_dim1), x2.reshape(-1, self.mul * self.base_dim2), weights]
        return evaluate(plan, self._in_pytorch, inputs, [idxs.long()]).view(-1, self.mul, self.base_dim_out)

    def _in_pytorch(self, x1: Tensor, x2: Tensor, weights: Tensor, centres: Tensor) -> Tensor:
        table = self.w3j.reshape(self.num_paths, self.base_dim1, -1, self.base_dim_out)
        left, right = x1.unflatten(1, (self.mul, -1, 1)), x2[centres].unflatten(1, (self.mul, 1, -1))
        outer = left * (right.mT if self.w3j_is_ij_diagonal else right)
        mixed = (weights.view(self.num_paths, -1).T @ table.flatten(1)).unflatten(1, (-1, self.base_dim_out))
        return (outer.flatten(2).transpose(0, 1) @ mixed).transpose(0, 1).flatten(1)


REPLACEMENTS: dict[type, type[Accelerated]] = {_Original: Contracter}
