"""The change of basis as one matrix."""

import torch
from torch import Tensor

from .._cache import constant
from .._limits import check_memory
from ..groups import Irrep
from ..spaces import Term
from .stages import branches
from .symmetric import combinations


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
                ends = tuple(other.weight for other in irreps if other in term.irreps)
                matrix = branches(term.group, term.factors, term.group.trivial, ends)[irrep.weight][1]
                if term.symmetry:
                    matrix = torch.tensordot(combinations(term.single)[irrep.weight][0].T, matrix, 1)
                copies.append(torch.nn.functional.pad(matrix, (offset, size - offset - term.size)))
            offset += term.size
        rows.append(torch.cat(copies).transpose(0, 1).flatten(0, 1))
    return torch.cat(rows)
