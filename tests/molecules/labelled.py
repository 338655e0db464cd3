"""Sets whose frames lie in several basins. They are model-labelled, by the SevenNet-0 that its wheel ships."""

import functools

import ase.build
import numpy as np
from ase import Atoms, units
from ase.md.langevin import Langevin
from scipy.spatial.transform import Rotation

from eqlayers import accelerate
from tests.adapters.models import sevennet_calculator


@functools.cache
def calculator():
    return accelerate(sevennet_calculator())


def rattled(atoms, count, random, size=0.05):
    frames = [atoms.copy() for _ in range(count)]
    for frame in frames:
        frame.positions += size * random.normal(size=(len(atoms), 3))
        if not atoms.pbc.any():
            frame.positions = Rotation.random(random_state=random).apply(frame.positions)
    return frames


def molecules(names, count, random):
    return [frame for name in names.split() for frame in rattled(ase.build.molecule(name), count, random)]


def isomers(random):
    return molecules("CH3CH2OH CH3OCH3", 25, random)


def more_isomers(random):
    return molecules("butadiene 2-butyne bicyclobutane cyclobutene methylenecyclopropane", 12, random)


def mixed_sizes(random):
    return molecules("H2O CH3OH HCOOH CH3COCH3 C6H6 isobutane", 12, random)


def floppy(random):
    """Hot dynamics of ethyl methyl ether. Each frame is turned, and has its atoms in an order of its own."""
    atoms, frames = ase.build.molecule("CH3CH2OCH3"), []
    atoms.calc = calculator()
    dynamics = Langevin(atoms, 1.2 * units.fs, temperature_K=600, friction=0.02 / units.fs, rng=random, fixcm=False)
    for _ in range(120):
        dynamics.run(12)
        frames += rattled(atoms[random.permutation(len(atoms))], 1, random, 0)
    return frames


def torsion(random):
    """A fine, rigid scan of a stretched molecule, whose forces are mostly not along the way; and a few other frames."""
    atoms = ase.build.molecule("C2H6")
    atoms.positions *= 1.04
    frames = [atoms.copy() for _ in range(50)]
    for angle, frame in zip(np.linspace(1, 59, 50), frames, strict=True):
        frame.rotate_dihedral(2, 0, 1, 5, angle, indices=[5, 6, 7])
    return frames + rattled(atoms, 12, random)


def polymorphs(random):
    forms = [("diamond", 5.43), ("sc", 2.53), ("bcc", 3.09), ("fcc", 3.87)]
    cells = [ase.build.bulk("Si", form, a, cubic=True) for form, a in forms]
    cells = [cell.repeat({8: 1, 1: 2, 2: (2, 2, 1), 4: (2, 1, 1)}[len(cell)]) for cell in cells]
    frames = [frame for cell in cells for frame in rattled(cell, 15, random, 0.08)]
    for frame in frames:
        frame.set_cell(frame.cell @ (np.eye(3) + 0.01 * random.normal(size=(3, 3))), scale_atoms=True)
    return frames


def reaction(random):
    """From HCN to HNC, with most frames at either end."""
    angles = np.concatenate([random.normal(0, 0.15, 25), random.normal(np.pi, 0.15, 25), np.linspace(0, np.pi, 20)])
    ways = ([(1.64 * np.cos(angle), 1.15 * np.sin(angle), 0), (0.59, 0, 0), (-0.59, 0, 0)] for angle in angles)
    return [rattled(Atoms("HCN", way), 1, random, 0.04)[0] for way in ways]


SETS = {make.__name__: make for make in (isomers, more_isomers, mixed_sizes, floppy, torsion, polymorphs, reaction)}


@functools.cache
def _labelled(name, seed):
    frames = SETS[name](np.random.default_rng(seed))
    for atoms in frames:
        atoms.arrays.pop("momenta", None)
        atoms.calc = calculator()
        atoms.info["REF_energy"], atoms.arrays["REF_forces"] = atoms.get_potential_energy(), atoms.get_forces()
        atoms.info["stress"] = atoms.get_stress() if atoms.pbc.all() else np.full(6, np.nan)
        atoms.calc = None
    return frames


def labelled(name, seed=0):
    return [atoms.copy() for atoms in _labelled(name, seed)]
