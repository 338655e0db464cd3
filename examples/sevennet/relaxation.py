"""Relaxes magnesium oxide with pretrained SevenNet-0, with and without ``accelerate``. Needs sevenn."""

import time

import torch
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from sevenn.calculator import SevenNetCalculator

import eqlayers


def lattice_constant(calculator):
    atoms = bulk("MgO", "rocksalt", a=4.1)
    atoms.calc = calculator
    start = time.perf_counter()
    BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-3)
    constant = (4 * atoms.get_volume()) ** (1 / 3)
    print(f"a = {constant:.4f} Å, in {time.perf_counter() - start:.2f} s")
    return constant


original = SevenNetCalculator("7net-0", device="cpu")
with torch.jit.optimized_execution(False):  # for so few steps, TorchScript's optimizer would not pay
    assert abs(lattice_constant(eqlayers.accelerate(original)) - lattice_constant(original)) < 1e-4
