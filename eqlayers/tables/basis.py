"""The change of basis D of one channel: as one dense matrix, or as a chain of sparse ones.

Under an index symmetry, the irreps of a term are combinations of the full tensor's paths.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from .._linalg import ZERO, canonical_basis
from ..groups import HighestWeight, Irrep
from ..spaces import Term
from ..spaces.symmetry import orbits
from .stages import Stage, branches, plan


@constant
def combinations(term: Term) -> dict[HighestWeight, tuple[Tensor, list[int]]]:
    """For each weight, orthonormal columns ``(paths, copies)``, and the path from which each copy came.

    The rule: symmetrize each path matrix in path order, and orthonormalize it against those before it.
    """
    assert term.symmetry is not None
    index, value = orbits(term.symmetry, term.group.n)
    count = int(index.max()) + 1
    check_memory(f"finding the basis of {term}", 4 * term.size * count, 8)
    vectors = value.new_zeros(term.size, count).scatter_(1, index.unsqueeze(1), value.unsqueeze(1))
    ends = tuple(irrep.l for irrep in term.irreps)
    states = [vectors]
    for stage, matrices in zip(*plan(term.rules, term.steps, ends, (27, 27, 9)), strict=True):
        products = [m @ state.reshape(-1, m.shape[1], count) for m, state in zip(matrices, states, strict=True)]
        pieces = [product.split(rows, 1) for product, rows in zip(products, stage.rows, strict=True)]
        states = [torch.cat([pieces[source][branch] for source, branch in target]) for target in stage.targets]
    # The symmetrizer acts alike on every spherical component, so one of them shows all that it does.
    return {end: canonical_basis(state[:, 0]) for end, state in zip(ends, states, strict=True)}


@constant
def dense_matrix(terms: tuple[Term, ...], irreps: tuple[Irrep, ...]) -> Tensor:
    """Dᵀ for one channel of ``terms``, in float64. Rows run over irrep, component, term and path."""
    size = sum(term.size for term in terms)
    height = sum(irrep.dim * term.irreps.get(irrep, 0) for irrep in irreps for term in terms)
    check_memory(f"the change of basis of {' + '.join(map(str, terms))}", height * size, 8)
    rows = []
    for irrep in irreps:
        copies, offset = [], 0
        for term in terms:
            if irrep in term.irreps:
                ends = tuple(other.l for other in irreps if other in term.irreps)
                matrix = branches(term.rules, term.steps, term.rules.trivial, ends)[irrep.l][1]
                if term.symmetry:
                    matrix = torch.tensordot(combinations(term.single)[irrep.l][0].T, matrix, 1)
                copies.append(torch.nn.functional.pad(matrix, (offset, size - offset - term.size)))
            offset += term.size
        rows.append(torch.cat(copies).transpose(0, 1).flatten(0, 1))
    return torch.cat(rows)


@constant
def invariant_basis(term: Term) -> Tensor:
    """Orthonormal rows that span the tensors of one channel which no element changes. There may be none."""
    trivial = term.group.irrep(term.group.trivial)
    return dense_matrix((term,), (trivial,)) if trivial in term.irreps else torch.zeros(0, term.size).double()


Indices = NDArray[np.int64]


class Sparse(NamedTuple):
    """The non-zeros of a matrix."""

    row: Indices
    column: Indices
    value: NDArray[np.float64]
    height: int


def nonzeros(matrix: NDArray[np.float64]) -> Sparse:
    row, column = np.nonzero(np.abs(matrix) > ZERO)
    return Sparse(row, column, matrix[row, column], len(matrix))


@constant
def sparse_stages(term: Term, irreps: tuple[Irrep, ...], widths: tuple[int, int, int]) -> list[Sparse]:
    """Dᵀ as a product, first factor first, with stages of ``widths``. Results run over irrep, path and component."""
    stages, matrices = plan(term.rules, term.steps, tuple(irrep.l for irrep in irreps), widths)
    chain, rest = [], term.size
    for stage, blocks in zip(stages, matrices, strict=True):
        rest //= stage.width
        chain.append(_stage(stage, [block.numpy() for block in blocks], rest))
    if term.symmetry:
        parts, height, width = [], 0, 0
        for irrep in irreps:
            mixture = combinations(term)[irrep.l][0].numpy().T
            part = nonzeros(np.kron(mixture, np.eye(irrep.dim)))
            parts.append((part.row + height, part.column + width, part.value))
            height, width = height + part.height, width + mixture.shape[1] * irrep.dim
        chain.append(_join(parts, height))
    return chain


def _stage(stage: Stage, matrices: list[NDArray[np.float64]], rest: int) -> Sparse:
    """Each source's matrix, repeated for every path that reached it and every index not yet coupled."""
    repeats = [paths * rest for paths in stage.paths]
    starts = np.cumsum([0] + [count * matrix.shape[1] for count, matrix in zip(repeats, matrices, strict=True)])
    parts, height = [], 0
    for target in stage.targets:
        for source, branch in target:
            first = sum(stage.rows[source][:branch])
            block = nonzeros(matrices[source][first : first + stage.rows[source][branch]])
            repeat = np.arange(repeats[source])[:, None]
            rows = height + repeat * block.height + block.row
            columns = starts[source] + repeat * matrices[source].shape[1] + block.column
            parts.append((rows.ravel(), columns.ravel(), np.tile(block.value, len(repeat))))
            height += len(repeat) * block.height
    return _join(parts, height)


def _join(parts: list[tuple[Indices, Indices, NDArray[np.float64]]], height: int) -> Sparse:
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    return Sparse(row, column, value, height)
