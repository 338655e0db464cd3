"""Selection rules, Clebsch-Gordan tensors and branching rules, from means over a group's elements.

One rule finds each copy of an irrep R in a representation D, and saved weights depend on it. The means
Pᵢ = dim R · ⟨Rᵢ₀(g) D(g)⟩ take a copy's first component to its i-th. Of the unit vectors e_0, e_1, ..., each is
projected by P₀ and orthonormalized against the copies before it. If some vector v is left, the next copy has the basis
Pᵢ v.
"""

from abc import abstractmethod

import torch
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from .._linalg import NEGLIGIBLE, determinant
from .base import Group, HighestWeight
from .point_elements import Matrices, elements, generators, spanning_tree
from .point_irreps import Recipe, irrep_matrices
from .point_names import PointType

_ROUNDING = 1e-12


class AveragedGroup(Group):
    """A finite group, or one of all rotations about an axis. Its tables are those of the standard orientation."""

    accepts_parity = couples_any = True

    def __init__(self, name: str, point_type: PointType) -> None:
        super().__init__(name, point_type.n)
        self.type, self.is_special = point_type, point_type.is_proper

    @abstractmethod
    def recipe(self, l: HighestWeight) -> Recipe:
        """The closed form of one of the group's own irreps."""

    @abstractmethod
    def weights_up_to(self, frequency: int) -> list[HighestWeight]:
        """The irreps in their order: all of a finite group, and otherwise those up to a frequency."""

    def dim(self, l: HighestWeight) -> int:
        return self.recipe(l).dim

    def frequency(self, l: HighestWeight) -> int:
        return 0 if self.type.is_finite else self.recipe(l).frequency

    def self_maps(self, l: HighestWeight) -> int:
        return self.recipe(l).self_maps

    @constant
    def complex_structure(self, l: HighestWeight) -> Tensor | None:
        return torch.tensor([[0, 1], [-1, 0]], dtype=torch.float64) if self.self_maps(l) == 2 else None

    @constant
    def couple(self, factor: HighestWeight, l: HighestWeight) -> tuple[HighestWeight, ...]:
        top = self.frequency(factor) + self.frequency(l)
        return self.held_by(traces(self._sampled(factor, top)) * traces(self._sampled(l, top)), top)

    def _clebsch_gordan(self, factor: HighestWeight, l: HighestWeight, branch: int) -> Tensor:
        top = self.frequency(factor) + self.frequency(l)
        product = torch.einsum("gab,gcd->gacbd", self._sampled(factor, top), self._sampled(l, top))
        copy = self.copy_in(product.flatten(3).flatten(1, 2), top, self.couple(factor, l), branch)
        return copy.unflatten(0, (self.dim(factor), self.dim(l)))

    @constant
    def branching(self, l: HighestWeight, odd: bool) -> tuple[HighestWeight, ...]:
        top = self._top(l)
        g, sign = self._points(top)
        return self.held_by(self.ambient.character(l, g, sign) * sign.flatten() ** odd, top)

    def branch_matrix(self, l: HighestWeight, odd: bool, branch: int) -> Tensor:
        return self.copy_in(self._ambient_matrices(l, odd), self._top(l), self.branching(l, odd), branch)

    def held_by(self, character: Tensor, top: int) -> tuple[HighestWeight, ...]:
        """One entry for each copy of an irrep in a representation, whose highest frequency is ``top``."""
        counts = (self._characters(top) @ character / len(character)).round().long().tolist()
        pairs = zip(self.weights_up_to(top), counts, strict=True)
        return tuple(l for l, count in pairs for _ in range(count // self.self_maps(l)))

    def copy_in(self, matrices: Tensor, top: int, held: tuple[HighestWeight, ...], branch: int) -> Tensor:
        """Orthonormal columns that span the copy ``held[branch]`` in a representation."""
        irrep = self._sampled(held[branch], top)
        moves = torch.tensordot(irrep[:, :, 0].T, matrices, 1) * irrep.shape[1] / len(irrep)
        found = moves.new_zeros(moves.shape[1], 0)
        for _ in range(held[: branch + 1].count(held[branch])):
            left = moves[0] - found @ (found.T @ moves[0])
            vector = left[:, (left.norm(dim=0) > NEGLIGIBLE).nonzero()[0, 0]]
            vector = moves[0] @ (vector - found @ (found.T @ vector))  # a short remainder magnifies rounding
            found = torch.cat([found, (moves @ vector).T / vector.norm()], dim=1)
        copy = found[:, -irrep.shape[1] :]
        return copy.where(copy.abs() > _ROUNDING, 0).contiguous()

    def _top(self, l: HighestWeight) -> int:
        """The highest frequency in an irrep of the ambient group."""
        return 0 if self.type.is_finite else self.ambient.frequency(l)

    def _finite_part(self, top: int) -> PointType:
        """A subgroup whose mean is exact for a product of two frequencies up to ``top``."""
        return self.type if self.type.is_finite else self.type._replace(order=2 * top + 2)

    @constant
    def _points(self, top: int) -> tuple[Tensor, Tensor]:
        return _with_signs(elements(self._finite_part(top)))

    @constant
    def _sampled(self, l: HighestWeight, top: int) -> Tensor:
        return irrep_matrices(self.type, self.recipe(l), self._points(top)[0])

    @constant
    def _characters(self, top: int) -> Tensor:
        g = self._points(top)[0]
        return torch.stack([traces(irrep_matrices(self.type, self.recipe(l), g)) for l in self.weights_up_to(top)])

    @constant
    def _ambient_matrices(self, l: HighestWeight, odd: bool) -> Tensor:
        """At the elements of the mean. Multiplying the generators' matrices is far quicker than raising each."""
        part, dim = self._finite_part(self._top(l)), self.ambient.dim(l)
        check_memory(f"splitting the weight {self.ambient.label(l)} under {self}", 4 * part.size * dim**2, 8)
        g, sign = _with_signs(generators(part))
        steps = self.ambient.act(l, g, sign) * sign**odd
        matrices = torch.eye(dim, dtype=torch.float64).repeat(part.size, 1, 1)
        for element, generator, earlier in spanning_tree(part):
            matrices[element] = steps[generator] @ matrices[earlier]
        return matrices


def _with_signs(matrices: Matrices) -> tuple[Tensor, Tensor]:
    """With their determinants, ``(count, 1, 1)``."""
    g = torch.from_numpy(matrices)
    return g, determinant(g).sgn().view(-1, 1, 1)


def traces(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)
