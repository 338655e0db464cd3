"""Compiling Triton's kernels for GPUs that this machine need not have."""

import inspect
import re
import subprocess
import tempfile
from typing import NamedTuple

import torch

from eqlayers.backends.triton.kernel import jitted, options

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}


class Compiled(NamedTuple):
    registers: int
    spilled: int  # bytes for NVIDIA; registers and bytes for AMD
    code: dict  # at each stage of the compiler


def pieces_of(layer):
    """Of all derivatives, and of the changes of basis."""
    program, changes = (layer._product.kernels if hasattr(layer, "_product") else layer).triton.programs
    return [piece for each in (program, *changes) if each for pieces in each.pieces for piece in pieces]


def compiled(piece, target, dtype):
    import triton
    from triton.backends.compiler import GPUTarget

    kernel, real = jitted(piece.source), {torch.float32: "*fp32", torch.float64: "*fp64"}[dtype]
    names = inspect.signature(kernel.fn).parameters
    signature = {name: real if name.startswith(("result", "operand")) else "*i64" for name in names}
    source = triton.compiler.ASTSource(kernel, signature)
    code = triton.compile(source, target=GPUTarget(*TARGETS[target]), options=options(piece)).asm
    if target == "gfx942":
        report = code["amdgcn"]
        spills = (rf"\.{name}:" for name in ("vgpr_spill_count", "sgpr_spill_count", "private_segment_fixed_size"))
        return Compiled(_figure(r"\.vgpr_count:", report), sum(_figure(name, report) for name in spills), code)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(code["cubin"])
        file.flush()
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return Compiled(_figure("REG:", report), _figure("STACK:", report) + _figure("LOCAL:", report), code)


def _figure(name, report):
    return int(re.search(rf"{name}\s*(\d+)", report)[1])
