"""A space's operations on channels: in PyTorch, and on their kernel."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._cache import constant
from ..backends.cpu.channels import ChannelsKernel
from ..backends.pytorch.functional import cat, split
from ..spaces import Structure
from .dispatch import evaluate, flat_rows

_kernel = constant(ChannelsKernel.of)


def dot(space: Structure, x: Tensor, y: Tensor) -> Tensor:
    return _run(space, False, _dot_in_pytorch, x, y)


def scale(space: Structure, x: Tensor, factors: Tensor) -> Tensor:
    return _run(space, True, scale_in_pytorch, factors, x)


def norm(space: Structure, x: Tensor, eps: float) -> Tensor:
    wide = x.to(torch.promote_types(x.dtype, torch.float32))  # in half precision, eps would be zero
    squares = dot(space, wide, wide)
    lengths = ((squares.real if squares.is_complex() else squares) + eps).sqrt()
    return lengths if x.is_complex() else lengths.to(x.dtype)


def _run(space: Structure, scales: bool, in_pytorch: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """A compiler fuses the PyTorch path with what is around it."""
    batch, rows = flat_rows(inputs)
    in_pytorch = functools.partial(in_pytorch, space)
    result = in_pytorch(*rows) if torch.compiler.is_compiling() else evaluate(_kernel(space, scales), in_pytorch, rows)
    return result if len(batch) == 1 else result.view(*batch, result.shape[1])


def _dot_in_pytorch(space: Structure, x: Tensor, y: Tensor) -> Tensor:
    products = (x.conj() if x.is_complex() else x) * y
    return cat([term.sum(1) for term in space.matrices(products)], 1)


def scale_in_pytorch(space: Structure, factors: Tensor, x: Tensor) -> Tensor:
    shares = split(factors.unsqueeze(1), [term.channels for term in space.terms], 2)
    return space.merge([term * share for term, share in zip(space.matrices(x), shares, strict=True)]).contiguous()
