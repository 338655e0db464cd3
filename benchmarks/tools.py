"""The packages' own commands with and without ``eqlayers-run``, more models, and LAMMPS.

The environment variable DATA names the folder of the molybdenum set (docs/results.md). Other weights are random.
"""

import os
import re
import statistics
import tempfile
import timeit
from collections.abc import Iterator, Sequence
from pathlib import Path

import ase.io
import torch

from eqlayers import accelerate
from tests.adapters import models
from tests.reference import default_dtype
from tests.tools import commands
from tests.tools.commands import run

from . import simulations
from .models import ORGANIC, beside, training
from .timing import Row, check_same, run_groups

NEQUIP = {"num_layers": 4, "l_max": 2, "num_features": 64}
# Runs a command, and ends it after some steps of its optimizer.
TIMER = """
import importlib.metadata, importlib.util, os, sys, time
if importlib.util.find_spec("mace"):
    import mace
from torch.optim.optimizer import register_optimizer_step_post_hook
times = []
def note(*_):
    times.append(time.perf_counter())
    if len(times) == 7:
        print("steps", *(b - a for a, b in zip(times[2:], times[3:])), flush=True)
        os._exit(0)
register_optimizer_step_post_hook(note)
del sys.argv[0]
next(iter(importlib.metadata.entry_points(group="console_scripts", name=sys.argv[0]))).load()()
"""
LAMMPS = """units metal
lattice diamond 5.43
region box block 0 {cells} 0 {cells} 0 {cells}
create_box 1 box
create_atoms 1 box
mass 1 28.09
displace_atoms all random 0.08 0.08 0.08 1 units box
pair_style e3gnn
pair_coeff * * 7net-0 Si
velocity all create 300 1
fix move all nve
"""


def molybdenum(folder: Path) -> Path:
    """Its first 48 frames of 53 or 54 atoms."""
    frames = ase.io.read(Path(os.environ["DATA"]) / "train.xyz", ":")
    ase.io.write(folder / "train.xyz", [atoms for atoms in frames if len(atoms) > 52][:48])
    return folder / "train.xyz"


def steps(work: str, folder: Path, command: Sequence[str]) -> Row:
    """The median of four steps, after three. Each side has a process of its own."""
    (folder / "timer.py").write_text(TIMER)
    outputs = run(folder, "python", "timer.py", *command), run(folder, "timer.py", *command, fast=True)
    slow, fast = (1e3 * statistics.median(map(float, re.search("steps (.*)\n$", text)[1].split())) for text in outputs)
    return [f"{work}, a step on two frames", slow, fast, slow / fast]


def mace() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        command = commands.mace_training(
            molybdenum(Path(name)), "--hidden_irreps=128x0e+128x1o", "--valid_fraction=0.05"
        )
        yield steps("`mace_run_train`, float64", Path(name), command)


def nequip() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield steps("`nequip-train`", folder, commands.nequip_training(folder, molybdenum(folder), "Mo", NEQUIP))


def sevennet() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield steps(
            "`sevenn`, fine-tuning SevenNet-0", folder, commands.sevennet_fine_tuning(folder, molybdenum(folder))
        )


def packaged() -> Iterator[Row]:
    from nequip.model.saved_models import load_saved_model
    from nequip.utils.global_state import set_global_state

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(
            folder,
            *commands.nequip_training(folder, commands.write_copper(folder / "cu.xyz", 4), "Cu", NEQUIP),
            fast=True,
        )
        run(folder, "nequip-package", "build", "last.ckpt", "model.nequip.zip")
        with default_dtype(torch.get_default_dtype()):  # NequIP's state changes it
            set_global_state()
            loaded = [load_saved_model(str(folder / file)) for file in ("last.ckpt", "model.nequip.zip")]
    atoms = models.silicon(elements=[29])
    runs = [simulations.dynamics(accelerate(models.nequip_calculator(model)), atoms, 5) for model in loaded]
    yield beside("NequIP's calculator from a `.nequip.zip`, beside the accelerated checkpoint, 5 calls", *runs)


def allegro() -> Iterator[Row]:
    calculator = models.nequip_calculator(models.make_allegro([14]))
    runs = [simulations.dynamics(c, models.silicon()) for c in (calculator, accelerate(calculator))]
    yield beside("Allegro's calculator, 144 atoms", *runs, 3)
    yield training("Allegro", models.make_allegro(ORGANIC), models.nequip_batch(ORGANIC, models.molecules()))


def tace() -> Iterator[Row]:
    torch.set_default_dtype(torch.float32)
    model, batch = models.make_tace([14]), models.tace_batch([14], models.silicon())
    runs = [lambda m=m: models.energy_and_forces(m, batch) for m in (model, accelerate(model))]
    check_same("TACE", runs[0]()[1], runs[1]()[1])
    yield beside("TACE, energy and forces of 144 atoms", *runs, 3)


def lammps() -> Iterator[Row]:
    """SevenNet-0 on silicon, with one thread a rank. The three take turns, and each time is the median of its runs."""
    calculator, threads = accelerate(models.sevennet_calculator()), torch.get_num_threads()
    torch.set_num_threads(1)
    for cells, steps in ((4, 10), (10, 1)):
        atoms, times = models.silicon((cells,) * 3), {"ASE": [], 1: [], 2: []}
        with tempfile.TemporaryDirectory() as name:
            (Path(name) / "in").write_text(LAMMPS.format(cells=cells) + f"run {steps}\n" * 3)
            for _ in range(2):
                for ranks in (1, 2):
                    output = run(Path(name), "lmp", "-in", "in", fast=True, ranks=ranks, OMP_NUM_THREADS="1")
                    times[ranks] += map(float, re.findall(r"Loop time of (\S+)", output))
                times["ASE"] += timeit.repeat(simulations.dynamics(calculator, atoms, steps), number=1, repeat=3)
        ase, one, two = (1e3 * statistics.median(seconds) / steps for seconds in times.values())
        yield [f"A step on {len(atoms):,} atoms: the accelerated calculator, beside LAMMPS", ase, one, ase / one]
        yield [f"A step on {len(atoms):,} atoms: one rank, beside two", one, two, one / two]
    torch.set_num_threads(threads)


if __name__ == "__main__":
    header = ["Work", "Original (ms)", "eqlayers (ms)", "Speed-up"]
    run_groups(__doc__, header, [mace, nequip, sevennet, packaged, allegro, tace, lammps])
