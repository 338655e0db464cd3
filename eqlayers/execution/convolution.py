"""A product summed over edges: the choice among its kernels and its PyTorch definition."""

import functools
from collections.abc import Callable

from torch import Tensor

from ..tables.forms import Form
from .definitions.ops import sum_messages
from .dispatch import evaluate, is_for_triton
from .gpu.kernel import TritonKernel
from .kernels.convolution import ConvolutionKernel
from .kernels.derivatives import Definition
from .kernels.kernel import Kernel
from .kernels.product import EDGE_ROWS, ProductKernel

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
        define: Definition,
        x: Tensor,
        y: Tensor,
        weight: Weights,
        *ends: Tensor,
        fused: TritonKernel | None = None,
    ) -> Tensor:
        """``define(x, y, weight, *ends)``, which has the arguments of :func:`sum_over_edges`."""
        if isinstance(weight, tuple):
            if self.factored is not None and weight[1].shape[0] > 0 and (fused is None or not is_for_triton(x)):
                return evaluate(self.factored, functools.partial(_of_factors, define), [x, y, *weight], ends)
            weight = weight[0] @ weight[1]
        return evaluate(self.stored, define, [x, y, weight], ends, fused)


def sum_over_edges(product: Product, x: Tensor, y: Tensor, weight: Tensor, *ends: Tensor) -> Tensor:
    """``ends`` are the sources, the targets, and perhaps a tensor as long as the result. By default, x is."""
    source, target, sized = (*ends, x)[:3]
    return sum_messages(product(x.index_select(0, source), y, weight), target, sized.shape[0])


def _of_factors(define: Definition, x: Tensor, y: Tensor, features: Tensor, matrix: Tensor, *ends: Tensor) -> Tensor:
    return define(x, y, features @ matrix, *ends)
