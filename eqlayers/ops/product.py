"""A product for given weights, and the choice among the ways to compute it."""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from ..backends.autograd import PyTorchPath
from ..backends.constants import ConstantsModule, Device
from ..backends.cpu.convolution import ConvolutionKernel
from ..backends.cpu.pooled import Pool, PooledKernel
from ..backends.cpu.product import EDGE_ROWS, ProductKernel
from ..backends.kernel import Kernel, Rows
from ..backends.pytorch.functional import cat, multiply, split, sum_messages
from ..backends.pytorch.mixing import Mixing
from ..backends.triton.kernel import TritonKernel
from ..spaces import Structure
from ..tables.couplings import Coupling
from ..tables.forms import Form
from ..tables.mixed import couplings_form, pairs_form, pairs_of, weights_of
from .dispatch import can_run, evaluate, is_for_triton, run

Weights = Tensor | tuple[Tensor, Tensor]
Product = Callable[[Tensor, Tensor, Tensor], Tensor]


class ConvolutionKernels:
    """For weights that are stored, and for a pair of factors. Without a form, there are none."""

    def __init__(self, form: Form | None) -> None:
        self.stored: Kernel | None = None
        self.factored: ConvolutionKernel | None = None
        if form is not None and ConvolutionKernel.takes(form):
            self.stored, self.factored = ConvolutionKernel.of(form, False), ConvolutionKernel.of(form, True)
        elif form is not None:  # y has channels, so nothing can be done once for a node
            self.stored = ProductKernel.of(form, EDGE_ROWS)

    def convolve(
        self,
        in_pytorch: PyTorchPath,
        x: Tensor,
        y: Tensor,
        weight: Weights,
        *ends: Tensor,
        triton: TritonKernel | None = None,
    ) -> Tensor:
        """``in_pytorch(x, y, weight, *ends)``, which has the arguments of :func:`sum_over_edges`."""
        if isinstance(weight, tuple):
            if self.factored is not None and weight[1].shape[0] > 0 and (triton is None or not is_for_triton(x)):
                return evaluate(self.factored, functools.partial(_of_factors, in_pytorch), [x, y, *weight], ends)
            weight = weight[0] @ weight[1]
        return evaluate(self.stored, in_pytorch, [x, y, weight], ends, triton)


def sum_over_edges(product: Product, x: Tensor, y: Tensor, weight: Tensor, *ends: Tensor) -> Tensor:
    """``ends`` are the sources, the targets, and perhaps a tensor as long as the result. By default, x is."""
    source, target, sized = (*ends, x)[:3]
    return sum_messages(product(x.index_select(0, source), y, weight), target, sized.shape[0])


def _of_factors(
    in_pytorch: PyTorchPath, x: Tensor, y: Tensor, features: Tensor, matrix: Tensor, *ends: Tensor
) -> Tensor:
    return in_pytorch(x, y, features @ matrix, *ends)


