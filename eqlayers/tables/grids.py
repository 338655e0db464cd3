"""A regular grid: where a filter's taps fall on it, and which of a group's elements map it to itself."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .._cache import constant
from ..groups import Group
from ..groups.point_groups import PointGroup
from .basis import Indices

_CLOSE = 1e-6


@dataclass(frozen=True)  # torch 2.6 cannot compile the properties of a named tuple
class Axis:
    """A convolution along one axis. Its taps lie on the *fine* grid: the input's, or a transposed one's output's."""

    kernel: int
    stride: int
    dilation: int
    before: int  # the padding on each side
    after: int

    @property
    def span(self) -> int:
        return self.dilation * (self.kernel - 1) + 1

    @property
    def overhang(self) -> int:
        """The fine grid has so many points more than ``stride`` times the steps of the filter."""
        return self.span - self.before - self.after


class Window(NamedTuple):
    """The geometry of a convolution."""

    axes: tuple[Axis, ...]
    is_circular: bool
    is_transposed: bool

    def result_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        pairs = list(zip(self.axes, shape, strict=True))
        if not self.is_transposed:
            return tuple((n - axis.overhang) // axis.stride + 1 for axis, n in pairs)
        return tuple(
            n * axis.stride if self.is_circular else (n - 1) * axis.stride + axis.overhang for axis, n in pairs
        )

    def fine_points(self, number: int, coarse: int, fine: int) -> Indices:
        """``(coarse, kernel)``: along one axis, the point on which each tap falls, or -1 for a zero."""
        axis = self.axes[number]
        points = np.arange(coarse)[:, None] * axis.stride + np.arange(axis.kernel) * axis.dilation - axis.before
        return points % fine if self.is_circular else np.where((points >= 0) & (points < fine), points, -1)


class Taps(NamedTuple):
    """All on which a layer's filters depend, besides its spaces."""

    kernel: tuple[int, ...]
    steps: tuple[float, ...]  # from one tap to the next
    rank: int | None

    @property
    def offsets(self) -> NDArray[np.float64]:
        """``(taps, n)``, from the centre and counted in taps. The last axis runs fastest."""
        return np.array(list(itertools.product(*(np.arange(size) - (size - 1) / 2 for size in self.kernel))))


@constant
def symmetries(group: Group, *marks: tuple[float, ...]) -> NDArray[np.float64]:
    """The elements that map each axis to an axis, and one with the same value in each of ``marks``."""
    orders = [order for order in itertools.permutations(range(group.n)) if all(_keeps(order, each) for each in marks)]
    signs = itertools.product((1.0, -1.0), repeat=group.n)
    found = np.array([np.diag(sign)[list(order)] for sign in signs for order in orders])
    if isinstance(group, PointGroup):
        return found[group.distance(torch.from_numpy(found)).numpy() < _CLOSE]
    return found[np.linalg.det(found) > 0] if group.is_special else found


def _keeps(order: Sequence[int], values: tuple[float, ...]) -> bool:
    return np.allclose([values[number] for number in order], values, _CLOSE, 0)
