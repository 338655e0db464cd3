"""Which tensors a kernel can take, and telling the user once why a layer runs without its kernel."""

import functools
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import _torch
from .._torch import missing

NOT_BUILT, UNKNOWN_TORCH = "the kernels were not built", "this torch lacks a name that the kernels need"
PLAIN_TYPES = Tensor, torch.nn.Parameter


def is_plain(x: Tensor) -> bool:
    """Whether ``x`` has memory of its own: no fake tensor, other subclass or wrapper of a function transform."""
    if type(x) not in PLAIN_TYPES:
        return False
    try:
        x.data_ptr()
    except RuntimeError:
        return False
    return True


def is_readable(x: Tensor) -> bool:
    """Whether Python may look at the values of ``x``: it is plain, and no compiler or tracer records the call."""
    return not torch.compiler.is_compiling() and not torch.jit.is_tracing() and is_plain(x)


def obstacle_in(x: Tensor) -> str | None:
    """Why a kernel cannot take ``x``, in eager mode. ``vmap`` and ``grad`` unwrap their own tensors for it."""
    in_forward_mode = _torch.is_in_forward_mode()
    if is_plain(x):
        return "forward-mode differentiation" if in_forward_mode and has_tangent(x) else None
    if _torch.is_batched(x) or _torch.is_tracking_gradients(x):
        # Forward mode within forward mode silently gives zeros through a custom function, so it stays in PyTorch.
        return "forward-mode differentiation" if in_forward_mode else obstacle_in(_torch.unwrapped(x))
    return f"a {type(x).__name__} that is no plain tensor"


def is_ordinary(gradient: Tensor | None) -> bool:
    """Whether this is a plain gradient, in a backward pass that records and transforms nothing."""
    if gradient is None or torch.is_grad_enabled() or _torch.transforms_are_active() or _torch.is_in_forward_mode():
        return False
    return is_plain(gradient)


def is_functionalizing() -> bool:
    """``torch.func.functionalize`` refuses a custom function, whatever its tensors are."""
    transforms = _torch.active_transforms() or []
    return any(transform.key() == _torch.FUNCTIONALIZE for transform in transforms)


def alive(tensors: Sequence[Any]) -> list[Any]:
    """Without the wrappers of transforms that have ended, as when ``vjp``'s function is called."""
    return [x if x is None else _torch.unwrapped_if_dead(x) for x in tensors]


def below_vmap(run: Callable[[int, list[Any], list[int | None]], Sequence[Tensor]], tensors: Sequence[Any]) -> Any:
    """``run(size, tensors, axes)`` without the batch of the innermost transform, or ``None`` if that is no ``vmap``.

    A custom function's rule does the same, at the cost of a small kernel's whole work.
    """
    transform = _torch.innermost_transform()
    if transform.key() != _torch.VMAP:
        return None
    level = transform.level()
    pairs = [(None, None) if x is None else _torch.without_batch(x, level) for x in alive(tensors)]
    if all(axis is None for _, axis in pairs):
        return None
    size = transform.batch_size()
    with transform.lower():
        results = run(size, [x for x, _ in pairs], [axis for _, axis in pairs])
    return [_torch.with_batch(result, 0, level) for result in results]


def has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None


def without_old_batching(x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor] | None]:
    """``is_grads_batched`` uses an older vmap, which asks no rule. Its axis comes first, and the function hides it."""
    if not _torch.is_old_batched(x):
        return x, None
    level = _torch.enter_old_vmap() - 1
    _torch.leave_old_vmap()
    return _torch.without_old_batch(x, level, 0, 0), lambda result: _torch.with_old_batch(result, 0, level)


def is_used(node: Any) -> bool:
    """Whether the running backward pass needs the gradient that goes to this node."""
    try:
        return _torch.will_execute(node)
    except (RuntimeError, TypeError):  # it raises for a leaf whose gradient is asked for
        return True


@functools.cache
def note_leaving(reason: str) -> None:
    logging.getLogger("eqlayers").info("a layer runs in PyTorch, not on its kernel: %s", reason)
    if reason == UNKNOWN_TORCH:
        warnings.warn(
            f"torch {torch.__version__} has no {missing[0]}, which eqlayers' kernels need. The layers give the same "
            "results in PyTorch, but run several times slower. Upgrade eqlayers, or install an earlier torch.",
            RuntimeWarning,
            stacklevel=2,
        )
    elif reason == NOT_BUILT:
        warnings.warn(
            "eqlayers' CPU kernels were not built or do not load, so its layers run several times slower. Install GCC "
            "or Clang (on macOS: xcode-select --install; on Windows: MinGW-w64), then install eqlayers again with "
            "pip's --force-reinstall --no-deps --no-cache-dir --verbose, which shows the compiler's errors. "
            "To go on without them and without this warning, set EQLAYERS_BACKEND=torch.",
            RuntimeWarning,
            stacklevel=2,
        )
