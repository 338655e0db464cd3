"""e3nn's ``Linear``, its channel-wise products, and its fully connected one."""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from e3nn import o3
from torch import Tensor

from .._compat import stand_ins
from ..backends.cpu.convolution import ConvolutionKernel
from ..backends.pytorch.functional import cat
from ..backends.tensors import is_plain
from ..ops.dispatch import can_run, flat_rows
from ..ops.linear import LinearMap
from ..ops.product import EDGE_ROWS, Kernels, Product, Weights, compute, kernels_of, sample_rows, sum_over_edges
from ..space import Space, structure
from ..tables.forms import Form, packed_operand, space_operand
from ..tables.instructions import couplings_from, read_instructions
from .base import TRIAL_EDGES, Accelerated, Unsupported, are_rows

NOISE = 1e-12  # a coefficient below this is rounding error
__getattr__ = stand_ins(__name__)


class Blocks:
    """A linear map whose flat weights are blocks ``(inputs, kinds, outputs)``, each between two terms."""

    def __init__(
        self, irreps_in: Any, irreps_out: Any, steps: Sequence[tuple[int, int, float]], kinds: int | None
    ) -> None:
        self.map = LinearMap(structure(Space(irreps_in)), structure(Space(irreps_out)), "cpu", torch.float64)
        gains = self.map.kernel is not None and (kinds is not None or not self.map.kernel.has_scalars_only)
        if not gains and not self.map.is_matrix:
            raise Unsupported("PyTorch's matrix product is as fast")
        self.shapes = [(irreps_in[i].mul, kinds or 1, irreps_out[o].mul) for i, o, _ in steps]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.scales = [scale for *_, scale in steps]
        numbers = {(i, o): number for number, (i, o, _) in enumerate(steps)}
        if len(numbers) < len(steps):
            raise Unsupported("it joins two terms twice")
        # For each irrep, the rows of its matrix's blocks: a block's number, or the shape of a block of zeros.
        self.grids = [
            [
                [numbers.get((i, o), (out.mul, into.mul)) for i, into in enumerate(irreps_in) if str(into.ir) == name]
                for o, out in enumerate(irreps_out)
                if str(out.ir) == name
            ]
            for name in self.map.names
        ]

    def matrices(self, weight: Tensor, present: Tensor | None = None) -> list[Tensor]:
        """Each irrep's matrix; or a stack of them, for the kinds that are present, or for rows that mix the kinds."""
        blocks = []
        for flat, shape, scale in zip(weight.split(self.sizes), self.shapes, self.scales, strict=True):
            if present is None:
                blocks.append(flat.view(shape[0], shape[2]).T * scale)
            elif present.is_floating_point():
                blocks.append(torch.bmm((present * scale).repeat(shape[0], 1, 1), flat.view(shape)).permute(1, 2, 0))
            else:
                blocks.append(flat.view(shape).index_select(1, present).permute(1, 2, 0) * scale)
        return self._joined(blocks)

    def stacks(self, weights: Tensor) -> list[Tensor]:
        """From a row of flat weights for each kind."""
        parts = zip(weights.split(self.sizes, dim=1), self.shapes, self.scales, strict=True)
        return self._joined([flat.unflatten(1, (shape[0], shape[2])).mT * scale for flat, shape, scale in parts])

    def _joined(self, blocks: list[Tensor]) -> list[Tensor]:
        def block(entry: int | tuple[int, int]) -> Tensor:
            return blocks[entry] if isinstance(entry, int) else blocks[0].new_zeros(*blocks[0].shape[:-2], *entry)

        return [cat([cat([block(entry) for entry in row], -1) for row in grid], -2) for grid in self.grids]


