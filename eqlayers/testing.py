"""Equivariance checks for your own tests."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .spaces import Space, SpaceLike, as_spaces
from .spaces.irreps import is_irreps
from .spaces.space import structure

__all__ = ["assert_equivariant", "equivariance_error"]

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
    """The largest ‖f(g x) - g f(x)‖ / ‖f(x)‖ over random inputs and group elements g.

    If the group has reflections, every second g is one. For several inputs or outputs, give a list of spaces.
    Inputs are ``(batch, dim)``, with the device and dtype of ``f`` if it is a module. Output that is not
    finite gives infinity. The global random state is left alone.

    >>> equivariance_error(torch.linalg.cross, ["T1", "T1"], "T1e") < 1e-5
    True
    >>> equivariance_error(torch.linalg.cross, ["T1", "T1"], "T1") > 1
    True
    """
    if trials < 2 or batch < 1:
        raise ValueError(f"a check needs trials >= 2, to meet a reflection, and batch >= 1; got {trials}, {batch}")
    ins, outs = _listed(in_space), _listed(out_space)
    spaces = as_spaces(*ins, *outs)
    in_spaces, out_spaces = spaces[: len(ins)], spaces[len(ins) :]
    device, dtype = _placement(f, device, dtype)
    generator = torch.Generator().manual_seed(seed)
    worst = 0.0
    for g in structure(spaces[0]).group.random(trials, generator):
        inputs = [space.randn(batch, device="cpu", dtype=torch.float64, generator=generator) for space in in_spaces]
        moved = [space.transform(x, g) for space, x in zip(in_spaces, inputs, strict=True)]
        before, after = (_call(f, in_spaces, xs, len(outs), device, dtype) for xs in (inputs, moved))
        for space, y, y_moved in zip(out_spaces, before, after, strict=True):
            error = (y_moved - space.transform(y, g)).norm().item()
            if not math.isfinite(error):
                return math.inf
            if error:
                worst = max(worst, error / max(y.norm().item(), y_moved.norm().item()))
    return worst


def assert_equivariant(
    f: Callable[..., Any], in_space: Spaces, out_space: Spaces, *, tolerance: float | None = None, **options: Any
) -> None:
    """Raise ``AssertionError`` if :func:`equivariance_error`, called with ``options``, passes ``tolerance``.

    The default is 1e-10 in double precision, 1e-4 in single and 0.05 in half.
    """
    error = equivariance_error(f, in_space, out_space, **options)
    if tolerance is None:
        dtype = _placement(f, None, options.get("dtype"))[1].to_real()
        tolerance = {torch.float64: 1e-10, torch.float32: 1e-4}.get(dtype, 0.05)
    if error > tolerance:
        raise AssertionError(
            f"not equivariant from {in_space} to {out_space}: relative error {error:.3g} > {tolerance:g}"
        )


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
    return [y.detach().to("cpu", torch.promote_types(y.dtype, torch.float64)) for y in outputs]
