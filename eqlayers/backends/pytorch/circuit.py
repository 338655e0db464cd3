"""A circuit in PyTorch: for the gradients and modes that its kernel cannot take."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...tables.circuits import ONE, Circuit, Function, Input, Multiply, Outer, Output, Sum

_FUNCTIONS = {
    "rsqrt": torch.rsqrt,
    "sigmoid": torch.sigmoid,
    "exp": torch.exp,
    "positive": lambda x: (x > 0).to(x.dtype),
}


def interpret(circuit: Circuit, tensors: Sequence[Tensor]) -> tuple[Tensor | None, ...]:
    x = tensors[0]
    if x.ndim == 3:
        flat = interpret(circuit, [each.mT.reshape(-1, each.shape[1]) if each.ndim == 3 else each for each in tensors])
        return tuple(
            y.view(len(x), x.shape[2], y.shape[1]).mT.contiguous() if y is not None and _has_rows(output) else y
            for y, output in zip(flat, circuit.outputs, strict=True)
        )
    # A node's numbers come first and the samples last, so that each look-up copies whole rows.
    values: dict[Any, Tensor] = {ONE: x.new_ones(1, len(x))}
    for source, tensor in zip(circuit.inputs, tensors, strict=True):
        values[source] = tensor.expand(len(x), -1).T if isinstance(source, Input) else tensor
    for node in circuit.nodes:
        if isinstance(node, Function):
            values[node] = _FUNCTIONS[node.name](values[node.argument])
        elif isinstance(node, Multiply):
            matrix = values[node.matrix]
            values[node] = (matrix.T if node.is_transposed else matrix) @ values[node.vector]
        elif isinstance(node, Sum):
            values[node] = _sum(node, values, x)
    return tuple(None if output is None else _result(output, values) for output in circuit.outputs)


def _has_rows(output: Output | Outer | None) -> bool:
    return isinstance(output, Output) and not output.is_summed


def _sum(node: Sum, values: dict[Any, Tensor], x: Tensor) -> Tensor:
    total = x.new_zeros(node.width, len(x))
    for part in node.parts:
        to, a_at, b_at = (torch.tensor(index, device=x.device) for index in (part.to, part.a_at, part.b_at))
        factors = values[part.a].index_select(0, a_at) * values[part.b].index_select(0, b_at)
        total = total.index_add(0, to, factors * torch.tensor(part.value, dtype=x.dtype, device=x.device).unsqueeze(1))
    return total


def _result(output: Output | Outer, values: dict[Any, Tensor]) -> Tensor:
    if isinstance(output, Outer):
        return torch.stack([values[left] @ values[right].T for left, right in output.pairs]).sum(0)
    found = values[output.node]
    return found.sum(1) if output.is_summed else found.T.clone(memory_format=torch.contiguous_format)
