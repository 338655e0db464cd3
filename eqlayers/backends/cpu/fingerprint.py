"""Checksums of memory, to tell whether tensors have changed.

Memory is cut into blocks, and a block into rows of 64 words of 32 bits. Each column is mixed into a word of its own, by
steps that can be undone. So a change of one word always shows, and others are missed about once in 2³² times.
"""

import ctypes
from collections.abc import Iterable

import numpy as np

from . import library

_WORDS, _BLOCK = 64, 2**17  # in a row; bytes
_FOR_THREADS = 2**19  # bytes


class Memory:
    """Some ranges of memory, each as its address and its bytes. The caller must keep them alive and in place."""

    def __init__(self, ranges: Iterable[tuple[int, int]]) -> None:
        blocks = [(start + done, min(_BLOCK, size - done)) for start, size in ranges for done in range(0, size, _BLOCK)]
        self._blocks = np.array(blocks, dtype=np.int64).reshape(-1, 2)
        self._is_large = self._blocks[:, 1].sum() >= _FOR_THREADS

    def fingerprint(self) -> bytes:
        sums, (starts, sizes) = np.empty((len(self._blocks), _WORDS), dtype=np.uint32), self._blocks.T
        if library.cpu_backend() == "torch":
            for size in set(sizes.tolist()):
                sums[sizes == size] = _defined(starts[sizes == size].tolist(), size)
        else:
            threads = library.threads() if self._is_large else 1
            library.call("fingerprint", None, library.Record(len(sums), threads, self._blocks, sums))
        return sums.tobytes()


def _defined(starts: list[int], size: int) -> np.ndarray:
    """For some blocks of one size. Zeros fill their last rows."""
    padded = b"".join(ctypes.string_at(start, size) + bytes(-size % (4 * _WORDS)) for start in starts)
    state = np.zeros((len(starts), _WORDS), dtype=np.uint32)
    for row in np.frombuffer(padded, dtype=np.uint32).reshape(len(starts), -1, _WORDS).swapaxes(0, 1):
        state = (state ^ row) * np.uint32(0x9E3779B1)
        state ^= state >> np.uint32(15)
    return state
