"""Layers whose weights are fixed, reduced to what depends on the positions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..execution.linear import LinearMap
from ..spaces import Space
from .network import Kinds


def channels_last(irreps: Any) -> Space:
    """The layout that the convolution and the polynomials read in place."""
    return Space(irreps, layout="channels_last")


class FoldedLinear:
    """Any chain of equivariant linear layers, scales and biases, as one matrix for each irrep.

    ``function(x, type)`` is the chain, in e3nn's layout, for atoms of one type. It is measured on unit vectors, for
    each type when that is first met. The spaces may have either layout.
    """

    def __init__(
        self, function: Callable[[Tensor, int], Tensor], inputs: Any, outputs: Any, dtype: torch.dtype, by_type: bool
    ) -> None:
        self._function, self._dtype, self._by_type = function, dtype, by_type
        self._inputs, self._outputs = Space(inputs), Space(outputs)
        self._map = LinearMap(self._inputs, self._outputs, by_type, "cpu", dtype)
        self._measured: dict[int, list[Tensor]] = {}
        self._present: tuple[int, ...] = ()
        self._kept: tuple[Tensor, Tensor, Tensor] | None = None

    def __call__(self, x: Tensor, kinds: Kinds) -> Tensor:
        """The first layer's input does not depend on the positions, so neither does its result."""
        if x.requires_grad:
            return self._apply(x, kinds)
        kept = self._kept
        if kept is None or not torch.equal(kept[0], kinds.types) or not torch.equal(kept[1], x):
            kept = self._kept = kinds.types, x, self._apply(x, kinds)
        return kept[2]

    def _apply(self, x: Tensor, kinds: Kinds) -> Tensor:
        present = kinds.present if self._by_type else (0,)
        if present != self._present:
            self._stack(present)
        if len(present) == 1:
            y = self._map(x, self._weights)
            return y if self._bias is None else y + self._bias
        y = self._map(x, self._weights, [kinds.kind])
        return y if self._bias is None else y + self._bias.index_select(0, kinds.kind)

    def _stack(self, present: tuple[int, ...]) -> None:
        for type_ in present:
            if type_ not in self._measured:
                self._measured[type_] = self._measure(type_)
        columns = zip(*(self._measured[type_] for type_ in present), strict=True)
        bias, *self._weights = (torch.stack(column).squeeze(0) for column in columns)
        self._bias, self._present = bias if bias.any() else None, present

    @torch.no_grad()
    def _measure(self, type_: int) -> list[Tensor]:
        """The bias, then the matrices. Row n of the probe is one in the first component of each irrep's copy n."""
        into, out = (_first_components(space) for space in (self._inputs, self._outputs))
        probe = torch.zeros(max(map(len, into.values())) + 1, self._inputs.dim, dtype=self._dtype)
        for columns in into.values():
            probe[torch.arange(len(columns)), columns] = 1
        results = self._function(probe, type_)
        bias = results[-1]  # on scalars alone, which lie alike in both layouts
        return [bias.clone(), *((results - bias)[: len(into[name]), out[name]].T for name in self._map.names)]


def _first_components(space: Space) -> dict[str, list[int]]:
    """For each irrep, where each of its copies begins in e3nn's layout."""
    found: dict[str, list[int]] = {}
    for (_, irrep), where in zip(space.irreps, space.irreps.slices(), strict=True):
        found.setdefault(str(irrep), []).extend(range(where.start, where.stop, irrep.dim))
    return found
