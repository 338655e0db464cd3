"""Calculators that release 3c3e364 saved whole. SevenNet's and matgl's hold functions that cannot be pickled."""

from pathlib import Path

import pytest
import torch
from ase import Atoms

from tests.reference import F64, default_dtype

MARKS = {"mace": pytest.mark.mace, "nequip": pytest.mark.tools, "allegro": pytest.mark.tools, "own": ()}


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks) for name, marks in MARKS.items()])
def test_it_gives_the_same_forces_on_the_fast_path(name):
    saved = torch.load(Path(__file__).parents[1] / f"fixtures/modules_v4/{name}_calculator.pt", weights_only=False)
    calculator, atoms = saved["calculator"], Atoms(saved["numbers"], saved["positions"], cell=saved["cell"], pbc=True)
    calculator.reset()
    with default_dtype(torch.float32 if name == "own" else F64):  # as it was then
        assert abs(calculator.get_forces(atoms) - saved["forces"]).max() < 1e-4 * abs(saved["forces"]).max()
        assert calculator.simulation() is not None