class _Group(ConstantsModule):
    """The couplings into one subspace of the output. Their weights are one matrix ``(pairs, channels)``."""

    def __init__(
        self, a: Structure, b: Structure, couplings: dict[int, Coupling], device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.a, self.b, self.numbers = a, b, list(couplings)
        own = list(couplings.values())
        result = own[0].sides[0]
        self.term, self.channels, self.components = result.number, result.term.channels, len(result.basis)
        self.pairs = sum(map(pairs_of, own))
        self.terms = [(coupling.sides[1].number, coupling.sides[2].number) for coupling in own]
        tables = {f"couple_{n}": c.sides[1].basis.T @ c.tensor @ c.sides[2].basis for n, c in enumerate(own)}
        if not np.array_equal(result.basis, np.eye(result.term.size)):
            tables["basis"] = result.basis
        for name, table in tables.items():
            self._register_array(name, table, device, dtype)

        form = pairs_form(a, b, own)
        self.ones = form.operands[-1].width
        self.kernel = None if a.group.is_complex else ProductKernel.of(form, ("own", "own", "own", "only"))

    def products(self, x: Tensor, y: Tensor) -> Tensor:
        """The product of each pair, ``(batch, components, pairs)``."""
        flat = evaluate(self.kernel, self._define_flat, [x, y, x.new_ones(1, self.ones)])
        return flat.unflatten(1, (self.components, self.pairs))

    def _define_flat(self, x: Tensor, y: Tensor, ones: Tensor) -> Tensor:
        return self.define_products(x, y).flatten(1)

    def define_products(self, x: Tensor, y: Tensor) -> Tensor:
        left, right = self.a.matrices(x), self.b.matrices(y)
        products = []
        for number, (i, j) in enumerate(self.terms):
            table = self._constant(f"couple_{number}", y)
            matrices = multiply(table.flatten(0, 1), right[j]).unflatten(1, table.shape[:2])
            products.append((left[i].transpose(1, 2).unsqueeze(1) @ matrices).flatten(2))
        return cat(products, 2)

    def embed(self, y: Tensor) -> Tensor:
        """``(batch, components, channels)``, from the subspace's basis to the term's own components."""
        return multiply(self._constant("basis", y).T, y) if "basis" in self._constants else y


class MixedMap(ConstantsModule):
    """``spaces`` are out, a and b. The weights are laid out as in :mod:`eqlayers.tables.mixed`."""

    def __init__(
        self,
        spaces: Sequence[Structure],
        couplings: Sequence[Coupling],
        rows: Sequence[Rows],
        device: Device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.out, a, b = spaces
        self.pytorch = Mixing(spaces, couplings_form(spaces, couplings), rows, device, dtype)
        self.sizes = [weights_of(coupling) for coupling in couplings]
        groups = [
            _Group(a, b, {n: c for n, c in enumerate(couplings) if c.sides[0] == result}, device, dtype)
            for result in dict.fromkeys(coupling.sides[0] for coupling in couplings)
        ]
        self.groups = cast(list[_Group], nn.ModuleList(groups))
        pools = tuple(Pool(g.kernel, g.components, g.pairs, g.channels) for g in groups if g.kernel is not None)
        self.pooled = PooledKernel.of(pools) if pools else None

    def shared(self, x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """With ``(weights,)`` for all samples."""
        if self.pooled is None or not can_run([x, y, weight]):
            return self.pytorch.forward(x, y, weight.unsqueeze(0))
        blocks, results = split(weight, self.sizes, 0), []
        for group in self.groups:
            matrix = cat([blocks[number] for number in group.numbers], 0).view(group.pairs, group.channels)
            results.append(group.products(x, y) @ matrix)
        return self._merge(results)

    def convolve(self, x: Tensor, y: Tensor, features: Tensor, matrix: Tensor, *ends: Tensor) -> Tensor:
        """Summed over edges, with the weights ``features @ matrix``. ``ends`` are as for ``sum_over_edges``."""
        if self.pooled is None or not can_run([x, y, features, matrix], ends):
            return self.pytorch.forward(x, y, features @ matrix, *ends)
        blocks = split(matrix, self.sizes, 1)
        matrices = [cat([blocks[n] for n in group.numbers], 1).reshape(-1, group.channels) for group in self.groups]
        pooled = run(self.pooled, self._define_pooled, [x, y, features, *matrices], ends)
        parts = split(pooled, [group.components * group.channels for group in self.groups], 1)
        return self._merge([part.unflatten(1, (g.components, -1)) for part, g in zip(parts, self.groups, strict=True)])

    def _define_pooled(self, x: Tensor, y: Tensor, features: Tensor, *rest: Tensor) -> Tensor:
        matrices, (source, target, sized) = rest[: len(self.groups)], (*rest[len(self.groups) :], x)[:3]
        sent, messages = x.index_select(0, source), []
        for group, matrix in zip(self.groups, matrices, strict=True):
            weights = features @ matrix.reshape(features.shape[1], group.pairs * group.channels)
            weights = weights.unflatten(1, (group.pairs, group.channels))
            messages.append((group.define_products(sent, y) @ weights).flatten(1))
        return sum_messages(cat(messages, 1), target, sized.shape[0])

    def _merge(self, results: Sequence[Tensor]) -> Tensor:
        terms = []
        for number, term in enumerate(self.out.terms):
            own = [group.embed(y) for group, y in zip(self.groups, results, strict=True) if group.term == number]
            own = own or [results[0].new_zeros(results[0].shape[0], term.size, term.channels)]
            terms.append(sum(own[1:], own[0]))
        return self.out.merge(terms).contiguous()
