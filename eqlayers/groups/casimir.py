"""Clebsch-Gordan tensors of the classical groups, from the two-body Casimir operator.

On V ⊗ V_λ that operator is a small symmetric matrix with known eigenvalues, and its eigenspaces are the next
irreps. Two rules make the result independent of the eigensolver; saved weights depend on both:

1. An irrep's basis is the canonical basis of its eigenspace in V ⊗ V_parent.
2. Any other copy gets the matching basis, with the sign that makes its first clearly non-zero entry positive.
"""

from abc import abstractmethod

import torch
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from .._linalg import NEGLIGIBLE, canonical_basis
from .base import Group

Partition = tuple[int, ...]


def change_row(shape: Partition, row: int, change: int) -> Partition | None:
    """A Young diagram with a box added to or taken from one row, if that is again a diagram."""
    rows = [*shape, 0]
    rows[row] += change
    return tuple(filter(None, rows)) if rows == sorted(rows, reverse=True) and rows[-1] >= 0 else None


class PartitionGroup(Group):
    """A group whose weights are Young diagrams, written by their row lengths."""

    trivial, vector = (), (1,)

    def label(self, l: Partition) -> str:
        return "(" + ",".join(map(str, l or (0,))) + ")"

    def order(self, l: Partition) -> tuple[int, Partition]:
        return sum(map(abs, l)), l

    def parent(self, l: Partition) -> Partition:
        """The diagram without the last box of its last row."""
        *rows, last = l
        return tuple(filter(None, (*rows, last - 1 if last > 0 else last + 1)))


class CasimirGroup(PartitionGroup):
    """A group that is known through real matrices that generate each irrep."""

    @abstractmethod
    def steps(self, l: Partition) -> list[tuple[Partition, float]]:
        """Each weight in V ⊗ V_weight, with the Casimir operator's eigenvalue on it."""

    @abstractmethod
    def vector_generators(self) -> Tensor:
        """The generators ``(count, n, n)`` on V. The Casimir operator is the sum of X ⊗ Xᵀ."""

    def couple(self, factor: Partition, l: Partition) -> tuple[Partition, ...]:
        return tuple(result for result, _ in self.steps(l))

    def has_own_basis(self, l: Partition) -> bool:
        """Whether rule 1 gives this irrep's basis."""
        return True

    def symmetries(self, l: Partition) -> Tensor:
        """The matrices that tell this irrep from all others."""
        return self.generators(l)

    def restrict(self, l: Partition, span: Tensor) -> Tensor:
        """:meth:`symmetries` on an invariant subspace ``(n, dim, r)`` of V ⊗ V_weight."""
        return self._restrict_generators(l, span)

    @constant
    def generators(self, l: Partition) -> Tensor:
        """The generators ``(count, dim, dim)`` of the Lie algebra in an irrep."""
        if l == self.trivial:
            return self.vector_generators()[:, :1, :1] * 0
        parent = self.parent(l)
        return self._restrict_generators(parent, self.embedding(parent, l))

    def embedding(self, l: Partition, result: Partition) -> Tensor:
        return self.clebsch_gordan(self.vector, l, self.couple(self.vector, l).index(result))

    def _restrict_generators(self, l: Partition, span: Tensor) -> Tensor:
        pairs = zip(self.vector_generators(), self.generators(l), strict=True)
        flat = span.flatten(0, 1)
        return torch.stack([flat.T @ (torch.tensordot(v, span, 1) + w @ span).flatten(0, 1) for v, w in pairs])

    @constant
    def _spectrum(self, l: Partition) -> tuple[Tensor, Tensor]:
        size = self.n * self.dim(l)
        check_memory(f"coupling the irrep {self.label(l)} of {self}", (self.n**2 + 2) * size**2, 8)
        casimir = torch.einsum("gab,gdc->acbd", self.vector_generators(), self.generators(l))
        return torch.linalg.eigh(casimir.reshape(size, size))

    def _clebsch_gordan(self, factor: Partition, l: Partition, branch: int) -> Tensor:
        result, eigenvalue = self.steps(l)[branch]
        values, vectors = self._spectrum(l)
        span = vectors[:, (values - eigenvalue).abs() < 0.5]  # distinct eigenvalues differ by whole numbers
        if result and l == self.parent(result) and self.has_own_basis(result):
            basis = canonical_basis(span)[0]
        else:
            found = self.restrict(l, span.unflatten(0, (self.n, -1)))
            basis = span @ _intertwiner(self.symmetries(result), found)
            basis = basis * basis[basis.abs() > NEGLIGIBLE][0].sign()
        return basis.reshape(self.n, self.dim(l), self.dim(result))


def _intertwiner(irrep: Tensor, larger: Tensor) -> Tensor:
    """The isometry U with ``larger @ U == U @ irrep``, for stacks of matrices. It is unique up to its sign.

    A generic symmetric polynomial in the matrices has simple eigenvalues, so U takes its eigenvectors on one
    side to those on the other. That costs dim³, where solving the linear system would cost dim⁶.
    """
    scale = irrep.abs().amax(dim=(1, 2), keepdim=True).clamp_min(1)
    irrep, larger = irrep / scale, larger / scale
    generator = torch.Generator().manual_seed(0)
    attempts = []
    for _ in range(6):  # nearly equal eigenvalues cost digits; another polynomial will not have them
        mixture = torch.randn(6, len(irrep), dtype=torch.float64, generator=generator) / len(irrep) ** 0.5
        (values, source), (candidates, target) = (_generic_eigenbasis(m, mixture) for m in (irrep, larger))
        target = target[:, (values.unsqueeze(1) - candidates).abs().argmin(1)]
        agreement = ((source.T @ irrep @ source) * (target.T @ larger @ target)).sum(0)
        isometry = target * _signs(agreement + agreement.T) @ source.T
        attempts.append(((larger @ isometry - isometry @ irrep).abs().max().item(), isometry))
        if attempts[-1][0] < 1e-13:
            break
    error, isometry = min(attempts, key=lambda attempt: attempt[0])
    if not error < 1e-10:
        raise ValueError(f"the basis of a {len(values)}-dimensional irrep cannot be found exactly; use a lower rank")
    return isometry


def _generic_eigenbasis(matrices: Tensor, mixture: Tensor) -> tuple[Tensor, Tensor]:
    a, b, c, d, e, f = torch.tensordot(mixture, matrices, 1)
    polynomial = a + b @ c + d @ e @ f
    return torch.linalg.eigh(polynomial + polynomial.T)


def _signs(agreement: Tensor) -> Tensor:
    """Signs s such that ``agreement[i, j]`` has the sign of s_i s_j, settling the surest one first."""
    signs = torch.zeros_like(agreement[0])
    signs[0] = 1
    for _ in range(len(signs) - 1):
        votes = (agreement @ signs) * (signs == 0)
        surest = votes.abs().argmax()
        signs[surest] = votes[surest].sign()
    return signs