class Linear(Accelerated, o3.Linear):
    def _like(self) -> Tensor:
        return self.output_mask

    def _make_plan(self) -> tuple[Blocks, int, int, Tensor]:
        if self.weight.ndim != 1 or not self.weight_numel:
            raise Unsupported("it has no weights, or has f_in and f_out")
        if not self.shared_weights:
            raise Unsupported("each sample has weights of its own")
        steps = [(step.i_in, step.i_out, step.path_weight) for step in self.instructions if step.i_in >= 0]
        columns, slices = torch.arange(self.irreps_out.dim), self.irreps_out.slices()
        biased = torch.cat([columns[:0], *(columns[slices[s.i_out]] for s in self.instructions if s.i_in < 0)])
        return Blocks(self.irreps_in, self.irreps_out, steps, None), self.irreps_in.dim, len(columns), biased

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        # Its own weights may all be zero.
        return [(randn(16, self.irreps_in.dim), randn(self.weight_numel), randn(self.bias_numel))]

    def forward(self, features: Tensor, weight: Tensor | None = None, bias: Tensor | None = None) -> Tensor:
        flat, shift = self.weight if weight is None else weight, self.bias if bias is None else bias
        plan = self.current_plan()
        if plan is None or not are_rows((features, plan[1]), (flat, self.weight_numel), (shift, self.bias_numel)):
            return o3.Linear.forward(self, features, weight, bias)
        blocks, width, out_width, biased = plan
        if flat.ndim != 1 or shift.ndim != 1 or not can_run([features, flat]):
            return o3.Linear.forward(self, features, weight, bias)
        y = blocks.map(features.reshape(-1, width), blocks.matrices(flat))
        if self.bias_numel:
            y = y + shift.new_zeros(out_width).index_add(0, biased, shift)
        return y.view(*features.shape[:-1], out_width)


class _ConnectedPlan(NamedTuple):
    by_element: Blocks | None  # if the second operand is scalars
    width: int
    kinds: int
    product: Product  # its couplings are the instructions, so the weights are laid out alike


class FullyConnectedTensorProduct(Accelerated, o3.FullyConnectedTensorProduct):
    """With one-hot scalars as its second operand, it is a linear layer with a set of weights for each element."""

    def _like(self) -> Tensor:
        return self.output_mask

    def _make_plan(self) -> _ConnectedPlan:
        if not self.weight_numel:
            raise Unsupported("it has no weights")
        spaces = [structure(Space(irreps)) for irreps in (self.irreps_out, self.irreps_in1, self.irreps_in2)]
        couplings = couplings_from(read_instructions(self), tuple(space.terms for space in spaces))
        product, by_element = Product(spaces, couplings, sample_rows(self.shared_weights), "cpu", torch.float64), None
        if self.internal_weights and len(self.irreps_in2) == 1 and str(self.irreps_in2[0].ir) == "0e":
            out = self.irreps_out
            steps = [(s.i_in1, s.i_out, s.path_weight / out[s.i_out].ir.dim ** 0.5) for s in self.instructions]
            with contextlib.suppress(Unsupported):
                by_element = Blocks(self.irreps_in1, out, steps, self.irreps_in2.dim)
        return _ConnectedPlan(by_element, self.irreps_in1.dim, self.irreps_in2.dim, product)

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        x, y = randn(4, self.irreps_in1.dim), randn(4, self.irreps_in2.dim)
        if not self.shared_weights:
            return [(x, y, randn(4, self.weight_numel))]
        weight, one_hot = randn(self.weight_numel), (y == y.amax(1, keepdim=True)).to(y.dtype)
        return [(x, one_hot, weight), (x, y, weight)]

    def forward(self, x: Tensor, y: Tensor, weight: Tensor | None = None) -> Tensor:
        flat, plan = self.weight if weight is None else weight, self.current_plan()
        if plan is not None and (element := self._elements(plan, x, y, flat)) is not None:
            present, kind = element.unique(return_inverse=True)
            return plan.by_element.map(x, plan.by_element.matrices(flat, present), [kind])
        fits = plan is not None and are_rows((x, plan.width), (y, plan.kinds), (flat, self.weight_numel))
        if not fits or (flat.ndim == 1) != self.shared_weights or not can_run([x, y, flat]):
            return o3.FullyConnectedTensorProduct.forward(self, x, y, weight)
        batch, rows = flat_rows([x, y] if self.shared_weights else [x, y, flat])
        result = plan.product.forward(*rows, *[flat.unsqueeze(0)] * self.shared_weights)
        return result.view(*batch, result.shape[1])

    def _elements(self, plan: _ConnectedPlan, x: Tensor, y: Tensor, weight: Tensor) -> Tensor | None:
        """Where each row of y is one, if y is one-hot and the linear kernel can serve."""
        by_element, width, kinds, _ = plan
        if by_element is None or torch.compiler.is_compiling():  # the choice depends on y's values
            return None
        if not are_rows((x, width), (y, kinds), (weight, self.weight_numel)) or weight.ndim != 1 or x.ndim != 2:
            return None
        if y.shape[:-1] != x.shape[:-1] or y.requires_grad or not can_run([x, y, weight]):
            return None
        largest, element = y.max(1)
        return element if is_plain(largest) and (largest == 1).all() and y.count_nonzero() == len(y) else None

    def by_kind(self, x: Tensor, y: Tensor, kind: Tensor) -> Tensor:
        """``forward(x, y[kind])``, with the weights mixed once for each row of ``y``."""
        plan = self.current_plan()
        blocks = plan and plan.by_element
        if blocks is None or not can_run([x, y, self.weight], [kind]):
            return self.forward(x, y[kind])
        return blocks.map(x, blocks.matrices(self.weight, y), [kind])


