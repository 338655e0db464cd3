"""The action of group elements on features: its PyTorch definition, and its kernel."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._cache import constant
from ..backends.cpu.product import ProductKernel
from ..backends.tensors import is_readable
from ..groups import Group, HighestWeight
from ..spaces import Structure
from ..tables.channels import matrix_form
from .dispatch import can_run, evaluate, flat_rows

_TOLERANCE = 0.02  # wide enough for a matrix that was typed in, or stored in half precision
_MOST_COMPONENTS = 27  # past this, one matrix for a whole term costs more than one for each index


def transform(space: Structure, x: Tensor, g: Tensor) -> Tensor:
    """``(..., dim)`` and ``(..., n, n)``; the batches broadcast."""
    x = x.to(space.dtype(x.dtype))
    matrices, sign = _irrep_matrices(space, g, x.device, x.dtype)
    is_small = all(term.size <= _MOST_COMPONENTS for term in space.terms)
    if g.ndim > 2 and is_small and not torch.compiler.is_compiling() and can_run([x, sign]):
        return _by_terms(space, x, matrices, sign)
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
    # An element of O(3) is a rotation, which the weights see, times a sign, which the parity sees.
    sign = _determinant(g.detach()).sgn()[..., None, None] if group.accepts_parity else torch.ones_like(g[..., :1, :1])
    weights = {factor: None for term in space.terms for factor in term.factors}
    matrices = {weight: group.matrix(weight, g * sign).to(dtype).to(device) for weight in weights}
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


def _by_terms(space: Structure, x: Tensor, matrices: dict[HighestWeight, Tensor], sign: Tensor) -> Tensor:
    """With one matrix for each kind of term and each sample."""
    kinds = list(dict.fromkeys((term.factors, term.odd) for term in space.terms))
    matrix_of = tuple(kinds.index((term.factors, term.odd)) for term in space.terms)
    whole = [_term_matrix(factors, odd, matrices, sign) for factors, odd in kinds]
    batch, rows = flat_rows([torch.cat([matrix.flatten(-2) for matrix in whole], dim=-1), x])
    in_pytorch = functools.partial(_in_pytorch, space, matrix_of, [matrix.shape[-1] for matrix in whole])
    return evaluate(_kernel(space, matrix_of), in_pytorch, rows).view(*batch, x.shape[-1])


def _kronecker(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


@constant
def _kernel(space: Structure, matrix_of: tuple[int, ...]) -> ProductKernel:
    return ProductKernel.of(matrix_form(space, matrix_of), ("own", "own", "own"))


def _in_pytorch(space: Structure, matrix_of: Sequence[int], sizes: Sequence[int], flat: Tensor, x: Tensor) -> Tensor:
    parts = flat.split([size**2 for size in sizes], dim=1)
    matrices = [part.unflatten(1, (size, size)) for part, size in zip(parts, sizes, strict=True)]
    return space.merge([matrices[number] @ term for number, term in zip(matrix_of, space.matrices(x), strict=True)])


def _determinant(g: Tensor) -> Tensor:
    if g.shape[-1] != 3:
        return torch.linalg.det(g)
    first, second, third = g.unbind(-2)  # LAPACK would take the matrices one by one
    return (first * torch.linalg.cross(second, third)).sum(-1)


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
    products = sum(row.conj().unsqueeze(-1) * row.unsqueeze(-2) for row in g.unbind(-2))
    errors = (products - torch.eye(group.n, device="cpu")).abs().amax((-2, -1))
    _refuse(~(errors < _TOLERANCE), group, "columns are not orthonormal")
    if group.name.startswith("S"):
        _refuse((_determinant(g) - 1).abs() > _TOLERANCE, group, "determinant is not 1")


def _refuse(is_wrong: Tensor, group: Group, reason: str) -> None:
    if is_wrong.any():
        place = f" at {is_wrong.nonzero()[0].tolist()}" if is_wrong.ndim else ""
        raise ValueError(f"not an element of {group}{place}: the matrix's {reason}")
