"""Which tensors a kernel can take. The private names of torch that tell this are all here."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
from torch.autograd import forward_ad

from ..constants import is_plain

transforms_are_active = torch._C._are_functorch_transforms_active
is_watched = torch._C._len_torch_dispatch_stack  # by a dispatch mode, which must see each operation


def obstacle_in(x: Tensor) -> str | None:
    """Why a kernel cannot take ``x``, in eager mode. ``vmap`` and ``grad`` unwrap their own tensors for it."""
    in_forward_mode = forward_ad._current_level >= 0
    if is_plain(x):
        return "forward-mode differentiation" if in_forward_mode and has_tangent(x) else None
    if _functorch.is_batchedtensor(x) or _functorch.is_gradtrackingtensor(x):
        # Forward mode within forward mode silently gives zeros through a custom function, so it stays in PyTorch.
        return "forward-mode differentiation" if in_forward_mode else obstacle_in(_functorch.get_unwrapped(x))
    return f"a {type(x).__name__} that is no plain tensor"


def is_ordinary(gradient: Tensor | None) -> bool:
    """Whether this is a plain gradient, in a backward pass that records and transforms nothing."""
    if gradient is None or torch.is_grad_enabled() or transforms_are_active() or forward_ad._current_level >= 0:
        return False
    return is_plain(gradient)


def is_functionalizing() -> bool:
    """``torch.func.functionalize`` refuses a custom function, whatever its tensors are."""
    transforms = _functorch.get_interpreter_stack() or []
    return any(transform.key() == _functorch.TransformType.Functionalize for transform in transforms)


def alive(tensors: Sequence[Any]) -> list[Any]:
    """Without the wrappers of transforms that have ended, as when ``vjp``'s function is called."""
    return [x if x is None else _functorch.unwrap_if_dead(x) for x in tensors]


def below_vmap(run: Callable[[int, list[Any], list[int | None]], Sequence[Tensor]], tensors: Sequence[Any]) -> Any:
    """``run(size, tensors, axes)`` without the batch of the innermost transform, or ``None`` if that is no ``vmap``.

    A custom function's rule does the same, at the cost of a small kernel's whole work.
    """
    transform: Any = retrieve_current_functorch_interpreter()
    if transform.key() != _functorch.TransformType.Vmap:
        return None
    level = transform.level()
    pairs = [(None, None) if x is None else _functorch._unwrap_batched(x, level) for x in alive(tensors)]
    if all(axis is None for _, axis in pairs):
        return None
    size = transform.batch_size()
    with transform.lower():
        results = run(size, [x for x, _ in pairs], [axis for _, axis in pairs])
    return [_functorch._add_batch_dim(result, 0, level) for result in results]


def has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None


def without_old_batching(x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor] | None]:
    """``is_grads_batched`` uses an older vmap, which asks no rule. Its axis comes first, and the function hides it."""
    if not _functorch.is_legacy_batchedtensor(x):
        return x, None
    level = torch._C._vmapmode_increment_nesting() - 1
    torch._C._vmapmode_decrement_nesting()
    return torch._remove_batch_dim(x, level, 0, 0), lambda result: torch._add_batch_dim(result, 0, level)


def is_used(node: Any) -> bool:
    """Whether the running backward pass needs the gradient that goes to this node."""
    try:
        return torch._C._will_engine_execute_node(node)  # type: ignore[attr-defined]
    except (AttributeError, RuntimeError, TypeError):  # it raises for a leaf whose gradient is asked for
        return True
