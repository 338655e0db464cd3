"""A convolution that joins all channels, with factored weights: the product kernel, and torch's matrix products."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...spaces import Structure
from ...tables.couplings import Coupling
from ...tables.mixed import merging_form, pairs_form, pairs_of, weights_of
from ..kernel import Kernel, Rows, partials
from ..pytorch.functional import cat
from .product import ProductKernel

# A block's products and sums stay in the cache, but it has enough nodes to pay for reading the matrices.
_BLOCK_BYTES, _FEWEST_NODES = 6 << 20, 48


class Pool(NamedTuple):
    """The couplings into one subspace of the output."""

    products: ProductKernel  # of ``pairs_form``
    components: int
    pairs: int
    channels: int
    weights: tuple[slice, ...]  # the matrix's columns, for each coupling


class _Run(NamedTuple):
    """Nodes of a block with equally many edges, which make one batched product."""

    nodes: slice
    edges: slice
    shape: tuple[int, int]  # nodes, and edges of each

    def of(self, rows: Tensor) -> Tensor:
        return rows[self.edges].unflatten(0, self.shape)


class _Block(NamedTuple):
    nodes: Tensor
    edges: Tensor
    runs: list[_Run]


class PooledKernel(Kernel):
    """S = Σ_edges Σ_pools g[target, m, w] · products(x[source], y)[m, q] · features[k] · matrix[(k, q), w].

    The sum of features ⊗ products over a node's edges comes first, so a matrix is applied once for each node. The
    operands are g, x, y, the features and the matrix. The indices are as for ``ConvolutionKernel``.
    """

    factors, index_count = 5, 2

    def __init__(self, pools: tuple[Pool, ...], merging: ProductKernel) -> None:
        self.pools, self.merging = pools, merging
        self.widths = [pool.components * pool.channels for pool in pools]
        self.out_width = merging.out_width
        self.weight_width = sum(pool.pairs * pool.channels for pool in pools)
        _, self.in_width, self.harmonic_width, _ = (operand.width for operand in pools[0].products.form.operands)

    @classmethod
    def between(cls, spaces: Sequence[Structure], couplings: Sequence[Coupling]) -> Self:
        """``spaces`` are out, a and b."""
        ends = list(itertools.accumulate(map(weights_of, couplings), initial=0))
        results, pools = list(dict.fromkeys(coupling.sides[0] for coupling in couplings)), []
        for result in results:
            numbers = [number for number, coupling in enumerate(couplings) if coupling.sides[0] == result]
            own, weights = [couplings[n] for n in numbers], tuple(slice(ends[n], ends[n + 1]) for n in numbers)
            products = ProductKernel.of(pairs_form(spaces[1], spaces[2], own), ("own", "own", "own", "only"))
            pools.append(Pool(products, len(result.basis), sum(map(pairs_of, own)), result.term.channels, weights))
        return cls.of(tuple(pools), ProductKernel.of(merging_form(spaces[0], results), ("own", "own")))

    def rows_of(self, indices: int) -> tuple[Rows, ...]:
        return 1, 0, "own", "own", "only"

    def with_kinds(self) -> None:
        return None

    def shapes(self, indices: Sequence[Tensor], operands: Sequence[Any]) -> list[tuple[int, ...]]:
        nodes, (edges, depth) = operands[1].shape[0], operands[3].shape
        targets = indices[2].shape[0] if len(indices) > 2 else nodes
        features = [(targets, self.out_width), (nodes, self.in_width), (edges, self.harmonic_width), (edges, depth)]
        return [*features, (depth, self.weight_width), (edges,), (edges,), *[(targets,)] * (len(indices) > 2)]

    def flops(self, indices: Sequence[torch.Size], operands: Sequence[Any]) -> int:
        (edges, depth), targets = operands[3], (*indices, *operands)[self.sized_by(len(indices))][0]
        return sum(2 * depth * pool.components * pool.pairs * (edges + targets * pool.channels) for pool in self.pools)

    @torch.no_grad()
    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        (source, target, *_), (g, x, y, features, matrix) = indices, operands
        output, by_x, by_y, by_features, by_matrix = results
        targets = len((*indices, *operands)[self.sized_by(len(indices))])
        for index, limit in ((source, len(x)), (target, targets)):
            if len(index) and not 0 <= index.min() <= index.max() < limit:
                raise IndexError("an edge is out of range")
        # The pools work on their own results, side by side, and on matrices of their own.
        joined = x.new_empty(targets, sum(self.widths))
        if any(result is not None for result in results[1:]):
            (g,) = partials(self.merging.key, [1], [], [g, joined])
        else:
            g = None
        matrices = [cat([matrix[:, n] for n in pool.weights], 1).reshape(-1, pool.channels) for pool in self.pools]
        by_g = None if output is None else joined.zero_()
        by_matrices = [None if by_matrix is None else torch.zeros_like(each) for each in matrices]
        if by_x is not None:
            by_x.zero_()

        depth, widest = features.shape[1], max(pool.components * pool.pairs for pool in self.pools)
        node_bytes = 2 * widest * (depth + len(target) // max(targets, 1)) * x.itemsize
        size = min(max(_FEWEST_NODES, _BLOCK_BYTES // node_bytes), targets)
        room = x.new_empty(2, size * depth * widest)
        for block in _blocks(target, targets, size):
            sources = source[block.edges]
            rows = [x.index_select(0, sources), y.index_select(0, block.edges), features.index_select(0, block.edges)]
            pulls = [None] * len(self.pools) if g is None else g.index_select(0, block.nodes).split(self.widths, 1)
            work = _Work(block, rows, room, [result is not None for result in results[:4]])
            for arguments in zip(self.pools, pulls, matrices, by_matrices, strict=True):
                work.add(*arguments)
            if by_g is not None:
                by_g.index_copy_(0, block.nodes, torch.cat(work.outputs, dim=1))
            if by_x is not None:
                by_x.index_add_(0, sources, work.totals[1])
            for number, result in ((2, by_y), (3, by_features)):
                if result is not None:
                    result.index_copy_(0, block.edges, work.totals[number])

        if output is not None:
            self.merging.run([], [None, joined], [output, None])
        for pool, found in zip(self.pools, by_matrices, strict=True):
            if by_matrix is not None and found is not None:
                blocks = found.view(depth, -1).split([columns.stop - columns.start for columns in pool.weights], 1)
                for columns, gradient in zip(pool.weights, blocks, strict=True):
                    by_matrix[:, columns] = gradient


class _Work:
    """One block's results. ``rows`` are its x, y and features, and ``is_wanted`` tells of g and those."""

    def __init__(self, block: _Block, rows: list[Tensor], room: Tensor, is_wanted: list[bool]) -> None:
        self.runs, self.nodes, self.room, self.is_wanted = block.runs, len(block.nodes), room, is_wanted
        self.x, self.y, self.features = rows
        self.outputs: list[Tensor] = []  # of each pool
        self.totals: dict[int, Tensor] = {}  # of the gradients of the rows, by their operand's number

    def add(self, pool: Pool, g: Any, matrix: Tensor, by_matrix: Tensor | None) -> None:
        for_g, for_x, for_y, for_features = self.is_wanted
        factors = self.x, self.y, self.x.new_ones(1, pool.products.form.operands[-1].width)
        if for_g or for_features or by_matrix is not None:
            (products,) = partials(pool.products.key, [0], [], [None, *factors])
        g = None if g is None else g.reshape(self.nodes * pool.components, pool.channels)
        if for_g or by_matrix is not None:
            sums = self._sum(pool, products)
            if for_g:
                self.outputs.append((sums @ matrix).view(self.nodes, -1))
            if by_matrix is not None:
                by_matrix.addmm_(sums.T, g)
        if not (for_x or for_y or for_features):
            return

        pulls = self._pull(pool, g, matrix)
        if for_features:
            self._collect(3, self._each_edge(products, pulls.mT))
        if wanted := [number for number in (1, 2) if self.is_wanted[number]]:
            gradients = partials(pool.products.key, wanted, [], [self._each_edge(self.features, pulls), *factors])
            for number, gradient in zip(wanted, gradients, strict=True):
                self._collect(number, gradient)

    def _views(self, pool: Pool) -> tuple[Tensor, Tensor]:
        """Room for ``(nodes, k, m, q)``, and for ``(nodes, m, k, q)``. With one component, they are the same."""
        depth = self.features.shape[1]
        first, second = self.room[:, : self.nodes * depth * pool.components * pool.pairs]
        turned = (first if pool.components == 1 else second).view(self.nodes, pool.components, depth, pool.pairs)
        return first.view(self.nodes, depth, pool.components, pool.pairs), turned

    def _sum(self, pool: Pool, products: Tensor) -> Tensor:
        """Σ features ⊗ products at each node, as ``(nodes * m, k * q)``."""
        sums, turned = self._views(pool)
        for run in self.runs:
            torch.bmm(run.of(self.features).mT, run.of(products), out=sums.flatten(2)[run.nodes])
        if pool.components > 1:
            turned.copy_(sums.transpose(1, 2))
        return turned.view(self.nodes * pool.components, -1)

    def _pull(self, pool: Pool, g: Tensor, matrix: Tensor) -> Tensor:
        """The gradient of those sums, as ``(nodes, k, m * q)``."""
        pulls, turned = self._views(pool)
        torch.mm(g, matrix.T, out=turned.view(len(g), -1))
        if pool.components > 1:
            pulls.copy_(turned.transpose(1, 2))
        return pulls.flatten(2)

    def _each_edge(self, rows: Tensor, matrices: Tensor) -> Tensor:
        """Each edge's row times its node's matrix."""
        result = rows.new_empty(len(rows), matrices.shape[2])
        for run in self.runs:
            torch.bmm(run.of(rows), matrices[run.nodes], out=run.of(result))
        return result

    def _collect(self, number: int, gradient: Tensor) -> None:
        self.totals[number] = self.totals[number].add_(gradient) if number in self.totals else gradient


def _blocks(target: Tensor, targets: int, size: int) -> Iterator[_Block]:
    """The nodes that have edges, sorted by how many, in blocks of ``size``."""
    order = (target.bincount(minlength=targets)[target] * targets + target).argsort(stable=True)
    nodes, degrees = target[order].unique_consecutive(return_counts=True)
    first_edge = 0
    for first in range(0, len(nodes), max(size, 1)):
        node, edge, runs = 0, 0, []
        values, counts = degrees[first : first + size].unique_consecutive(return_counts=True)
        for degree, count in zip(values.tolist(), counts.tolist(), strict=True):
            runs.append(_Run(slice(node, node + count), slice(edge, edge + count * degree), (count, degree)))
            node, edge = node + count, edge + count * degree
        yield _Block(nodes[first : first + size], order[first_edge : first_edge + edge], runs)
        first_edge += edge
