"""Small data sets with labels that are known in closed form."""

import ase.build
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.neighborlist import neighbor_list

from eqlayers.molecules.training import run as running
from tests.molecules.helpers import command

SIZE = "model.channels=8", "model.hidden=16", "model.edge_hidden=8", "model.cutoff=3.6", "model.degree=2"


def alloys(count, seed=0):
    """Strained and rattled cells of two atoms, smaller than the cutoff, with labels from ASE's EMT."""
    random, frames = np.random.default_rng(seed), []
    for _ in range(count):
        atoms = ase.build.bulk("Cu", a=3.7).repeat((2, 1, 1))
        atoms.numbers[random.random(2) < 0.4] = 47
        atoms.set_cell(atoms.cell @ (np.eye(3) + 0.03 * random.normal(size=(3, 3))), scale_atoms=True)
        atoms.positions += 0.1 * random.normal(size=(2, 3))
        atoms.calc = EMT()
        atoms.info.update(REF_energy=atoms.get_potential_energy() - 1e4 * len(atoms), stress=atoms.get_stress())
        atoms.arrays["REF_forces"], atoms.calc = atoms.get_forces(), None
        frames.append(atoms)
    return frames


def clusters(count, seed=0):
    random = np.random.default_rng(seed)
    corners = np.array([[0, 0, 0], [1.4, 0, 0], [0, 1.4, 0], [0, 0, 1.4]])
    turns = [np.linalg.qr(random.normal(size=(3, 3)))[0] for _ in range(count)]
    return [Atoms("CHHO", (corners + 0.15 * random.normal(size=(4, 3))) @ turn) for turn in turns]


def moments(atoms, rank):
    """For each atom, the sum over its bonds r of exp(-|r|) r ⊗ ... ⊗ r."""
    centre, bonds = neighbor_list("iD", atoms, 3.0)
    terms = np.exp(-np.linalg.norm(bonds, axis=1, keepdims=True))
    for _ in range(rank):
        terms = (terms[:, :, None] * bonds[:, None]).reshape(len(bonds), -1)
    return np.stack([terms[centre == atom].sum(0) for atom in range(len(atoms))])


def train_on(frames, folder, *settings):
    if frames is not None:
        ase.io.write(folder / "train.xyz", frames)
    given = {setting.split("=")[0] for setting in settings}
    defaults = [*SIZE, "trainer.max_steps=2", "trainer.progress_bar=false", "trainer.accelerator=cpu"]
    defaults += [f"data.train={folder / 'train.xyz'}", f"run_dir={folder / 'run'}"]
    defaults = [setting for setting in defaults if setting.split("=")[0] not in given]
    command("data=files", *defaults, *settings)
    return folder / "run"


class Built(Exception):
    pass


def problem_of(frames, folder, *settings):
    """What the command makes of the data, before any training."""

    def stop(trainer, config, problem, *_):
        raise Built(problem)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Built) as built:
        patch.setattr(running, "_run", stop)
        train_on(frames, folder, *settings)
    return built.value.args[0]


def scaled(frames, energy=1.0, forces=1.0, stress=1.0):
    for atoms in frames:
        atoms.info["REF_energy"] *= energy
        atoms.arrays["REF_forces"] *= forces
        atoms.info["stress"] *= stress
    return frames
