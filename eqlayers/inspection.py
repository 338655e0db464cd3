"""``eqlayers-inspect``: what a space holds, its independent constants, and how many weights a layer between two has."""

import argparse
import sys
from collections.abc import Sequence

from .space import Space, structure
from .spaces.voigt import SHEAR_FACTORS
from .tables.hom import count_weights, explain_no_map, weight_shapes
from .tables.material_constants import constants_matrix


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.rjust, row, widths)) for row in (header, *rows))


def _describe_space(space: Space) -> str:
    rows = [(irrep.name, f"{irrep.dim:,}", f"{count:,}") for irrep, count in structure(space).counts.items()]
    return f"{space} under {space.group}: dimension {space.dim:,}\n" + _table(("irrep", "dim", "copies"), rows)


def _describe_constants(space: Space, convention: str) -> str:
    """Of the tensors that no element changes."""
    inside = structure(space)
    count = inside.counts.get(inside.group.irrep(inside.group.trivial), 0)
    title = f"{count:,} independent constant{'s' * (count != 1)}"
    if not count or space.channels > 1 or (found := constants_matrix(inside.terms[0], convention)) is None:
        return title
    names, (first, *rows) = found
    form = f", in the Voigt convention {convention!r}" if len(inside.terms[0].factors) > 2 else ""
    return f"{title}{form}: {', '.join(names)}\n" + _table(first, rows)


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
        description="Count the irreps of a space and its independent constants, or the equivariant maps to another.",
    )
    parser.add_argument("space", help="such as T4, '8xT0 + 4xT2' or '[ijkl=jikl=klij]'")
    parser.add_argument("out_space", nargs="?", help="the output of a linear layer")
    parser.add_argument("--group", default="O3", help="O3 (the default), SO3, SU2, O2, m-3m, D4h, Cinfv and so on")
    parser.add_argument("--convention", default="stress", choices=SHEAR_FACTORS, help="of a Voigt form's shear pairs")
    words = list(sys.argv[1:] if argv is None else argv)
    while "--group" in words[:-1]:  # or argparse would take a name such as -43m for an option
        place = words.index("--group")
        words[place : place + 2] = [f"--group={words[place + 1]}"]
    args = parser.parse_args(words)
    try:
        spaces = [Space(spec, group=args.group) for spec in (args.space, args.out_space) if spec is not None]
        sections = [_describe_space(space) for space in dict.fromkeys(spaces)]
        if len(spaces) == 2:
            sections.append(_describe_maps(*spaces))
        else:
            sections.append(_describe_constants(spaces[0], args.convention))
    except ValueError as error:
        parser.exit(2, f"eqlayers-inspect: {error}\n")
    print("\n\n".join(sections))
