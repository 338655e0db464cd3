"""SevenNet's convolution."""

from collections.abc import Callable
from typing import Any

import torch
from sevenn.nn import convolution
from torch import Tensor

from .base import TRIAL_EDGES, Accelerated, Unsupported
from .e3nn import TensorProduct
from .radial import factors, layers_of

_Original = convolution.IrrepsConvolution


class IrrepsConvolution(Accelerated, _Original):  # type: ignore[valid-type, misc]
    def _like(self) -> Tensor:
        return self.denominator

    def _make_plan(self) -> bool:
        if not isinstance(self.convolution, TensorProduct) or not layers_of(self.weight_nn):
            raise Unsupported("its product was left alone, or its radial network is of an unknown kind")
        return True

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        widths = self.convolution.irreps_in1.dim, self.convolution.irreps_in2.dim, self.weight_nn.hs[0]
        keys = self.key_x, self.key_filter, self.key_weight_input
        return [({key: randn(4, width) for key, width in zip(keys, widths, strict=True)},)]

    def _outcome(self, data: dict[str, Tensor]) -> Tensor:  # type: ignore[override]
        return self.forward(data | {self.key_edge_idx: TRIAL_EDGES})[self.key_x]

    def forward(self, data: Any) -> Any:
        if self.current_plan() is None or self.is_parallel:  # that joins ghost atoms, for its own LAMMPS driver
            return _Original.forward(self, data)
        radial, (target, source) = data[self.key_weight_input], data[self.key_edge_idx]
        weight = self.weight_nn(radial) if torch.compiler.is_compiling() else factors(self.weight_nn, radial)
        x = data[self.key_x] / self.denominator  # before the convolution, which widens it
        data[self.key_x] = self.convolution.convolve(x, data[self.key_filter], weight, source, target)
        return data


REPLACEMENTS: dict[type, type[Accelerated]] = {_Original: IrrepsConvolution}
