"""Telling the user, once, why a layer runs without its kernel."""

import functools
import logging
import warnings

import torch

from ..._torch import missing

NOT_BUILT, UNKNOWN_TORCH = "the kernels were not built", "this torch lacks a name that the kernels need"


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
