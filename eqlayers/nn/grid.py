"""A convolution of tensor fields on pixels or voxels."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._limits import check_memory
from ..backends.constants import Device
from ..backends.pytorch.basis import Invariants
from ..groups import Group
from ..ops.grid import GridMap, torch_weight, wrapped_padding, wrapped_points
from ..space import SpaceLike, as_spaces, check_features, structure
from ..tables.grids import Axis, Taps, Window, symmetries
from ..tables.stencils import filters_between
from .base import (
    Layer,
    check_flag,
    is_count,
    is_real,
    unreached,
    warn_no_invariant,
    warn_unreached,
)
from .linear import named_weights
from .meaning import Meaning, order_of_copies

Sizes = int | Sequence[int]


class GridConvolution(Layer):
    """Convolves a field of tensors on a regular grid, so that turning the field turns the result.

    This is the equivariant counterpart of ``nn.Conv2d`` and ``nn.Conv3d``, and is also called a steerable convolution.
    The group says whether the grid has two axes or three, and axis i is coordinate i. The layer is exactly equivariant
    under each element that maps the grid to itself. A setting or a grid's size that breaks this gives a warning.

    Under a finite group that maps the grid to itself, such as ``"Oh"``, the layer holds every equivariant filter. Under
    any other, a filter is made of harmonics on shells around its centre. :doc:`The manual <grids>` has the details.

    Args:
        in_space: The space of the input at each point.
        out_space: The space of the output at each point.
        kernel_size: The filter's points along each axis. This and the next three may differ by axis, as a tuple.
        stride: The step from one place of the filter to the next.
        padding: The points that are added on each side, or ``"valid"`` for none. With ``"same"``, the result has the
            input's size over the stride, rounded up. A transposed layer cuts these points off its result.
        dilation: The step from one point of the filter to the next.
        padding_mode: ``"zeros"``, or ``"circular"`` for a periodic grid.
        transposed: Whether the stride makes the grid finer, as in ``nn.ConvTranspose3d``. With ``"same"`` padding, a
            kernel of 2 or 4 at stride 2 gives twice the points.
        spacing: The length of a voxel along each axis, if those differ. Only their ratios count. For a transposed
            layer, they are those of the output.
        filter_rank: The highest weight l, or frequency, of a filter's harmonics. No shell takes more than its points
            resolve, which is also the default. If this is given, a finite group gets harmonics too.
        bias: Whether to add a learned invariant to the output.

    Shape:
        - Input: ``(..., *grid, in_space.dim)``
        - Output: ``(..., *new_grid, out_space.dim)``

    Examples:
        >>> conv = GridConvolution("T0 + T1", "4xT0 + 4xT1 + 2xS2", 3)
        >>> conv(torch.randn(2, 8, 8, 8, 4)).shape
        torch.Size([2, 8, 8, 8, 34])
        >>> from eqlayers import Space
        >>> GridConvolution(Space("T1", group="O2"), "8xT1", 4, stride=2)(torch.randn(5, 16, 16, 2)).shape
        torch.Size([5, 8, 8, 16])
    """

    bias: Tensor | None

    def __init__(
        self,
        in_space: SpaceLike,
        out_space: SpaceLike,
        kernel_size: Sizes,
        *,
        stride: Sizes = 1,
        padding: str | Sizes = "same",
        padding_mode: str = "zeros",
        dilation: Sizes = 1,
        transposed: bool = False,
        spacing: Sequence[float] | None = None,
        filter_rank: int | None = None,
        bias: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        spaces = as_spaces(in_space, out_space)
        inputs, outputs = map(structure, spaces)
        group, dtype = inputs.group, inputs.dtype(dtype)
        check_grid_group(group)
        inputs.check(dtype)
        outputs.check(dtype)
        super().__init__(device, dtype)
        self.in_space, self.out_space = spaces
        self.kernel_size, self.stride = (
            _sizes("kernel_size", kernel_size, group.n, 1),
            _sizes("stride", stride, group.n, 1),
        )
        self.dilation, self.spacing = _sizes("dilation", dilation, group.n, 1), checked_spacing(spacing, group.n)
        self.padding = padding if padding in ("same", "valid") else _sizes("padding", padding, group.n, 0)
        if padding_mode not in ("zeros", "circular"):
            raise ValueError(f'padding_mode is "zeros", or "circular" for a periodic grid; got {padding_mode!r}')
        if filter_rank is not None and not is_count(filter_rank, 0):
            raise ValueError(f"filter_rank is a whole number from 0, or None; got {filter_rank!r}")
        self.padding_mode, self.transposed = padding_mode, check_flag("transposed", transposed)
        self.filter_rank = None if filter_rank is None else int(filter_rank)
        self._check_window(group)

        check_memory(f"the filter of {self!r}", math.prod(self.kernel_size) * inputs.dim * outputs.dim, dtype.itemsize)
        shapes = filters_between(inputs, outputs, self._taps()).shapes
        if not shapes:
            raise ValueError(
                f"no equivariant filter of size {self.kernel_size} leads from {self.in_space} to {self.out_space}. "
                "A larger kernel_size or filter_rank gives higher harmonics. Otherwise, check the parities."
            )
        trivial = group.irrep(group.trivial)
        invariants = outputs.counts.get(trivial, 0) if check_flag("bias", bias) else 0
        if bias and not invariants:
            warn_no_invariant(self.out_space)
        reached = {*shapes, trivial} if invariants else shapes
        warn_unreached(unreached(self.out_space, reached), f"{self.in_space}, through a kernel of {self.kernel_size},")
        self.weights = nn.ParameterDict()
        for irrep, shape in shapes.items():
            self.weights[irrep.name] = nn.Parameter(self._like.new_empty(shape))
        self.register_parameter("bias", nn.Parameter(self._like.new_empty(invariants)) if invariants else None)
        self._make_tables()
        self.reset_parameters()

    def _taps(self) -> Taps:
        steps = [dilation * length for dilation, length in zip(self.dilation, self.spacing, strict=True)]
        return Taps(self.kernel_size, tuple(step / steps[0] for step in steps), self.filter_rank)

    def _window(self) -> Window:
        axes = []
        for number, sizes in enumerate(zip(self.kernel_size, self.stride, self.dilation, strict=True)):
            axis = Axis(*sizes, 0, 0)
            if self.padding == "same":
                missing = max(axis.span - axis.stride, 0)
                after = (missing + 1) // 2
                axis = replace(axis, before=missing // 2 if axis.stride == 1 else after, after=after)
            elif not isinstance(self.padding, str):
                axis = replace(axis, before=self.padding[number], after=self.padding[number])
            axes.append(axis)
        return Window(tuple(axes), self.padding_mode == "circular", self.transposed)

    def _check_window(self, group: Group) -> None:
        window, elements = self._window(), symmetries(group, self.spacing)
        if self.transposed and any(axis.before != axis.after for axis in window.axes):
            raise ValueError(
                'an even kernel at stride 1 has no centre, so a transposed layer cannot have "same" padding'
            )
        if self.transposed and window.is_circular and any(not 0 < each.overhang <= each.stride for each in window.axes):
            raise ValueError(f'a transposed layer on a periodic grid needs padding="same"; got {self.padding!r}')
        for first, second in np.argwhere(np.triu(np.abs(elements).sum(0), 1)):
            if window.axes[first] != window.axes[second]:
                return warnings.warn(
                    f"{self!r} treats the axes {first} and {second} differently, so it is not equivariant under the "
                    "elements that exchange them. Give them the same kernel_size, stride, dilation and padding, or "
                    "give spacing= if the voxels are not cubes.",
                    stacklevel=3,
                )

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        inputs, outputs = structure(self.in_space), structure(self.out_space)
        self._map = GridMap(inputs, outputs, self._taps(), self._window(), device, dtype)
        self._invariants = None if self.bias is None else Invariants(outputs, device, dtype)
        elements = symmetries(inputs.group, self.spacing)
        self._is_mirrored = [bool((elements[:, axis] < 0).any()) for axis in range(inputs.group.n)]

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw each row of each matrix at random, with the length that keeps white noise's variance. Zero the bias."""
        length = math.sqrt(math.prod(self.stride)) if self.transposed else 1
        for weight in self.weights.values():
            weight.normal_()
            weight *= length / (torch.linalg.vector_norm(weight, dim=-1, keepdim=True) + torch.finfo(weight.dtype).tiny)
        if self.bias is not None:
            self.bias.zero_()

    def extra_repr(self) -> str:
        ones = (1,) * len(self.kernel_size)
        defaults: dict[str, object] = {"kernel_size": None, "stride": ones, "padding": "same", "padding_mode": "zeros"}
        defaults |= {"dilation": ones, "transposed": False, "spacing": ones, "filter_rank": None}
        given = [f"{name}={getattr(self, name)!r}" for name, usual in defaults.items() if getattr(self, name) != usual]
        has_bias = getattr(self, "bias", None) is not None
        return ", ".join([f"{self.in_space} -> {self.out_space}", *given, *["bias=True"] * has_bias])

    def _meaning(self) -> Meaning:
        """The spacing may change, as it does from one data set to another."""
        inputs, outputs = structure(self.in_space), structure(self.out_space)
        filters = filters_between(inputs, outputs, self._taps())
        stencils = [f"{stencil.irrep.name} on {len(stencil.taps)} points" for stencil in filters.stencils]
        settings = {"group": [self.in_space.group], "stencils": stencils, "transposed": [str(self.transposed)]}
        orders = order_of_copies("input", self.in_space, inputs.counts)
        return Meaning(settings=settings, orders=orders | order_of_copies("output", self.out_space, filters.shapes))

    def forward(self, x: Tensor) -> Tensor:
        check_features(x, self.in_space)
        axes = len(self.kernel_size)
        if x.ndim <= axes:
            raise ValueError(
                f"expected a field (..., {'nx, ny, nz' if axes == 3 else 'nx, ny'}, {self.in_space.dim}) under "
                f'{self.in_space.group}, got shape {tuple(x.shape)}. A grid of pixels needs a group such as "O2".'
            )
        self._check_grid(x.shape[-axes - 1 : -1])
        fields = self._floating(x if x.ndim == axes + 2 else x.reshape(-1, *x.shape[-axes - 1 :]))
        weights, shift = named_weights(self.weights, self._map.names), self._shift()
        if fields.is_complex():
            y = torch.complex(self._map(fields.real, weights, shift), self._map(fields.imag, weights, None))
        else:
            y = self._map(fields, weights, shift)
        return y if x.ndim == axes + 2 else y.view(*x.shape[: -axes - 1], *y.shape[1:])

    def _shift(self) -> Tensor | None:
        return None if self._invariants is None or self.bias is None else self._invariants(self.bias.view(1, -1))[0]

    def _check_grid(self, shape: Sequence[int]) -> None:
        window = self._map.window
        if torch.jit.is_tracing():
            return
        if any(size < 1 for size in (*shape, *window.result_shape(shape))):
            raise ValueError(f"a grid of {tuple(shape)} is too small for {self!r}")
        if torch.compiler.is_compiling():
            return
        for number, (axis, size) in enumerate(zip(window.axes, shape, strict=True)):
            if self._is_mirrored[number] and (advice := _off_centre(window, axis, size)):
                return warnings.warn(
                    f"{self!r} is not equivariant on a grid of {size} points along axis {number}, since its results "
                    f"do not lie symmetrically there. {advice}",
                    stacklevel=2,
                )

    @torch.no_grad()
    def to_conv(self) -> nn.Module:
        """Returns one of torch's own layers with the same map, from a copy of the weights.

        It is an ``nn.Conv2d`` or ``nn.Conv3d``, or the transposed class. A transposed layer on a periodic grid gives an
        ``nn.Sequential``, which pads first. Its features are at axis 1. Training it would break the equivariance.

        Examples:
            >>> conv, x = GridConvolution("T0 + T1", "T1", 3), torch.randn(2, 5, 5, 5, 4)
            >>> torch.allclose(conv.to_conv()(x.movedim(-1, 1)).movedim(1, -1), conv(x), atol=1e-5)
            True
        """
        window, suffix = self._map.window, f"{len(self.kernel_size)}d"
        weight, shift = (
            torch_weight(self._map.filter(named_weights(self.weights, self._map.names)), window),
            self._shift(),
        )
        options: dict[str, Any] = {"stride": self.stride, "dilation": self.dilation, "bias": shift is not None}
        options["padding"], first = [axis.before for axis in window.axes], None
        if self.transposed and window.is_circular:
            sides = [wrapped_points(axis) for axis in window.axes for _ in range(2)]
            first = getattr(nn, f"CircularPad{suffix}")(sides[::-1])
            options["padding"], options["output_padding"] = zip(*map(wrapped_padding, window.axes), strict=True)
        elif any(axis.before != axis.after for axis in window.axes):
            sides = [side for axis in reversed(window.axes) for side in (axis.before, axis.after)]
            first, options["padding"] = (
                getattr(nn, f"{'Circular' if window.is_circular else 'Zero'}Pad{suffix}")(sides),
                0,
            )
        else:
            options["padding_mode"] = self.padding_mode
        kind = getattr(nn, f"Conv{'Transpose' * self.transposed}{suffix}")
        conv = kind(self.in_space.dim, self.out_space.dim, self.kernel_size, device="meta", **options)
        conv.weight = nn.Parameter(weight.clone(memory_format=torch.contiguous_format))
        conv.bias = None if shift is None else nn.Parameter(shift.clone())
        return conv if first is None else nn.Sequential(first, conv)


