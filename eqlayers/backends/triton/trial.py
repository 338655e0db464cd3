"""A Triton kernel's first use on a device: all its derivatives are compared with its form's value in PyTorch."""

import functools
import warnings
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ..._cache import in_new_thread
from ..._torch import constant_under_compile
from ...tables.forms import Form
from ..kernel import find, partials
from .kernel import TritonKernel


def form_value(form: Form, rows: Sequence[str | int], indices: Sequence[Tensor], operands: Sequence[Tensor]) -> Tensor:
    """S, summed over items, from float64 tensors on the CPU. ``rows`` are as for a kernel."""
    parts, channels = torch.tensor(form.parts), torch.tensor(form.operands[0].channels)
    channel = torch.arange(int(channels.max()))
    product = torch.tensor(form.values)[:, None] * (channel < channels[parts[:, 0], None])
    for operand, row, x, column in zip(form.operands, rows, operands, parts.T, strict=True):
        counts, part, start, stride, value = map(torch.tensor, operand[1:])
        entries = x[:, start[:, None] + channel.minimum(counts[part, None] - 1) * stride[:, None]] * value[:, None]
        factors = x.new_zeros(len(x), len(counts), len(channel)).index_add(1, part, entries)[:, column]
        product = product * (factors[indices[row]] if isinstance(row, int) else factors)
    return product.sum()


MOST_TERMS = 4000  # a larger form would compile for many minutes
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-12}
_INDICES = [2, 0, 2, 1, 0], [1, 2, 2, 1, 1]  # into three rows


@constant_under_compile
def obstacle(key: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why this kernel must not run, if so. A compiler runs this once, in place of tracing it."""
    if len(cast(TritonKernel, find(key)).form.values) > MOST_TERMS:
        return f"Triton's kernels take at most {MOST_TERMS:,} coefficients"
    return _failure(key, device, dtype)


@functools.cache
def _failure(key: str, device: torch.device, dtype: torch.dtype) -> str | None:
    try:
        error = in_new_thread(_largest_error, find(key), device, dtype)
    except Exception as cause:  # a compiler or a driver may fail in any way
        reason = f"a Triton kernel did not compile or run on {device}: {cause!r}"
    else:
        if error <= _TOLERANCE[dtype]:
            return None
        reason = f"a Triton kernel differs from its PyTorch path by {error:.2g} of its size, on {device} in {dtype}"
    warnings.warn(f"{reason}. The layer uses its PyTorch path.", RuntimeWarning, stacklevel=2)
    return reason


def _largest_error(kernel: TritonKernel, device: torch.device, dtype: torch.dtype) -> float:
    generator, indices = torch.Generator().manual_seed(0), [torch.tensor(i) for i in _INDICES[: kernel.index_count]]
    counts = ({"own": len(_INDICES[0]), "only": 1}.get(str(rows), 3) for rows in kernel.rows)
    operands: list[Tensor] = [
        torch.randn(count, operand.width, dtype=torch.float64, generator=generator).requires_grad_()
        for count, operand in zip(counts, kernel.form.operands, strict=True)
    ]
    expected = torch.autograd.grad(form_value(kernel.form, kernel.rows, indices, operands), operands)
    given = [index.to(device) for index in indices], [x.detach().to(device, dtype) for x in operands]
    results = partials(kernel.key, list(range(len(operands))), *given)
    errors = [(y.cpu() - exact).abs().max() / exact.abs().max() for y, exact in zip(results, expected, strict=True)]
    return torch.stack(errors).max().item()
