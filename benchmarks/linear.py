"""``EquivariantLinear`` beside its peers and the cores' peak rate, and ``TensorProduct`` beside e3nn's."""

import argparse
import statistics
from collections.abc import Iterator

import torch
from e3nn import o3

from eqlayers import EquivariantLinear, Space, TensorProduct, backend

from .peak import peak_rate
from .peers import HandWritten, SphericalRoute, to_channels_last
from .timing import check_same, force_step, medians, print_table, training_step

CASES = [  # terms as (channels, rank), and the batch
    ([(64, 0), (64, 1), (64, 2)], 2048),
    ([(64, 0), (64, 1), (64, 2)], 64),
    ([(128, 2)], 2048),
    ([(32, 0), (32, 1), (32, 2), (32, 3)], 2048),
    ([(16, 4)], 1024),
    ([(4, 6)], 256),
]
MORE_CASES = [([(6, 5)], 512), ([(12, 4)], 1024), ([(50, 0), (50, 1), (50, 2)], 2048), ([(7, 1), (3, 3)], 2048)]
WORKS = {  # the dtype, the step, and its products with the weights
    "Forward and backward, float32": (torch.float32, training_step, 3),
    "Forward and backward, float64": (torch.float64, training_step, 3),
    "A second derivative, float32": (torch.float32, force_step, 4),
}
PEERS = ("e3nn", "cuEquivariance", "hand-written")
LAYOUTS = ("channels_first", "channels_last")


def time_case(terms: list[tuple[int, int]], batch: int, work: str, seconds: float) -> tuple[str, dict[str, float], int]:
    """The space, each contender's time, and the floating-point operations on the weights."""
    dtype, make_step, products = WORKS[work]
    torch.set_default_dtype(dtype)
    space = Space("+".join(f"{channels}xT{rank}" for channels, rank in terms))
    first = EquivariantLinear(space, space)
    last = EquivariantLinear(Space(space, layout="channels_last"), str(space))
    last.load_state_dict(first.state_dict())
    x = space.randn(batch)
    contenders = {"channels_first": first, "channels_last": last}
    contenders |= {library: SphericalRoute(first, terms, library) for library in PEERS[:2]}
    if terms[-1][1] == 2:
        contenders["hand-written"] = HandWritten(first)
    steps = {}
    for name, module in contenders.items():
        given, expected = x, first(x)
        if name in ("channels_last", "hand-written"):
            given, expected = to_channels_last(space, given), to_channels_last(space, expected)
        check_same(name, module(given), expected)
        steps[name] = make_step(module, given)
    times = medians(steps, seconds)
    torch.set_default_dtype(torch.float32)
    operations = 2 * products * batch * sum(o3.Irrep(name).dim * w.numel() for name, w in first.weights.items())
    return str(space).replace(" ", ""), times, operations


def compare_with_peers(seconds: float) -> None:
    peak = peak_rate()
    print(f"Back end {backend()}, {torch.get_num_threads()} threads, peak {peak / 1e9:.0f} GFLOP/s in float32")
    for work, (dtype, _, _) in WORKS.items():
        rows, speedups = [], []
        for terms, batch in CASES + (MORE_CASES if work == next(iter(WORKS)) else []):
            space, t, operations = time_case(terms, batch, work, seconds)
            speedups.append([t["e3nn"] / t[layout] for layout in LAYOUTS])
            fastest, least = min(t[peer] for peer in PEERS if peer in t), 1e3 * operations / (peak * 4 / dtype.itemsize)
            rows.append(
                [
                    f"`{space}`",
                    batch,
                    *(t.get(peer, "") for peer in PEERS),
                    " / ".join(f"{t[layout]:.3g}" for layout in LAYOUTS),
                    " / ".join(f"{speedup:.1f}" for speedup in speedups[-1]),
                    " / ".join(f"{fastest / t[layout]:.1f}" for layout in LAYOUTS),
                    " / ".join(f"{least / t[layout]:.0%}" for layout in LAYOUTS),
                ]
            )
        header = ["Space", "Batch", *PEERS, "eqlayers", "Over e3nn", "Over the fastest", "Share of peak"]
        print_table(f"{work}, in ms. Pairs are channels first / last.", header, rows)
        means = [statistics.geometric_mean(column) for column in zip(*speedups[: len(CASES)], strict=True)]
        print(f"Geometric mean over e3nn, first {len(CASES)} cases: {means[0]:.2f} / {means[1]:.2f}")


def spherical(seconds: float) -> Iterator[list[object]]:
    space = Space("128x0e+128x1o+128x2e")
    first = EquivariantLinear(space, space)
    peer = o3.Linear(space.irreps, space.irreps)
    peer.weight.data = torch.cat([w.T.flatten() * 128**0.5 for w in first.weights.values()]).detach()
    modules = {
        "e3nn": peer,
        "first": first,
        "last": EquivariantLinear(Space(space, layout="channels_last"), str(space)),
    }
    for batch in (2048, 64):
        x = space.randn(batch)
        check_same("e3nn", peer(x), first(x))
        yield [
            batch,
            *medians({name: training_step(m, x) for name, m in modules.items()}, seconds / 2).values(),
        ]


def e3nn_product(product: TensorProduct) -> o3.TensorProduct:
    """The channel-wise e3nn product with the same weights, for spaces that hold each irrep in one term."""
    a, b, out = (space.irreps for space in (product.a_space, product.b_space, product.out_space))
    instructions = [
        (i, j, k, "uuu" if b[j].mul > 1 else "uvu", True, out[k].ir.dim)
        for k in range(len(out))
        for i in range(len(a))
        for j in range(len(b))
        if out[k].ir in a[i].ir * b[j].ir
    ]
    peer = o3.TensorProduct(a, b, out, instructions, irrep_normalization="none", path_normalization="none")
    peer.weight.data = product.weight.detach().T.flatten()
    return peer


def products(seconds: float) -> Iterator[list[object]]:
    features = "64x0e+64x1o+64x2e"
    for a, b, out in [
        ("64x1o", "64x1o", "64x0e+64x1e+64x2e"),
        (features, "0e+1o+2e", features),
        (features,) * 3,
    ]:
        product = TensorProduct(a, b, out)
        last = TensorProduct(Space(a, layout="channels_last"), b, out)
        peer = e3nn_product(product)
        for batch in (2048, 64):
            inputs = Space(a).randn(batch), Space(b).randn(batch)
            check_same("e3nn", peer(*inputs), product(*inputs))
            steps = {str(n): training_step(m, *inputs) for n, m in enumerate([peer, product, last])}
            yield [f"`{a}`", f"`{b}`", f"`{out}`", batch, *medians(steps, seconds / 4).values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["peers", "spherical", "products"])
    parser.add_argument("--seconds", type=float, default=2.0, help="of repeats for each case")
    args = parser.parse_args()
    torch.manual_seed(0)
    ours = ["eqlayers, first", "eqlayers, last"]
    tables = {
        "spherical": ("128x0e+128x1o+128x2e, in ms", ["Batch", "e3nn", *ours], spherical),
        "products": ("Channel-wise products, in ms", ["a", "b", "out", "Batch", "e3nn", *ours], products),
    }
    for name in args.only or ["peers", *tables]:
        if name == "peers":
            compare_with_peers(args.seconds)
        else:
            title, header, rows = tables[name]
            print_table(title, header, rows(args.seconds))


if __name__ == "__main__":
    main()
