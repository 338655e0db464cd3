"""What ``TensorProduct`` and ``Convolution`` share: the couplings, as a form and as a PyTorch definition."""

import itertools
import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._limits import check_memory
from ..execution.constants import Device
from ..execution.definitions.bilinear import Bilinear
from ..execution.definitions.transform import check_space
from ..execution.kernels.kernel import Rows
from ..execution.kernels.product import EDGE_ROWS, sample_rows
from ..execution.mixed import MixedMap
from ..spaces import SpaceLike, as_spaces
from ..spaces.space import alike, structure
from ..spaces.structure import Structure
from ..tables import named
from ..tables.couplings import Couplings, summed
from ..tables.forms import Form, packed_operand, space_operand
from ..tables.formulas import read_names
from ..tables.mixed import pairs_of, weighted_form, weights_of
from .base import Layer, check_flag, common_channels, warn_unreached

_CALLER = 5  # the stack level of whoever builds the layer, from a method that its builders call


class CoupledLayer(Layer):
    """The couplings of ``a`` and ``b``: summed into ``out``, each a term of its own, or mixing the channels."""

    # For a layer that release 0.3 saved whole.
    couplings: tuple[str, ...] | None = None
    mix = False

    _form: Form  # a product that mixes with weights of its own has none
    _fan_in: list[float]  # for each coupling, the inverse of the variance that its weights are drawn with
    _widths: list[int]  # the weights of each coupling

    def __init__(
        self,
        spaces: Sequence[SpaceLike],
        separate: bool,
        couplings: Sequence[str] | None,
        mix: bool,
        rows: tuple[Rows, ...],
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        a, b, out = as_spaces(*spaces)
        group, dtype = structure(a).group, structure(a).dtype(dtype)
        super().__init__(device, dtype)
        self.a_space, self.b_space, self.out_space, self._rows = a, b, out, rows
        self.separate, self.mix = check_flag("separate", separate), check_flag("mix", mix)
        if self.separate and self.mix:
            raise ValueError("mix=True sums all couplings into out, and separate=True keeps them apart; choose one")
        if not group.couples_any:
            raise ValueError(f"{type(self).__name__} supports O3, SO3 and SU2, not {group}")
        for space in (a, b, out):
            check_space(space, dtype)
        self._names = None if couplings is None else read_names(couplings, group)
        self.couplings = None if couplings is None else tuple(couplings)
        if self.mix:
            self._mixed(device, dtype)
            return
        if self.separate:
            self._separate()
        else:
            self._summed(dtype)
        self._take_form(device, dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._modules.pop("_maps", None) is not None:  # saved whole by release 0.3 or before
            self._rows = sample_rows(state["internal_weights"]) if "internal_weights" in state else EDGE_ROWS
            self._take_form(self._like.device, self._like.dtype)

    def _take_form(self, device: Device, dtype: torch.dtype) -> None:
        self._bilinear = Bilinear(self._structures, self._form, self._rows, device, dtype)
        self._find_kernels()

    @abstractmethod
    def _find_kernels(self) -> None: ...

    def extra_repr(self) -> str:
        couplings = "" if self.couplings is None else f", couplings={list(self.couplings)}"
        return f"({self.a_space}) x ({self.b_space}) -> {self.out_space}{couplings}{', mix=True' if self.mix else ''}"

    @property
    def _structures(self) -> list[Structure]:
        return [structure(space) for space in (self.out_space, self.a_space, self.b_space)]

    @property
    def _sides(self) -> named.Sides:
        return tuple(space.terms for space in self._structures)

    def _summed(self, dtype: torch.dtype) -> None:
        self._channels = common_channels(self.out_space, self.a_space, self.b_space)
        self._check_size(self._channels, dtype)
        out, a, b = self._sides
        table = summed(a, b, out) if self._names is None else named.table_of(self._chosen(), self._sides)
        if not table.fan_in:
            raise self._no_product()
        is_reached = abs(table.bases[0][np.unique(table.parts[:, 0])]).sum(0) > 0
        ends = itertools.accumulate(term.size for term in out)
        self._warn_unreached([is_reached[end - term.size : end].any() for term, end in zip(out, ends, strict=True)])
        self._take(table, [self._channels] * len(table.fan_in))

    def _separate(self) -> None:
        _, a, b = self._sides
        for left, right in itertools.product(a, b):
            check_memory(f"the couplings of {left} and {right}", (left.size * right.size) ** 2, 8)
        terms, couplings = named.with_own_terms(sorted(self._chosen(), key=_factors))
        self.out_space = alike("+".join(map(str, terms)), self.out_space)
        self._take(named.table_of(couplings, self._sides), [term.channels for term in terms])

    def _mixed(self, device: Device, dtype: torch.dtype) -> None:
        self._check_size(0, dtype)
        couplings = self._chosen()
        self._widths = [weights_of(coupling) for coupling in couplings]
        self.weight_numel = sum(self._widths)
        check_memory(f"the weights of {self.extra_repr()}", self.weight_numel, dtype.itemsize)
        reached = {coupling.sides[0].number for coupling in couplings}
        self._warn_unreached([number in reached for number in range(len(self._sides[0]))])
        self._fan_in = named.fan_in(couplings, [pairs_of(coupling) for coupling in couplings])
        if self._rows[3] == "own":
            self._form = weighted_form(self._structures, couplings)
        self._mixing = MixedMap(self._structures, couplings, self._rows, device, dtype)
        self._find_kernels()

    def _chosen(self) -> list[named.Coupling]:
        """The couplings that were named, or all."""
        sides = self._sides
        names = self._names or named.all_triples(sides)
        found = named.separated(names, sides) if self.separate else [named.couplings_of(name, sides) for name in names]
        if not found:
            raise self._no_product()
        for name, couplings in zip(names, found, strict=True):
            if not couplings:
                raise ValueError(named.explain_no_fit(name, sides))
        chosen = [coupling for couplings in found for coupling in couplings]
        if self._names and (redundant := named.first_redundant(chosen)):
            out, a, b = (side.term.single for side in redundant.sides)
            warnings.warn(
                f"from {a} and {b} to {out}, the coupling {redundant.name!r} is a combination of those before it, "
                "so its weights are redundant.",
                stacklevel=_CALLER,
            )
        return chosen

    def _take(self, table: Couplings, channels: list[int]) -> None:
        """Take on a channel-wise table, whose couplings have these channels."""
        operands = *map(space_operand, self._structures, table.bases), packed_operand(channels)
        self._form, self._fan_in, self._widths = Form(operands, table.parts, table.values), table.fan_in, channels
        self.weight_numel = sum(channels)

    def _check_size(self, channels: int, dtype: torch.dtype) -> None:
        size = math.prod(sum(term.size for term in terms) for terms in self._sides)
        check_memory(f"the product {self.extra_repr()}", size * (channels + 4), dtype.itemsize)

    def _warn_unreached(self, is_reached: list[bool]) -> None:
        dead = [term for term, reached in zip(self._sides[0], is_reached, strict=True) if not reached]
        warn_unreached(dead, f"the product of {self.a_space} and {self.b_space}", _CALLER + 1)

    def _no_product(self) -> ValueError:
        held = [", ".join(space.multiplicities) for space in (self.a_space, self.b_space, self.out_space)]
        return ValueError(
            f"no equivariant product {self.extra_repr()}: no product of ({held[0]}) with ({held[1]}) holds "
            f"any of ({held[2]}). Check the parities: the cross product of two vectors is T1e."
        )

    def _define(self, a: Tensor, b: Tensor, weight: Tensor, *ends: Tensor) -> Tensor:
        """On ``(batch, dim)`` features and ``(batch or 1, weight_numel)`` weights; with ``ends``, summed over edges."""
        return (self._mixing.definition if self.mix else self._bilinear).forward(a, b, weight, *ends)

    def _check_weight(self, weight: Tensor) -> None:
        if not isinstance(weight, Tensor):
            raise TypeError(f"the weights are a torch.Tensor (..., {self.weight_numel}), got {type(weight).__name__}")
        if weight.ndim == 0 or weight.shape[-1] != self.weight_numel:
            raise ValueError(
                f"expected weights with a last axis of {self.weight_numel}, got shape {tuple(weight.shape)}"
            )


def _factors(coupling: named.Coupling) -> tuple[int, int]:
    return coupling.sides[1].number, coupling.sides[2].number
