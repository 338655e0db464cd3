"""What holds for any accelerated calculator."""

import contextlib
from unittest import mock

import ase.build
import numpy as np
import torch
from ase import Atoms, units
from ase.md.verlet import VelocityVerlet

from eqlayers.simulation import radial


def assert_same_results(fast, original, atoms, tolerance):
    with torch.jit.optimized_execution(False):
        for calculator in (fast, original):
            calculator.get_potential_energy(atoms)
    assert_close_results(fast.results, original.results, tolerance)


def assert_close_results(results, exact, tolerance):
    assert results.keys() == exact.keys()
    for name, expected in exact.items():
        energies = exact.get("energies", exact["energy"])
        scale = np.abs(energies).sum() if "energ" in name else np.nanmax(np.abs(expected), initial=0)
        scale = np.sqrt(scale) * 10 if name.endswith("_var") else scale
        assert np.shape(results[name]) == np.shape(expected), name
        np.testing.assert_allclose(results[name], expected, rtol=0, atol=tolerance * (scale + 1e-3), err_msg=name)


def with_tables():
    """From the first call on."""
    return mock.patch.object(radial, "PRICE", 0)


def forget_the_tables(fast):
    """Those of the first comparison."""
    for filters in (getattr(potential, "filters", None) for potential in fast.simulation().potentials):
        for each in filter(None, [filters, filters and filters._more]):
            each._present = None
            each._kept.__init__()


@contextlib.contextmanager
def counting_tables():
    with mock.patch.object(radial.Filters, "_tabulate", autospec=True, side_effect=radial.Filters._tabulate) as made:
        yield made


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
    """With the radial networks, and then with their tables."""
    forget_the_tables(fast)
    expected = []
    with mock.patch.object(radial, "PRICE", np.inf):
        for atoms in changing_structures(*elements):
            assert_same_results(fast, original, atoms, tolerance)
            expected.append(original.results)
    with with_tables():
        for atoms, results in zip(changing_structures(*elements), expected, strict=True):
            fast.get_potential_energy(atoms)
            assert_close_results(fast.results, results, tolerance)
    assert fast.simulation() is not None


def assert_a_table_takes_over_smoothly(fast, atoms, tolerance):
    """The same structure again and again, so that nothing but the table can change a result."""
    forget_the_tables(fast)
    results = []
    with counting_tables() as made:
        while not made.called:
            fast.reset()
            fast.get_forces(atoms)
            results.append(fast.results)
            assert len(results) < 200
    assert len(results) > 2 and results[0]["energy"] == results[-2]["energy"]
    assert_close_results(results[-1], results[-2], tolerance)


def energy_spread(calculator, atoms, steps):
    """Of the total energy in constant-energy dynamics."""
    atoms = atoms.copy()
    atoms.calc = calculator
    atoms.set_velocities(0.05 * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    with torch.jit.optimized_execution(False):
        return np.ptp([atoms.get_total_energy() for _ in VelocityVerlet(atoms, 2 * units.fs).irun(steps)])
