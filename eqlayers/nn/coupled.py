"""What ``TensorProduct`` and ``Convolution`` share: the couplings, as a form and as a PyTorch definition."""

import itertools
import math
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from .._limits import check_memory
from ..execution.constants import Device
from ..execution.definitions.bilinear import Bilinear
from ..execution.definitions.ops import split
from ..execution.definitions.transform import check_space
from ..spaces import SpaceLike, as_spaces
from ..spaces.space import alike, structure
from ..tables import couplings
from ..tables.forms import Form, packed_operand, space_operand
from .base import Layer, check_flag, common_channels, warn_unreached


class CoupledLayer(Layer):
    """The couplings of ``a`` and ``b``: summed into the copies of ``out``, or each a term of its own."""

    def __init__(
        self,
        a: SpaceLike,
        b: SpaceLike,
        out: SpaceLike,
        separate: bool,
        fixed_weights: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        spaces = as_spaces(a, b, out)
        group, dtype = structure(spaces[0]).group, structure(spaces[0]).dtype(dtype)
        super().__init__(device, dtype)
        self.a_space, self.b_space, self.out_space = spaces
        self.separate = check_flag("separate", separate)
        if not group.couples_any:
            raise ValueError(f"{type(self).__name__} supports O3, SO3 and SU2, not {group}")
        for space in spaces:
            check_space(space, dtype)
        self._maps = cast(list[Bilinear], nn.ModuleList())
        self._fan_in: list[int] = []
        self._form = (self._separate if separate else self._summed)(fixed_weights, device, dtype)
        self.weight_numel = self._form.operands[-1].width

    def extra_repr(self) -> str:
        return f"({self.a_space}) x ({self.b_space}) -> {self.out_space}"

    def _summed(self, fixed_weights: bool, device: Device, dtype: torch.dtype) -> Form:
        self._channels = channels = common_channels(self.out_space, self.a_space, self.b_space)
        out, a, b = sides = [structure(space) for space in (self.out_space, self.a_space, self.b_space)]
        size = math.prod(sum(term.size for term in side.terms) for side in sides)
        check_memory(f"the product {self.extra_repr()}", size * (channels + 4), dtype.itemsize)
        table = couplings.summed(a.terms, b.terms, out.terms)
        if not table.results:
            raise self._no_product()
        warn_unreached(self.out_space, table.results, f"the product of {self.a_space} and {self.b_space}", 5)
        bases = [couplings.spherical(side.terms).basis for side in sides]
        self._maps.append(Bilinear(table, bases, fixed_weights, device, dtype))
        self._fan_in = table.fan_in
        operands = *map(space_operand, sides, bases), packed_operand([channels] * len(table.results))
        return Form(operands, table.parts, table.values)

    def _separate(self, fixed_weights: bool, device: Device, dtype: torch.dtype) -> Form:
        a, b, keep = structure(self.a_space), structure(self.b_space), tuple(structure(self.out_space).counts)
        a_bases, b_bases = ([couplings.spherical((term,)).basis for term in side.terms] for side in (a, b))
        self._pairs: list[tuple[int, int, int, list[int]]] = []  # terms of a and b, channels, sizes of the results
        terms: list[str] = []
        weight_channels, parts, values, rows = [], [], [], 0
        for (i, left), (j, right) in itertools.product(enumerate(a.terms), enumerate(b.terms)):
            table = couplings.separate(left, right, keep)
            if not table.results:
                continue
            channels = max(left.channels, right.channels)
            if min(left.channels, right.channels) not in (1, channels):
                raise ValueError(
                    f"a channel-wise product needs the same channels in two terms that couple, or one in either; "
                    f"got {left} and {right}. Change the channels with EquivariantLinear first."
                )
            sizes = [irrep.dim for irrep in table.results]
            starts = rows, sum(map(len, a_bases[:i])), sum(map(len, b_bases[:j])), len(terms)
            parts.append(table.parts + np.array(starts, dtype=np.int64))
            values.append(table.values)
            terms += [f"{channels}x{irrep.name}" for irrep in table.results]
            weight_channels += [channels] * len(sizes)
            rows += sum(sizes)
            self._pairs.append((i, j, channels, sizes))
            self._maps.append(
                Bilinear(table, [np.eye(sum(sizes)), a_bases[i], b_bases[j]], fixed_weights, device, dtype)
            )
        if not terms:
            raise self._no_product()
        self.out_space = alike("+".join(terms), self.out_space)
        inputs = space_operand(a, _block_diagonal(a_bases)), space_operand(b, _block_diagonal(b_bases))
        operands = space_operand(structure(self.out_space)), *inputs, packed_operand(weight_channels)
        return Form(operands, np.concatenate(parts), np.concatenate(values))

    def _no_product(self) -> ValueError:
        held = [", ".join(space.multiplicities) for space in (self.a_space, self.b_space, self.out_space)]
        return ValueError(
            f"no equivariant product {self.extra_repr()}: no product of ({held[0]}) with ({held[1]}) holds "
            f"any of ({held[2]}). Check the parities: the cross product of two vectors is T1e."
        )

    def _product(self, a: Tensor, b: Tensor, weight: Tensor) -> Tensor:
        """The definition, on ``(batch, dim)`` features and ``(batch or 1, weight_numel)`` weights."""
        out = structure(self.out_space)
        if out.group.is_complex:
            weight = weight.to(torch.promote_types(weight.dtype, torch.complex64))
        if not self.separate:
            weight = weight.unflatten(1, (len(self._fan_in), self._channels))
            y = self._maps[0](structure(self.a_space).stack(a), structure(self.b_space).stack(b), weight)
            return out.unstack(y)
        a_terms, b_terms = structure(self.a_space).matrices(a), structure(self.b_space).matrices(b)
        weights = split(weight, [channels * len(sizes) for _, _, channels, sizes in self._pairs], 1)
        results: list[Tensor] = []
        for (i, j, channels, sizes), bilinear, share in zip(self._pairs, self._maps, weights, strict=True):
            results += split(bilinear(a_terms[i], b_terms[j], share.unflatten(1, (len(sizes), channels))), sizes, 1)
        return out.merge(results).contiguous()

    def _check_weight(self, weight: Tensor) -> None:
        if not isinstance(weight, Tensor):
            raise TypeError(f"the weights are a torch.Tensor (..., {self.weight_numel}), got {type(weight).__name__}")
        if weight.ndim == 0 or weight.shape[-1] != self.weight_numel:
            raise ValueError(
                f"expected weights with a last axis of {self.weight_numel}, got shape {tuple(weight.shape)}"
            )


def _block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    ends = np.cumsum([block.shape[1] for block in blocks])
    padding = [((0, 0), (end - block.shape[1], ends[-1] - end)) for block, end in zip(blocks, ends, strict=True)]
    return np.concatenate([np.pad(block, sides) for block, sides in zip(blocks, padding, strict=True)])
