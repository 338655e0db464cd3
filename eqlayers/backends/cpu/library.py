"""Finding and calling the compiled kernels."""

import array
import ctypes
import functools
import importlib.util
import os
import struct
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _torch

VECTOR_BYTES = {"avx512": 64, "avx2": 32, "baseline": 16}
_TENSORS = Tensor, torch.nn.Parameter
NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def _address_in_torch(symbol: str) -> int:
    """Zero if the loaded torch has none."""
    name = {"win32": "torch_cpu.dll", "darwin": "libtorch_cpu.dylib"}.get(sys.platform, "libtorch_cpu.so")
    path = Path(torch.__file__).parent / "lib" / name
    try:
        # But for Windows, a look-up goes on to the libraries that this one needs.
        loaded = ctypes.CDLL(str(path) if path.exists() else name)
    except OSError:
        return 0
    return ctypes.cast(getattr(loaded, symbol, 0), ctypes.c_void_p).value or 0


def find_pool() -> tuple[int, int]:
    return _address_in_torch("torch_parallel_for"), _address_in_torch("GOMP_parallel")


@functools.cache
def survive_forks() -> None:
    """For work of ours that starts torch's threads in a program that may have none yet.

    A forked child would wait for those threads forever. So they are ended before a fork, and start again when needed.
    An older OpenMP cannot do that, and the child then keeps to one thread.
    """
    if sys.platform != "linux":
        return
    if pause := _address_in_torch("omp_pause_resource_all"):
        soft = 1  # omp_pause_soft
        os.register_at_fork(before=functools.partial(ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(pause), soft))
    else:
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


_pool = find_pool()


@functools.cache
def _load(name: str) -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(Path(__file__).with_name(f"_{name}.{'dll' if os.name == 'nt' else 'so'}")))
    except OSError:
        return None
    library.use_pool(struct.pack("2q", *_pool))
    return library


def available() -> list[str]:
    """The back ends that were built and that this processor can run, fastest first."""
    baseline = None if _torch.missing else _load("baseline")
    widest = baseline.widest_vector_bytes() if baseline else 0
    return [*(name for name, size in VECTOR_BYTES.items() if size <= widest and _load(name)), "torch"]


def _choose(name: str | None) -> str:
    """The back end for tensors on the CPU."""
    choices = available()
    if name == "triton" and importlib.util.find_spec("triton") is None:
        raise ValueError("EQLAYERS_BACKEND is 'triton', but Triton is not installed; install eqlayers' extra [triton]")
    if not name or name == "triton":
        return choices[0]
    if name not in choices:
        cause = "it was not built, or this processor lacks it" if name in VECTOR_BYTES else "there is no such back end"
        raise ValueError(f"EQLAYERS_BACKEND is {name!r}, but {cause}; choose from {', '.join(choices)}, triton")
    return name


_asked = None if _torch.missing else os.environ.get("EQLAYERS_BACKEND")
chosen = _choose(_asked)
uses_triton = _asked == "triton"
interprets_triton = os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")
_home_process = os.getpid()
is_missing = chosen == "torch" and _asked != "torch"


def backend() -> str:
    """What runs the layers: ``"avx512"``, ``"avx2"``, ``"baseline"``, or ``"torch"`` without the CPU's kernels.

    The environment variable ``EQLAYERS_BACKEND``, read at import, forces one. It may also be ``"triton"``, which adds
    :doc:`kernels for GPUs <gpu>`.

    The CPU's kernels run on torch's own threads. They use one in a forked process, and on Windows before torch 2.10.
    With one thread count, results repeat bit for bit.

    When a layer leaves its kernel, the logger ``"eqlayers"`` gives each reason once, at level INFO. If the kernels were
    not built, or this version of torch lacks something that they need, the first call that would have used one warns.

    Examples:
        >>> backend() in ("avx512", "avx2", "baseline", "torch", "triton")
        True
    """
    return "triton" if uses_triton else chosen


def cpu_backend() -> str:
    return chosen


def lanes(dtype: torch.dtype) -> int:
    return VECTOR_BYTES[chosen] // dtype.itemsize


def threads() -> int:
    # A forked child inherits OpenMP's record of a pool whose threads are gone, and would wait for them forever.
    return torch.get_num_threads() if os.getpid() == _home_process and _pool != (0, 0) else 1


class Record:
    """A C struct, or array, of 64-bit integers and pointers. It keeps alive all that it points to."""

    __slots__ = ("address", "fields", "words")

    def __init__(self, *fields: Any) -> None:
        """Each field is a number, a tensor, an array or another record; or ``None`` for a null pointer."""
        self.fields, words = fields, []
        for field in fields:  # the usual kinds without a call, which would cost more than they do
            kind = type(field)
            if kind is int or field is None:
                words.append(field or 0)
            else:
                words.append(field.address if kind is Record else kind in _TENSORS and field.data_ptr() or _word(field))
        self.words = array.array("q", words)
        self.address = self.words.buffer_info()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must point to the copies of the fields."""
        return Record, self.fields


def _word(field: Any) -> int:
    if isinstance(field, Tensor):
        address = field.data_ptr()
        if not address and field.numel():
            raise RuntimeError("a tensor without memory cannot be given to a kernel")
        return address or ctypes.addressof(_NOTHING)  # null would mean that it is absent
    return field.ctypes.data if isinstance(field, np.ndarray) else int(field)


_NOTHING = ctypes.c_int64()


@functools.cache
def _function(name: str, kernel: str, dtype: torch.dtype | None) -> Any:
    function = getattr(_load(name), kernel if dtype is None else f"{kernel}_float{8 * dtype.itemsize}")
    function.argtypes = [ctypes.c_void_p]
    return function


def call(kernel: str, dtype: torch.dtype | None, arguments: Record, samples: int | None = None) -> None:
    """``samples`` is for a kernel that has one in each lane. If they fit in half an AVX-512 vector, AVX2 is faster."""
    is_narrow = (
        samples is not None and chosen == "avx512" and dtype and samples * dtype.itemsize <= 32 and _load("avx2")
    )
    if status := _function("avx2" if is_narrow else chosen, kernel, dtype)(arguments.address):
        check(kernel, status)


def check(kernel: str, status: int) -> None:
    if status == 1:
        raise IndexError("an edge or a kind is out of range")
    if status:
        raise MemoryError(f"the {kernel} kernel found no memory for its work")
