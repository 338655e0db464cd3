"""Ordinary cases beside the obvious code in plain PyTorch or e3nn: few channels, many rotations, small batches."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from unittest import mock

import torch
from e3nn import o3
from torch import Tensor, nn

from eqlayers import EquivariantLinear, Space, TensorProduct, accelerate
from eqlayers.backends.cpu import library

from .timing import Row, added_megabytes, check_same, medians, run_groups, training_step

POINTS, ROTATIONS, ROWS = 65_536, 20_000, 2_000
ELASTIC = "[ijkl=jikl=klij]"


class Function(nn.Module):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.forward = function


def compared(name: str, other: str, theirs: nn.Module, ours: nn.Module, *inputs: Tensor) -> Row:
    with torch.no_grad():
        check_same(name, ours(*inputs), theirs(*inputs))
    plain, own = medians({"theirs": training_step(theirs, *inputs), "ours": training_step(ours, *inputs)}).values()
    return [name, other, plain, own, plain / own]


def einsum(formula: str) -> nn.Module:
    """Of two flat tensors for each sample."""
    *factors, result = formula.replace("->", ",").split(",")
    batched = f"z{factors[0]},z{factors[1]}->z{result}"
    shapes = [(-1, *[3] * len(letters)) for letters in factors]
    return Function(lambda a, b: torch.einsum(batched, a.view(shapes[0]), b.view(shapes[1])).flatten(1))


def contractions() -> Iterator[Row]:
    for name, formula, specs in (
        ("C:ε", "ijkl,kl->ij", ("T4", "T2", "T2")),
        ("C:ε, symmetric", "ijkl,kl->ij", (ELASTIC, "[ij=ji]", "[ij=ji]")),
        ("C:C", "ijkl,klmn->ijmn", ("T4", "T4", "T4")),
        ("C:C, symmetric", "ijkl,klmn->ijmn", (ELASTIC, ELASTIC, "[ijkl=jikl=ijlk]")),
    ):
        product = TensorProduct(*specs, couplings=[formula])
        nn.init.ones_(product.weight)
        inputs = product.a_space.randn(POINTS), product.b_space.randn(POINTS)
        yield compared(f"{name}, on {POINTS:,} points", "`einsum`", einsum(formula), product, *inputs)


def rotations() -> Iterator[Row]:
    for rank in (2, 3, 4):
        space = Space(f"T{rank}")
        x, g = space.randn(), Space("T1", group="SO3").random_element(ROTATIONS)
        formula = ",".join(f"z{new}{old}" for new, old in zip("abcd"[:rank], "ijkl", strict=False))
        formula += f",{'ijkl'[:rank]}->z{'abcd'[:rank]}"
        steps = {
            "theirs": lambda f=formula, g=g, x=x, n=rank: torch.einsum(f, *[g] * n, x.view([3] * n)).flatten(1),
            "ours": lambda space=space, g=g, x=x: space.transform(x, g),
        }
        check_same("transform", steps["ours"](), steps["theirs"]())
        plain, own = medians(steps).values()
        yield [f"One `T{rank}` under {ROTATIONS:,} rotations, forward", "`einsum`", plain, own, plain / own]


def mixing() -> Iterator[Row]:
    wide, narrow = o3.Irreps("64x0e+64x1o+64x2e"), o3.Irreps("8x0e+8x1o+8x2e")
    theirs, inputs = o3.FullyConnectedTensorProduct(wide, wide, narrow), [wide.randn(ROWS, -1) for _ in range(2)]
    for name, ours in (("`mix=True`", TensorProduct.from_e3nn(theirs)), ("`accelerate`", accelerate(theirs))):
        row = compared(name, "e3nn", theirs, ours, *inputs)
        plain, own = (added_megabytes(training_step(module, *inputs)) for module in (theirs, ours))
        yield [f"{name}, on {ROWS:,} rows: {own:.0f} MB for e3nn's {plain:.0f}", *row[1:]]


def high_rank_product() -> Iterator[Row]:
    space = Space("8xT3+8xT4")
    step = training_step(TensorProduct(space, space, space), space.randn(64), space.randn(64))
    plain, own = medians({"theirs": mock.patch.object(library, "chosen", "torch")(step), "ours": step}).values()
    yield ["`8xT3+8xT4` on all three sides, at batch 64", "Our PyTorch path", plain, own, plain / own]


def broadcasting(space: Space) -> tuple[nn.Module, nn.Module]:
    """``dot`` and ``scale``, on a view of each term."""
    channels, dims = ([getattr(term, name) for term in space.terms] for name in ("channels", "dim"))

    def terms(x: Tensor) -> list[Tensor]:
        return [part.unflatten(1, (count, -1)) for part, count in zip(x.split(dims, 1), channels, strict=True)]

    def dot(x: Tensor, y: Tensor) -> Tensor:
        return torch.cat([term.sum(2) for term in terms(x * y)], 1)

    def scale(x: Tensor, s: Tensor) -> Tensor:
        pairs = zip(terms(x), s.split(channels, 1), strict=True)
        return torch.cat([(term * factor.unsqueeze(2)).flatten(1) for term, factor in pairs], 1)

    return Function(dot), Function(scale)


def channels() -> Iterator[Row]:
    for count, rows in ((64, 5_000), (48, 3_000)):
        space = count * Space("T0+T1+T2")
        x, y, s, (dot, scale) = space.randn(rows), space.randn(rows), torch.randn(rows, 3 * count), broadcasting(space)
        case = f"on {rows:,} rows of {count} channels"
        yield compared(f"`dot`, {case}", "Broadcasting", dot, Function(space.dot), x, y)
        yield compared(f"`scale`, {case}", "Broadcasting", scale, Function(space.scale), x, s)


def calls() -> Iterator[Row]:
    for spec in ("16x0e+16x1o", "4xT0+8xT1+4xT2"):
        x = torch.randn(8, 64)
        layers = {"theirs": nn.Linear(64, 64), "ours": EquivariantLinear(spec, spec)}
        plain, own = medians({name: training_step(layer, x) for name, layer in layers.items()}).values()
        yield [f"A linear layer on `{spec}`, at batch 8", "`nn.Linear(64, 64)`", plain, own, plain / own]


def first_call() -> Iterator[Row]:
    code = (
        "import time, eqlayers; from benchmarks.timing import added_megabytes; space = eqlayers.Space('T13'); "
        "x = space.randn(); start = time.perf_counter(); size = added_megabytes(lambda: {}); "
        "print(1e3 * (time.perf_counter() - start), size)"
    )
    (plain, _), (own, size) = (
        map(float, subprocess.check_output([sys.executable, "-c", code.format(call)]).split())
        for call in ("(x * x).sum().sqrt()", "space.norm(x)")
    )
    yield [
        f"The first `norm` of a `T13`, which has 6 MB: {size:.0f} MB",
        "`(x * x).sum().sqrt()`",
        plain,
        own,
        plain / own,
    ]


if __name__ == "__main__":
    header = ["Case", "Beside", "That (ms)", "eqlayers (ms)", "Speed-up"]
    run_groups(__doc__, header, [contractions, rotations, mixing, high_rank_product, channels, calls, first_call])
