"""The layers beside those of an earlier commit, from a second copy of the package in the same process."""

import argparse
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import torch

import eqlayers

from .timing import check_same, medians, print_table, training_step

MIXED = "64xT0+64xT1+64xT2"
CASES = [  # the layer, its spaces and arguments, and the batches
    ("EquivariantLinear", ["256xT0"] * 2, [1024]),
    ("EquivariantLinear", ["T2"] * 2, [1, 4096]),
    ("EquivariantLinear", [MIXED, MIXED, True], [1, 64, 2048]),
    ("EquivariantLinear", ["128x0e+128x1o+128x2e"] * 2, [1, 2048]),
    ("EquivariantLinear", ["512x0e+512x1o"] * 2, [4, 512]),
    *[("EquivariantLinear", [f"T{rank}"] * 2, [1, 8, 64]) for rank in (4, 6, 8, 9)],
    ("EquivariantLinear", ["T10", "T2"], [1, 32]),
    ("EquivariantLinear", ["T12", "T2"], [2]),
    *[(name, [MIXED], [64, 2048]) for name in ("GatedActivation", "NormLayer", "Bias")],
    ("TensorProduct", ["T1", "T1", "T2"], [2048]),
    ("TensorProduct", ["8xT2", "T1", "8xT3"], [64, 2048]),
]


def package_at(commit: str, folder: str) -> ModuleType:
    archive = subprocess.run(["git", "archive", commit, "eqlayers"], check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (Path(folder) / "eqlayers").rename(Path(folder) / "released")
    sys.path.insert(0, folder)
    return importlib.import_module("released")


def rows(released: ModuleType, seconds: float) -> Iterator[list[object]]:
    for name, arguments, batches in CASES:
        old, new = (getattr(package, name)(*arguments) for package in (released, eqlayers))
        new.load_state_dict(old.state_dict())
        for batch in batches:
            inputs = [eqlayers.Space(spec).randn(batch) for spec in arguments[: 2 if name == "TensorProduct" else 1]]
            check_same(name, new(*inputs), old(*inputs))
            times = medians({"old": training_step(old, *inputs), "new": training_step(new, *inputs)}, seconds)
            yield [f"`{new}`", batch, times["old"], times["new"], times["old"] / times["new"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="0195a90")
    parser.add_argument("--seconds", type=float, default=0.5)
    args = parser.parse_args()
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        header = ["Layer", "Batch", args.commit, "Now", "Speed-up"]
        print_table("Forward and backward, in ms", header, rows(package_at(args.commit, folder), args.seconds))


if __name__ == "__main__":
    main()
