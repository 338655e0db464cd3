"""Whole networks with and without ``accelerate``, and our layers beside those that they replace.

MACE and NequIP need different versions of e3nn, so each runs in its own environment. The weights are random.
"""

import argparse
import ctypes
import importlib
import re
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from eqlayers import Convolution, SymmetricPower, accelerate
from tests.adapters import models

from .timing import check_same, force_step, medians, print_table, training_step

Row = list[object]
SILICON, ORGANIC = [14], [1, 6, 8]


def added_megabytes(step: Callable[[], object]) -> float:
    """How far a call raises the resident memory. Linux only."""

    def status(key: str) -> float:
        return int(re.search(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    step()
    return status("VmHWM") - before


def beside(work: str, theirs: Callable[[], object], ours: Callable[[], object], memory: bool = False) -> Row:
    times = medians({"theirs": theirs, "ours": ours}, 1.0, least=3)
    sizes = " / ".join(f"{added_megabytes(step):.0f}" for step in (theirs, ours)) if memory else ""
    return [work, times["theirs"], times["ours"], times["theirs"] / times["ours"], sizes]


def inference(work: str, model: nn.Module, batch: dict) -> Row:
    start = time.perf_counter()
    fast = accelerate(model)
    seconds = time.perf_counter() - start
    steps = [lambda m=m: models.energy_and_forces(m, batch) for m in (model, fast)]
    check_same("accelerate", steps[1]()[1], steps[0]()[1])
    return [*beside(work, *steps, memory=True), seconds]


def training(work: str, model: nn.Module, batch: dict) -> Row:
    def step_of(model: nn.Module) -> Callable[[], object]:
        parameters = [p for p in model.parameters() if p.requires_grad and p.numel()]
        optimizer = torch.optim.Adam(parameters, lr=1e-6)

        def step() -> None:
            for parameter, gradient in zip(parameters, models.training_gradients(model, batch), strict=True):
                parameter.grad = gradient
            optimizer.step()

        return step

    return [*beside(work, step_of(model), step_of(accelerate(model))), ""]


class E3nnConvolution(nn.Module):
    """Gather, e3nn's product, and sum."""

    def __init__(self, ours: Convolution, keep: str) -> None:
        from e3nn import o3

        super().__init__()
        a, b = ours.a_space.irreps, ours.b_space.irreps
        pairs = [
            (i, j) for i, x in enumerate(a) for j, y in enumerate(b) for ir in x.ir * y.ir if ir in o3.Irreps(keep)
        ]
        steps = [(i, j, k, "uvu", True) for k, (i, j) in enumerate(pairs)]
        self.product = o3.TensorProduct(
            a, b, ours.out_space.irreps, steps, shared_weights=False, internal_weights=False
        )

    def forward(self, x: Tensor, y: Tensor, weight: Tensor, edge_index: Tensor) -> Tensor:
        messages = self.product(x[edge_index[0]], y, weight)
        return messages.new_zeros(len(x), messages.shape[1]).index_add(0, edge_index[1], messages)


def convolutions() -> Iterator[Row]:
    edge_index = models.nequip_batch(SILICON, [models.silicon()])["edge_index"].flip(0)
    for name, a, b in [("MACE", "128x0e+128x1o", "0e+1o+2e+3o"), ("NequIP", "64x0e+64x1o+64x2e", "0e+1o+2e")]:
        ours, edges = Convolution(a, b, b, separate=True), edge_index.shape[1]
        theirs = E3nnConvolution(ours, b)
        inputs = ours.a_space.randn(144), ours.b_space.randn(edges), torch.randn(edges, ours.weight_numel), edge_index
        check_same("e3nn", theirs(*inputs), ours(*inputs))
        for work, step in [("forward and backward", training_step), ("second derivative", force_step)]:
            yield [*beside(f"`Convolution`, {name}'s shapes, {work}", step(theirs, *inputs), step(ours, *inputs)), ""]


def nequip() -> Iterator[Row]:
    batch = models.nequip_batch(SILICON, [models.silicon()])
    yield inference("NequIP, energy and forces", models.make_nequip(SILICON), batch)
    yield training(
        "NequIP, training step", models.make_nequip(ORGANIC), models.nequip_batch(ORGANIC, models.molecules())
    )


def mace() -> Iterator[Row]:
    model = models.make_mace(SILICON)
    theirs = model.products[0].symmetric_contractions
    ours = SymmetricPower("128x0e+128x1o+128x2e+128x3o", "128x0e+128x1o", 3, kinds=1)
    one_hot, kind = torch.ones(144, 1), torch.zeros(144, dtype=torch.long)
    wrapped = nn.Sequential(theirs)
    wrapped.forward = lambda x: theirs(x, one_hot)
    steps = training_step(wrapped, torch.randn(144, 128, 16)), training_step(ours, ours.in_space.randn(144), kind)
    yield [*beside("`SymmetricPower`, forward and backward", *steps), ""]

    yield inference("MACE, energy and forces, float32", model, models.mace_batch(model, [models.silicon()]))
    torch.set_default_dtype(torch.float64)
    model = models.make_mace(SILICON)
    yield inference("MACE, energy and forces, float64", model, models.mace_batch(model, [models.silicon()]))
    torch.set_default_dtype(torch.float32)
    model = models.make_mace(ORGANIC)
    yield training("MACE, training step", model, models.mace_batch(model, models.molecules()))


def larger_maces() -> Iterator[Row]:
    model = models.make_mace(SILICON, "128x0e+128x1o+128x2e")
    yield inference("MACE with `128x2e` too", model, models.mace_batch(model, [models.silicon()]))
    elements = range(1, 90)
    model = models.make_mace(elements)
    yield inference(
        "MACE, 89 elements, all present", model, models.mace_batch(model, [models.silicon(elements=elements)])
    )


def growth() -> Iterator[Row]:
    fast = accelerate(models.make_mace(SILICON))
    batches = [models.mace_batch(fast, [models.silicon(repeats)]) for repeats in ((6, 6, 5), (3, 3, 2))]
    steps = [lambda batch=batch: models.energy_and_forces(fast, batch) for batch in batches]
    yield [*beside("Accelerated MACE: 1,440 atoms, beside 144", *steps, memory=True), ""]


def calculator_step(calculator: object) -> Callable[[], object]:
    atoms = models.silicon()

    def step() -> Tensor:
        calculator.calculate(atoms, ["energy", "forces"], ["positions"])
        return torch.tensor(calculator.results["forces"], dtype=torch.float32)

    return step


def symmetrix() -> Iterator[Row]:
    """Needs ``pip install symmetrix-xl``. Its first run compiles for minutes."""
    from mace.calculators import MACECalculator
    from symmetrix import Symmetrix

    model, path = models.make_mace(SILICON), Path("build/silicon.model")
    path.parent.mkdir(exist_ok=True)
    torch.save(model, path)
    theirs = calculator_step(Symmetrix(str(path), dtype="float32", species=SILICON))
    ours = calculator_step(MACECalculator(models=[accelerate(model)], default_dtype="float32"))
    print(f"Symmetrix-XL's forces differ by {(theirs() - ours()).norm() / ours().norm():.1e} of their size")
    yield [*beside("ASE calculators: Symmetrix-XL, beside accelerated MACE", theirs, ours), ""]


def compiled_mace() -> Iterator[Row]:
    from mace.calculators import MACECalculator

    model = models.make_mace(SILICON)
    ours = calculator_step(MACECalculator(models=[accelerate(model)], default_dtype="float32"))
    theirs = calculator_step(MACECalculator(models=[model], default_dtype="float32", compile_mode="default"))
    check_same("compiled MACE", theirs(), ours())
    yield [*beside("ASE calculators: compiled MACE, beside accelerated MACE", theirs, ours), ""]


def compiled_nequip() -> Iterator[Row]:
    batch = models.nequip_batch(SILICON, [models.silicon((3, 3, 1))] * 2)  # it compiles for batches only
    theirs, ours = models.make_nequip(SILICON, compile_mode="compile"), accelerate(models.make_nequip(SILICON))
    steps = [lambda m=m: models.energy_and_forces(m, batch) for m in (theirs, ours)]
    yield [*beside("Compiled NequIP, beside accelerated NequIP", *steps), ""]


GROUPS = {
    function.__name__: function
    for function in (convolutions, nequip, compiled_nequip, mace, larger_maces, growth, symmetrix, compiled_mace)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="+", choices=GROUPS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if importlib.util.find_spec("mace"):
        importlib.import_module("mace")  # before e3nn 0.4, which it makes importable

    def rows() -> Iterator[Row]:
        for name in args.groups:
            torch.manual_seed(0)
            yield from GROUPS[name]()

    header = ["Work", "Peer (ms)", "eqlayers (ms)", "Speed-up", "Added memory (MB)", "`accelerate` (s)"]
    print_table("144 silicon atoms, or five molecules of 15 atoms for training", header, rows())


if __name__ == "__main__":
    main()
