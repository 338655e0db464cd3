"""A convolution on a grid: as torch's own with a dense filter, or by the kernel that applies stencils."""

import functools
import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .._torch import constant_under_compile
from ..backends.constants import ConstantsModule, Device
from ..backends.cpu import library
from ..backends.cpu.grid import GridKernel, tables_of
from ..backends.kernel import key_of
from ..backends.pytorch.filters import make_filter
from ..spaces import Structure
from ..tables.grids import Axis, Taps, Window
from ..tables.stencils import filters_between
from .dispatch import can_run, run_by_key

_MOST_COMPONENTS = 1024  # of one channel of all terms: the kernel's change of basis is one matrix
_layers: dict[str, tuple[Structure, Structure, Taps, Window]] = {}  # by a key, which a compiler takes as a constant


class GridMap(ConstantsModule):
    """Fields ``(batch, *grid, dim)`` of one space to those of another, for given weights."""

    def __init__(
        self, inputs: Structure, outputs: Structure, taps: Taps, window: Window, device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.key, self.window, self.width = key_of(inputs, outputs, taps, window), window, outputs.dim
        _layers[self.key] = inputs, outputs, taps, window
        self.names = [irrep.name for irrep in filters_between(inputs, outputs, taps).paths]
        self.filter = make_filter(inputs, outputs, taps, device, dtype)

    def forward(self, x: Tensor, weights: Sequence[Tensor], shift: Tensor | None) -> Tensor:
        """``shift`` is added to each voxel of the result."""
        if not self.prefers_stencils(x) or not can_run([x, *weights]):
            return convolve(x, self.filter(weights), shift, self.window)
        shape, inputs = tuple([operator.index(size) for size in x.shape[1:-1]]), [x.flatten(1), *weights]

        def in_pytorch(rows: Tensor, *weights: Tensor) -> Tensor:
            return convolve(rows.unflatten(1, (*shape, -1)), self.filter(weights), None, self.window).flatten(1)

        y = run_by_key(_kernel_key(self.key, shape), in_pytorch, inputs)
        y = y.unflatten(1, (*self.window.result_shape(shape), self.width))
        return y if shift is None else y + shift.to(y.dtype)

    def prefers_stencils(self, x: Tensor) -> bool:
        return x.is_cpu and _prefers_stencils(self.key, x.dtype)


def torch_weight(dense: Tensor, window: Window) -> Tensor:
    """A filter in the order of torch's axes."""
    return (dense.transpose(0, -1) if window.is_transposed else dense).contiguous().movedim(-1, 1)


def wrapped_points(axis: Axis) -> int:
    """Those on each side of a periodic input from which a transposed convolution reaches its result."""
    return -(-(axis.span - 1) // axis.stride)


def wrapped_padding(axis: Axis) -> tuple[int, int]:
    """torch's ``padding`` and ``output_padding`` for a transposed convolution of an input with those points."""
    return axis.before + wrapped_points(axis) * axis.stride, axis.stride - axis.overhang


def convolve(x: Tensor, dense: Tensor, shift: Tensor | None, window: Window) -> Tensor:
    """With torch's convolution, for which features that are last are the memory format ``channels_last``."""
    axes, padding, extra = window.axes, [axis.before for axis in window.axes], [0] * len(window.axes)
    for number, axis in enumerate(axes):
        if window.is_circular and window.is_transposed:
            x = _wrap(x, number + 1, wrapped_points(axis), wrapped_points(axis))
            padding[number], extra[number] = wrapped_padding(axis)
        elif window.is_circular:
            x, padding[number] = _wrap(x, number + 1, axis.before, axis.after), 0
        elif axis.after > axis.before:
            x = functional.pad(x, [0, 0] * (len(axes) - number) + [0, axis.after - axis.before])
    strides, dilations = [axis.stride for axis in axes], [axis.dilation for axis in axes]
    operands = x.movedim(-1, 1), torch_weight(dense, window), shift
    if window.is_transposed:
        transposed = functional.conv_transpose2d if len(axes) == 2 else functional.conv_transpose3d
        y = transposed(*operands, strides, padding, extra, 1, dilations)
    else:
        y = (functional.conv2d if len(axes) == 2 else functional.conv3d)(*operands, strides, padding, dilations)
    return y.movedim(1, -1).contiguous()


def _wrap(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    if before + after == 0:
        return x
    points = torch.arange(-before, x.shape[axis] + after, device=x.device) % x.shape[axis]
    return x.index_select(axis, points)


@constant_under_compile
def _kernel_key(layer: str, shape: tuple[int, ...]) -> str:
    return _kernel(layer, shape).key


@functools.cache
def _kernel(layer: str, shape: tuple[int, ...]) -> GridKernel:
    return GridKernel.of(*_layers[layer], shape)


@constant_under_compile
def _prefers_stencils(layer: str, dtype: torch.dtype) -> bool:
    has_kernel = library.chosen != "torch" and dtype in library.NUMPY_TYPES
    return has_kernel and _stencils_pay(layer, library.lanes(dtype), dtype)


@functools.cache
def _stencils_pay(layer: str, lanes: int, dtype: torch.dtype) -> bool:
    """By the operations on vectors in a step of training, for each voxel of the coarse grid."""
    inputs, outputs, taps, window = _layers[layer]
    if max(sum(term.size for term in space.terms) for space in (inputs, outputs)) > _MOST_COMPONENTS:
        return False
    # With more padding than this, a tap would fall on one point at two steps of the filter.
    if window.is_circular and any(axis.overhang < 1 for axis in window.axes):
        return False
    forward, reverse = (tables_of(inputs, outputs, taps, is_reverse, lanes, dtype) for is_reverse in (False, True))
    finer = math.prod(axis.stride for axis in window.axes)
    counts = (finer, 1) if window.is_transposed else (1, finer)
    stencils = counts[0] * forward.cost + counts[1] * (reverse.cost + reverse.mixing)
    # torch's convolution pads its channels to whole vectors, and may have wider ones than the chosen back end.
    widest = 64 // dtype.itemsize if torch.backends.cpu.get_cpu_capability() == "AVX512" else lanes
    return bool(stencils < 3 * math.prod(taps.kernel) * inputs.dim * math.ceil(outputs.dim / widest))
