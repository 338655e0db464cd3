"""Layers under subgroups beside a dense layer of the same width, the time to build them, and ``symmetrize``."""

import subprocess
import sys
import time
from collections.abc import Iterator

import torch
from torch import nn

from eqlayers import EquivariantLinear, Space, point_group

from .timing import Row, check_same, medians, run_groups, training_step

BATCH, TENSORS, LOOPED = 2_048, 10_000, 200
CLASSES = "C1 Ci C2 Cs C2h D2 C2v D2h C4 S4 C4h D4 C4v D2d D4h C3 S6 D3 C3v D3d C6 C3h C6h D6 C6v D3h D6h T Th O Td Oh"


def linear() -> Iterator[Row]:
    for group in ("O3", "m-3m", "m-3m@(10,20,30)", "23", "6/mmm", "3", "Cinfv", "Cinf", "1"):
        space = Space("32xT0+32xT1+32xT2", group=group)
        layers, x = [nn.Linear(space.dim, space.dim, bias=False), EquivariantLinear(space, space)], space.randn(BATCH)
        dense, own = medians({str(n): training_step(layer, x) for n, layer in enumerate(layers)}).values()
        yield [f"A linear layer under {group}", "`nn.Linear`", dense, own, dense / own]


def building() -> Iterator[Row]:
    """Each class has a process of its own, so that nothing is cached."""
    for work, call in (
        ("Counting `T12`'s invariants", "Space('T12', group='{}').multiplicities"),
        ("Building a linear layer on `T4`", "EquivariantLinear(Space('T4', group='{}'), 'T4')"),
    ):
        code = f"import time; from eqlayers import *; t = time.perf_counter(); {call}; print(time.perf_counter() - t)"
        times = [1e3 * float(subprocess.check_output([sys.executable, "-c", code.format(g)])) for g in CLASSES.split()]
        slowest, name = max(zip(times, CLASSES.split(), strict=True))
        yield [f"{work}, under the slowest class, {point_group(name)}", "", "", slowest, ""]


def symmetrize() -> Iterator[Row]:
    """Our time includes finding the group, and building its tables."""
    from pymatgen.core import Lattice, Structure
    from pymatgen.core.tensors import Tensor
    from pymatgen.symmetry.analyzer import SpacegroupAnalyzer

    silicon = Structure.from_spacegroup("Fd-3m", Lattice.cubic(5.43), ["Si"], [[0, 0, 0]]).get_primitive_structure()
    x = Space("[ijkl=jikl=klij]").randn(TENSORS, dtype=torch.float64)

    def ours() -> torch.Tensor:
        operations = SpacegroupAnalyzer(silicon).get_symmetry_operations(cartesian=True)
        group = point_group([operation.rotation_matrix for operation in operations])
        return Space("[ijkl=jikl=klij]", group=group).symmetrize(x)

    start = time.perf_counter()
    theirs = [Tensor(tensor).fit_to_structure(silicon).tolist() for tensor in x[:LOOPED].view(-1, 3, 3, 3, 3).numpy()]
    looped = 1e3 * (time.perf_counter() - start) * TENSORS / LOOPED
    start = time.perf_counter()
    found = ours()
    own = 1e3 * (time.perf_counter() - start)
    check_same("symmetrize", found[:LOOPED], torch.tensor(theirs, dtype=torch.float64).flatten(1))
    yield [
        f"`symmetrize` of {TENSORS:,} elastic tensors, a first call",
        f"pymatgen, from {LOOPED}",
        looped,
        own,
        looped / own,
    ]


if __name__ == "__main__":
    run_groups(__doc__, ["Work", "Beside", "That (ms)", "eqlayers (ms)", "Speed-up"], [linear, building, symmetrize])
