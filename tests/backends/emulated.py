"""A pytest plug-in that sends each kernel call to another processor: to `emulated.cpp`, run by the command EMULATOR.

A call travels as an image of all the memory that it points to, with the places of its pointers.
"""

import ctypes
import functools
import os
import shlex
import struct
import subprocess

import numpy as np
from torch import Tensor

from eqlayers.backends.cpu import library


@functools.cache
def emulator():
    return subprocess.Popen(shlex.split(os.environ["EMULATOR"]), stdin=subprocess.PIPE, stdout=subprocess.PIPE)


class Image:
    def __init__(self):
        self.memory, self.pointers, self.tensors = bytearray(), [], []

    def append(self, data):
        self.memory += bytes(64 - len(self.memory) % 64)
        self.memory += data
        return len(self.memory) - len(data)

    def place(self, field):
        if isinstance(field, np.ndarray):
            return self.append(field.tobytes())
        if isinstance(field, Tensor):
            size = field.nbytes if field.is_contiguous() else 0  # an operand that is not read may be a mere shape
            self.tensors.append((self.append(ctypes.string_at(field.data_ptr(), size)), size, field))
            return self.tensors[-1][0]
        start = self.append(field.words.tobytes())
        for number, inner in enumerate(field.fields):
            if isinstance(inner, Tensor | np.ndarray | library.Record):
                offset = self.place(inner)
                struct.pack_into("q", self.memory, start + 8 * number, offset)
                self.pointers.append(start + 8 * number)
        return start


def call(kernel, dtype, arguments, samples=None):
    image, process = Image(), emulator()
    start, name = image.place(arguments), f"{kernel}_float{8 * dtype.itemsize}".encode()
    size, count = len(image.memory), len(image.pointers)
    process.stdin.write(struct.pack(f"32s{3 + count}q", name, start, size, count, *image.pointers) + image.memory)
    process.stdin.flush()
    (status,), memory = struct.unpack("q", process.stdout.read(8)), process.stdout.read(size)
    for offset, length, tensor in image.tensors:
        if memory[offset : offset + length] != image.memory[offset : offset + length]:
            ctypes.memmove(tensor.data_ptr(), memory[offset : offset + length], length)
    library.check(kernel, status)


def pytest_configure():
    library.call, library.available = call, lambda: ["baseline", "torch"]
    library.chosen, library.is_missing = "baseline", False
