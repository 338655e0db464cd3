"""The spaces inside an ``EquivariantMLP``: every irrep that lies on a way from its input to its output, and no other.

Saved weights depend on these choices, so they must stay as they are.
"""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

from ..groups import Group, Irrep
from ..groups.averaging import AveragedGroup
from ..groups.point_groups import REGULAR
from ..space import Space, SpaceLike, as_spaces, structure
from ..tables.reach import Factors, rounds_of_products
from .base import GROUPS_WITH_PRODUCTS, is_count

_WIDENING = 3  # a product has this many times the channels of the features between the blocks
_MOST_COMPONENTS, _MOST_FREQUENCY = 21, 10  # of a hidden irrep that is chosen unasked


class BlockSpaces(NamedTuple):
    factors: Space  # of the product
    products: Space
    out: Space  # the features that the block hands on, with a term for each irrep


def choose_spaces(
    in_space: SpaceLike, out_space: SpaceLike, channels: int, layers: int, hidden: SpaceLike | None
) -> tuple[Space, Space, list[BlockSpaces] | Space]:
    """Check the arguments, and return the spaces of the input, of the output and of each block.

    Where ``hidden`` is one regular term, the last is that space, with its channels last.
    """
    for name, value in (("channels", channels), ("layers", layers)):
        if not is_count(value, 1):
            raise ValueError(f"{name} is a whole number from 1; got {value!r}")
    in_space, out_space, *given = as_spaces(in_space, out_space, *([] if hidden is None else [hidden]))
    inputs, outputs = structure(in_space), structure(out_space)
    if not inputs.group.couples_any:
        raise ValueError(f"EquivariantMLP supports {GROUPS_WITH_PRODUCTS}, not {inputs.group}")

    counts = _counts_in(given[0], channels) if given else _default_counts(in_space, out_space, channels)
    rounds = rounds_of_products(inputs, frozenset(counts), frozenset(outputs.counts))
    if given and [term.factors for term in structure(given[0]).terms] == [(REGULAR,)]:
        # Functions of single numbers reach at once all that any number of products can.
        _check_reach(in_space, out_space, rounds, [(list(counts), sorted({*outputs.counts} & {*rounds[-1]}))], True)
        width = given[0].channels if given[0].channels > 1 else _WIDENING * channels
        return in_space, out_space, Space(f"{width}xregular", group=in_space.group, layout="channels_last")
    blocks = _backwards(rounds, layers, set(counts), set(outputs.counts))
    _check_reach(in_space, out_space, rounds, blocks, is_default=not given)

    def space(terms: Iterable[tuple[int, Irrep]], layout: str) -> Space:
        spec = " + ".join(f"{n}x{inputs.group.irrep_text(irrep)}" for n, irrep in terms)
        return Space(spec, group=in_space.group, layout=layout)

    width = _WIDENING * max(channels, min(counts.values()))
    spaces = [
        BlockSpaces(
            space(((width, irrep) for irrep in factors), "channels_last"),
            space(((width, irrep) for irrep in results), "channels_last"),
            space(((counts.get(irrep, channels), irrep) for irrep in results), in_space.layout),
        )
        for factors, results in blocks
    ]
    return in_space, out_space, spaces


def _counts_in(hidden: Space, channels: int) -> dict[Irrep, int]:
    counts = structure(hidden).counts
    return dict.fromkeys(counts, channels) if hidden.channels == len(hidden.terms) else counts


def _default_counts(in_space: Space, out_space: Space, channels: int) -> dict[Irrep, int]:
    """All weights up to the highest at either end. Pseudo-tensors such as ``1e`` are kept only if an end has one."""
    group, ends = structure(in_space).group, [*structure(in_space).counts, *structure(out_space).counts]
    if isinstance(group, AveragedGroup):
        if (frequency := max(group.frequency(irrep.l) for irrep in ends)) > _MOST_FREQUENCY:
            raise ValueError(
                f"EquivariantMLP chooses hidden frequencies up to {_MOST_FREQUENCY}, and {in_space} -> {out_space} "
                f"holds {frequency}. Name the hidden irreps yourself, with hidden=."
            )
        return {group.irrep(l): channels for l in group.weights_up_to(frequency)}
    highest = max(ends)
    if highest.dim > _MOST_COMPONENTS:
        raise ValueError(
            f"EquivariantMLP chooses hidden irreps of up to {_MOST_COMPONENTS} components, and {in_space} -> "
            f"{out_space} holds {highest.name}. Name the hidden irreps yourself, with hidden=."
        )
    irreps = [group.irrep(group.vector * step) for step in range(int(highest.l / group.vector) + 1)]
    if group.has_parity:
        irreps += [group.irrep(irrep.l, odd=True) for irrep in irreps]
    has_pseudo = any(_is_pseudo(group, irrep) for irrep in ends)
    return {irrep: channels for irrep in irreps if has_pseudo or not _is_pseudo(group, irrep)}


def _is_pseudo(group: Group, irrep: Irrep) -> bool:
    return group.has_parity and irrep.odd != irrep.l % 2


def _backwards(
    rounds: tuple[Factors, ...], layers: int, hidden: set[Irrep], wanted: set[Irrep]
) -> list[tuple[list[Irrep], list[Irrep]]]:
    """The factors and the results of each block. A block makes only what the next one reads or carries on."""
    blocks = []
    for number in reversed(range(layers)):
        made = rounds[min(number, len(rounds) - 1)]
        results = wanted & set(made)
        factors = {factor for result in results for factor in made[result]}
        blocks.append((sorted(factors), sorted(results)))
        wanted = (factors | results) & hidden
    return blocks[::-1]


def _check_reach(
    in_space: Space,
    out_space: Space,
    rounds: tuple[Factors, ...],
    blocks: list[tuple[list[Irrep], list[Irrep]]],
    is_default: bool,
) -> None:
    """An irrep of the output that symmetry forces to zero is no fault. One that only lacks layers is."""
    reached, ends = blocks[-1][1], f"from {in_space} to {out_space}"
    late = [irrep for irrep in structure(out_space).counts if irrep in rounds[-1] and irrep not in reached]
    if late:
        needed = 1 + next(n for n, made in enumerate(rounds) if all(irrep in made for irrep in late))
        message = f"{ends}, the output's {_names(late)} cannot be reached with layers={len(blocks)}; it takes {needed}."
        if not reached:
            raise ValueError(message)
        warnings.warn(message, stacklevel=4)
    if not reached:
        raise ValueError(
            f"no equivariant function {ends}: products of the input give none of "
            f"{_names(structure(out_space).counts)}{'' if is_default else ' through these hidden irreps'}. "
            "Check the parities, and note that one vector or one symmetric matrix alone gives no pseudo-tensor."
        )
    if not all(results for _, results in blocks):
        raise ValueError(f"none of the hidden irreps lies on a way {ends}; add 0e and the output's irreps to them")
    read = {factor for factors, _ in blocks for factor in factors}
    if unread := [irrep for irrep in structure(in_space).counts if irrep not in read]:
        advice = "Use more layers." if is_default else "Use more layers, and have 0e among the hidden irreps."
        if structure(in_space).group.is_complex:
            advice = "Products take no complex conjugate, so pass its length as a scalar too, or use more layers."
        warnings.warn(f"{ends}, the input's {_names(unread)} cannot reach the output. {advice}", stacklevel=4)


def _names(irreps: Iterable[Irrep]) -> str:
    return ", ".join(irrep.name for irrep in irreps)
