"""Finding and calling the compiled kernels."""

import ctypes
import functools
import importlib.util
import os
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

VECTOR_BYTES = {"avx512": 64, "avx2": 32, "baseline": 16}
NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


@functools.cache
def _load(name: str) -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"{__package__}._{name}")
    try:
        return ctypes.CDLL(spec.origin) if spec and spec.origin else None
    except OSError:
        return None


def available() -> list[str]:
    """The back ends that were built and that this processor can run, fastest first."""
    baseline = _load("baseline")
    widest = baseline.widest_vector_bytes() if baseline else 0
    return [*(name for name, size in VECTOR_BYTES.items() if size <= widest and _load(name)), "torch"]


def _choose() -> str:
    choices = available()
    name = os.environ.get("EQLAYERS_BACKEND") or choices[0]
    if name not in choices:
        cause = "it was not built, or this processor lacks it" if name in VECTOR_BYTES else "there is no such back end"
        raise ValueError(f"EQLAYERS_BACKEND is {name!r}, but {cause}; choose from {', '.join(choices)}")
    return name


chosen = _choose()
_home_process = os.getpid()


def backend() -> str:
    """What runs the layers on a CPU: ``"avx512"``, ``"avx2"``, ``"baseline"``, or ``"torch"`` without the kernels.

    The environment variable ``EQLAYERS_BACKEND``, read at import, forces one.
    """
    return chosen


def lanes(dtype: torch.dtype) -> int:
    return VECTOR_BYTES[chosen] // dtype.itemsize


def threads() -> int:
    # A forked child inherits OpenMP's record of a pool whose threads are gone, and would wait for them forever.
    return torch.get_num_threads() if os.getpid() == _home_process else 1


class Record:
    """A C struct, or array, of 64-bit integers and pointers. It keeps alive all that it points to."""

    def __init__(self, *fields: "int | None | Tensor | NDArray[Any] | Record") -> None:
        self.fields = fields
        self.words = (ctypes.c_int64 * len(fields))(*map(_word, fields))


def _word(field: Any) -> int:
    if isinstance(field, Tensor):
        return field.data_ptr() or ctypes.addressof(_NOTHING)  # null would mean that it is absent
    if isinstance(field, Record):
        return ctypes.addressof(field.words)
    if isinstance(field, np.ndarray):
        return field.ctypes.data
    return field or 0


_NOTHING = ctypes.c_int64()


def call(kernel: str, dtype: torch.dtype, arguments: Record) -> None:
    function = getattr(_load(chosen), f"{kernel}_float{8 * dtype.itemsize}")
    status = function(arguments.words)
    if status == 1:
        raise IndexError("an edge or a kind is out of range")
    if status:
        raise MemoryError(f"the {kernel} kernel found no memory for its work")
