"""A product of two factors for given weights, by itself or summed over edges, and the choice of how to compute it.

Which kernels can take a product follows from its table, in :func:`kernels_of`. For a call, :func:`compute` chooses:

1. Off the CPU, and wherever else no kernel can run, it takes Triton if that is turned on, or else PyTorch.
2. On the CPU it takes the kernel whose cost is estimated to be least, by :mod:`eqlayers.backends.cpu.costs`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._torch import constant_under_compile
from ..backends.autograd import PyTorchPath
from ..backends.constants import ConstantsModule, Device
from ..backends.cpu import costs, library
from ..backends.cpu.convolution import ConvolutionKernel
from ..backends.cpu.costs import Cost
from ..backends.cpu.mixing import MixingKernel
from ..backends.cpu.pooled import PooledKernel
from ..backends.cpu.product import ProductKernel
from ..backends.kernel import Kernel, Rows, find
from ..backends.pytorch.bilinear import Bilinear
from ..backends.pytorch.functional import sum_messages
from ..backends.pytorch.mixing import Mixing
from ..backends.tensors import PLAIN_TYPES
from ..backends.triton.kernel import TritonKernel
from ..spaces import Structure
from ..tables.couplings import Coupling
from ..tables.forms import Form, without_unused
from ..tables.mixed import couplings_form, weighted_form
from .dispatch import evaluate, is_for_triton

Weights = Tensor | tuple[Tensor, Tensor]  # or a pair of factors, (features, matrix)
EDGE_ROWS: tuple[Rows, ...] = 1, 0, "own", "own"  # of a convolution: g at the target, and x at the source

_MARGIN = 1.1  # the estimates are rough, so a convolution leaves its own kernel only for one that gains this much
_MOST_MULTIPLIED_OUT = 2**22  # numbers in the product of a pair, unless it is little larger than its features
_TRACED_EDGES, _TRACED_NODES, _TRACED_DEPTH = 2**14, 2**10, 16  # a compiled graph serves any sizes, and plans for these


def sample_rows(shares_weights: bool) -> tuple[Rows, ...]:
    """Of a product that takes each sample by itself."""
    return "own", "own", "own", "only" if shares_weights else "own"


class Kernels(NamedTuple):
    """Those that can take one product."""

    whole: Kernel | None = None  # for weights in one tensor
    factored: Kernel | None = None  # for a pair
    triton: TritonKernel | None = None
    by_edge: ProductKernel | None = None  # for a convolution: the plain sum over its edges, which may be ``whole``


def kernels_of(form: Form, rows: tuple[Rows, ...]) -> Kernels:
    """For a product whose form acts channel by channel."""
    plain, triton = ProductKernel.of(form, rows), TritonKernel.of(form, rows)
    if rows != EDGE_ROWS:
        return Kernels(plain, None, triton)
    if ConvolutionKernel.takes(form):
        return Kernels(ConvolutionKernel.of(form, False), ConvolutionKernel.of(form, True), triton, plain)
    return Kernels(plain, None, triton, plain)


def _mixing_kernels_of(
    spaces: Sequence[Structure], couplings: Sequence[Coupling], form: Form, rows: tuple[Rows, ...]
) -> Kernels:
    """For a product that joins all channels. ``spaces`` are out, a and b, and ``form`` is that of one channel."""
    if rows[3] == "only":
        return Kernels(MixingKernel.of(form))
    kernels = kernels_of(weighted_form(spaces, couplings), rows)
    return kernels._replace(factored=PooledKernel.between(spaces, couplings)) if rows == EDGE_ROWS else kernels


def compute(kernels: Kernels, in_pytorch: PyTorchPath, a: Tensor, b: Tensor, weight: Weights, *ends: Tensor) -> Tensor:
    """``in_pytorch(a, b, weight, *ends)``, by the fastest way. ``ends`` are as for :func:`sum_over_edges`."""
    if isinstance(weight, tuple):
        features, matrix = weight
        kernel, depth = kernels.factored, matrix.shape[0]
        is_on_triton = kernels.triton is not None and is_for_triton(a)
        if kernel is not None and depth > 0 and not is_on_triton and not _leaves(kernel, kernels.by_edge, a, b, depth):
            return evaluate(kernel, functools.partial(_of_factors, in_pytorch), [a, b, *weight], ends)
        weight = features @ matrix
    kernel = kernels.by_edge if _leaves(kernels.whole, kernels.by_edge, a, b, 0) else kernels.whole
    return evaluate(kernel, in_pytorch, [a, b, weight], ends, kernels.triton)


def _leaves(kernel: Kernel | None, by_edge: Kernel | None, x: Tensor, y: Tensor, depth: int) -> bool:
    """Whether a convolution should leave a kernel of its own for the plain sum over edges."""
    if kernel is None or by_edge is None or kernel is by_edge or library.chosen == "torch" or not x.is_cpu:
        return False
    if torch.compiler.is_compiling() or type(x) not in PLAIN_TYPES or torch.jit.is_tracing():
        edges, nodes, depth = _TRACED_EDGES, _TRACED_NODES, _TRACED_DEPTH if kernel.factors == 5 else 0
    else:
        edges, nodes = y.shape[0], x.shape[0]
    return x.dtype in library.NUMPY_TYPES and _is_faster_by_edge(kernel.key, by_edge.key, edges, nodes, depth, x.dtype)


@constant_under_compile
def _is_faster_by_edge(key: str, other: str, edges: int, nodes: int, depth: int, dtype: torch.dtype) -> bool:
    own, by_edge, multiplying, weights = _estimates(key, other, depth, library.lanes(dtype))
    if multiplying.item and edges * weights > max(_MOST_MULTIPLIED_OUT, 2 * edges * depth):
        return False
    least = min(by_edge[0].of(edges, nodes), by_edge[1].of(edges, nodes)) + multiplying.of(edges, nodes)
    return bool(_MARGIN * least < own.of(edges, nodes))  # torch 2.6 cannot compile NumPy's bool


@functools.lru_cache(maxsize=4096)
def _estimates(key: str, other: str, depth: int, lanes: int) -> tuple[Cost, tuple[Cost, Cost], Cost, int]:
    kernel, by_edge = cast(ConvolutionKernel | PooledKernel, find(key)), cast(ProductKernel, find(other))
    if isinstance(kernel, PooledKernel):
        own = costs.pooled([(pool.components, pool.pairs, pool.channels) for pool in kernel.pools], depth)
    else:
        own = costs.by_node(kernel.form, depth, lanes)
    multiplying = costs.multiplying_out(depth, kernel.weight_width) if depth else Cost()
    return own, by_edge.costs(lanes), multiplying, kernel.weight_width


def sum_over_edges(product: Callable[..., Tensor], x: Tensor, y: Tensor, weight: Tensor, *ends: Tensor) -> Tensor:
    """``ends`` are the sources, the targets, and perhaps a tensor as long as the result. By default, x is."""
    source, target, sized = (*ends, x)[:3]
    return sum_messages(product(x.index_select(0, source), y, weight), target, sized.shape[0])


def _of_factors(
    in_pytorch: PyTorchPath, x: Tensor, y: Tensor, features: Tensor, matrix: Tensor, *ends: Tensor
) -> Tensor:
    return in_pytorch(x, y, features @ matrix, *ends)


class Product(ConstantsModule):
    """A product with our own PyTorch path. ``table`` is a channel-wise form, or couplings that join all channels.

    ``spaces`` are out, a and b. ``rows`` says whether it is a convolution, and whether all samples share the weights.
    """

    pytorch: Bilinear | Mixing

    def __init__(
        self,
        spaces: Sequence[Structure],
        table: Form | list[Coupling],
        rows: tuple[Rows, ...],
        device: Device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        is_real = not spaces[0].group.is_complex
        if isinstance(table, Form):
            self.kernels = kernels_of(without_unused(table), rows) if is_real else Kernels()
            self.pytorch = Bilinear(spaces, table, rows, device, dtype)
        else:
            form = couplings_form(spaces, table)
            self.kernels = _mixing_kernels_of(spaces, table, form, rows) if is_real else Kernels()
            self.pytorch = Mixing(spaces, form, rows, device, dtype)

    def forward(self, a: Tensor, b: Tensor, weight: Weights, *ends: Tensor) -> Tensor:
        """On ``(batch, dim)`` features and ``(batch or 1, weights)``; with ``ends``, summed over edges."""
        return compute(self.kernels, self.pytorch.forward, a, b, weight, *ends)
