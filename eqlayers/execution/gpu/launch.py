"""Handing generated source to Triton, which is imported at the first launch."""

import contextlib
import functools
import hashlib
import inspect
import linecache
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .source import Piece


@functools.cache
def jitted(source: str) -> Any:
    import triton

    # Triton reads a function's text through ``inspect``, which looks here before it looks for a file.
    name = f"eqlayers-{hashlib.sha256(source.encode()).hexdigest()[:16]}.py"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    scope: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
    exec(compile(source, name, "exec"), scope)
    # Whatever the addresses are, the code that runs is then the code that passed its trial.
    return triton.jit(scope["piece"], do_not_specialize_on_alignment=list(inspect.signature(scope["piece"]).parameters))


def options(piece: Piece) -> dict[str, Any]:
    return {"num_warps": piece.warps, "enable_fp_fusion": True}


def launch(piece: Piece, grid: tuple[int, int, int], tensors: Sequence[Tensor]) -> None:
    with torch.cuda.device(tensors[0].device) if tensors[0].is_cuda else contextlib.nullcontext():
        jitted(piece.source)[grid](*tensors, **options(piece))
