"""The kernels compile for NVIDIA's and AMD's GPUs, which takes no GPU."""

import re

import pytest
import torch

from eqlayers import Convolution, SymmetricPower, TensorProduct
from tests.gpu.compiling import TARGETS, compiled, pieces_of
from tests.gpu.convolutions import PUBLISHED

pytestmark = pytest.mark.triton


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", ["MACE", "NequIP"])
def test_no_kernel_spills_registers(name, target, dtype):
    for piece in pieces_of(Convolution(*PUBLISHED[name])):
        result = compiled(piece, target, dtype)
        assert result.registers > 0 and result.spilled == 0
        assert not re.search(r"\batom\.|\bred\.|_atomic_", result.code["amdgcn" if target == "gfx942" else "ptx"])


@pytest.mark.parametrize(
    "make",
    [
        lambda: Convolution("5xT2", "T1", "5xT1"),
        lambda: TensorProduct("130x1o", "1o", "130x0e+130x2e"),
        lambda: SymmetricPower("2xT1", "2xT0+2xT1", 3, 2)._map,
    ],
)
def test_float64_kernels_hold_no_float32_and_rows_have_64_bit_offsets(make):
    for piece in pieces_of(make()):
        code = compiled(piece, "sm_80", torch.float64).code["ttir"]
        assert "f64" in code and not re.search(r"[x<\s]f32\b", code)
        # Within a row, an offset is a constant or a vector over the channels. Any other is computed from a row.
        constants = set(re.findall(r"(%\S+) = arith.constant", code))
        narrow = re.findall(r"tt.addptr \S+, (%\S+) : !tt.ptr<f64>, i32", code)
        assert set(narrow) <= constants and re.search(r"tt.addptr .* : !tt.ptr<f64>, i64", code)
