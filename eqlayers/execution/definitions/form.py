"""A form, term by term. It is short and wasteful, and serves to check kernels on small inputs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...tables.forms import Form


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
