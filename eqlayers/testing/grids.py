"""The equivariance of a function of fields on a grid."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..nn.base import is_count
from ..nn.grid import check_grid_group, checked_spacing
from ..space import Space, structure
from ..tables.grids import symmetries
from .errors import check_tolerance
from .functions import check_trials_of, trials_with
from .subject import Spaces, Subject


def assert_equivariant_on_grid(
    f: Callable[..., Any],
    in_space: Spaces,
    out_space: Spaces,
    shape: Sequence[int],
    *,
    spacing: Sequence[float] | None = None,
    tolerance: float | None = None,
    batch: int = 2,
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> None:
    """Raises ``AssertionError`` unless turning a random field, with its grid and its tensors, turns the result.

    It tries each element of the group that maps the grid to itself. That is up to 48 of them on a cube, and fewer if
    the axes differ in their points or their spacing. Each term is judged as by :func:`assert_equivariant`.

    Args:
        f: A module or a function, which takes a field ``(batch, *shape, dim)`` for each input. An output is a field on
            any grid with the same centre, or ``(batch, dim)`` for a property of the whole field.
        in_space: The space of the input, or a list of spaces for several inputs.
        out_space: The space of the output, or a list of spaces for several outputs.
        shape: The grid's points along each axis. Axis i is coordinate i.
        spacing: The length of a voxel along each axis, if those differ.
        tolerance: The relative error that passes whatever the rounding noise is.
        batch: The number of fields for each element.
        seed: The seed of the random numbers. The global random state is left alone.
        device: The device of the inputs. By default, it is that of ``f`` if that is a module.
        dtype: The precision of the inputs, with a default that is found in the same way.

    Examples:
        >>> from eqlayers import GridConvolution
        >>> assert_equivariant_on_grid(GridConvolution("T0", "T1", 3), "T0", "T1", (4, 4, 4))
    """
    check_tolerance(tolerance)
    subject = Subject(f, in_space, out_space, batch, device, dtype)
    group = structure(subject.in_spaces[0]).group
    check_grid_group(group)
    if not isinstance(shape, Sequence) or len(shape) != group.n or not all(is_count(size, 1) for size in shape):
        raise ValueError(f"shape has the points along each of the {group.n} axes of {group.name}; got {shape!r}")
    subject.grid = tuple(shape)
    elements = torch.from_numpy(symmetries(group, subject.grid, checked_spacing(spacing, group.n)))
    if len(elements) == 1:
        raise ValueError(
            f"only the identity of {group.name} maps a grid of {subject.grid} to itself, so nothing is checked"
        )
    trials, variations = trials_with(subject, elements, torch.Generator().manual_seed(seed), _turn)
    causes = [f" under the element {g.long().tolist()}" for g in elements]
    check_trials_of(
        subject, trials, variations, tolerance, f"from {in_space} to {out_space} on a grid of {subject.grid}", causes
    )


def _turn(space: Space, x: Tensor, g: Tensor) -> Tensor:
    """The field whose value at g r is g times that of ``x`` at r."""
    if x.ndim == len(g) + 2:
        x = x.permute(0, *(1 + g.abs().argmax(1)).tolist(), -1).flip(
            [1 + axis for axis, row in enumerate(g) if row.sum() < 0]
        )
    elif x.ndim != 2:
        raise ValueError(f"expected a field with a batch axis and {len(g)} more, or (batch, dim); got {tuple(x.shape)}")
    return space.transform(x, g)
