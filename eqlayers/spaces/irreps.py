"""e3nn's irreps, read without importing e3nn, and made on request."""

import math
import numbers
from collections import Counter
from typing import TYPE_CHECKING, Any

import torch

if TYPE_CHECKING:
    from e3nn import o3


def _is_irrep(item: Any) -> bool:
    return isinstance(item, tuple) and hasattr(item, "l") and hasattr(item, "p")


def _is_pair(item: Any) -> bool:
    """Whether this is ``(channels, irrep)``."""
    if not isinstance(item, tuple | list) or _is_irrep(item):
        return False
    return len(item) == 2 and isinstance(item[0], numbers.Integral)


def is_irreps(spec: Any) -> bool:
    """Whether this is an ``Irrep``, an ``Irreps`` or a list of pairs, and so names one space."""
    return _is_irrep(spec) or isinstance(spec, tuple | list) and all(map(_is_pair, spec))


def notation(spec: Any) -> str:
    """Our notation for an ``Irrep``, or a sequence of irreps and of pairs ``(channels, irrep)``.

    >>> notation([(4, "0e"), (2, (1, -1)), "2e"])
    '4x0e + 2x1o + 1x2e'
    """
    terms = []
    for item in [spec] if _is_irrep(spec) else spec:
        channels, irrep = item if _is_pair(item) else (1, item)
        if _is_pair(irrep) and irrep[1] in (1, -1):
            irrep = f"{irrep[0]}{'e' if irrep[1] == 1 else 'o'}"
        if not (_is_irrep(irrep) or isinstance(irrep, str) and "+" not in irrep):
            raise TypeError(f'a list of irreps holds pairs such as (8, "1o") or (8, (1, -1)), got {item!r}')
        terms.append(f"{channels}x{irrep}")
    return " + ".join(terms)


def make_irreps(pairs: list[tuple[int, tuple[int, int]]]) -> "o3.Irreps":
    # e3nn 0.4 loads a file that holds slices as it is imported, which torch refuses unless told.
    with torch.serialization.safe_globals([] if slice in torch.serialization.get_safe_globals() else [slice]):
        from e3nn import o3
    return o3.Irreps(pairs)


def linear_weights(linear: "o3.Linear") -> tuple[dict[str, torch.Tensor], torch.Tensor | None]:
    """An e3nn layer's k′×k matrix for each irrep, as applied, and its bias on each ``0e`` if it has one."""
    if not all(hasattr(linear, name) for name in ("irreps_in", "irreps_out", "instructions", "bias_numel")):
        raise TypeError(f"from_e3nn takes an e3nn.o3.Linear, got {type(linear).__name__}")
    if not linear.internal_weights or linear.weight.ndim != 1:
        raise ValueError("from_e3nn needs a Linear with weights of its own, and without f_in and f_out")
    (columns, in_counts), (rows, out_counts) = _copies(linear.irreps_in), _copies(linear.irreps_out)
    shared = [name for name in out_counts if out_counts[name] and in_counts[name]]
    weights = {name: linear.weight.new_zeros(out_counts[name], in_counts[name]) for name in shared}
    bias = linear.weight.new_zeros(out_counts["0e"]) if linear.bias_numel else None
    flat, flat_bias = linear.weight.detach(), linear.bias.detach()
    for step in linear.instructions:
        size = math.prod(step.path_shape)
        if size and step.i_in >= 0:
            block, flat = flat[:size].view(step.path_shape).T, flat[size:]
            weights[str(linear.irreps_out[step.i_out].ir)][rows[step.i_out], columns[step.i_in]] += (
                step.path_weight * block
            )
        elif size and bias is not None:
            bias[rows[step.i_out]], flat_bias = step.path_weight * flat_bias[:size], flat_bias[size:]
    return weights, bias


def _copies(irreps: "o3.Irreps") -> tuple[list[slice], Counter[str]]:
    """Where each term lies among the copies of its irrep, and how many copies each irrep has."""
    counts: Counter[str] = Counter()
    places = []
    for channels, irrep in irreps:
        places.append(slice(counts[str(irrep)], counts[str(irrep)] + channels))
        counts[str(irrep)] += channels
    return places, counts
