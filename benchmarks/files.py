"""Training on public data sets, beside ``mace_run_train``, and the calculator on large cells."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import ase.build
import ase.io
import numpy as np
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import thermalize_momenta
from ase.units import fs
from scipy.spatial.distance import pdist

from eqlayers.molecules import load

from .high_rank import fresh, peak_gb
from .timing import Row, medians, print_table

FOLDERS = {
    "acetylacetone": "acetylacetone",
    "molybdenum": "molybdenum",
    "zundel": "water",
    "monomer": "water",
    "elastic": "elastic",
}


def errors(name: str, data: Path, runs: Path, overrides: list[str]) -> Iterator[list[object]]:
    """Trains an experiment, unless its run is there already."""
    run = runs / name
    if not (run / "metrics.json").exists():
        settings = [
            f"experiment={name}",
            f"data.dir={data / FOLDERS[name]}",
            f"run_dir={run}",
            "trainer.progress_bar=false",
        ]
        subprocess.run(
            [Path(sys.executable).with_name("eqlayers-train"), *settings, *overrides], check=True, stdout=sys.stderr
        )
    metrics = json.loads((run / "metrics.json").read_text())
    start = [name, metrics["train_seconds"] / 60, metrics["steps"]]
    for quantity, entry in metrics["test"].items():
        yield [
            *start,
            f"{quantity} ({entry['unit']})",
            entry["mae"],
            entry["rmse"],
            entry["relative_rmse"],
            entry["baseline_mae"],
        ]
    if name == "elastic":
        frames = ase.io.read(run / "test_predictions.xyz", ":")
        labels = np.array([atoms.info["elastic"].reshape(6, 6)[:3, :3].mean() for atoms in frames])
        found = np.array(
            [np.einsum("iijj", atoms.info["predicted_elastic"].reshape(3, 3, 3, 3)) / 9 for atoms in frames]
        )
        rmse = float(np.sqrt(np.square(found - labels).mean()))
        yield [*start, "Voigt bulk modulus (GPa)", float(np.abs(found - labels).mean()), rmse, rmse / labels.std(), ""]


def hot_acetylacetone(data: Path, run: Path, steps: int) -> Row:
    """The model of 300 K: its force errors at 600 K, and the least distance in Langevin dynamics at 1,500 K."""
    frames = ase.io.read(data / "acetylacetone/test_MD_600K.xyz", ":")
    calculator, random = load(run / "best.ckpt").calculator(), np.random.default_rng(0)
    warnings.filterwarnings("ignore", ".*shorter than any in training")
    errors = np.array([calculator.get_forces(atoms) - atoms.get_forces() for atoms in frames])
    atoms = frames[0]
    atoms.calc, distances, temperatures = calculator, [], []
    thermalize_momenta(atoms, temperature_K=1500, rng=random)
    for _ in Langevin(atoms, 0.5 * fs, temperature_K=1500, friction=0.01 / fs, fixcm=False, rng=random).irun(steps):
        distances.append(pdist(atoms.positions).min())
        temperatures.append(atoms.get_temperature())
    sizes = np.abs(errors).mean(), np.sqrt(np.square(errors).mean())
    return [
        *(1e3 * float(size) for size in sizes),
        len(distances) - 1,
        float(np.mean(temperatures)),
        float(min(distances)),
    ]


def mace_errors(command: Path, data: Path, epochs: int, size: list[str]) -> list[object]:
    """MACE's own trainer on acetylacetone. It has no time limit, so choose the epochs that fill the time."""
    folder = data.absolute() / "acetylacetone"
    options = {
        "train_file": folder / "train_300K.xyz",
        "valid_fraction": 0.05,
        "E0s": "average",
        "r_max": 4.0,
        "seed": 0,
    }
    options |= {
        "energy_key": "energy",
        "forces_key": "forces",
        "batch_size": 5,
        "max_num_epochs": epochs,
        "plot": False,
    }
    options |= {"name": "peer", "default_dtype": "float32", "device": "cpu", "ema_decay": 0.99}
    with tempfile.TemporaryDirectory() as work:
        start = time.perf_counter()
        arguments = [f"--{key}={value}" for key, value in options.items()]
        subprocess.run(
            [command.absolute(), *arguments, "--ema", "--amsgrad", *size], cwd=work, check=True, stdout=sys.stderr
        )
        minutes = (time.perf_counter() - start) / 60
        evaluate = [
            command.absolute().with_name("mace_eval_configs"),
            "--model=peer.model",
            "--output=out.xyz",
            "--default_dtype=float32",
        ]
        subprocess.run([*evaluate, f"--configs={folder / 'test_MD_300K.xyz'}"], cwd=work, check=True, stdout=sys.stderr)
        predicted = np.array([atoms.arrays["MACE_forces"] for atoms in ase.io.read(Path(work) / "out.xyz", ":")])
    difference = predicted - np.array([atoms.get_forces() for atoms in ase.io.read(folder / "test_MD_300K.xyz", ":")])
    return [
        " ".join(size),
        minutes,
        epochs,
        float(np.abs(difference).mean()),
        float(np.sqrt(np.square(difference).mean())),
    ]


def calculator_cost(checkpoint: Path, repeats: tuple[int, int, int]) -> list[object]:
    atoms, calculator = ase.build.bulk("Mo", cubic=True).repeat(repeats), load(checkpoint).calculator()
    atoms.rattle(0.05)
    before = peak_gb()
    step = medians({"step": lambda: calculator.calculate(atoms, ["energy", "forces", "stress"])}, 0, least=3)["step"]
    return [len(atoms), step, peak_gb() - before]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"holds the folders {', '.join(dict.fromkeys(FOLDERS.values()))}")
    parser.add_argument("--runs", type=Path, default=Path("runs/files"))
    parser.add_argument("--only", nargs="*", choices=FOLDERS, default=list(FOLDERS))
    parser.add_argument("--set", nargs="+", default=[], help="settings, as for eqlayers-train")
    parser.add_argument("--mace", type=Path, help="the path of mace_run_train, to run it too")
    parser.add_argument("--mace-epochs", type=int, default=21)
    parser.add_argument("--mace-size", default="--hidden_irreps=32x0e --max_ell=2 --correlation=3")
    args = parser.parse_args()
    header = ["Data", "Minutes", "Steps", "Quantity", "MAE", "RMSE", "RMSE over spread", "Baseline MAE"]
    print_table(
        "Test errors", header, (row for name in args.only for row in errors(name, args.data, args.runs, args.set))
    )
    if "acetylacetone" in args.only:
        header = ["MAE at 600 K (meV/Å)", "RMSE", "Steps of 0.5 fs", "Mean temperature (K)", "Least distance (Å)"]
        print_table("Hot acetylacetone", header, [hot_acetylacetone(args.data, args.runs / "acetylacetone", 20_000)])
    if args.mace:
        row = mace_errors(args.mace, args.data, args.mace_epochs, args.mace_size.split())
        print_table("MACE's forces on acetylacetone, in eV/Å", ["Size", "Minutes", "Epochs", "MAE", "RMSE"], [row])
    if "molybdenum" in args.only:
        rows = (
            fresh(calculator_cost, args.runs / "molybdenum/best.ckpt", repeats)
            for repeats in ((5, 10, 10), (10, 20, 25))
        )
        print_table("The molybdenum calculator", ["Atoms", "Time (ms)", "Added memory (GB)"], rows)


if __name__ == "__main__":
    main()
