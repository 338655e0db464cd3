"""What can be known without a GPU: the bytes, operations and launches of a convolution, and how its kernels compile."""

import os
import tempfile
import time
import warnings
from collections.abc import Iterator

import torch

from eqlayers import Convolution
from tests.counting import costs, triton_on_meta
from tests.gpu.compiling import TARGETS, compiled, pieces_of
from tests.gpu.convolutions import PUBLISHED, graph_inputs

from .gpu_peers import Peer, e3nn
from .timing import Row, print_table

LONGEST_COMPILATION = 15  # seconds


def counts() -> Iterator[Row]:
    for name, spaces in PUBLISHED.items():
        conv = Convolution(*spaces, device="meta")
        inputs = graph_inputs(conv, device="meta")
        found = {"e3nn": costs(Peer(conv, spaces[2], e3nn).to("meta"), inputs), "PyTorch path": costs(conv, inputs)}
        with triton_on_meta():
            found["Triton"] = costs(conv, inputs)
        for way, counted in found.items():
            yield [name, way, counted.bytes / 1e9, counted.operations / 1e9, counted.launches, counted.peak / 1e6]


def compilations() -> Iterator[Row]:
    for name in ("MACE", "NequIP"):
        pieces = pieces_of(Convolution(*PUBLISHED[name]))
        for target in TARGETS:
            seconds, results = [], {torch.float32: [], torch.float64: []}
            for piece in pieces:
                for dtype, found in results.items():
                    start = time.perf_counter()
                    found.append(compiled(piece, target, dtype))
                    seconds.append(time.perf_counter() - start)
            registers = " / ".join(str(max(result.registers for result in found)) for found in results.values())
            spilled = sum(result.spilled for found in results.values() for result in found)
            yield [name, target, len(pieces), registers, spilled, max(seconds)]
            if spilled or max(seconds) > LONGEST_COMPILATION:
                raise AssertionError(f"a kernel spills, or compiles for more than {LONGEST_COMPILATION} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = "Convolution", "Way", "Moved (GB)", "Operations (G)", "Launches", "Peak (MB)"
    print_table("Forward and backward in float32, on 500 nodes and 10,000 edges", header, counts())
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TRITON_CACHE_DIR"] = cache
        header = "Convolution", "Target", "Kernels", "Most registers, float32 / float64", "Spilled", "Longest (s)"
        print_table("Compiling the kernels of all derivatives", header, compilations())
