"""Layers whose weights are fixed, reduced to what depends on the positions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends.cpu.packed import PackedLinear
from ..ops.linear import LinearMap
from ..space import Space, structure
from .kept import Kept
from .network import Kinds


def channels_last(irreps: Any) -> Space:
    """The layout that the convolution and the polynomials read in place."""
    return Space(irreps, layout="channels_last")


class _Fixed(ABC):
    """A linear layer whose weights never change. The spaces may have either layout."""

    def __init__(self, inputs: Any, outputs: Any, dtype: torch.dtype) -> None:
        self._map = LinearMap(structure(Space(inputs)), structure(Space(outputs)), "cpu", dtype)
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def __call__(self, x: Tensor, kinds: Kinds) -> Tensor:
        """The first layer's input does not depend on the positions, so neither does its result."""
        if x.requires_grad:
            return self._apply(x, kinds)
        last = self._last
        if last is None or not torch.equal(last[0], kinds.types) or not torch.equal(last[1], x):
            last = self._last = kinds.types, x, self._apply(x, kinds)
        return last[2]

    @abstractmethod
    def _apply(self, x: Tensor, kinds: Kinds) -> Tensor: ...


class FoldedLinear(_Fixed):
    """One matrix for each irrep that both spaces hold, by its name."""

    def __init__(self, matrices: Mapping[str, Tensor], inputs: Any, outputs: Any, bias: Tensor | None = None) -> None:
        super().__init__(inputs, outputs, next(iter(matrices.values())).dtype)
        self.inputs, self.outputs, self.bias = Space(inputs), Space(outputs), bias
        self.matrices = {name: matrices[name].contiguous() for name in self._map.names}
        self._packed = PackedLinear(structure(self.inputs), structure(self.outputs), self.matrices)
        # Up to so many atoms, reading the weights takes longer than moving the features.
        self._few = max(24, max(matrix.numel() for matrix in self.matrices.values()) ** 0.5 / 4)

    @classmethod
    @torch.no_grad()
    def of(cls, chain: Callable[[Tensor], Tensor], inputs: Any, outputs: Any, dtype: torch.dtype) -> "FoldedLinear":
        """Any chain of equivariant linear layers, scales and biases, which works in e3nn's layout.

        It is measured on unit vectors: row n of the probe is one in the first component of each irrep's copy n.
        """
        into, out = (_first_components(Space(space)) for space in (inputs, outputs))
        probe = torch.zeros(max(map(len, into.values())) + 1, Space(inputs).dim, dtype=dtype)
        for columns in into.values():
            probe[torch.arange(len(columns)), columns] = 1
        results = chain(probe)
        bias = results[-1].clone()  # on scalars alone, which lie alike in both layouts
        matrices = {name: (results[: len(into[name]), out[name]] - bias[out[name]]).T for name in into if name in out}
        return cls(matrices, inputs, outputs, bias if bias.any() else None)

    def _apply(self, x: Tensor, kinds: Kinds) -> Tensor:
        y = self._packed(x) if len(x) <= self._few else self._map(x, list(self.matrices.values()))
        return y if self.bias is None else y + self.bias


class LinearByType(_Fixed):
    """``matrices`` takes some types to a stack for each irrep. A type's are made when it is met, and then kept."""

    def __init__(
        self, matrices: Callable[[Tensor], dict[str, Tensor]], inputs: Any, outputs: Any, dtype: torch.dtype, kept: Kept
    ) -> None:
        super().__init__(inputs, outputs, dtype)
        self._matrices, self._kept = matrices, kept
        self._present: tuple[int, ...] = ()

    def _apply(self, x: Tensor, kinds: Kinds) -> Tensor:
        if kinds.present != self._present:
            self._weights, self._present = self._stacks(kinds.present), kinds.present
        return self._map(x, self._weights, [kinds.kind] if len(kinds.present) > 1 else [])

    @torch.no_grad()
    def _stacks(self, present: tuple[int, ...]) -> list[Tensor]:
        found = {type_: self._kept.get((id(self), type_)) for type_ in present if (id(self), type_) in self._kept}
        if new := [type_ for type_ in present if type_ not in found]:
            stacks = self._matrices(torch.tensor(new))
            for place, type_ in enumerate(new):
                own = [stacks[name][place].clone(memory_format=torch.contiguous_format) for name in self._map.names]
                found[type_] = self._kept.add((id(self), type_), own)
        return [torch.stack(column).squeeze(0) for column in zip(*map(found.__getitem__, present), strict=True)]


def narrowed(
    writers: Sequence[FoldedLinear], readers: Sequence[FoldedLinear]
) -> tuple[list[FoldedLinear], list[FoldedLinear]]:
    """The same layers, where the features between them hold just what the readers make of them, if that is less.

    The features are the sum of the writers' results, in e3nn's layout. Their scalars come first, and stay as they are.
    """
    hidden = writers[0].outputs.irreps
    names = [str(term.ir) for term in hidden]
    if names[0] != "0e" or len(set(names)) < len(names) or any(writer.bias is not None for writer in writers):
        return list(writers), list(readers)
    read = {name: [r.matrices[name] for r in readers if name in r.matrices] for name in names[1:]}
    rows = {name: torch.cat(found) for name, found in read.items() if found}
    rows = {name: matrix for name, matrix in rows.items() if len(matrix) < matrix.shape[1]}
    space = Space(
        [(len(rows[name]) if name in rows else term.mul, name) for name, term in zip(names, hidden, strict=True)]
    )
    shares = {name: iter(torch.eye(len(rows[name])).to(rows[name]).split([*map(len, read[name])])) for name in rows}

    def writing(layer: FoldedLinear) -> FoldedLinear:
        changed = {name: rows[name] @ matrix for name, matrix in layer.matrices.items() if name in rows}
        return FoldedLinear(layer.matrices | changed, layer.inputs, space)

    def reading(layer: FoldedLinear) -> FoldedLinear:
        changed = {name: next(shares[name]) for name in layer.matrices if name in rows}
        return FoldedLinear(layer.matrices | changed, space, layer.outputs, layer.bias)

    return ([*map(writing, writers)], [*map(reading, readers)]) if rows else (list(writers), list(readers))


def _first_components(space: Space) -> dict[str, Tensor]:
    """For each irrep, where each of its copies begins in e3nn's layout."""
    found: dict[str, list[int]] = {}
    for (_, irrep), where in zip(space.irreps, space.irreps.slices(), strict=True):
        found.setdefault(str(irrep), []).extend(range(where.start, where.stop, irrep.dim))
    return {name: torch.tensor(columns) for name, columns in found.items()}
