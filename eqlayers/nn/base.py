"""What the layers share."""

import warnings
from collections.abc import Container
from typing import cast

import torch
from torch import Tensor

from ..decomposition.constants import Device, ExactModule
from ..decomposition.transform import Transform, check_space
from ..groups import Irrep
from ..spaces import Space, SpaceLike, check_features


class Layer(ExactModule):
    """A layer prints on one line: its transforms are no part of its interface."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


class SpaceLayer(Layer):
    """A layer from a space to itself."""

    def __init__(self, space: SpaceLike, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.space = Space(space)
        dtype = self.space._dtype(dtype)
        check_space(self.space, dtype)
        self._symmetrizers = cast(dict[str, Transform], torch.nn.ModuleDict())
        for number, term in enumerate(self.space._terms):
            if term.symmetry:
                self._symmetrizers[str(number)] = Transform(self.space._like(str(term)), term.irreps, device, dtype)

    def _read(self, x: Tensor) -> Tensor:
        """Check ``(..., dim)``, and return ``(batch, dim)`` with each term's index symmetry enforced."""
        check_features(x, self.space)
        x = x.reshape(-1, self.space.dim)
        if not self._symmetrizers:
            return x
        parts = list(x.split([term.dim for term in self.space._terms], dim=1))
        for number, transform in self._symmetrizers.items():
            parts[int(number)] = transform.synthesize(transform.analyze(parts[int(number)]))
        return torch.cat(parts, dim=1)


def warn_unreached(space: Space, reached: Container[Irrep], source: str) -> None:
    """Warn of output terms that hold none of the irreps in ``reached``."""
    dead = [str(term) for term in space._terms if not any(irrep in reached for irrep in term.irreps)]
    if dead:
        warnings.warn(
            f"nothing in {source} reaches the output's {' + '.join(dead)}, which will always be zero. "
            "Check the parities, or leave it out.",
            stacklevel=3,
        )


def warn_no_invariant(space: Space) -> None:
    warnings.warn(
        f"{space} holds no invariant, so a bias has nothing to add to it. "
        'Add a T0 term, or use Bias(space, mode="norm").',
        stacklevel=3,
    )
