import json
import sys
from pathlib import Path
from unittest import mock

import ase.build
import torch
from ase import Atoms

from eqlayers.molecules import train_cli
from eqlayers.molecules.data.geometry import Structure
from eqlayers.molecules.data.graph import Graph, find_edges

FIXTURES = Path(__file__).parents[1] / "fixtures"
COMMAND = str(Path(sys.executable).parent / "eqlayers-train")
SMALL = {
    "model.channels": 8,
    "model.hidden": 8,
    "model.layers": 2,
    "data.train_size": 240,
    "data.val_size": 33,
    "data.test_size": 65,
    "data.batch_size": 8,
    "trainer.checkpoint_every": 7,
    "trainer.progress_bar": "false",
    "trainer.accelerator": "cpu",
}


def arguments(run_dir, *extra):
    given = {item.split("=")[0] for item in extra}
    return [
        *extra,
        f"run_dir={run_dir}",
        *(f"{key}={value}" for key, value in SMALL.items() if key not in given),
    ]


def command(*argv):
    with mock.patch.object(sys, "argv", ["eqlayers-train", *argv]):
        train_cli.main()


def train(run_dir, *extra):
    command(*arguments(run_dir, *extra))
    return run_dir


def metrics(run_dir):
    return json.loads((run_dir / "metrics.json").read_text())


def checkpoint(path):
    return torch.load(path, weights_only=True)


def molecule(arrays, row):
    start = arrays["sizes"][:row].sum()
    atoms = slice(start, start + arrays["sizes"][row])
    return Atoms(numbers=arrays["z"][atoms], positions=arrays["pos"][atoms])


def graph_of(*molecules, cutoff=4.0):
    structures = [Structure.of(ase.build.molecule(atoms) if isinstance(atoms, str) else atoms) for atoms in molecules]
    return Graph.of(structures, find_edges(structures, cutoff))
