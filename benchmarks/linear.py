"""``EquivariantLinear`` beside its peers and the floor, and the other layers beside it."""

import argparse
import statistics
from collections.abc import Callable, Iterator

import torch
from e3nn import o3

from eqlayers import Bias, EquivariantLinear, GatedActivation, NormLayer, Space, TensorProduct

from .peers import HandWritten, SphericalRoute, to_channels_last
from .timing import check_same, medians, print_table, training_step

CASES = [  # terms as (channels, rank), and the batch
    ([(64, 0), (64, 1), (64, 2)], 2048),
    ([(64, 0), (64, 1), (64, 2)], 64),
    ([(128, 2)], 2048),
    ([(32, 0), (32, 1), (32, 2), (32, 3)], 2048),
    ([(16, 4)], 1024),
    ([(4, 6)], 256),
]
PEERS = ("e3nn", "cuEquivariance", "hand-written")
LAYOUTS = ("channels_first", "channels_last")


def floor(layer: EquivariantLinear, batch: int) -> Callable[[], object]:
    """The three GEMMs of each irrep, on contiguous data and into buffers that exist already."""
    work = []
    for name, weight in layer.weights.items():
        x = torch.randn(batch * o3.Irrep(name).dim, len(weight))
        work.append((weight.detach(), x, torch.randn_like(x), torch.empty_like(x), torch.empty_like(weight)))

    def step() -> None:
        for weight, x, gradient, result, weight_gradient in work:
            torch.mm(x, weight.T, out=result)
            torch.mm(gradient, weight, out=result)
            torch.mm(gradient.T, x, out=weight_gradient)

    return step


def time_case(terms: list[tuple[int, int]], batch: int, seconds: float) -> tuple[str, dict[str, float]]:
    space = Space("+".join(f"{channels}xT{rank}" for channels, rank in terms))
    first = EquivariantLinear(space, space)
    last = EquivariantLinear(Space(space, layout="channels_last"), str(space))
    last.load_state_dict(first.state_dict())
    x = space.randn(batch)
    contenders = {"channels_first": first, "channels_last": last}
    contenders |= {library: SphericalRoute(first, terms, library) for library in PEERS[:2]}
    if terms[-1][1] == 2:
        contenders["hand-written"] = HandWritten(first)
    steps = {"floor": floor(first, batch)}
    for name, module in contenders.items():
        given, expected = x, first(x)
        if name in ("channels_last", "hand-written"):
            given, expected = to_channels_last(space, given), to_channels_last(space, expected)
        check_same(name, module(given), expected)
        steps[name] = training_step(module, given)
    return str(space).replace(" ", ""), medians(steps, seconds)


def compare_with_peers(seconds: float, plot: str | None) -> None:
    results = [(*time_case(terms, batch, seconds), batch) for terms, batch in CASES]
    speedups = {layout: [min(t[p] for p in PEERS if p in t) / t[layout] for _, t, _ in results] for layout in LAYOUTS}
    print_table(
        "Forward and backward, in ms. Pairs are channels first / last.",
        ["Space", "Batch", *PEERS, "eqlayers", "Floor", "Speed-up", "Over floor"],
        (
            [
                f"`{space}`",
                batch,
                *(t.get(peer, "") for peer in PEERS),
                " / ".join(f"{t[layout]:.3g}" for layout in LAYOUTS),
                t["floor"],
                " / ".join(f"{speedups[layout][case]:.2f}" for layout in LAYOUTS),
                " / ".join(f"{t[layout] / t['floor']:.1f}" for layout in LAYOUTS),
            ]
            for case, (space, t, batch) in enumerate(results)
        ),
    )
    for layout, values in speedups.items():
        print(f"{layout}: geometric mean {statistics.geometric_mean(values):.2f}, least {min(values):.2f}")
    if plot:
        draw(results, plot)


def draw(results: list[tuple[str, dict[str, float], int]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.4), layout="constrained")
    ax = figure.subplots()
    colours = dict(zip([*PEERS, *LAYOUTS], ["0.35", "0.6", "0.8", "#7fb2dd", "#1f66a8"], strict=True))
    for place, (name, colour) in enumerate(colours.items()):
        bars = [
            (case + 0.16 * (place - 2), t[name] / t["floor"]) for case, (_, t, _) in enumerate(results) if name in t
        ]
        ax.bar(
            *zip(*bars, strict=True),
            width=0.16,
            color=colour,
            label=name if name in PEERS else f"eqlayers, {name}",
        )
    ax.axhline(1, color="black", linewidth=0.8, linestyle="--", label="floor: the weight GEMMs alone")
    labels = [space.replace("T1+", "T1\n+") + f"\nbatch {batch}" for space, _, batch in results]
    ax.set_xticks(range(len(results)), labels, fontsize=8)
    ax.set_ylabel("time over the floor (lower is better)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def general_path(seconds: float) -> Iterator[list[object]]:
    """The six cases with channels last, fused and on the path that other devices and dtypes take."""
    for terms, batch in CASES:
        spec = "+".join(f"{channels}xT{rank}" for channels, rank in terms)
        fused, general = (EquivariantLinear(Space(spec, layout="channels_last"), spec) for _ in range(2))
        general._sparse = []
        x = fused.in_space.randn(batch)
        times = medians({"fused": training_step(fused, x), "general": training_step(general, x)}, seconds / 4)
        yield [f"`{spec}`", batch, *times.values()]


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


def other_layers(seconds: float) -> Iterator[list[object]]:
    for layout in LAYOUTS:
        space = Space("64xT0+64xT1+64xT2", layout=layout)
        layers = [
            EquivariantLinear(space, space),
            GatedActivation(space),
            NormLayer(space),
            Bias(space),
            Bias(space, "norm"),
        ]
        x = space.randn(2048)
        yield [
            layout,
            *medians({str(layer): training_step(layer, x) for layer in layers}, seconds / 2).values(),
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
    parser.add_argument("--only", nargs="+", choices=["peers", "general", "spherical", "layers", "products"])
    parser.add_argument("--seconds", type=float, default=5.0, help="of repeats for each case")
    parser.add_argument("--plot", help="write the comparison with the peers to this picture")
    args = parser.parse_args()
    torch.manual_seed(0)
    ours = ["eqlayers, first", "eqlayers, last"]
    tables = {
        "general": ("The two paths, in ms", ["Space", "Batch", "Fused", "General"], general_path),
        "spherical": ("128x0e+128x1o+128x2e, in ms", ["Batch", "e3nn", *ours], spherical),
        "layers": (
            "The layers on the first case, in ms",
            ["Layout", "Linear", "Gate", "Norm", "Bias", "Bias, norm mode"],
            other_layers,
        ),
        "products": ("Channel-wise products, in ms", ["a", "b", "out", "Batch", "e3nn", *ours], products),
    }
    for name in args.only or ["peers", *tables]:
        if name == "peers":
            compare_with_peers(args.seconds, args.plot)
        else:
            title, header, rows = tables[name]
            print_table(title, header, rows(args.seconds))


if __name__ == "__main__":
    main()
