"""The finite subgroups of O(3) and O(2), and the five groups of a fixed axis."""

import functools
import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cache import constant
from .averaging import AveragedGroup, traces
from .base import MAX_WEIGHT, Group, HighestWeight, Irrep, uniform
from .point_elements import elements, generators, nearest, rotation
from .point_irreps import Recipe, axial_irrep, axial_names, finite_irreps, irrep_matrices
from .point_names import Oriented

REGULAR = "regular"


class PointGroup(AveragedGroup):
    """Its own irreps have names such as ``"T2g"`` for weights. All other weights are those of the ambient group."""

    def __init__(self, oriented: Oriented) -> None:
        super().__init__(oriented.name, oriented.type)
        self.ambient = Group.named("O2" if self.n == 2 else "SO3" if self.is_special else "O3")
        self.trivial, self.vector = self.weights_up_to(0)[0], self.ambient.vector
        self._frame = rotation(oriented.angles) if oriented.angles else np.eye(self.n)

    @abstractmethod
    def distance(self, g: Tensor) -> Tensor:
        """How far the entries of orthogonal matrices ``(..., n, n)`` are from those of an element."""

    @abstractmethod
    def _explain_irreps(self) -> str: ...

    def dim(self, l: HighestWeight) -> int:
        return super().dim(l) if isinstance(l, str) else self.ambient.dim(l)

    def label(self, l: HighestWeight) -> str:
        return l if isinstance(l, str) else self.ambient.label(l)

    def restricts(self, factors: tuple[HighestWeight, ...], odd: bool, is_symmetric: bool) -> bool:
        return factors == (REGULAR,) or not any(isinstance(factor, str) for factor in factors)

    def branch_matrix(self, l: HighestWeight, odd: bool, branch: int) -> Tensor:
        return self._turn(l) @ super().branch_matrix(l, odd, branch)

    def act(self, l: HighestWeight, g: Tensor, sign: Tensor) -> Tensor:
        return self.matrix(l, g) if isinstance(l, str) else self.ambient.act(l, g, sign)

    def frame(self) -> Tensor:
        """Its columns are the standard axes."""
        return torch.from_numpy(self._frame)

    def parse_weight(self, text: str) -> HighestWeight:
        return self.ambient.parse_weight(text)

    def parse_irrep(self, text: str) -> str:
        name = "".join(text.split()).replace('"', "''").replace("\u2033", "''").replace("\u2032", "'")
        if name not in self.weights_up_to(MAX_WEIGHT):
            raise ValueError(f"{self} has no irrep {text!r}; it has {self._explain_irreps()}")
        return name

    def factor_text(self, l: HighestWeight) -> str:
        return f"{{{l}}}" if isinstance(l, str) else self.ambient.factor_text(l)

    def irrep_text(self, irrep: Irrep) -> str:
        return self.factor_text(irrep.l)

    @constant
    def _turn(self, l: HighestWeight) -> Tensor:
        """From the standard orientation to this one, in an irrep of the ambient group."""
        if np.array_equal(self._frame, np.eye(self.n)):
            return torch.eye(self.ambient.dim(l), dtype=torch.float64)
        return self.ambient.matrix(l, self.frame())

    def _oriented(self, standard: np.ndarray) -> Tensor:
        return torch.from_numpy(self._frame @ standard @ self._frame.T)


