"""``eqlayers-inspect``: what a space holds, and how many weights a layer between two has."""

import argparse
from collections.abc import Sequence

from .space import Space, structure
from .tables.hom import count_weights, explain_no_map, weight_shapes


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.rjust, row, widths)) for row in (header, *rows))


def _describe_space(space: Space) -> str:
    rows = [(irrep.name, f"{irrep.dim:,}", f"{count:,}") for irrep, count in structure(space).counts.items()]
    return f"{space} under {space.group}: dimension {space.dim:,}\n" + _table(("irrep", "dim", "copies"), rows)


def _describe_maps(in_space: Space, out_space: Space) -> str:
    shapes = weight_shapes(structure(in_space), structure(out_space))
    title = f"{in_space} -> {out_space}: {count_weights(shapes):,} weights\n"
    if not shapes:
        return title + explain_no_map(structure(in_space), structure(out_space))
    rows = [(irrep.name, f"{out:,} x {into:,}", f"{out * into:,}") for irrep, (out, into) in shapes.items()]
    return title + _table(("irrep", "k' x k", "weights"), rows)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="eqlayers-inspect",
        description="Count the irreps of a space, and the equivariant maps to another.",
    )
    parser.add_argument("space", help="such as T4, '8xT0 + 4xT2' or '[ijkl=jikl=klij]'")
    parser.add_argument("out_space", nargs="?", help="the output of a linear layer")
    parser.add_argument("--group", default="O3", help="O3 (the default), SO3, SU2, U3, SO4 and so on")
    args = parser.parse_args(argv)
    try:
        spaces = [Space(spec, group=args.group) for spec in (args.space, args.out_space) if spec is not None]
        sections = [_describe_space(space) for space in dict.fromkeys(spaces)]
        if len(spaces) == 2:
            sections.append(_describe_maps(*spaces))
    except ValueError as error:
        parser.exit(2, f"eqlayers-inspect: {error}\n")
    print("\n\n".join(sections))
