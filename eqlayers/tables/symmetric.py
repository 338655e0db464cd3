"""The irreps of a term with an index symmetry, as combinations of the full tensor's paths."""

import torch
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from .._linalg import canonical_basis
from ..groups import Weight
from ..spaces import Term
from ..spaces.symmetry import orbits
from .stages import plan


@constant
def combinations(term: Term) -> dict[Weight, tuple[Tensor, list[int]]]:
    """For each weight, orthonormal columns ``(paths, copies)``, and the path from which each copy came.

    The rule: symmetrize each path matrix in path order, and orthonormalize it against those before it.
    """
    assert term.symmetry is not None
    index, value = orbits(term.symmetry, term.group.n)
    count = int(index.max()) + 1
    check_memory(f"finding the basis of {term}", 4 * term.size * count, 8)
    vectors = value.new_zeros(term.size, count).scatter_(1, index.unsqueeze(1), value.unsqueeze(1))
    ends = tuple(irrep.weight for irrep in term.irreps)
    states = [vectors]
    for stage, matrices in zip(*plan(term.group, term.factors, ends, (27, 27, 9)), strict=True):
        products = [m @ state.reshape(-1, m.shape[1], count) for m, state in zip(matrices, states, strict=True)]
        pieces = [product.split(rows, 1) for product, rows in zip(products, stage.rows, strict=True)]
        states = [torch.cat([pieces[source][branch] for source, branch in target]) for target in stage.targets]
    # The symmetrizer acts alike on every spherical component, so one of them shows all that it does.
    return {end: canonical_basis(state[:, 0]) for end, state in zip(ends, states, strict=True)}
