"""The change of basis of one channel, as a chain of sparse matrices."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cache import constant
from .._linalg import ZERO
from ..groups import Irrep
from ..spaces import Term
from .stages import Stage, plan
from .symmetric import combinations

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
def steps(term: Term, irreps: tuple[Irrep, ...], widths: tuple[int, int, int]) -> list[Sparse]:
    """Dᵀ as a product, first factor first, with stages of ``widths``. Results run over irrep, path and component."""
    stages, matrices = plan(term.group, term.factors, tuple(irrep.weight for irrep in irreps), widths)
    chain, rest = [], term.size
    for stage, blocks in zip(stages, matrices, strict=True):
        rest //= stage.width
        chain.append(_stage(stage, [block.numpy() for block in blocks], rest))
    if term.symmetry:
        parts, height, width = [], 0, 0
        for irrep in irreps:
            mixture = combinations(term)[irrep.weight][0].numpy().T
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
