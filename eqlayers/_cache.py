"""The cache that every constant goes through."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def constant(build: Function) -> Function:
    """Cache ``build``, and run it on the CPU, outside inference mode. Callers must not write to the result.

    Otherwise the first caller's meta device or inference mode would stay in the cache for all later ones.
    """

    @functools.lru_cache(maxsize=4096)
    @functools.wraps(build)
    def cached(*args: Any) -> Any:
        # A device context slows every operation, so enter one only where it changes something.
        on_cpu = torch.get_default_device().type == "cpu"
        with torch.inference_mode(False), contextlib.nullcontext() if on_cpu else torch.device("cpu"):
            return build(*args)

    return cast(Function, cached)
