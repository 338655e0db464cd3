"""The action of group elements on features: in PyTorch, and as a circuit."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._linalg import determinant, entries_first
from ..backends.tensors import is_readable
from ..groups import Group, HighestWeight
from ..groups.point_groups import PointGroup
from ..spaces import Structure
from ..tables.action import action_circuit
from . import pointwise
from .dispatch import flat_rows

_TOLERANCE = 0.02  # wide enough for a matrix that was typed in, or stored in half precision
_MOST_PRODUCTS = 2**19  # for one sample, in a circuit: its table has an entry for each


def transform(space: Structure, x: Tensor, g: Tensor) -> Tensor:
    """``(..., dim)`` and ``(..., n, n)``; the batches broadcast."""
    x = x.to(space.dtype(x.dtype))
    matrices, sign = _irrep_matrices(space, g, x.device, x.dtype)
    is_small = sum(term.dim * sum(term.shape) for term in space.terms) <= _MOST_PRODUCTS and space.dim <= _MOST_PRODUCTS
    if is_small and pointwise.takes([x, sign, *matrices.values()]):
        return _by_circuit(space, x, matrices, sign)
    return _by_indices(space, x, matrices, sign)


def matrix(space: Structure, g: Tensor) -> Tensor:
    """``(..., n, n) -> (..., dim, dim)``."""
    dtype = space.dtype(g.dtype if g.is_floating_point() or g.is_complex() else None)
    matrices, sign = _irrep_matrices(space, g, g.device, dtype)
    rows, before, dim = [], 0, sum(term.dim for term in space.terms)
    for term in space.terms:
        one = _term_matrix(term.factors, term.odd, matrices, sign)
        channels = torch.eye(term.channels, device=g.device, dtype=dtype)
        block = _kronecker(one, channels) if space.channels_last else _kronecker(channels, one)
        rows.append(torch.nn.functional.pad(block, (before, dim - before - term.dim)))
        before += term.dim
    return torch.cat(rows, dim=-2)


def as_elements(g: Any) -> Tensor:
    """A tensor from a list or an array, with all its digits. Python's floats are in double precision."""
    if isinstance(g, Tensor):
        return g
    found = torch.as_tensor(g, device="cpu")
    if isinstance(g, list | tuple) and (found.is_floating_point() or found.is_complex()):
        return torch.as_tensor(g, device="cpu", dtype=torch.promote_types(found.dtype, torch.float64))
    return found


def _irrep_matrices(
    space: Structure, g: Tensor, device: torch.device, dtype: torch.dtype
) -> tuple[dict[HighestWeight, Tensor], Tensor]:
    """The matrices of the irreps that the terms are products of, and the sign by which an odd term changes.

    They are computed where g is and then moved, because the features' device may have no double precision.
    """
    group = space.group
    _check_elements(g, group)
    g = g.to(torch.promote_types(torch.promote_types(g.dtype, dtype), torch.float32))
    sign = determinant(g.detach()).sgn()[..., None, None] if group.accepts_parity else torch.ones_like(g[..., :1, :1])
    weights = {factor: None for term in space.terms for factor in term.factors}
    matrices = {weight: group.act(weight, g, sign).to(dtype).to(device) for weight in weights}
    return matrices, sign.to(dtype).to(device)


def _term_matrix(
    factors: Sequence[HighestWeight], odd: bool, matrices: dict[HighestWeight, Tensor], sign: Tensor
) -> Tensor:
    """Of one channel."""
    return functools.reduce(_kronecker, [matrices[f] for f in factors], sign if odd else torch.ones_like(sign))


def _by_indices(space: Structure, x: Tensor, matrices: dict[HighestWeight, Tensor], sign: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(x.shape[:-1], sign.shape[:-2])
    moved = []
    for part, term in zip(space.matrices(x.expand(*batch, -1)), space.terms, strict=True):
        part = part.transpose(-1, -2).unflatten(-1, term.shape or (1,))
        for axis, factor in enumerate(term.factors, len(batch) + 1):
            last = part.movedim(axis, -1)
            turned = last.flatten(len(batch), -2) @ matrices[factor].transpose(-1, -2)
            part = turned.view(last.shape).movedim(-1, axis)
        part = part.flatten(len(batch) + 1).transpose(-1, -2)
        moved.append(part * sign if term.odd else part)
    result = space.merge(moved)
    # A space of scalars would give a view of x.
    return result.contiguous() if matrices else result.clone(memory_format=torch.contiguous_format)


def _by_circuit(space: Structure, x: Tensor, matrices: dict[HighestWeight, Tensor], sign: Tensor) -> Tensor:
    """One index at a time, with samples in the lanes. What all samples share is not repeated."""
    flat = torch.cat([each.flatten(-2) for each in (*matrices.values(), sign)], dim=-1)
    batch = torch.broadcast_shapes(x.shape[:-1], flat.shape[:-1])
    shared = "matrices" if flat.numel() == flat.shape[-1] else "features" if x.numel() == x.shape[-1] else None
    if shared is None:
        inputs = flat_rows([x, flat])[1]
    else:
        many, one = (x, flat) if shared == "matrices" else (flat, x)
        inputs = [many.reshape(-1, many.shape[-1]), one.flatten()]
    return pointwise.run(action_circuit(space, tuple(matrices), shared), inputs).view(*batch, x.shape[-1])


def _kronecker(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def _check_elements(g: Tensor, group: Group) -> None:
    """The values are checked where they can be read. A batch on another device is not worth the wait."""
    if g.shape[-2:] != (group.n, group.n):
        raise ValueError(
            f"an element of {group} is a {group.n}x{group.n} matrix, after any batch axes; got shape {tuple(g.shape)}"
        )
    if g.is_complex() and not group.is_complex:
        raise ValueError(f"an element of {group} is real, got {g.dtype}")
    if not is_readable(g) or g.is_meta or not (g.is_cpu or g.ndim == 2):
        return
    g = g.detach().to("cpu", torch.promote_types(g.dtype, torch.float32))
    products = -torch.eye(group.n, dtype=g.dtype, device="cpu").view(group.n, group.n, *[1] * (g.ndim - 2))
    for row in entries_first(g):
        products = products.addcmul(row.conj().unsqueeze(1), row)
    errors = products.abs().amax((0, 1))
    _refuse(~(errors < _TOLERANCE), group, "columns are not orthonormal")
    if group.is_special:
        _refuse((determinant(g) - 1).abs() > _TOLERANCE, group, "determinant is not 1")
    if isinstance(group, PointGroup):
        reason = "angle or axis is none of the group's. For another orientation, see eqlayers.point_group"
        _refuse(group.distance(g) > _TOLERANCE, group, reason)


def _refuse(is_wrong: Tensor, group: Group, reason: str) -> None:
    if is_wrong.any():
        place = f" at {is_wrong.nonzero()[0].tolist()}" if is_wrong.ndim else ""
        raise ValueError(f"not an element of {group}{place}: the matrix's {reason}")