class _ChannelWisePlan(NamedTuple):
    product: Kernels
    convolution: Kernels | None
    widths: tuple[int, ...]  # of x, y and the weights
    out_width: int


class _ChannelWise(Accelerated, o3.TensorProduct):
    """With ``edge_index``, it is also the convolution: row 0 holds the sources, and row 1 the targets."""

    def _like(self) -> Tensor:
        return self.output_mask

    def _make_plan(self) -> _ChannelWisePlan:
        spaces = self.irreps_out, self.irreps_in1, self.irreps_in2
        if not self.instructions or any(not term.mul for irreps in spaces for term in irreps):
            raise Unsupported("it has an empty term, or no instruction")
        for step in self.instructions:
            shared = {"uuu": 1, "uvu": self.irreps_in2[step.i_in2].mul, "uvv": self.irreps_in1[step.i_in1].mul}
            if shared.get(step.connection_mode) != 1:
                raise Unsupported(f"its {step.connection_mode} instruction is not channel-wise")
            if step.has_weight != bool(self.weight_numel):
                raise Unsupported("only some of its instructions have weights")
        channels = [self.irreps_out[step.i_out].mul for step in self.instructions]
        operands = *(space_operand(structure(Space(irreps))) for irreps in spaces), packed_operand(channels)
        form = Form(operands, *self._measure(channels))
        per_sample = self.weight_numel and not self.shared_weights
        return _ChannelWisePlan(
            kernels_of(form, sample_rows(not per_sample))._replace(triton=None),
            kernels_of(form, EDGE_ROWS)._replace(triton=None) if per_sample else None,
            tuple(operand.width for operand in operands[1:]),
            operands[0].width,
        )

    def _measure(self, channels: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The terms of the form, from the original's results on unit vectors. Its signs depend on e3nn's version."""
        spaces, like = (self.irreps_out, self.irreps_in1, self.irreps_in2), self._like()
        slices = [irreps.slices() for irreps in spaces]
        first_part = [np.cumsum([0] + [term.ir.dim for term in irreps]) for irreps in spaces]
        first_weight = np.cumsum([0, *channels])
        if not self.weight_numel and len({(s.i_out, s.i_in1, s.i_in2) for s in self.instructions}) < len(channels):
            raise Unsupported("it repeats an instruction")
        calls = defaultdict(list)  # with weights for each sample, one call serves all instructions
        for number, step in enumerate(self.instructions):
            rows, columns = self.irreps_in1[step.i_in1].ir.dim, self.irreps_in2[step.i_in2].ir.dim
            for i, j in np.ndindex(rows, columns):
                calls[number if self.weight_numel and self.shared_weights else 0].append((number, step, i, j))
        parts, values = [], []
        for samples in calls.values():
            x, y, weight = (like.new_zeros(len(samples), n) for n in (spaces[1].dim, spaces[2].dim, first_weight[-1]))
            for row, (number, step, i, j) in enumerate(samples):
                x[row, slices[1][step.i_in1].start + i] = y[row, slices[2][step.i_in2].start + j] = 1
                weight[row, first_weight[number]] = 1
            given = None if not self.weight_numel else weight[0] if self.shared_weights else weight
            results = o3.TensorProduct.forward(self, x, y, given).double().numpy()
            for result, (number, step, i, j) in zip(results, samples, strict=True):
                channel = result[slices[0][step.i_out].start :][: spaces[0][step.i_out].ir.dim]
                for k in np.flatnonzero(np.abs(channel) > NOISE):
                    out, left, right = first_part[0][step.i_out], first_part[1][step.i_in1], first_part[2][step.i_in2]
                    parts.append((out + k, left + i, right + j, number))
                    values.append(channel[k])
        return np.array(parts, dtype=np.int64), np.array(values)

    def _trial(self, randn: Callable[..., Tensor]) -> list[tuple[Any, ...]]:
        x, y = randn(4, self.irreps_in1.dim), randn(4, self.irreps_in2.dim)
        if not self.weight_numel or self.shared_weights:
            return [(x, y, randn(self.weight_numel) if self.weight_numel else None)]
        weight = randn(4, self.weight_numel)
        return [(x, y, weight), (x, y, weight, TRIAL_EDGES)]

    def forward(self, x: Tensor, y: Tensor, weight: Tensor | None = None, edge_index: Tensor | None = None) -> Tensor:
        if edge_index is not None:
            assert weight is not None
            return self.convolve(x, y, weight, edge_index[0], edge_index[1])
        flat, plan = self.weight if weight is None else weight, self.current_plan()
        if plan is None or not are_rows(*zip((x, y, flat), (*plan.widths[:2], self.weight_numel), strict=True)):
            return o3.TensorProduct.forward(self, x, y, weight)
        per_sample = [x, y] if plan.convolution is None else [x, y, flat]
        flat = flat if self.weight_numel else x.new_ones(plan.widths[2])
        if len(per_sample) == 2 and flat.ndim != 1 or not can_run([x, y, flat]):
            return o3.TensorProduct.forward(self, x, y, weight)
        batch, inputs = flat_rows(per_sample)
        return compute(plan.product, self._product, *[*inputs, flat.unsqueeze(0)][:3]).view(*batch, plan.out_width)

    def convolve(self, x: Tensor, y: Tensor, weight: Weights, source: Tensor, target: Tensor) -> Tensor:
        last, plan = weight[1] if isinstance(weight, tuple) else weight, self.current_plan()
        fits = plan is not None and are_rows(*zip((x, y, last), plan.widths, strict=True))
        kernels, in_pytorch = fits and plan.convolution or Kernels(), functools.partial(sum_over_edges, self._product)
        return compute(kernels, in_pytorch, x, y, weight, source.long(), target.long())

    def form_of_convolution(self) -> Form:
        """A weight's number is that of its instruction."""
        plan = self.current_plan()
        kernel = plan and plan.convolution and plan.convolution.factored
        if not isinstance(kernel, ConvolutionKernel):
            raise Unsupported("a convolution's product has no kernel")
        return kernel.form

    def _product(self, x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        given = None if not self.weight_numel else weight[0] if self.shared_weights else weight
        return o3.TensorProduct.forward(self, x, y, given)


class TensorProduct(_ChannelWise):
    pass


class ElementwiseTensorProduct(_ChannelWise, o3.ElementwiseTensorProduct):
    pass


REPLACEMENTS: dict[type, type[Accelerated]] = {
    o3.Linear: Linear,
    o3.TensorProduct: TensorProduct,
    o3.ElementwiseTensorProduct: ElementwiseTensorProduct,
    o3.FullyConnectedTensorProduct: FullyConnectedTensorProduct,
}
