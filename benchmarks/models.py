"""Training steps and Hessians with and without ``accelerate``, and our convolution beside e3nn's.

MACE needs another version of e3nn than the rest, so it has its own environment. Only SevenNet has trained weights.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import ase.build
import numpy as np
import torch
from ase.neighborlist import neighbor_list
from torch import Tensor, nn

from eqlayers import Convolution, accelerate
from tests.adapters import models

from .timing import Row, added_megabytes, check_same, force_step, medians, run_groups, training_step

ORGANIC = [1, 6, 8]


def beside(work: str, theirs: Callable[[], object], ours: Callable[[], object], least: int = 9) -> Row:
    times = medians({"theirs": theirs, "ours": ours}, 1.0, least)
    return [work, times["theirs"], times["ours"], times["theirs"] / times["ours"]]


def training(name: str, model: nn.Module, batch: object) -> Row:
    def step_of(model: nn.Module) -> Callable[[], object]:
        parameters = [p for p in model.parameters() if p.requires_grad and p.numel()]
        optimizer = torch.optim.Adam(parameters, lr=1e-6)

        def step() -> None:
            for parameter, gradient in zip(parameters, models.training_gradients(model, batch), strict=True):
                parameter.grad = gradient
            optimizer.step()

        return step

    fast = accelerate(model)
    check_same(name, *(models.energy_and_forces(m, batch)[1] for m in (fast, model)))
    return beside(f"{name}, a training step on five molecules of 15 atoms", step_of(model), step_of(fast))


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
    crystal = torch.from_numpy(np.stack(neighbor_list("ji", models.silicon(), 6.0)))
    for a, b, edge_index in [
        ("128x0e+128x1o", "0e+1o+2e+3o", crystal),
        ("64x0e+64x1o+64x2e", "0e+1o+2e", crystal),
        ("64x0e+32x1o+16x2e", "0e+1o+2e", torch.randint(50, (2, 700))),
    ]:
        ours, nodes, edges = Convolution(a, b, b, separate=True), int(edge_index.max()) + 1, edge_index.shape[1]
        theirs = E3nnConvolution(ours, b)
        inputs = ours.a_space.randn(nodes), ours.b_space.randn(edges), torch.randn(edges, ours.weight_numel), edge_index
        check_same("e3nn", theirs(*inputs), ours(*inputs))
        for work, step in [("forward and backward", training_step), ("second derivative", force_step)]:
            yield beside(
                f"`Convolution` of `{a}`, {edges:,} edges, {work}", step(theirs, *inputs), step(ours, *inputs), 5
            )


def threads() -> Iterator[Row]:
    """The memory of a backward pass, which should not depend on the threads."""
    conv, before, sizes = Convolution("128x0e+128x1o", "0e+1o", "0e", separate=True), torch.get_num_threads(), []
    inputs = conv.a_space.randn(9300), conv.b_space.randn(93_000), torch.randn(93_000, 8), torch.randn(8, 256)
    x, y, *pair = (tensor.requires_grad_() for tensor in inputs)
    total = conv(x, y, tuple(pair), torch.randint(9300, (2, 93_000))).sum()
    for count in (2, 32, 64):
        torch.set_num_threads(count)
        # In a new thread, which has no scratch memory yet.
        with ThreadPoolExecutor(1) as pool:
            sizes.append(pool.submit(added_megabytes, lambda: total.backward(retain_graph=True)).result())
    torch.set_num_threads(before)
    yield [
        f"A backward pass on 19 MB adds {' / '.join(f'{s:.0f}' for s in sizes)} MB on 2, 32, 64 threads",
        "",
        "",
        "",
    ]


def nequip() -> Iterator[Row]:
    yield training("NequIP", models.make_nequip(ORGANIC), models.nequip_batch(ORGANIC, models.molecules()))


def sevennet() -> Iterator[Row]:
    model = models.sevennet_calculator().model
    yield training("SevenNet-0", model, models.sevennet_batch(model, models.molecules()))


def mace() -> Iterator[Row]:
    model = models.make_mace(ORGANIC)
    yield training("MACE", model, models.mace_batch(model, models.molecules()))


def hessians() -> Iterator[Row]:
    """One call each, as MACE's own takes a minute."""
    model = models.make_mace(ORGANIC)
    calculators = [models.mace_calculator(m) for m in (model, accelerate(model))]
    for calculator in calculators * 2:
        calculator.get_hessian(ase.build.molecule("H2O"))
    for atoms in (
        ase.build.molecule("CH3CH2OH"),
        models.molecule_of_20() + ase.Atoms("H2", [[0, 3.2, 0], [0, 3.9, 0]]),
    ):
        times, results = [], []
        for calculator in calculators:
            start = time.perf_counter()
            results.append(torch.from_numpy(calculator.get_hessian(atoms)))
            times.append(1e3 * (time.perf_counter() - start))
        check_same("the Hessian", *results)
        yield [f"MACE's `get_hessian`, {len(atoms)} atoms", *times, times[0] / times[1]]


if __name__ == "__main__":
    header = ["Work", "Original (ms)", "eqlayers (ms)", "Speed-up"]
    run_groups(__doc__, header, [convolutions, threads, nequip, sevennet, mace, hessians])
