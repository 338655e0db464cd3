"""What holds for any accelerated calculator."""

import ase.build
import numpy as np
import torch
from ase import Atoms, units
from ase.md.verlet import VelocityVerlet


def assert_same_results(fast, original, atoms, tolerance):
    with torch.jit.optimized_execution(False):
        for calculator in (fast, original):
            calculator.get_potential_energy(atoms)
    assert fast.results.keys() == original.results.keys()
    for name, expected in original.results.items():
        scale = (
            np.abs(original.results["energies"]).sum() if "energ" in name else np.nanmax(np.abs(expected), initial=0)
        )
        scale = np.sqrt(scale) * 10 if name.endswith("_var") else scale
        assert np.shape(fast.results[name]) == np.shape(expected), name
        np.testing.assert_allclose(fast.results[name], expected, rtol=0, atol=tolerance * (scale + 1e-3), err_msg=name)


def changing_structures(first, second):
    """One ``Atoms``, changed in place between calls in each way that could outdate a list or a table; then others."""
    atoms = ase.build.bulk("Si", a=4.6).repeat((2, 1, 1))
    atoms.numbers[:] = first
    atoms.rattle(0.1, seed=1)
    yield atoms
    atoms.rattle(0.03, seed=2)  # within the skin
    yield atoms
    atoms.numbers[1:3] = second
    yield atoms
    atoms.set_cell(atoms.cell @ [[0.8, 0.1, 0], [0, 0.85, 0], [0, 0, 1]], scale_atoms=True)
    yield atoms
    atoms.positions[2] += [0.6, -0.5, 0.4] + 3 * atoms.cell[1]
    yield atoms
    atoms.pbc = [True, False, True]
    yield atoms
    atoms.cell[1] = 0
    yield atoms
    atoms.pbc = False
    yield atoms
    yield Atoms([second, first, first], [[0, 0, 0], [0.35, 0, 0], [0, 1.5, 0]])  # closer than a table reaches
    yield Atoms([second, first], [[0, 0, 0], [20, 0, 0]])
    yield Atoms([second], cell=[2.2, 2.4, 2.3], pbc=True)


def assert_follows_changes(fast, original, elements, tolerance):
    assert fast.simulation() is not None
    for atoms in changing_structures(*elements):
        assert_same_results(fast, original, atoms, tolerance)


def energy_spread(calculator, atoms, steps):
    """Of the total energy in constant-energy dynamics."""
    atoms = atoms.copy()
    atoms.calc = calculator
    atoms.set_velocities(0.05 * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    with torch.jit.optimized_execution(False):
        return np.ptp([atoms.get_total_energy() for _ in VelocityVerlet(atoms, 2 * units.fs).irun(steps)])
