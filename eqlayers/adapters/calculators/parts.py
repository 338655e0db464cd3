"""What the packages' translations share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ...backends.cpu.convolution import ConvolutionKernel
from ...simulation.folding import channels_last
from ...simulation.radial import Radial
from ...space import structure
from ...tables.forms import Form, packed_operand, space_operand
from ..base import Unsupported
from ..copies import copy_of
from ..e3nn import FullyConnectedTensorProduct, TensorProduct
from ..radial import last_matrix, layers_of

Module = TypeVar("Module", bound=nn.Module)


def kind_of(module: Any, *known: str) -> str:
    """The name of a module's class, which must be one of those known."""
    if type(module).__name__ not in known:
        raise Unsupported(f"it has a {type(module).__name__}, where {' or '.join(known)} is known")
    return type(module).__name__


def require_linear(*modules: Any) -> None:
    """These are folded into matrices, in which anything that is linear only for small features would be lost."""
    for module in modules:
        kind_of(module, "Linear")


def cast(module: Module, dtype: torch.dtype = torch.float64) -> Module:
    """A fixed copy."""
    return copy_of(module).to(dtype).requires_grad_(False)


def by_element(product: Any, attributes: Tensor | None = None) -> Callable[[Tensor], dict[str, Tensor]]:
    """Each type's matrices in a fully connected product with its ``attributes``; by default, those are one-hot."""
    plan = product.current_plan() if isinstance(product, FullyConnectedTensorProduct) else None
    if plan is None or plan.by_element is None:
        raise Unsupported(f"its {type(product).__name__} with the elements has no kernel")

    def matrices(types: Tensor) -> dict[str, Tensor]:
        stacks = plan.by_element.matrices(product.weight, types if attributes is None else attributes[types])
        return dict(zip(plan.by_element.map.names, stacks, strict=True))

    return matrices


def is_read(irrep: Any, outputs: Any) -> bool:
    """By a linear layer with these outputs."""
    return outputs.count(irrep) > 0


class Paths:
    """A convolution between features with channels last, without the paths whose irreps the next layer ignores.

    ``network`` gives its weights, and ``read`` are the irreps of the linear layer that follows.
    """

    def __init__(self, product: nn.Module, network: nn.Module, read: Any) -> None:
        if not isinstance(product, TensorProduct):
            raise Unsupported(f"a convolution's {type(product).__name__} has no kernel")
        if not layers_of(network):
            raise Unsupported("a radial network is of an unknown kind")
        form, out, self.network = product.form_of_convolution(), product.irreps_out, network
        is_live = np.array([is_read(term.ir, read) for term in out])
        is_kept = is_live[[step.i_out for step in product.instructions]]
        self.sent = channels_last(product.irreps_in1)
        self.summed = channels_last([term for term, kept in zip(out, is_live, strict=True) if kept])
        self._columns, self._width = torch.from_numpy(np.repeat(is_live, [term.dim for term in out])), out.dim

        channels, terms = form.operands[3].channels, is_kept[form.parts[:, 3]]
        parts = form.parts[terms]
        parts[:, 0] = np.repeat(is_live, [term.ir.dim for term in out]).cumsum()[parts[:, 0]] - 1
        parts[:, 3] = is_kept.cumsum()[parts[:, 3]] - 1
        features = (space_operand(structure(space)) for space in (self.summed, self.sent))
        operands = *features, form.operands[2], packed_operand(channels[is_kept])
        self.kernel = ConvolutionKernel.of(Form(operands, parts, form.values[terms]), True)
        self.matrix = last_matrix(cast(network))[:, torch.from_numpy(np.repeat(is_kept, channels))]

    def widened(self, summed: Tensor) -> Tensor:
        """In e3nn's layout: with zeros for the paths that were dropped."""
        whole = summed.new_zeros(len(summed), self._width)
        whole[:, self._columns] = summed
        return whole


class OfPaths(Radial):
    """The radial part of some :class:`Paths`."""

    def __init__(self, paths: Sequence[Paths], cutoff: float, dtype: torch.dtype) -> None:
        self.cutoff, self.dtype, self.networks = cutoff, dtype, [cast(each.network, dtype) for each in paths]
        self.kernels, self.matrices = [each.kernel for each in paths], [each.matrix for each in paths]
