"""Deep copies of users' modules and data, also where ``copy.deepcopy`` alone fails."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Module = TypeVar("Module", bound=nn.Module)
Value = TypeVar("Value")


class _Detaching(TorchFunctionMode):
    """torch refuses to copy a tensor that was computed from a parameter, such as a cached filter."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if function is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone().requires_grad_()
        return function(*args, **(kwargs or {}))


class Unsaved:
    """A part of an object's state that a copy keeps, and that a pickle leaves out: it loads as ``None``."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> "Unsaved":
        return Unsaved(copy.deepcopy(self.value, memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def deep_copy(value: Value, shared: dict[int, Any] | None = None) -> Value:
    """``copy.deepcopy``, whose tensors can be trained and have no history."""
    with torch.inference_mode(False), _Detaching():
        return copy.deepcopy(value, shared)


def copy_module(module: Module, shared: dict[int, Any], user: str) -> Module:
    """``shared`` is as ``deepcopy``'s memo. An error says that ``user`` needs the copy, and what stands in its way."""
    # e3nn copies its generated code by tracing it again, which freezes some buffers and may fail. So its modules are
    # copied attribute by attribute, past their own rule.
    generated = [part for part in module.modules() if any(map(_is_traced, _generated_code(part)))]
    memo = shared | {id(part): object.__new__(type(part)) for part in generated}
    try:
        for part in generated:
            vars(memo[id(part)]).update(deep_copy(vars(part), memo))
        return deep_copy(module, memo)
    except Exception as error:
        raise TypeError(
            f"{user} works on a copy of the model, and {_obstacle(module, shared)} cannot be copied "
            f"({type(error).__name__}: {error}). Remove it before the call, and put it back afterwards."
        ) from error


def _generated_code(part: nn.Module) -> list[Any]:
    return [getattr(part, name) for name in vars(part).get("__codegen__", ())]


def _is_traced(code: Any) -> bool:
    return isinstance(code, torch.fx.GraphModule)


def _obstacle(module: nn.Module, shared: dict[int, Any]) -> str:
    """The first attribute that refuses a copy."""
    modules = {id(part): part for part in module.modules()}
    for path, part in module.named_modules():
        if isinstance(part, torch.jit.ScriptModule):  # it is copied as a whole, by a rule of its own
            continue
        for name, value in vars(part).items():
            try:
                deep_copy(value, shared | modules)
            except Exception:
                return f"its attribute {'.'.join(filter(None, [path, name]))!r}"
    return f"this {type(module).__name__}"
