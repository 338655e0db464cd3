"""``vmap`` of a kernel: the batch becomes more items of one call."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .kernel import Kernel, shape_only

Run = Callable[[Kernel, Sequence[Tensor], Sequence[Any]], Sequence[Tensor]]


def run_batched(
    run: Run, kernel: Kernel, wanted: list[int], count: int, size: int, tensors: Sequence[Any], axes: Sequence[Any]
) -> list[Tensor]:
    """The wanted results, with the batch axis first. ``tensors`` are ``count`` indices, then the operands.

    ``axes`` has each one's batch axis, or ``None``.
    """
    if size == 1:  # as in MACE's Hessian of a small molecule
        sample = [x if axis is None else x.squeeze(axis) for x, axis in zip(tensors, axes, strict=True)]
        return [result.unsqueeze(0) for result in run(kernel, sample[:count], sample[count:])]
    stacks = [_stack(x, axis, size) for x, axis in zip(tensors, axes, strict=True)]
    indices, operands = stacks[:count], stacks[count:]
    rows, last, unread = kernel.rows_of(count), kernel.factors - 1, kernel.unread(wanted, len(operands))
    # Weights that the items share stay as they are, if the whole batch shares them too.
    is_common = rows[last] != "own" and wanted[-1] < last and all(axis is None for axis in axes[count + last :])
    stacked = len(operands) if not is_common else last
    shapes = [(size, stacks[kernel.sized_by(count)].shape[1], kernel.out_width), *(x.shape for x in operands[1:])]

    flat_indices = [index.flatten() for index in indices]
    for factor, row in enumerate(rows[:stacked]):
        if isinstance(row, int):
            flat_indices[row] = _shifted(indices[row], shapes[factor][1])
    if rows[last] == "only" and not is_common:
        by_kind = kernel.with_kinds()
        if by_kind is None:
            return _one_by_one(run, kernel, indices, operands, size, [shapes[number] for number in wanted])
        items = shapes[rows.index("own")][1]
        flat_indices.append(torch.arange(size, device=operands[1].device).repeat_interleave(items))
        kernel = by_kind

    flat = list(tensors[count:])
    for number, x in enumerate(operands[:stacked]):
        if x is not None:
            is_lone_matrix = rows[kernel.factor(number)] == "only" and not kernel.weights_are_rows
            shape = x.shape if is_lone_matrix else (size * x.shape[1], *x.shape[2:])
            flat[number] = shape_only(shape, x.dtype, x.device) if number in unread else x.reshape(shape)
    results = run(kernel, flat_indices, flat)
    return [result.view(shapes[number]) for number, result in zip(wanted, results, strict=True)]


def _stack(x: Tensor | None, axis: int | None, size: int) -> Any:
    if x is None:
        return None
    return x.expand(size, *x.shape) if axis is None else x.movedim(axis, 0)


def _shifted(index: Tensor, rows: int) -> Tensor:
    """Each sample's index into the joined rows of all. One that is out of its own range stays out of range."""
    first = torch.arange(len(index), device=index.device).unsqueeze(1) * rows
    return (index + first).where((index >= 0) & (index < rows), -1).flatten()


def _one_by_one(
    run: Run, kernel: Kernel, indices: Sequence[Tensor], operands: Sequence[Any], size: int, shapes: Sequence[Any]
) -> list[Tensor]:
    samples = [
        run(kernel, [index[n] for index in indices], [x if x is None else x[n] for x in operands]) for n in range(size)
    ]
    if not samples:
        return [operands[1].new_zeros(shape) for shape in shapes]
    return [torch.stack(results) for results in zip(*samples, strict=True)]
