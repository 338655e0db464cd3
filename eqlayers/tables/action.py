"""The action of a group element on features, as a circuit."""

import numpy as np

from .._cache import constant
from ..groups import HighestWeight
from ..spaces import Structure
from .circuits import Circuit, Input, Node, Output, Sum, products
from .pointwise import placed_terms


@constant
def action_circuit(space: Structure, irreps: tuple[HighestWeight, ...], shared: str | None) -> Circuit:
    """A group element applied to features, one index at a time.

    The inputs are the features, and the matrices of ``irreps`` followed by the sign of an odd term. Either of them,
    ``"features"`` or ``"matrices"``, may be ``shared`` by all samples. That one comes second.
    """
    ends = np.cumsum([0, *(space.group.dim(l) ** 2 for l in irreps)]).tolist()
    x, matrices = Input(space.dim, shared == "features"), Input(ends[-1] + 1, shared == "matrices")
    results = []
    for term, features, _ in placed_terms(space):
        stages = []  # each has, for its entries: the component written, the matrices' number and the component read
        for axis, l in enumerate(term.factors):
            dim = term.shape[axis]
            grid = np.moveaxis(np.arange(term.size).reshape(term.shape), axis, -1).reshape(-1, 1, dim)
            entry = ends[irreps.index(l)] + np.arange(dim * dim).reshape(dim, dim)
            stages.append([a.ravel() for a in np.broadcast_arrays(grid.transpose(0, 2, 1), entry, grid)])
        if term.odd:
            stages.append([np.arange(term.size), np.full(term.size, ends[-1]), np.arange(term.size)])
        source: Node = x
        at, packed = features, np.arange(term.dim).reshape(features.shape)
        for written, entry, read in stages[:-1]:
            source, at = Sum(term.dim, [products(packed[:, written], matrices, entry, source, at[:, read])]), packed
        if stages:
            written, entry, read = stages[-1]
            results.append(products(features[:, written], matrices, entry, source, at[:, read]))
        else:
            results.append(products(features, x, features))
    return Circuit([matrices, x] if shared == "features" else [x, matrices], [Output(Sum(space.dim, results))])
