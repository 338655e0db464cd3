"""Every private name of torch that the library uses. A new torch may rename any of them, so each is looked up here.

If one that the kernels need is missing, it is listed in ``missing``, and all layers take their PyTorch path. The others
have a stand-in. What all subclasses of ``nn.Module`` rely on, such as ``_parameters`` and ``_apply``, is not here.
"""

import contextlib
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

NAMES: list[str] = []  # all that were looked up
missing: list[str] = []


def _optional(name: str, stand_in: Any) -> Any:
    NAMES.append(name)
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return stand_in


def _needed(name: str) -> Any:
    if (found := _optional(name, None)) is None:
        missing.append(name.replace(":", "."))
    return found


# Which modes and function transforms are active.
transforms_are_active = _needed("torch._C:_are_functorch_transforms_active")
active_transforms = _needed("torch._C._functorch:get_interpreter_stack")
innermost_transform = _needed("torch._functorch.pyfunctorch:retrieve_current_functorch_interpreter")
VMAP = _needed("torch._C._functorch:TransformType.Vmap")
FUNCTIONALIZE = _needed("torch._C._functorch:TransformType.Functionalize")
count_dispatch_modes = _needed("torch._C:_len_torch_dispatch_stack")
_needed("torch.autograd.forward_ad:_current_level")
GLOBAL_HOOKS = [
    _needed(f"torch.nn.modules.module:_global_{kind}_hooks")
    for kind in ("forward", "forward_pre", "backward", "backward_pre")
]

# The tensors that torch.func's transforms wrap around plain ones.
is_wrapped = _needed("torch._C._functorch:is_functorch_wrapped_tensor") or (lambda _: True)  # a loaded module asks
is_batched = _needed("torch._C._functorch:is_batchedtensor")
is_tracking_gradients = _needed("torch._C._functorch:is_gradtrackingtensor")
unwrapped = _needed("torch._C._functorch:get_unwrapped")
unwrapped_if_dead = _needed("torch._C._functorch:unwrap_if_dead")
without_batch = _needed("torch._C._functorch:_unwrap_batched")
with_batch = _needed("torch._C._functorch:_add_batch_dim")

# The older vmap, which `is_grads_batched` still uses.
is_old_batched = _needed("torch._C._functorch:is_legacy_batchedtensor")
enter_old_vmap = _needed("torch._C:_vmapmode_increment_nesting")
leave_old_vmap = _needed("torch._C:_vmapmode_decrement_nesting")
without_old_batch = _needed("torch:_remove_batch_dim")
with_old_batch = _needed("torch:_add_batch_dim")

# eqlayers-run must repeat a checkpoint's recomputation on the kernels.
CheckpointFrame = _needed("torch.utils.checkpoint:_CheckpointFrame")
is_zero_tensor = _needed("torch:_is_zerotensor")  # autograd's zeros, which have no memory
assert_without_waiting = _needed("torch:_assert_async")


def is_in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def _multiply_each(tensors: Sequence[Tensor], factor: float) -> None:
    for tensor in tensors:
        tensor.mul_(factor)


def _subtract_each(tensors: Sequence[Tensor], others: Sequence[Tensor], alpha: float) -> None:
    for tensor, other in zip(tensors, others, strict=True):
        tensor.sub_(other, alpha=alpha)


multiply_each = _optional("torch:_foreach_mul_", _multiply_each)
subtract_each = _optional("torch:_foreach_sub_", _subtract_each)
will_execute = _optional("torch._C:_will_engine_execute_node", lambda node: True)  # it only spares work
DispatchMode = _optional("torch.utils._python_dispatch:TorchDispatchMode", contextlib.nullcontext)  # that sees nothing


def qualified_name(module: torch.jit.ScriptModule) -> str:
    """Of the class that was scripted, with its module's path; empty if torch does not tell."""
    return getattr(getattr(module, "_c", None), "qualified_name", "").removeprefix("__torch__.")


def constant_under_compile(function: Function) -> Function:
    """As ``torch.compiler.assume_constant_result``, which would import the compiler and so take a second.

    The compiler then runs the function once, in place of tracing it.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def mark_static(tensor: Tensor) -> None:
    """As ``torch._dynamo.mark_static``, without importing the compiler. It only spares a recompilation."""
    tensor._dynamo_static_indices = set(range(tensor.ndim))  # type: ignore[attr-defined]
