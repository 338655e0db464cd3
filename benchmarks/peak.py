"""The cores' peak rate of fused multiply-adds, with the instructions that the kernel uses."""

import ctypes
import os
import struct
import subprocess
import tempfile
import time
from pathlib import Path

import torch

from eqlayers import backend
from eqlayers.backends.cpu.library import find_pool

FLAGS = {"avx512": ["-mavx512f", "-mfma"], "avx2": ["-mavx2", "-mfma"]}


def peak_rate() -> float:
    """Floating-point operations a second in float32, on torch's number of threads: the best of 20 runs."""
    with tempfile.TemporaryDirectory() as folder:
        path, source = Path(folder) / "peak.so", Path(__file__).with_suffix(".cpp")
        flags = ["-std=c++17", "-O3", "-ffp-contract=fast", "-shared", "-fPIC", *FLAGS.get(backend(), [])]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", path], check=True)
        library = ctypes.CDLL(str(path))
    library.use_pool(struct.pack("2q", *find_pool()))
    function = library.multiply_and_add
    function.restype, function.argtypes = (
        ctypes.c_double,
        [ctypes.c_int64, ctypes.c_int64, ctypes.c_float, ctypes.c_void_p],
    )
    threads, rates = torch.get_num_threads(), []
    results = torch.empty(threads, 16, dtype=torch.float32)
    for _ in range(20):
        start = time.perf_counter()
        rates.append(function(threads, 5_000_000, 0.5, results.data_ptr()) / (time.perf_counter() - start))
    return max(rates)
