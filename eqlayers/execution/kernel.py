"""The interface of a compiled kernel, and the torch operator through which all are called."""

import hashlib
import pickle
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor
from torch.utils.flop_counter import register_flop_formula

from .library import NUMPY_TYPES

_kernels: dict[str, "Kernel"] = {}


class Kernel(ABC):
    """A scalar S that is linear in each of its factors, and the code for its partial derivatives.

    Operand 0 is g, the gradient of a layer's output, so the layer computes ∂S/∂g. Each operand is a factor, but
    the last factor may be several operands: the weight matrices.
    """

    factors: int
    out_width: int
    key: str
    _arguments: tuple[Any, ...]

    @classmethod
    def of(cls, *arguments: Any) -> Self:
        """The one kernel with these tables. Its key follows from them, as cached compiled graphs refer to it."""
        key = hashlib.sha256(pickle.dumps((cls.__name__, arguments))).hexdigest()
        if key not in _kernels:
            kernel = cls(*arguments)
            kernel.key, kernel._arguments = key, arguments
            _kernels[key] = kernel
        return cast(Self, _kernels[key])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).of, self._arguments

    def factor(self, operand: int) -> int:
        return min(operand, self.factors - 1)

    @abstractmethod
    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        """The shape that each operand must have, then each index."""

    @abstractmethod
    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        """Write ∂S/∂operand into each result that is given. All are checked and contiguous."""

    @abstractmethod
    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        """Of one partial derivative, from the shapes."""


def find(key: str) -> Kernel:
    return _kernels[key]


def _allocate(key: str, wanted: list[int], indices: list[Tensor], operands: list[Any]) -> list[Tensor]:
    x = operands[1]
    return [x.new_empty(operands[number].shape if number else (x.shape[0], find(key).out_width)) for number in wanted]


def _run(key: str, wanted: list[int], indices: list[Tensor], operands: list[Any]) -> list[Tensor]:
    """Nothing that could make the C++ leave its arrays gets past this."""
    kernel, dtype = find(key), operands[1].dtype
    if dtype not in NUMPY_TYPES or operands[0] is None and wanted != [0]:
        raise TypeError("the kernels take float32 and float64, and need a gradient for a backward pass")
    types = [dtype] * len(operands) + [torch.int64] * len(indices)
    tensors = [None if tensor is None else tensor.contiguous() for tensor in (*operands, *indices)]
    for number, (tensor, shape, expected) in enumerate(
        zip(tensors, kernel.shapes(indices, operands), types, strict=True)
    ):
        if tensor is None and number == 0:
            continue
        if tensor is None or tensor.shape != shape or tensor.dtype != expected:
            found = None if tensor is None else f"{tuple(tensor.shape)} and {tensor.dtype}"
            raise ValueError(f"expected an input or weight of shape {shape} and {expected}, got {found}")
        needed = tensor.nbytes + tensor.storage_offset() * tensor.itemsize
        if tensor.nbytes and tensor.untyped_storage().nbytes() < needed:
            raise RuntimeError("the memory of an input or weight has been freed")
    results = _allocate(key, wanted, indices, operands)
    by_operand = dict(zip(wanted, results, strict=True))
    kernel.run(
        cast(list[Tensor], tensors[len(operands) :]),
        tensors[: len(operands)],
        [*map(by_operand.get, range(len(operands)))],
    )
    return results


_library = torch.library.Library("eqlayers", "DEF")
_library.define("partials(str kernel, int[] wanted, Tensor[] indices, Tensor?[] operands) -> Tensor[]")
_library.impl("partials", _run, "CPU")
torch.library.register_fake("eqlayers::partials", _allocate, lib=_library)
partials = torch.ops.eqlayers.partials.default


@register_flop_formula(torch.ops.eqlayers.partials)
def _flops(key: str, wanted: list[int], indices: list[torch.Size], operands: list[Any], **_: Any) -> int:
    kernel = find(key)
    return kernel.flops(indices, operands) * len(set(map(kernel.factor, wanted)))
