"""The published forms on the jobs that are no long simulation of one crystal, with and without ``accelerate``.

The weights are random, but for TensorNet's: ``DATA`` names a folder with its ``model.json`` and ``state.pt``.
"""

import os
import time
from collections.abc import Iterator
from unittest import mock

import numpy as np
import torch
from ase import Atoms
from ase.optimize import FIRE

from eqlayers import accelerate
from eqlayers.adapters.calculators import parts
from tests.adapters import models

from .simulations import beside, dynamics
from .timing import Row, medians, run_groups

ELEMENTS = list(range(1, 90))
CELLS, EVERY = 200, 10  # the original runs on every tenth cell, between our calls


def seconds(calculator: object, atoms: Atoms, steps: int) -> float:
    """Of one call, or of a relaxation."""
    atoms = atoms.copy()
    atoms.calc, start = calculator, time.perf_counter()
    if steps > 1:
        FIRE(atoms, logfile=None, maxstep=0.01).run(0, steps - 1)
    else:
        atoms.get_forces()
    return time.perf_counter() - start


def screen(work: str, original: object, cells: int = CELLS, steps: int = 1) -> Row:
    """Our time is the mean over all cells, with every comparison and table that they cause."""
    for _ in range(3):  # TorchScript optimizes in its first calls
        seconds(original, models.oxide(1), 1)
    start = time.perf_counter()
    fast = accelerate(original)
    first, ours, theirs, error = time.perf_counter() - start, [], [], 0.0
    for number, atoms in enumerate(models.screening_cells(ELEMENTS[:83], cells)):
        ours.append(seconds(fast, atoms, steps))
        if number % EVERY == 0:
            theirs.append(seconds(original, atoms, steps))
            expected = original.get_forces(atoms)
            size = max(np.abs(expected).max(), 1e-3)  # random weights may give forces that the original rounds by 1e-4
            error = max(error, np.abs(fast.get_forces(atoms) - expected).max() / size)
    if not error < 1e-4 or fast.simulation() is None:
        raise AssertionError(f"{work}: the forces differ by {error:.2g}, or the exact path ran")
    kept = fast.simulation().potentials[0].filters.nbytes / 1e6
    slow, quick = 1000 * np.mean(theirs), 1000 * np.mean(ours)
    calls = "one call" if steps == 1 else f"{steps} calls"
    return [
        f"{work}, {cells} cells, {calls} each: {kept:.0f} MB kept",
        slow,
        quick,
        slow / quick,
        f"{error:.0e}",
        "",
        first,
    ]


def mpa() -> Iterator[Row]:
    original = models.mace_calculator(models.make_foundation_mace(ELEMENTS))
    yield screen("MACE-MPA-0's form", original)
    yield screen("MACE-MPA-0's form", original, 20, 30)
    yield beside("MACE-MPA-0's form, 144 atoms", original, models.silicon(elements=(14, 8, 13)))


def mh1() -> Iterator[Row]:
    original = models.mace_calculator(models.make_mh1(ELEMENTS))
    yield screen("MACE-MH-1's form", original)
    yield beside("MACE-MH-1's form, 144 atoms", original, models.silicon(elements=(14, 8, 13)))


def oam() -> Iterator[Row]:
    original = models.nequip_calculator(models.make_oam(ELEMENTS))
    yield screen("NequIP-OAM-L's form", original)
    yield beside("NequIP-OAM-L's form, 144 atoms", original, models.silicon(elements=(14, 8, 13)))


def omol() -> Iterator[Row]:
    original, liquid = models.mace_calculator(models.make_omol(ELEMENTS[:83])), models.waters()
    drop = Atoms(liquid.numbers, liquid.positions)
    for name, atoms in {"a molecule": models.molecule_of_20(), "a drop of water": drop, "liquid water": liquid}.items():
        atoms.info.update(charge=1, spin=2)
        yield beside(f"MACE-OMOL's form, {name} of {len(atoms)} atoms", original, atoms, steps=4)


def omni() -> Iterator[Row]:
    original = models.sevennet_calculator(models.make_omni(ELEMENTS), file_type="model_instance", modal="a")
    atoms = models.oxide(2)
    yield beside(f"SevenNet-Omni-i12's form, {len(atoms)} atoms", original, atoms)
    with mock.patch.object(parts, "is_read", lambda *_: True):
        whole = accelerate(original)
    times = medians({"all": dynamics(whole, atoms, 3), "read": dynamics(accelerate(original), atoms, 3)}, 10)
    yield ["The same, beside itself with all paths", times["all"] / 3, times["read"] / 3, times["all"] / times["read"]]


def tensornet() -> Iterator[Row]:
    potential = models.pretrained_tensornet(os.environ["DATA"])
    for atoms in (models.oxide(), models.silicon((5, 5, 1))):
        name = "".join(sorted(atoms.symbols.species()))
        yield beside(f"TensorNet, {len(atoms)} atoms of {name}", models.matgl_calculator(potential), atoms)
    yield screen("TensorNet", models.matgl_calculator(potential))
    for count, repeats in ((8, 1), (4, (2, 2, 1))):
        cells = [atoms.repeat(repeats) for atoms in models.screening_cells(ELEMENTS[:80], count)]
        batch = models.matgl_batch(potential, cells)
        times = medians({"theirs": training(potential, batch), "ours": training(accelerate(potential), batch)}, 10)
        work = f"TensorNet, a training step on {count} cells of {len(cells[0])} atoms"
        yield [work, *times.values(), times["theirs"] / times["ours"]]


def training(model: torch.nn.Module, batch: tuple) -> object:
    optimizer = torch.optim.Adam(model.parameters(), 1e-6)

    def step() -> None:
        optimizer.zero_grad()
        sum(result.square().mean() for result in model.train()(*batch)[:3]).backward()
        optimizer.step()

    return step


if __name__ == "__main__":
    header = ["Work", "Original (ms)", "eqlayers (ms)", "Speed-up", "Force error", "MB an atom", "Start (s)"]
    run_groups(__doc__, header, [mpa, mh1, oam, omol, omni, tensornet])
