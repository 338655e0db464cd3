"""The cache that every constant goes through."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")


class _Builder(threading.Thread):
    """A new thread has none of its caller's modes."""


def in_new_thread(build: Callable[..., Result], *args: Any) -> Result:
    """``build(*args)`` on real CPU tensors, whatever default device, fake mode, tracer or autocast is active."""
    if isinstance(threading.current_thread(), _Builder):
        return build(*args)
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(build(*args))
        except BaseException as error:
            outcome.set_exception(error)

    builder = _Builder(target=run, daemon=True)
    builder.start()
    builder.join()
    return outcome.result()


def constant(build: Function) -> Function:
    """Cache ``build``, run in a new thread so that no caller's mode stays in the cache. Never write to a result."""

    @functools.lru_cache(maxsize=4096)
    @functools.wraps(build)
    def cached(*args: Any) -> Any:
        return in_new_thread(build, *args)

    return cast(Function, cached)