def _off_centre(window: Window, axis: Axis, size: int) -> str | None:
    """What to change, unless the filter's first and last places are equally far from the grid's ends."""
    if axis.before != axis.after:
        return 'An even kernel at stride 1 has no centre: use an odd one, or padding="valid".'
    if window.is_transposed:
        fits = not window.is_circular or axis.overhang == axis.stride
    else:
        fits = (size - axis.overhang) % axis.stride == 0
    if fits:
        return None
    if size % axis.stride == 0 or window.is_transposed:
        return f"With a stride of {axis.stride}, use a kernel of {axis.stride} or {axis.stride + 2}, and no dilation."
    return f"Pad or crop that axis to {size + (axis.overhang - size) % axis.stride} points."


def _sizes(name: str, given: Any, axes: int, least: int) -> tuple[int, ...]:
    sizes = given if isinstance(given, Sequence) and not isinstance(given, str) else [given] * axes
    if len(sizes) != axes or not all(is_count(size, least) for size in sizes):
        words = '"same", "valid", ' * (name == "padding")
        raise ValueError(
            f"{name} is {words}a whole number from {least}, or one for each of the grid's {axes} axes; got {given!r}"
        )
    return tuple(map(int, sizes))


def check_grid_group(group: Group) -> None:
    if not group.accepts_parity:
        raise ValueError(f"a grid needs O3 or SO3, O2 or SO2, or a point group; got {group.name}")


def checked_spacing(given: Any, axes: int) -> tuple[float, ...]:
    lengths = [1.0] * axes if given is None else given.tolist() if isinstance(given, Tensor | np.ndarray) else given
    is_listed = isinstance(lengths, Sequence) and len(lengths) == axes
    if not is_listed or not all(is_real(length) and 0 < length < math.inf for length in lengths):
        raise ValueError(f"spacing has a positive length for each of the grid's {axes} axes; got {given!r}")
    return tuple(map(float, lengths))
