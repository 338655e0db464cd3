"""The equivariance of a function of features, on random inputs."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..spaces import Space, SpaceLike, as_spaces
from ..spaces.irreps import is_irreps
from ..spaces.space import structure
from .errors import (
    Change,
    Trial,
    check_trials,
    default_tolerance,
    exact,
    name_terms,
    split_terms,
    term_errors,
    unchanged,
)

Spaces = SpaceLike | Sequence[SpaceLike]


def equivariance_error(
    f: Callable[..., Any],
    in_space: Spaces,
    out_space: Spaces,
    *,
    trials: int = 8,
    batch: int = 16,
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> float:
    """The largest ‖f(g x) - g f(x)‖ / ‖f(x)‖ of any output's term, over random inputs and group elements g.

    If the group has reflections, every second g is one. For several inputs or outputs, give a list of spaces.
    Inputs are ``(batch, dim)``, with the device and dtype of ``f`` if it is a module. Output that is not
    finite gives infinity. The global random state is left alone.

    Each term is judged by itself, so a large energy hides no wrong vector. A term that is zero but for rounding, such
    as methane's dipole, changes wholly with the inputs' last digits. Its error is measured against the numbers that
    cancelled in it, up to the size of the largest input or output.

    >>> equivariance_error(torch.linalg.cross, ["T1", "T1"], "T1e") < 1e-5
    True
    >>> equivariance_error(torch.linalg.cross, ["T1", "T1"], "T1") > 1
    True
    """
    return _worst(f, in_space, out_space, trials, batch, seed, device, dtype)[0]


def assert_equivariant(
    f: Callable[..., Any],
    in_space: Spaces,
    out_space: Spaces,
    *,
    tolerance: float | None = None,
    trials: int = 8,
    batch: int = 16,
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> None:
    """Raise ``AssertionError``, which names the worst term, if :func:`equivariance_error` passes ``tolerance``.

    The default is 1e-10 in double precision, 1e-4 in single and 0.05 in half.
    """
    error, term = _worst(f, in_space, out_space, trials, batch, seed, device, dtype)
    if tolerance is None:
        tolerance = default_tolerance(_placement(f, None, dtype)[1])
    if error > tolerance:
        raise AssertionError(
            f"not equivariant from {in_space} to {out_space}: relative error {error:.3g} > {tolerance:g} in {term}"
        )


def _worst(
    f: Callable[..., Any],
    in_space: Spaces,
    out_space: Spaces,
    trials: int,
    batch: int,
    seed: int,
    device: torch.device | str | None,
    dtype: torch.dtype | None,
) -> tuple[float, str]:
    """The largest error, and the term that has it."""
    check_trials(trials)
    if batch < 1:
        raise ValueError(f"a check needs batch >= 1; got {batch}")
    ins, outs = _listed(in_space), _listed(out_space)
    spaces = as_spaces(*ins, *outs)
    in_spaces, out_spaces = spaces[: len(ins)], spaces[len(ins) :]
    device, precision = _placement(f, device, dtype)

    def terms(inputs: Sequence[Tensor], change: Change = unchanged) -> list[Tensor]:
        outputs = _call(f, in_spaces, [change(x) for x in inputs], len(outs), device, precision)
        return [part for space, y in zip(out_spaces, outputs, strict=True) for part in split_terms(space, y)]

    out_terms = [term for space in out_spaces for term in space.terms]
    wholes = [f"output {number}" for number in range(len(outs))] if len(outs) > 1 else ["the output"]
    names = [name for space, whole in zip(out_spaces, wholes, strict=True) for name in name_terms(space, whole)]
    generator = torch.Generator().manual_seed(seed)
    found: list[tuple[float, str]] = []
    for g in structure(spaces[0]).group.random(trials, generator):
        inputs = [space.randn(batch, device="cpu", dtype=torch.float64, generator=generator) for space in in_spaces]
        moved = [space.transform(x, g) for space, x in zip(in_spaces, inputs, strict=True)]
        expected = [term.transform(y, g) for term, y in zip(out_terms, terms(inputs), strict=True)]
        trial = Trial(expected, terms(moved), moved, functools.partial(terms, moved))
        found += zip(term_errors(trial, precision), names, strict=True)
    return max(found, key=lambda pair: pair[0])


def _listed(spaces: Spaces) -> list[SpaceLike]:
    several = isinstance(spaces, list | tuple) and not is_irreps(spaces)
    return list(spaces) if several else [spaces]  # type: ignore[arg-type]


def _placement(f: Any, device: Any, dtype: torch.dtype | None) -> tuple[Any, torch.dtype]:
    module = getattr(f, "__self__", f)
    if isinstance(module, nn.Module):
        for tensor in itertools.chain(module.parameters(), module.buffers()):
            if tensor.is_floating_point() or tensor.is_complex():
                return device or tensor.device, dtype or tensor.dtype.to_real()
    return device or torch.get_default_device(), dtype or torch.get_default_dtype()


def _call(
    f: Callable[..., Any], spaces: list[Space], inputs: list[Tensor], count: int, device: Any, dtype: torch.dtype
) -> list[Tensor]:
    """Run ``f`` at its own precision, on copies that it may write to, and return double precision."""
    result = f(
        *(x.to(device, structure(space).dtype(dtype), copy=True) for space, x in zip(spaces, inputs, strict=True))
    )
    outputs = list(result) if isinstance(result, list | tuple) else [result]
    if len(outputs) != count:
        raise ValueError(f"the function returned {len(outputs)} outputs, and out_space names {count}")
    return [exact(y) for y in outputs]
