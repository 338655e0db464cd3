"""``EquivariantLinear`` on the sparse transform, as one autograd node.

The change of basis is orthogonal, so the backward pass is the forward pass with the two sides swapped.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

_PLAIN = Tensor, nn.Parameter


def can_fuse(x: Tensor, weight: Tensor) -> bool:
    """Whether this is plain eager float32 on a CPU. No tracer or function transform can follow the fused path."""
    return (
        not torch.compiler.is_compiling()
        and type(x) in _PLAIN
        and type(weight) in _PLAIN
        and x.is_cpu
        and x.dtype is weight.dtype is torch.float32
        and not torch.jit.is_tracing()
        and not torch.is_autocast_enabled("cpu")
        and forward_ad._current_level < 0
        and not torch._C._len_torch_dispatch_stack()
        and not torch._C._are_functorch_transforms_active()
        and not torch._C._functorch.is_legacy_batchedtensor(x)
    )


def fused_linear(layer: Any, x: Tensor, bias: Tensor | None, *weights: Tensor) -> Tensor:
    """The result is ``(batch, dim)`` in memory only."""
    most = min(side.most for side in layer._sparse)
    if x.shape[0] <= most:
        return _Fused.apply(layer, x, bias, *weights)
    return torch.cat([_Fused.apply(layer, run, bias, *weights).view(-1) for run in x.split(most)])


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layer: Any, x: Tensor, bias: Tensor | None, *weights: Tensor) -> Tensor:
        inputs, outputs = layer._sparse
        parts = inputs.analyze(x)
        ctx.layer = layer
        ctx.save_for_backward(x, *weights, *parts)
        return outputs.synthesize(parts, [weight.t() for weight in weights], bias, x.shape[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        layer, (_, needs_x, needs_bias, *needs_weights) = ctx.layer, ctx.needs_input_grad
        x, *saved = ctx.saved_tensors
        weights, parts = saved[: len(needs_weights)], saved[len(needs_weights) :]
        grad, grad_x = grad.reshape(x.shape[0], -1), None
        if can_fuse(grad, weights[0]) and not torch.is_grad_enabled():
            inputs, outputs = layer._sparse
            grads = outputs.analyze(grad)
            if needs_x:
                grad_x = inputs.synthesize(grads, weights, None, x.shape[0]).view(x.shape)
        else:  # this pass is itself differentiated, or batched
            grads = layer._outputs.analyze(grad)
            if needs_x:
                mixed = [layer._mix(part, weight.T) for part, weight in zip(grads, weights, strict=True)]
                grad_x = layer._inputs.synthesize(mixed)
            grads = [part.reshape(-1, part.shape[2]) for part in grads]
            parts = [part.reshape(-1, part.shape[2]) for part in layer._inputs.analyze(x)]
        triples = zip(grads, parts, needs_weights, strict=True)
        grad_weights = [torch.mm(left.t(), right) if needed else None for left, right, needed in triples]
        return None, grad_x, grads[0].sum(0) if needs_bias else None, *grad_weights
