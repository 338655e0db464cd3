"""The tensor product."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ..backends.constants import Device
from ..backends.kernel import Rows
from ..backends.pytorch.functional import transposable
from ..ops.dispatch import flat_rows
from ..ops.product import sample_rows
from ..space import SpaceLike, check_features
from ..tables.instructions import check_product, read_instructions
from .base import check_flag, draw_normal
from .coupled import CoupledLayer

if TYPE_CHECKING:
    from e3nn import o3


class TensorProduct(CoupledLayer):
    """Holds every equivariant bilinear map of each channel: outer products, contractions and cross products.

    Call it as ``product(x, y)``. One such map is called a *coupling*. The parameter ``weight`` is
    ``(channels, couplings)``, where the couplings are ordered by the irreps of ``out``, ``a`` and ``b``, and then by
    their copies. The layer's spaces are ``a_space``, ``b_space`` and ``out_space``.

    The argument ``couplings`` keeps only the products that it names. A name has one of these forms:

    ``"ij,jk->ik"``, ``",i->i"``, ``"ii,j->j"``
        Each triple of Cartesian terms (``T``, ``S`` or ``[...]``) whose ranks and parities fit. With its weight at one,
        it is that einsum, projected on the output term's symmetry.
    ``"i,j->k"``, ``"ij,jk->l"``
        The same. Three indices that each occur once are joined by the Levi-Civita tensor, in the order in which they
        appear. The first is the cross product. In n dimensions that tensor joins n indices, as in the plane's
        ``"i,j->"``.
    ``"1o,1o->2e"``, ``"{E},{E}->{A1}"``, ``"1,1->0o"``
        Each triple of copies of these irreps, in any terms. Under a point group or in the plane, one triple may have
        several maps. Each is a coupling, and they follow each other.

    Couplings are then ordered by the names, and then by the terms or copies of ``out``, ``a`` and ``b``. With
    ``separate=True``, they are ordered by the terms of ``a`` and ``b`` and then by the names, and a formula's result is
    a term like one of ``out``'s. A triple whose symmetries make a formula zero gets no weight. Formulas need a real
    group. In more than three dimensions, they are the only couplings.

    Args:
        a: The space of the first factor. Each term has the channels of ``out``, or one channel that all share.
        b: The space of the second factor, with the same rule. Put a shared factor second, which is faster in PyTorch.
        out: The space of the output. All its terms have the same number of channels.
        separate: Whether each coupling is a term of its own in ``out_space``. ``out`` then only lists the irreps to
            keep. The terms are ordered by a's terms, b's terms and then the result, and may differ in channels. An
            internal ``weight`` is ``(weight_numel,)``. On irreps, this is e3nn 0.6's ``uvu`` product with one output
            for each instruction.
        internal_weights: Whether the layer has weights of its own. If not, call it as ``product(x, y, weight)``, with
            the weights ordered by coupling and then by channel.
        couplings: The names of the products to keep. A name that fits nothing is a ``ValueError`` that says why, and
            one that others add up to is a warning.
        mix: Whether every channel of ``a`` and ``b`` is joined to every channel of ``out``, so that all terms may
            differ in channels. The weights are then ``(weight_numel,)``, with a block ``(channels of a, of b, of out)``
            for each coupling. On irreps, these are the maps of e3nn's ``FullyConnectedTensorProduct``, with as many
            weights. It excludes ``separate``.
        normalize: Whether each coupling is divided by the root of its fan-in, which is the number of products that add
            to one channel of its result. Inputs and weights of unit variance then give output of unit variance, as in
            e3nn, and the layer's own weights start with unit variance. Otherwise, weights are applied as they are.

    Shape:
        - x: ``(..., a.dim)``
        - y: ``(..., b.dim)``
        - weight: ``(..., product.weight_numel)``, without internal weights
        - Output: ``(..., out_space.dim)``, where the inputs' leading axes are broadcast

    Examples:
        >>> product = TensorProduct("8xT1", "T1", "8xT0 + 8xT1e + 8xT2")
        >>> product.weight.shape, product(torch.randn(5, 24), torch.randn(5, 3)).shape
        (torch.Size([8, 5]), torch.Size([5, 104]))
        >>> TensorProduct("8x0e + 4x1o", "0e + 1o", "0e + 1o", separate=True).out_space
        Space('8x0e + 8x1o + 4x1o + 4x0e')
        >>> cross = TensorProduct("T1", "T1", "T1e", internal_weights=False, couplings=["i,j->k"])
        >>> cross(torch.tensor([2.0, 0, 0]), torch.tensor([0, 3.0, 0]), torch.ones(1)).tolist()
        [0.0, 0.0, 6.0]
    """

    weight: nn.Parameter | None

    def __init__(
        self,
        a: SpaceLike,
        b: SpaceLike,
        out: SpaceLike,
        separate: bool = False,
        internal_weights: bool = True,
        *,
        couplings: Sequence[str] | None = None,
        mix: bool = False,
        normalize: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        internal = check_flag("internal_weights", internal_weights)
        super().__init__((a, b, out), separate, couplings, mix, normalize, device, dtype)
        self.internal_weights = internal
        self._make_tables()
        shape = (self.weight_numel,) if self._has_flat_weights else (self._widths[0], len(self._widths))
        self.register_parameter("weight", nn.Parameter(self._like.new_empty(shape)) if internal else None)
        self.reset_parameters()

    @classmethod
    def from_e3nn(cls, product: "o3.TensorProduct") -> "TensorProduct":
        """Builds a layer that computes what an e3nn tensor product does, from the same weights.

        The layer has one coupling for each instruction, with e3nn's normalization, and its flat weights are in e3nn's
        order. If the product has weights of its own, they are copied. Otherwise, pass the ones that e3nn would take.

        Args:
            product: An ``e3nn.o3.TensorProduct``, such as a ``FullyConnectedTensorProduct``. Its instructions must have
                weights, and be either all ``uvw`` or all channel-wise: ``uuu``, ``uvu`` with one channel in the second
                factor, or ``uvv`` with one in the first. Any other raises a ``ValueError`` that names it.

        Examples:
            >>> from e3nn import o3
            >>> theirs = o3.FullyConnectedTensorProduct("2x1o", "1o", "4x0e")
            >>> x, y = torch.randn(5, 6), torch.randn(5, 3)
            >>> torch.allclose(TensorProduct.from_e3nn(theirs)(x, y), theirs(x, y), atol=1e-5)
            True
        """
        mix, like = check_product(product), product.output_mask
        instructions: Any = read_instructions(product)
        spaces = product.irreps_in1, product.irreps_in2, product.irreps_out
        internal = bool(product.internal_weights)
        layer = cls(*spaces, False, internal, couplings=instructions, mix=mix, device=like.device, dtype=like.dtype)
        if internal:
            layer.load_state_dict({"weight": product.weight})
        return layer

    @property
    def _rows(self) -> tuple[Rows, ...]:
        return sample_rows(self.internal_weights)

    @property
    def _has_flat_weights(self) -> bool:
        return self.separate or self.mix or bool(self._instructions)

    def reset_parameters(self) -> None:
        """Draw weights under which independent unit-variance inputs give unit-variance output on average."""
        if self.weight is None:
            return
        deviations = np.array(self._fan_in) ** -0.5
        if self.weight.ndim == 1:
            deviations = deviations.repeat(self._widths)
        draw_normal(self.weight, torch.tensor(deviations, device="cpu"))

    def forward(self, a: Tensor, b: Tensor, weight: Tensor | None = None) -> Tensor:
        check_features(a, self.a_space)
        check_features(b, self.b_space)
        if self.internal_weights != (weight is None):
            raise TypeError(
                "this product has weights of its own; build it with internal_weights=False to pass them"
                if self.internal_weights
                else "this product has no weights of its own; call product(a, b, weight)"
            )
        inputs = [a, b]
        if weight is not None:
            self._check_weight(weight)
            inputs.append(weight)
        batch, inputs = flat_rows([self._floating(x) for x in inputs])
        if (own := self.weight) is not None:
            inputs.append((own if self._has_flat_weights else transposable(own).T).reshape(1, self.weight_numel))
        y = self._product.forward(*inputs)
        return y if len(batch) == 1 else y.view(*batch, self.out_space.dim)
