"""Torch operations in the forms that copy least and export well, and norms that stay differentiable at zero.

Symmetric molecules have features that are exactly zero, and force training differentiates twice.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def cat(parts: Sequence[Tensor], dim: int) -> Tensor:
    """``torch.cat`` that does not copy a lone tensor."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def split(x: Tensor, sizes: Sequence[int], dim: int) -> Sequence[Tensor]:
    """``torch.split`` whose backward pass does not copy a lone part."""
    return [x] if len(sizes) == 1 else x.split(list(sizes), dim)


def transposable(weight: Tensor) -> Tensor:
    """``weight``, whose gradient has its strides even after a transpose.

    Autograd ignores the stride of an axis of length one, but ``DistributedDataParallel`` warns about it.
    """
    is_ambiguous = weight.is_contiguous() and weight.mT.is_contiguous()
    return weight.flatten().view_as(weight) if is_ambiguous else weight


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """``matrix @ x`` for ``(p, q)`` and ``(batch, q, r)``, without the copy that ``matmul`` makes of ``x``."""
    if x.shape[2] == 1:
        return (x.squeeze(2) @ matrix.T).unsqueeze(2)
    return torch.bmm(matrix.expand(x.shape[0], -1, -1), x)


def transform(matrix: Tensor, x: Tensor, channels_first: bool) -> Tensor:
    """``matrix @ x`` for ``(..., components, channels)``. The flag says how the result lies in memory."""
    if matrix.shape[-1] == 1:
        return (x.mT * matrix.mT).mT if channels_first else x * matrix
    if matrix.ndim == 2 and not channels_first:
        return multiply(matrix, x.flatten(0, -3)).view(*x.shape[:-2], matrix.shape[0], x.shape[-1])
    return (x.mT @ matrix.mT).mT if channels_first else matrix @ x


def add_transformed(total: Tensor | None, matrix: Tensor, x: Tensor, channels_first: bool) -> Tensor:
    """``total + transform(...)`` in one operator."""
    if total is None:
        return transform(matrix, x, channels_first)
    total, left, right = (total.mT, x.mT, matrix.mT) if channels_first else (total, matrix, x)
    if right.ndim == 2:
        result = torch.addmm(total.flatten(0, -2), left.flatten(0, -2), right)
    else:
        left, right = (each.expand(*total.shape[:-2], -1, -1).flatten(0, -3) for each in (left, right))
        result = torch.baddbmm(total.flatten(0, -3), left, right)
    return result.view(total.shape).mT if channels_first else result.view(total.shape)


def gather(x: Tensor, index: Tensor, channels_first: bool) -> Tensor:
    """Some rows of ``(rows, ..., channels)``. The flag is as for :func:`transform`."""
    return x.movedim(-1, 1).index_select(0, index).movedim(1, -1) if channels_first else x.index_select(0, index)


def of_one_type(features: Sequence[Tensor], weight: Tensor) -> list[Tensor]:
    """All at the precision of the features or of autocast, and complex if any is."""
    dtype, device = features[0].dtype, weight.device.type
    for x in features[1:]:
        dtype = dtype if x.dtype == dtype else torch.promote_types(dtype, x.dtype)
    if weight.is_complex():
        dtype = torch.promote_types(dtype, weight.dtype)
    elif dtype != torch.float64 and not dtype.is_complex and device != "meta" and torch.is_autocast_enabled(device):
        dtype = torch.get_autocast_dtype(device)
    return [x.to(dtype) for x in (*features, weight)]


def sum_messages(messages: Tensor, target: Tensor, nodes: int) -> Tensor:
    """``index_add`` into zeros, by ``scatter_add``: in ONNX, the former drops repeated targets."""
    return messages.new_zeros(nodes, messages.shape[1]).scatter_add(
        0, target.unsqueeze(1).expand_as(messages), messages
    )


# Lengths well below this are treated as having no direction.
SMOOTHING = 1e-4


def squared_norm(x: Tensor, dim: int) -> Tensor:
    """The sum of |x|² over an axis, which is kept. Real, and in at least float32."""
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    squares = x.real.square() + x.imag.square() if x.is_complex() else x * x
    return squares.sum(dim, keepdim=True)


def smooth_norm(x: Tensor, dim: int, eps: float = SMOOTHING) -> Tensor:
    """√(|x|² + eps²) over an axis, which is kept. Real, and in at least float32.

    >>> smooth_norm(torch.tensor([3.0, 4.0]), 0, eps=0.0)
    tensor([5.])
    """
    return (squared_norm(x, dim) + eps**2).sqrt()