class FiniteGroup(PointGroup):
    """Its regular representation counts as one more weight, which branches into all irreps."""

    def recipe(self, l: str) -> Recipe:
        return finite_irreps(self.type)[l]

    def weights_up_to(self, frequency: int) -> list[str]:
        return list(finite_irreps(self.type))

    def order(self, l: str) -> int:
        return self._places.get(l, -1)  # the regular representation comes before its irreps

    def dim(self, l: HighestWeight) -> int:
        return self.type.size if l == REGULAR else super().dim(l)

    def branching(self, l: HighestWeight, odd: bool) -> tuple[HighestWeight, ...]:
        return self._regular_branching() if l == REGULAR else super().branching(l, odd)

    def branch_matrix(self, l: HighestWeight, odd: bool, branch: int) -> Tensor:
        if l == REGULAR:
            return self.copy_in(self._regular_matrices(), 0, self._regular_branching(), branch)
        return super().branch_matrix(l, odd, branch)

    @constant
    def elements(self) -> Tensor:
        """``(size, n, n)``, in the order of a regular term's components."""
        return self._oriented(elements(self.type))

    def matrix(self, l: str, g: Tensor) -> Tensor:
        if l != REGULAR:
            return _rows(self.table(g, "_sampled", l, 0), self._place_of(g))
        images = _rows(self.table(g.real, "_images"), self._place_of(g))
        return (torch.arange(self.type.size, device=g.device).unsqueeze(1) == images.unsqueeze(-2)).to(g.dtype)

    def distance(self, g: Tensor) -> Tensor:
        return (g - _rows(self.table(g, "elements"), self._place_of(g))).abs().amax((-2, -1))

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        """The generators come first, so that a check of three elements is one of all."""
        return torch.cat([self._oriented(generators(self.type)), self.sample(count, generator)])[:count]

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.elements()[(uniform(count, generator) * self.type.size).long()]

    def parse_regular(self) -> str:
        return REGULAR

    def factor_text(self, l: HighestWeight) -> str:
        return l if l == REGULAR else super().factor_text(l)

    def _explain_irreps(self) -> str:
        return ", ".join(finite_irreps(self.type))

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(finite_irreps(self.type))}

    def _place_of(self, g: Tensor) -> Tensor:
        """The number of the nearest element."""
        real = g.detach().real
        return (real.flatten(-2).unsqueeze(-2) * self.table(real, "elements").flatten(1)).sum(-1).argmax(-1)

    @constant
    def _images(self) -> Tensor:
        """The number of the product of each two elements."""
        listed = elements(self.type)
        return torch.from_numpy(nearest(listed[:, None] @ listed, listed)[0])

    @constant
    def _regular_matrices(self) -> Tensor:
        return self.matrix(REGULAR, self.elements())

    @constant
    def _regular_branching(self) -> tuple[HighestWeight, ...]:
        return self.held_by(traces(self._regular_matrices()), 0)


class AxialGroup(PointGroup):
    """All rotations about one axis, perhaps with mirrors and with half turns that reverse the axis."""

    def recipe(self, l: str) -> Recipe:
        return axial_irrep(self.type, l)

    def weights_up_to(self, frequency: int) -> list[str]:
        return [name for m in range(frequency + 1) for name in axial_names(self.type, m)]

    def order(self, l: str) -> Any:
        return self.frequency(l), l.endswith("u"), "-" in l

    def matrix(self, l: str, g: Tensor) -> Tensor:
        return irrep_matrices(self.type, self.recipe(l), self._standard(g))

    def distance(self, g: Tensor) -> Tensor:
        # The image of the axis and the determinant tell each connected part from all other matrices.
        def marks(matrices: Tensor) -> Tensor:
            return torch.cat([matrices[..., 2], torch.linalg.det(matrices).unsqueeze(-1)], dim=-1)

        parts = marks(torch.from_numpy(elements(self.type)).to(g))
        return (marks(self._standard(g)).unsqueeze(-2) - parts).abs().amax(-1).amin(-1)

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Each connected part in turn."""
        return self._turned(np.arange(count), generator)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._turned((uniform(count, generator) * 4).long().numpy(), generator)

    def _explain_irreps(self) -> str:
        return f"{', '.join(self.weights_up_to(2))} and so on, up to the frequency {MAX_WEIGHT}"

    def _standard(self, g: Tensor) -> Tensor:
        frame = self.table(g, "frame")
        return frame.T @ g @ frame

    def _turned(self, parts: np.ndarray, generator: torch.Generator | None) -> Tensor:
        angles, turns = 2 * math.pi * uniform(len(parts), generator).numpy(), np.tile(np.eye(3), (len(parts), 1, 1))
        turns[:, 0, 0] = turns[:, 1, 1] = np.cos(angles)
        turns[:, 0, 1], turns[:, 1, 0] = -np.sin(angles), np.sin(angles)
        return self._oriented(turns @ elements(self.type).take(parts, axis=0, mode="wrap"))


def _rows(table: Tensor, places: Tensor) -> Tensor:
    """``table[places]``, without reading a single place as a number, which neither ``vmap`` nor a compiler can."""
    return table.index_select(0, places.reshape(-1)).reshape(*places.shape, *table.shape[1:])
