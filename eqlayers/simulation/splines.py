"""B-splines of a length, with knots that are evenly spaced in log(1 + r) and as few as a tolerance allows."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._cache import constant

_SAMPLES = 6  # in an interval. Every second one is fitted, and all are checked
_INTERVALS = [round(4 * 2 ** (step / 3)) for step in range(22)]

Functions = Callable[[Tensor], Sequence[Tensor]]


@constant
def basis(depth: int) -> Tensor:
    """``(2, depth, depth)``: from the powers of t in [0, 1] to the B-splines there, and to their slopes."""
    degree = depth - 1
    values = np.zeros((depth, depth))
    for power, spline in np.ndindex(depth, depth):
        knots = range(degree - spline + 1)
        total = sum((-1) ** k * math.comb(depth, k) * (degree - spline - k) ** (degree - power) for k in knots)
        values[power, spline] = math.comb(degree, power) * total / math.factorial(degree)
    slopes = np.roll(values * np.arange(depth)[:, None], -1, axis=0)
    return torch.from_numpy(np.stack([values, slopes]))


def powers(t: Tensor, depth: int) -> Tensor:
    """``(n,) -> (n, depth)``."""
    rows = [torch.ones_like(t), t]
    while len(rows) < depth:
        rows.append(rows[-1] * t)
    return torch.stack(rows).T


@constant
def _design(intervals: int, depth: int) -> tuple[Tensor, Tensor]:
    """From coefficients to samples, and from every second sample to the coefficients that fit best."""
    place = torch.arange(intervals * _SAMPLES + 1, dtype=torch.float64) / _SAMPLES
    first = place.long().clamp(max=intervals - 1)
    design = place.new_zeros(len(place), intervals + depth - 1)
    design.scatter_(1, first.unsqueeze(1) + torch.arange(depth), powers(place - first, depth) @ basis(depth)[0])
    # The outermost splines barely reach into the range, so they need all the samples near the ends.
    used = (torch.arange(len(place)) % 2 == 0) | (place < depth) | (place > intervals - depth)
    orthogonal, triangle = torch.linalg.qr(design * used.unsqueeze(1))
    return design, torch.cat([orthogonal * used.unsqueeze(1), triangle])


def fit(functions: Functions, low: float, high: float, depth: int, tolerance: float) -> list[Tensor] | None:
    """For each function ``(n,) -> (n, width)``, coefficients ``(intervals + depth - 1, width)``; or ``None``.

    The error of each value and slope is within ``tolerance`` of the largest from there outwards.
    """
    intervals = _INTERVALS[6]
    while True:
        place = torch.linspace(math.log1p(low), math.log1p(high), intervals * _SAMPLES + 1, dtype=torch.float64)
        exact = functions(place.expm1().clamp(low, high))
        joined = torch.cat(list(exact), dim=1)
        design, factors = _design(intervals, depth)
        orthogonal, triangle = factors.split([len(design), design.shape[1]])
        coefficients = torch.linalg.solve_triangular(triangle, orthogonal.T @ joined, upper=True)
        widths = [values.shape[1] for values in exact]
        errors = zip((design @ coefficients - joined).split(widths, dim=1), exact, strict=True)
        excess = float(torch.stack([_relative_error(*pair, high - low) for pair in errors]).max()) / tolerance
        if excess <= 1:
            return list(coefficients.split(widths, dim=1))
        if intervals == _INTERVALS[-1] or not math.isfinite(excess):
            return None
        # At first the error may fall faster than its order says, so grow by no more than half.
        wanted = intervals * min(excess ** (1 / (depth - 1)), 1.5)
        intervals = next((count for count in _INTERVALS if count >= wanted), _INTERVALS[-1])


def _relative_error(error: Tensor, exact: Tensor, span: float) -> Tensor:
    """Of the values, and of the slopes. Towards the end, where a function may vanish, the middle sets the scale."""
    size = exact.norm(dim=1)
    # A function that barely changes has slopes of the size of rounding errors.
    slope = exact.diff(dim=0).norm(dim=1) + size[1:] * (0.01 * span / len(exact))
    ratios = []
    for wrong, right in ((error.norm(dim=1), size), (error.diff(dim=0).norm(dim=1), slope)):
        scale = right.flip(0).cummax(0).values.flip(0)
        ratios.append((wrong / scale.clamp(min=scale[len(scale) // 2] + 1e-14)).max())
    return torch.stack(ratios).max()
