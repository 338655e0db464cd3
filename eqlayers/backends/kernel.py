"""The interface of a compiled kernel, and the torch operator through which all are called."""

import hashlib
import pickle
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self, cast

import torch
from torch import Tensor
from torch.utils.flop_counter import register_flop_formula

from .._torch import count_dispatch_modes, is_zero_tensor
from .cpu.library import NUMPY_TYPES
from .tensors import PLAIN_TYPES

_kernels: dict[str, "Kernel"] = {}
_CPU = torch.device("cpu")

# Which row of an operand an item uses: its own, the only one, or the one that an index names.
Rows = Literal["own", "only"] | int


class Kernel(ABC):
    """A scalar S that is linear in each of its factors, and the code for its partial derivatives.

    Operand 0 is g, the gradient of a layer's output, so the layer computes ∂S/∂g. Each operand is a factor, but
    the last factor may be several operands: the weight matrices.
    """

    factors: int
    out_width: int
    index_count: int  # the most indices that name rows
    weights_are_rows = True  # or matrices, which gain a first axis only with kinds
    needs_cpu = True
    key: str
    last_checked: dict[tuple[int, ...], "_Checked"]  # for each set of results
    _arguments: tuple[Any, ...]

    @classmethod
    def of(cls, *arguments: Any) -> Self:
        """The one kernel with these tables. Its key follows from them, as cached compiled graphs refer to it."""
        key = key_of(cls.__name__, arguments)
        if key not in _kernels:
            kernel = cls(*arguments)
            kernel.key, kernel._arguments, kernel.last_checked = key, arguments, {}
            _kernels[key] = kernel
        return cast(Self, _kernels[key])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).of, self._arguments

    def factor(self, operand: int) -> int:
        return min(operand, self.factors - 1)

    def unread(self, wanted: Sequence[int], operands: int) -> range:
        """The operands on which these results do not depend. Only their shapes count."""
        if wanted[0] >= self.factors - 1:
            return range(self.factors - 1, operands)
        return range(wanted[0], wanted[0] + (len(wanted) == 1))

    @abstractmethod
    def rows_of(self, indices: int) -> tuple[Rows, ...]:
        """For each factor, in a call with so many indices."""

    def sized_by(self, indices: int) -> int:
        """Which of a call's tensors, indices first, has as many rows as the output.

        That is the first input, unless one more index than ``index_count`` is given, of which only the length counts.
        """
        return self.index_count if indices > self.index_count else indices + 1

    @abstractmethod
    def with_kinds(self) -> "Kernel | None":
        """For weights that all items share: the kernel that takes a stack of them, and a last index to choose."""

    def for_tangents(self) -> "Kernel | None":
        """If it pays: the kernel of :func:`~eqlayers.tables.forms.with_tangents`, for second derivatives."""
        return None

    @abstractmethod
    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        """The shape that each operand must have, then each index."""

    @abstractmethod
    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        """Write ∂S/∂operand into each result that is given. All that is read is checked and contiguous."""

    @abstractmethod
    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        """Of one partial derivative, from the shapes."""


def key_of(*tables: Any) -> str:
    return hashlib.sha256(pickle.dumps(tables)).hexdigest()


def find(key: str) -> Kernel:
    return _kernels[key]


