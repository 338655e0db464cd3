"""The time and memory that a large training file takes before the first step."""

import argparse
import tempfile
import time
from pathlib import Path

import ase.build
import hydra
import numpy as np
from omegaconf import OmegaConf

from eqlayers.molecules.config import parse_new
from eqlayers.molecules.training.potential import PotentialProblem

from .high_rank import fresh
from .timing import Row, added_megabytes, print_table

_DISTINCT = 500  # frames, which the file repeats


def write_frames(path: Path, count: int) -> int:
    """Rattled molybdenum, with forces that pull each atom back. Gives the atoms of a frame."""
    crystal, random, frames = ase.build.bulk("Mo", cubic=True).repeat(3), np.random.default_rng(0), []
    lattice = " ".join(f"{value:.8f}" for value in crystal.cell.array.ravel())
    for _ in range(_DISTINCT):
        moves = random.normal(0, 0.1, crystal.positions.shape)
        stress = " ".join(f"{value:.8f}" for value in random.normal(0, 0.01, 9))
        pairs = f'Lattice="{lattice}" Properties=species:S:1:pos:R:3:forces:R:3 energy={5 * np.square(moves).sum():.8f}'
        table = np.hstack([crystal.positions + moves, -10 * moves])
        rows = "".join("Mo" + "".join(f"{value:17.8f}" for value in row) + "\n" for row in table)
        frames.append(f'{len(crystal)}\n{pairs} stress="{stress}" config_type=bulk pbc="T T T"\n{rows}')
    with path.open("w") as file:
        file.writelines(frames[number % _DISTINCT] for number in range(count))
    return len(crystal)


def cost(count: int) -> Row:
    with (
        tempfile.TemporaryDirectory() as folder,
        hydra.initialize_config_module("eqlayers.configs", version_base="1.3"),
    ):
        atoms = write_frames(Path(folder) / "train.xyz", count)
        settings = OmegaConf.to_container(hydra.compose("config", ["data=files", f"data.train={folder}/train.xyz"]))
        del settings["run_dir"], settings["resume"]
        start = time.perf_counter()
        megabytes = added_megabytes(lambda: PotentialProblem(parse_new(settings), None))
        return [count, 1e3 * (time.perf_counter() - start) / count, 1e6 * megabytes / (count * atoms)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", type=int, nargs="*", default=[20_000, 200_000])
    rows = (fresh(cost, count) for count in parser.parse_args().frames)
    print_table("Reading, checking and fitting", ["Frames", "ms a frame", "Peak bytes an atom"], rows)


if __name__ == "__main__":
    main()
