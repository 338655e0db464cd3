"""MACE's interaction blocks, each with its product. Features h are in e3nn's layout."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...simulation.bonds import Bonds, first
from ...simulation.folding import FoldedLinear, LinearByType, channels_last, narrowed
from ...simulation.kept import Kept
from ...simulation.network import Kinds
from ..base import Unsupported
from ..mace import GATED_BLOCK, PLAIN_BLOCKS, SymmetricContraction
from .parts import Paths, by_element, kind_of, require_linear


def translated_layers(model: Any, dtype: torch.dtype, kept: Kept) -> list["Layer"]:
    layers: list[Layer] = []
    for block, product in zip(model.interactions, model.products, strict=True):
        cls = _GatedLayer if kind_of(block, *PLAIN_BLOCKS, GATED_BLOCK) == GATED_BLOCK else _PlainLayer
        layers.append(cls(block, product, dtype, sum(layer.has_density for layer in layers), kept))
    if all(type(readout).__name__ == "LinearReadoutBlock" for readout in [*model.readouts][:-1]):
        require_linear(*(readout.linear for readout in [*model.readouts][:-1]))
        for layer, following in reversed(list(itertools.pairwise(layers))):
            _narrow(layer, following)
    return layers


def _narrow(layer: "Layer", following: "Layer") -> None:
    """In the widest models, the next layers read an eighth of h's channels."""
    skips = layer.skip, following.skip
    if any(isinstance(skip, LinearByType) for skip in skips):
        return
    own, others = ([skip] if isinstance(skip, FoldedLinear) else [] for skip in skips)
    (layer.mix, *own), (following.send, *others) = narrowed([layer.mix, *own], [following.send, *others])
    layer.skip, following.skip = next(iter(own), None), next(iter(others), None)


class Layer(ABC):
    """``density`` is the place of its own among the radial numbers."""

    skip: FoldedLinear | LinearByType | None = None

    def __init__(self, block: Any, product: Any, dtype: torch.dtype, density: int, kept: Kept) -> None:
        self.dtype, self.kept, self.hidden = dtype, kept, block.linear_up.irreps_in
        self.density, self.has_density = density, hasattr(block, "density_fn")
        kind_of(block.reshape, "reshape_irreps")
        kind_of(product, "EquivariantProductBasisBlock")
        require_linear(block.linear_up, product.linear)
        self.paths = Paths(block.conv_tp, block.conv_tp_weights, block.irreps_out)
        self.send = self._folded(block.linear_up, self.hidden, self.paths.sent)
        self._fold_block(block, product.use_sc)
        self._fold_product(product)

    @abstractmethod
    def _fold_block(self, block: Any, has_skip: bool) -> None: ...

    @abstractmethod
    def _message(self, sent: Tensor, summed: Tensor, kinds: Kinds, density: Any) -> Tensor:
        """With channels last."""

    def _fold_product(self, product: Any) -> None:
        contraction, linear = product.symmetric_contractions, product.linear
        if not isinstance(contraction, SymmetricContraction):
            raise Unsupported(f"its {type(contraction).__name__} has no kernel")
        self.is_agnostic = len(contraction.contractions[0].weights_max) == 1
        self.polynomial, mixtures = contraction.polynomial("only" if self.is_agnostic else 0, "channels_last")
        self.weights = contraction.by_element(mixtures).detach()
        self.mix = self._folded(linear, channels_last(linear.irreps_in), linear.irreps_out)

    def _folded(self, function: Callable[[Tensor], Tensor], inputs: Any, outputs: Any) -> FoldedLinear:
        return FoldedLinear.of(function, inputs, outputs, self.dtype)

    def update(self, h: Tensor, sent: Tensor, summed: Tensor, kinds: Kinds, bonds: Bonds) -> Tensor:
        density = first(bonds.sums[self.density], len(h)) if self.has_density else None
        message = self._message(sent, summed, kinds, density)
        mixed = self.mix(self.polynomial(message, self.weights, [] if self.is_agnostic else [kinds.types]), kinds)
        return mixed if self.skip is None else mixed + self.skip(h, kinds)


class _PlainLayer(Layer):
    """Its weights for each element act on h if it is residual, and else on the message."""

    receive: FoldedLinear | LinearByType

    def _fold_block(self, block: Any, has_skip: bool) -> None:
        paths, neighbours = self.paths, 1 if self.has_density else block.avg_num_neighbors
        require_linear(block.linear)
        message, elements = channels_last(block.irreps_out), by_element(block.skip_tp)
        self.receive = plain = self._folded(
            lambda x: block.linear(paths.widened(x)) / neighbours, paths.summed, message
        )

        def by_type(types: Tensor) -> dict[str, Tensor]:
            return {name: stack @ plain.matrices[name] for name, stack in elements(types).items()}

        if "Residual" not in type(block).__name__:
            self.receive = LinearByType(by_type, paths.summed, message, self.dtype, self.kept)
        elif has_skip:
            self.skip = LinearByType(elements, self.hidden, block.skip_tp.irreps_out, self.dtype, self.kept)

    def _message(self, sent: Tensor, summed: Tensor, kinds: Kinds, density: Any) -> Tensor:
        message = self.receive(summed, kinds)
        return message if density is None else message / (1 + density)


class _GatedLayer(Layer):
    def _fold_block(self, block: Any, has_skip: bool) -> None:
        paths, ungated = self.paths, block.irreps_nonlin
        require_linear(block.linear_1, block.linear_2, block.linear_res, block.skip_tp)
        self.receive = self._folded(lambda x: block.linear_1(paths.widened(x)), paths.summed, ungated)
        self.own = self._folded(block.linear_res, paths.sent, ungated)
        self.gate, self.alpha, self.beta = block.equivariant_nonlin, float(block.alpha), float(block.beta)
        self.after_gate = self._folded(block.linear_2, block.irreps_out, channels_last(block.irreps_out))
        if has_skip:
            self.skip = self._folded(block.skip_tp, self.hidden, block.skip_tp.irreps_out)

    def _message(self, sent: Tensor, summed: Tensor, kinds: Kinds, density: Any) -> Tensor:
        received, divisor = self.receive(summed, kinds), self.alpha + self.beta * density
        return self.after_gate(self.gate(received * divisor.reciprocal() + self.own(sent, kinds)), kinds)
