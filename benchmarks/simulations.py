"""Energy, forces and stress through ASE calculators, with and without ``accelerate``, while the atoms move.

With AVX-512, our time and speed-up are also given for AVX2. Symmetrix-XL compiles for minutes, the first time.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from ase import Atoms

from eqlayers import accelerate, backend
from eqlayers.adapters.snapshot import Snapshot
from eqlayers.backends.cpu import library
from eqlayers.backends.cpu.convolution import ConvolutionKernel
from tests.adapters import models
from tests.reference import default_dtype

from .peak import peak_rate
from .timing import Row, added_megabytes, medians, run_groups

STEP = 0.005  # Å along each axis: about a femtosecond of silicon at 800 K
STEPS = 20  # for us in each turn, so that our time includes searches for neighbours


def dynamics(calculator: object, atoms: Atoms, steps: int = 1) -> Callable[[], None]:
    """Each atom keeps its velocity for 40 steps, then turns back."""
    atoms = atoms.copy()
    velocities = STEP * np.random.default_rng(0).normal(size=(len(atoms), 3))
    signs = itertools.cycle([1] * 40 + [-1] * 40)

    def run() -> None:
        for _ in range(steps):
            atoms.positions += next(signs) * velocities
            calculator.get_forces(atoms)

    return run


def beside(work: str, original: object, atoms: Atoms, peer: object = None, steps: int = STEPS) -> Row:
    start = time.perf_counter()
    ours, theirs = accelerate(original), peer or original
    forces = ours.get_forces(atoms)
    first = time.perf_counter() - start
    error = np.abs(forces - theirs.get_forces(atoms)).max() / np.abs(forces).max()
    if not error < (1e-3 if peer else 1e-4) or ours.simulation() is None:
        raise AssertionError(f"{work}: the forces differ by {error:.2g}, or the exact path ran")
    steps = steps if len(atoms) < 500 else steps // 4
    their_steps = steps // 4 if peer else 5 if len(atoms) < 50 else 1
    contenders = {"theirs": dynamics(theirs, atoms, their_steps), "ours": dynamics(ours, atoms, steps)}
    if backend() == "avx512":
        contenders["avx2"] = mock.patch.object(library, "chosen", "avx2")(dynamics(ours, atoms, steps))
    times = medians(contenders, 0, least=3, warm=1)
    slow = times.pop("theirs") / their_steps
    fast = [milliseconds / steps for milliseconds in times.values()]
    memory = added_megabytes(dynamics(ours, atoms)) / len(atoms)
    cells = (
        " / ".join(f"{value:.4g}" if value > 100 else f"{value:.3g}" for value in values)
        for values in (fast, [slow / t for t in fast])
    )
    return [work, slow, *cells, f"{error:.0e}", memory, first]


def symmetrix() -> Iterator[Row]:
    from symmetrix import Symmetrix

    for name in ("float32", "float64"):
        with default_dtype(getattr(torch, name)):
            torch.manual_seed(0)
            model, path = models.make_mace([14]), Path(f"build/silicon-{name}.model")
            path.parent.mkdir(exist_ok=True)
            torch.save(model, path)
            peer = Symmetrix(str(path), dtype=name, species=[14])
            for atoms in (models.silicon(), models.silicon((6, 6, 3))):
                yield beside(
                    f"MACE, {len(atoms)} atoms, {name}, beside Symmetrix-XL", models.mace_calculator(model), atoms, peer
                )


def mace() -> Iterator[Row]:
    yield beside("MACE, 144 atoms", models.mace_calculator(models.make_mace([14])), models.silicon())
    foundation = models.mace_calculator(models.make_foundation_mace(range(1, 90)))
    yield beside("MACE of the foundation models' form, 144 atoms", foundation, models.silicon(elements=(14, 8, 13)))
    yield beside("MACE, 20 atoms", models.mace_calculator(models.make_mace([1, 6, 8])), models.molecule_of_20())
    yield looking("MACE of the foundation models' form", foundation)


def sevennet() -> Iterator[Row]:
    for name in ("0", "l3i5"):
        yield beside(f"SevenNet-{name}, 216 atoms", models.sevennet_calculator(f"7net-{name}"), models.oxide())
    yield looking("SevenNet-0", models.sevennet_calculator())


def nequip() -> Iterator[Row]:
    yield beside("NequIP, 144 atoms", models.nequip_calculator(models.make_nequip([14])), models.silicon())
    yield beside("NequIP, 20 atoms", models.nequip_calculator(models.make_nequip([1, 6, 8])), models.molecule_of_20())
    yield looking("NequIP", models.nequip_calculator(models.make_nequip([1, 6, 8])))


def looking(work: str, original: object) -> Row:
    """The look for changes, timed within the steps: each has pushed the model's objects out of the caches."""
    step, spent, holds = dynamics(accelerate(original), models.molecule_of_20(), 200), [0.0], Snapshot.holds

    def timed(snapshot: Snapshot, roots: list[object]) -> bool:
        start = time.perf_counter()
        result = holds(snapshot, roots)
        spent[0] += time.perf_counter() - start
        return result

    step()
    with mock.patch.object(Snapshot, "holds", timed):
        start = time.perf_counter()
        step()
    seconds = time.perf_counter() - start
    return [f"{work}, 20 atoms: looking for changes takes {spent[0] / seconds:.1%}", "", 1000 * seconds / 200]


def large() -> Iterator[Row]:
    calculator, atoms = accelerate(models.mace_calculator(models.make_mace([14]))), models.silicon((25, 25, 10))
    start = time.perf_counter()
    step = dynamics(calculator, atoms)
    memory = added_megabytes(step) / len(atoms)
    first = time.perf_counter() - start
    yield [
        f"MACE, {len(atoms):,} atoms",
        "",
        medians({"ours": step}, 0, least=1, warm=0)["ours"],
        "",
        "",
        memory,
        first,
    ]


def convolution() -> Iterator[Row]:
    """Its share of the peak. It counts the multiplications that the kernel's method needs for each edge."""
    calculator, spent, products = accelerate(models.sevennet_calculator("7net-l3i5")), [0.0], [0]
    run_tabulated = ConvolutionKernel.run_tabulated

    def timed(kernel: ConvolutionKernel, ends, spline, table, operands, results) -> None:
        start = time.perf_counter()
        run_tabulated(kernel, ends, spline, table, operands, results)
        spent[0] += time.perf_counter() - start
        products[0] += len(spline.values) * counts[kernel][operands[0] is not None]

    def count(kernel: ConvolutionKernel) -> tuple[int, int]:
        parts, channels = kernel.form.parts, kernel.form.operands[-1].channels
        pairs, strips = (channels[np.unique(parts[:, columns], axis=0)[:, -1]].sum() for columns in ([1, 2, 3], [1, 3]))
        return pairs + strips + 6 * channels.sum(), 2 * pairs + 3 * strips + 13 * channels.sum()

    counts = {kernel: count(kernel) for kernel in calculator.simulation().potentials[0].filters.radial.kernels}
    with mock.patch.object(ConvolutionKernel, "run_tabulated", timed):
        dynamics(calculator, models.oxide(), 10)()
    rate, peak = 2 * products[0] / spent[0], peak_rate()
    work = f"SevenNet-l3i5's convolutions: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of the peak of {peak / 1e9:.0f}"
    yield [work, "", 100 * spent[0], "", "", "", ""]


if __name__ == "__main__":
    header = ["Work", "Peer (ms)", "eqlayers (ms)", "Speed-up", "Force error", "MB an atom", "First result (s)"]
    run_groups(__doc__, header, [symmetrix, mace, sevennet, nequip, large, convolution])
