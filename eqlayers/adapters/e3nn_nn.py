"""e3nn's gate and spherical harmonics. They do little arithmetic, but in hundreds of small operations."""

from collections.abc import Callable
from typing import Any

import torch
from e3nn import nn, o3
from torch import Tensor

from ..backends.constants import Constant
from ..backends.pytorch.functional import cat
from ..nn import SphericalHarmonics as Harmonics
from ..ops.dispatch import can_run
from .base import Accelerated, Unsupported, are_rows


class Gate(Accelerated, nn.Gate):
    """Splits its input into views, where the original copies each part into zeros."""

    is_minor = True

    def _like(self) -> Tensor:
        return self.mul.output_mask

    def _make_plan(self) -> tuple[list[int], list[list[int]], int]:
        """The widths of the input's terms, and which of them are scalars, gates and gated."""
        widths = [term.dim for term in self.sc.cut.irreps_in]
        return widths, [list(terms) for terms in self.sc.cut.instructions], sum(widths)

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        return [(randn(4, self.irreps_in.dim),)]

    def forward(self, features: Tensor) -> Tensor:
        plan = self.current_plan()
        if plan is None or not are_rows((features, plan[2])) or not can_run([features]):
            return nn.Gate.forward(self, features)
        terms = features.split(plan[0], dim=-1)
        scalars, gates, gated = ([terms[number] for number in group] for group in plan[1])
        results = [self.act_scalars(cat(scalars, -1))] if scalars else []
        if gates:
            results.append(self.mul(cat(gated, -1), self.act_gates(cat(gates, -1))))
        return cat(results, -1)


class SphericalHarmonics(Accelerated, o3.SphericalHarmonics):
    """It has no tensor of its own, so one plan serves every dtype and device."""

    is_minor = True

    def _like(self) -> Tensor:
        return torch.empty(0, dtype=torch.float64, device="cpu")

    def _make_plan(self) -> tuple[Harmonics, Constant | None]:
        if not self._is_range_lmax:
            raise Unsupported("it leaves out or repeats a weight")
        harmonics = Harmonics(self._lmax, self.normalize, dtype=torch.float64)
        vectors = torch.randn(16, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
        scales = o3.SphericalHarmonics.forward(self, vectors).norm(dim=0) / harmonics(vectors).norm(dim=0)
        return harmonics, None if self.normalization == "component" else Constant(scales)

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        return [(randn(4, 3),)]

    def forward(self, x: Tensor) -> Tensor:
        plan = self.current_plan()
        if plan is None or not are_rows((x, 3)) or not can_run([x]):
            return o3.SphericalHarmonics.forward(self, x)
        harmonics, scales = plan
        return harmonics(x) if scales is None else harmonics(x) * scales.like(x)


REPLACEMENTS: dict[type, type[Accelerated]] = {nn.Gate: Gate, o3.SphericalHarmonics: SphericalHarmonics}