def shape_only(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """An operand that will not be read."""
    return torch.zeros((), dtype=dtype, device=device).expand(shape)


def _allocate(key: str, wanted: list[int], indices: Sequence[Tensor], operands: Sequence[Any]) -> list[Tensor]:
    kernel = find(key)
    rows = (*indices, *operands)[kernel.sized_by(len(indices))].shape[0]
    return [operands[1].new_empty(*(operands[n].shape if n else (rows, kernel.out_width))) for n in wanted]


def readable(x: Tensor, device: torch.device = _CPU) -> Tensor:
    """``x`` with its values in its memory, in order. Autograd's zeros have no memory, and a view may be negated."""
    if is_zero_tensor(x):
        return torch.zeros(x.shape, dtype=x.dtype, device=device)
    if not (x.is_cpu if device is _CPU else x.device == device):
        raise ValueError(f"this kernel takes tensors on {device}, got one on {x.device}")
    if x.is_neg() or not x.is_contiguous():
        if x.numel() and not x.untyped_storage().nbytes():
            raise RuntimeError("the memory of an input or weight has been freed")
        return x.resolve_neg().contiguous()
    if x.nbytes and x.untyped_storage().nbytes() < x.nbytes + x.storage_offset() * x.itemsize:
        raise RuntimeError("the memory of an input or weight has been freed")
    return x


class _Checked(NamedTuple):
    """What follows from the shapes and types in a call, once they have passed."""

    signature: list[Any]
    read: list[tuple[int, int, int]]  # of each tensor that is read: its number, its bytes, and those of one number
    shapes: list[tuple[int, ...]]  # of the results


def _check(kernel: Kernel, wanted: list[int], tensors: list[Any], count: int, signature: list[Any]) -> _Checked:
    """``tensors`` are ``count`` operands, then the indices."""
    dtype, unread = tensors[1].dtype, kernel.unread(wanted, count)
    if dtype not in NUMPY_TYPES or tensors[0] is None and wanted != [0]:
        raise TypeError("the kernels take float32 and float64, and need a gradient for a backward pass")
    shapes, read = kernel.shapes(tensors[count:], tensors[:count]), []
    for number, (tensor, shape) in enumerate(zip(tensors, shapes, strict=True)):
        if tensor is None and number == 0:
            continue
        expected = dtype if number < count else torch.int64
        if tensor is None or tensor.shape != shape or tensor.dtype is not expected:
            found = None if tensor is None else f"{tuple(tensor.shape)} and {tensor.dtype}"
            raise ValueError(f"expected an input or weight of shape {shape} and {expected}, got {found}")
        if number not in unread:
            read.append((number, tensor.nbytes, expected.itemsize))
    return _Checked(signature, read, [shapes[number] for number in wanted])


def _run(key: str, wanted: list[int], indices: Sequence[Tensor], operands: Sequence[Any]) -> list[Tensor]:
    """Nothing that could make a kernel leave its arrays gets past this. In a small call, it is much of the cost."""
    kernel, count, tensors = _kernels[key], len(operands), [*operands, *indices]
    signature = [None if x is None else (x.shape, x.dtype) for x in tensors]
    checked = kernel.last_checked.get(call := (count, *wanted))
    if checked is None or checked.signature != signature:
        checked = kernel.last_checked[call] = _check(kernel, wanted, tensors, count, signature)
    for number, size, itemsize in checked.read:
        x = tensors[number]
        is_in_place = kernel.needs_cpu and x.is_cpu and x.is_contiguous() and not x.is_neg() and not is_zero_tensor(x)
        if not is_in_place or x.untyped_storage().nbytes() < size + x.storage_offset() * itemsize:
            tensors[number] = readable(x, _CPU if kernel.needs_cpu else operands[1].device)
    results, by_operand, allocate = [], [None] * count, operands[1].new_empty
    for number, shape in zip(wanted, checked.shapes, strict=True):
        by_operand[number] = result = allocate(*shape)
        results.append(result)
    kernel.run(tensors[count:], tensors[:count], by_operand)
    return results


def partials(key: str, wanted: list[int], indices: Sequence[Tensor], operands: Sequence[Any]) -> list[Tensor]:
    """∂S/∂operand for each of ``wanted``, which rises. Only a dispatch mode needs to see this as an operator."""
    is_operator = count_dispatch_modes() or type(operands[1]) not in PLAIN_TYPES
    return (_operator if is_operator else _run)(key, wanted, indices, operands)


_library = torch.library.Library("eqlayers", "DEF")
_library.define("partials(str kernel, int[] wanted, Tensor[] indices, Tensor?[] operands) -> Tensor[]")
_library.impl("partials", _run, "CPU")
_library.impl("partials", _run, "CUDA")
torch.library.register_fake("eqlayers::partials", _allocate, lib=_library)
_operator = torch.ops.eqlayers.partials.default


@register_flop_formula(torch.ops.eqlayers.partials)
def _flops(key: str, wanted: list[int], indices: list[torch.Size], operands: list[Any], **_: Any) -> int:
    kernel = find(key)
    return kernel.flops(indices, operands) * len(set(map(kernel.factor, wanted)))
