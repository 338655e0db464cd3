"""A function of features that is being checked on random inputs."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..space import Space, SpaceLike, as_spaces, structure
from ..spaces.irreps import is_irreps
from .errors import exact, name_terms, split_terms

Spaces = SpaceLike | Sequence[SpaceLike]


class Subject:
    """The function runs at its own precision and on its own device. The check works in float64, on the CPU."""

    def __init__(
        self,
        f: Callable[..., Any],
        in_space: Spaces,
        out_space: Spaces,
        batch: int,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        if batch < 1:
            raise ValueError(f"a check needs batch >= 1; got {batch}")
        ins, outs = _listed(in_space), _listed(out_space)
        spaces = as_spaces(*ins, *outs)
        self.f, self.batch, self.in_spaces, self.out_spaces = f, batch, spaces[: len(ins)], spaces[len(ins) :]
        self.device, self.dtype = _placement(f, device, dtype)
        self.out_terms = [term for space in self.out_spaces for term in space.terms]
        self.grid: tuple[int, ...] = ()  # more axes of each input
        self.names = name_all(self.out_spaces, "output")

    def randn(self, generator: torch.Generator) -> list[Tensor]:
        return [
            space.randn(self.batch, *self.grid, device="cpu", dtype=torch.float64, generator=generator)
            for space in self.in_spaces
        ]

    def outputs(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The function's own results. It gets copies, which it may write to."""
        pairs = zip(self.in_spaces, inputs, strict=True)
        result = self.f(*(x.to(structure(space).dtype(self.dtype), copy=True).to(self.device) for space, x in pairs))
        outputs = list(result) if isinstance(result, list | tuple) else [result]
        if len(outputs) != len(self.out_spaces):
            raise ValueError(
                f"the function returned {len(outputs)} outputs, and out_space names {len(self.out_spaces)}"
            )
        return outputs

    def terms(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Each term of each output, in double precision."""
        pairs = zip(self.out_spaces, self.outputs(inputs), strict=True)
        return [part for space, y in pairs for part in split_terms(space, exact(y))]


def name_all(spaces: Sequence[Space], role: str) -> list[str]:
    """A name for each term of the inputs, or of the outputs."""
    wholes = [f"{role} {number}" for number in range(len(spaces))] if len(spaces) > 1 else [f"the {role}"]
    return [name for space, whole in zip(spaces, wholes, strict=True) for name in name_terms(space, whole)]


def module_of(f: Any) -> nn.Module | None:
    """The module that ``f`` is, or is a method of."""
    owner = getattr(f, "__self__", f)
    return owner if isinstance(owner, nn.Module) else None


def _listed(spaces: Spaces) -> list[SpaceLike]:
    several = isinstance(spaces, list | tuple) and not is_irreps(spaces)
    return list(spaces) if several else [spaces]  # type: ignore[arg-type]


def _placement(f: Any, device: Any, dtype: torch.dtype | None) -> tuple[Any, torch.dtype]:
    """Those of the first parameter or buffer. One in half precision counts only if most of the others are too."""
    module = module_of(f)
    held = () if module is None else itertools.chain(module.parameters(), module.buffers())
    tensors = [x for x in held if x.is_floating_point() or x.is_complex()]
    full = [x for x in tensors if torch.finfo(x.dtype).bits > 16]
    for first in full if 2 * len(full) >= len(tensors) else tensors:
        return device or first.device, dtype or first.dtype.to_real()
    return device or torch.get_default_device(), dtype or torch.get_default_dtype()
