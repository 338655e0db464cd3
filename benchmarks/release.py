"""The layers beside those of an earlier commit, from a second copy of the package in the same process."""

import argparse
import importlib
import io
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import torch

import eqlayers

from .timing import check_same, force_step, medians, print_table, training_step

MIXED = "64xT0+64xT1+64xT2"
CASES = [  # the layer, its spaces and arguments, and the batches
    ("EquivariantLinear", ["256xT0"] * 2, [1024]),
    ("EquivariantLinear", ["T2"] * 2, [1, 4096]),
    ("EquivariantLinear", [MIXED, MIXED, True], [1, 8, 64, 2048]),
    ("EquivariantLinear", ["128x0e+128x1o+128x2e"] * 2, [1, 2048]),
    ("EquivariantLinear", ["512x0e+512x1o"] * 2, [4, 512]),
    *[("EquivariantLinear", [f"T{rank}"] * 2, [1, 8, 64]) for rank in (4, 6, 8, 9)],
    ("EquivariantLinear", ["T10", "T2"], [1, 32]),
    ("EquivariantLinear", ["T12", "T2"], [2]),
    *[(name, [MIXED], [8, 2048]) for name in ("GatedActivation", "NormLayer", "Bias")],
    ("Bias", [MIXED, "norm"], [8, 2048]),
    *[(f"{kind}Harmonics", [2, flag], [8, 10_000]) for kind in ("Cartesian", "Spherical") for flag in (False, True)],
    ("TensorProduct", ["T1", "T1", "T2"], [2048]),
    ("TensorProduct", ["8xT2", "T1", "8xT3"], [64, 2048]),
]


def package_at(commit: str, folder: Path) -> ModuleType:
    """With its kernels built, and with other names for the package and for its torch operator."""
    archive = subprocess.run(["git", "archive", commit], check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    if (folder / "setup.py").exists():
        subprocess.run([sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"], cwd=folder, check=True)
    for path in (folder / "eqlayers").rename(folder / "released").rglob("*.py"):
        path.write_text(re.sub(r'eqlayers(?=::|", "DEF"|\.partials)', "released", path.read_text("utf-8")), "utf-8")
    sys.path.append(str(folder))
    return importlib.import_module("released")


def rows(released: ModuleType, only: list[str] | None, seconds: float) -> Iterator[list[object]]:
    for name, arguments, batches in CASES:
        if only and name not in only:
            continue
        old, new = (getattr(package, name)(*arguments) for package in (released, eqlayers))
        new.load_state_dict(old.state_dict())
        specs = ["T1"] if "Harmonics" in name else arguments[: 2 if name == "TensorProduct" else 1]
        for batch in batches:
            inputs = [eqlayers.Space(spec).randn(batch) for spec in specs]
            check_same(name, new(*inputs), old(*inputs))
            steps = ({"old": make(old, *inputs), "new": make(new, *inputs)} for make in (training_step, force_step))
            first, second = (medians(pair, seconds) for pair in steps)
            yield [f"`{new}`", batch, *first.values(), first["old"] / first["new"], second["old"] / second["new"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="a6085c6")
    parser.add_argument("--only", nargs="+", metavar="LAYER")
    parser.add_argument("--seconds", type=float, default=0.5)
    args = parser.parse_args()
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        header = ["Layer", "Batch", args.commit, "Now", "Speed-up", "Of a second derivative"]
        print_table(
            "Forward and backward, in ms", header, rows(package_at(args.commit, Path(folder)), args.only, args.seconds)
        )


if __name__ == "__main__":
    main()
