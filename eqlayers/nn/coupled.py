"""What ``TensorProduct`` and ``Convolution`` share: which couplings they hold, and in what order."""

import itertools
import math
import warnings
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._limits import check_memory
from ..backends.constants import Device
from ..backends.kernel import Rows
from ..ops.product import Product
from ..space import SpaceLike, alike, as_spaces, structure
from ..spaces import Structure, Term
from ..tables.couplings import (
    Coupling,
    Sides,
    all_triples,
    couplings_of,
    explain_no_fit,
    fan_in,
    first_redundant,
    separated,
    summed,
    table_of,
    with_own_terms,
)
from ..tables.forms import Form, packed_operand, space_operand
from ..tables.formulas import Formula, Name, read_names
from ..tables.instructions import Instructions, couplings_from
from ..tables.mixed import pairs_of, weights_of
from .base import GROUPS_WITH_PRODUCTS, Layer, check_flag, common_channels, unreached, warn_unreached
from .meaning import Meaning, order_of_channels, order_of_copies, runs

_CALLER = 4  # the stack level of whoever builds the layer, from a method that its constructor calls


class ProductPath(NamedTuple):
    """One coupling of a product."""

    a: int  # this and the next two: the number of a term in its space
    b: int
    out: int
    name: str
    weights: slice


class CoupledLayer(Layer):
    """The couplings of ``a`` and ``b``: summed into ``out``, each a term of its own, or mixing the channels."""

    _instructions: Sequence[Any] = ()  # of the e3nn product that it was made from

    _fan_in: list[float]  # for each coupling, the inverse of the variance that its weights are drawn with
    _widths: list[int]  # the weights of each coupling

    def __init__(
        self,
        spaces: Sequence[SpaceLike],
        separate: bool,
        couplings: Sequence[str] | Instructions | None,
        mix: bool,
        normalize: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        a, b, out = as_spaces(*spaces)
        group, dtype = structure(a).group, structure(a).dtype(dtype)
        super().__init__(device, dtype)
        self.a_space, self.b_space, self.out_space = a, b, out
        self.separate, self.mix = check_flag("separate", separate), check_flag("mix", mix)
        self.normalize = check_flag("normalize", normalize)
        if self.separate and self.mix:
            raise ValueError("mix=True sums all couplings into out, and separate=True keeps them apart; choose one")
        if not group.couples_any and (group.is_complex or couplings is None):
            advice = "" if group.is_complex else ', unless you name formulas, as in couplings=["ij,j->i"]'
            raise ValueError(f"{type(self).__name__} supports {GROUPS_WITH_PRODUCTS}, not {group}{advice}")
        for space in (a, b, out):
            structure(space).check(dtype)
        self.couplings: tuple[str, ...] | None = None
        if isinstance(couplings, Instructions):
            self._instructions = tuple(map(tuple, couplings))  # a pickle then names no class of ours
        elif couplings is not None:
            read_names(couplings, group)
            self.couplings = tuple(couplings)
        self._check_couplings(dtype)

    def _check_couplings(self, dtype: torch.dtype) -> None:
        """Refuse a product that is too large or is empty, and warn of useless parts. It settles ``out_space``."""
        out, a, b = self._sides
        if self.separate:
            for left, right in itertools.product(a, b):
                check_memory(f"the couplings of {left} and {right}", (left.size * right.size) ** 2, 8)
        elif self.mix or not self._instructions:
            channels = 0 if self.mix else common_channels(self.out_space, self.a_space, self.b_space)
            size = math.prod(sum(term.size for term in terms) for terms in self._sides)
            check_memory(f"the product {self.extra_repr()}", size * (channels + 4), dtype.itemsize)

        if self._holds_all_summed:  # these may be too many to list
            if not (triples := all_triples(self._sides)):
                raise self._no_product()
            dead = unreached(self.out_space, {triple.irreps[0] for triple in triples})
        else:
            couplings = self._chosen()
            reached = {coupling.sides[0].number for coupling in couplings}
            dead = [] if self.separate else [term for number, term in enumerate(out) if number not in reached]
            if self.couplings and (redundant := first_redundant(couplings)):
                result, left, right = (side.term.single for side in redundant.sides)
                warnings.warn(
                    f"from {left} and {right} to {result}, the coupling {redundant.name!r} is a combination of those "
                    "before it, so its weights are redundant.",
                    stacklevel=_CALLER,
                )
            if self.separate:
                self.out_space = alike("+".join(map(str, with_own_terms(couplings)[0])), self.out_space)
            if self.mix:
                check_memory(f"the weights of {self.extra_repr()}", sum(map(weights_of, couplings)), dtype.itemsize)
        warn_unreached(dead, f"the product of {self.a_space} and {self.b_space}", _CALLER + 1)

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        table = self._mixing_couplings() if self.mix else self._channel_wise_form()
        self._product = Product(self._structures, table, self._rows, device, dtype)
        self.weight_numel = sum(self._widths)

    def _mixing_couplings(self) -> list[Coupling]:
        couplings = self._in_order()
        self._widths = [weights_of(coupling) for coupling in couplings]
        factors = self._share_scale(fan_in(couplings, [pairs_of(coupling) for coupling in couplings]))
        return [c._replace(tensor=c.tensor * factor) for c, factor in zip(couplings, factors, strict=True)]

    def _channel_wise_form(self) -> Form:
        out, a, b = self._sides
        if self._holds_all_summed:
            table = summed(a, b, out)
            self._widths = [out[0].channels] * len(table.fan_in)
        else:
            couplings = self._in_order()
            table = table_of(couplings, self._sides)
            self._widths = [coupling.sides[0].term.channels for coupling in couplings]
        operands = *map(space_operand, self._structures, table.bases), packed_operand(self._widths)
        return Form(operands, table.parts, table.values * self._share_scale(table.fan_in)[table.parts[:, 3]])

    @property
    @abstractmethod
    def _rows(self) -> tuple[Rows, ...]: ...

    def extra_repr(self) -> str:
        couplings = "" if self.couplings is None else f", couplings={list(self.couplings)}"
        flags = "".join(f", {flag}=True" for flag in ("mix", "normalize") if getattr(self, flag))
        origin = ", from e3nn" if self._instructions else ""
        return f"({self.a_space}) x ({self.b_space}) -> {self.out_space}{couplings}{flags}{origin}"

    @property
    def paths(self) -> tuple[ProductPath, ...]:
        """The couplings, in the order of their weights.

        A path's ``a``, ``b`` and ``out`` are the numbers of its three terms, as in ``a_space.terms[path.a]``. Its
        ``name`` is written as for ``couplings``. Its ``weights`` are a slice of the ``weight_numel`` flat weights.
        Where the layer's own ``weight`` is ``(channels, couplings)``, path n has column n.
        """
        paths, start = [], 0
        for coupling in self._in_order():
            out, a, b = (side.number for side in coupling.sides)
            width = weights_of(coupling) if self.mix else coupling.sides[0].term.channels
            paths.append(ProductPath(a, b, out, coupling.name, slice(start, start + width)))
            start += width
        return tuple(paths)

    def _meaning(self) -> Meaning:
        spellings = {name.text: name.spelling for name in self._names or ()}
        couplings = []
        for number, coupling in enumerate(self._in_order()):
            out, a, b = (side.term.channels for side in coupling.sides)
            name, channels = spellings.get(coupling.name, coupling.name), f"{a}x{b}x{out}" if self.mix else out
            if self._instructions:
                terms, factor = self._instructions[number]
                name += f" times {factor:.6g} on the terms {(*terms[1:], terms[0])}"
            couplings.append((f"{name} with {channels} weights", 1))
        settings = {"group": [self.a_space.group], "couplings": runs(couplings)}
        settings |= {"setting of normalize": [str(self.normalize)], "number of weights": [str(self.weight_numel)]}
        orders: dict[str, list[str]] = {}
        for role, space in (
            ("first factor", self.a_space),
            ("second factor", self.b_space),
            ("output", self.out_space),
        ):
            orders |= order_of_copies(role, space, structure(space).counts)
            if any(isinstance(name, Formula) for name in self._names or ()):
                orders[f"terms of the {role}"] = order_of_channels(space)["terms"]
        return Meaning(settings=settings, orders=orders)

    def _takes_weights(self, state_dict: dict[str, Any], prefix: str, saved: Meaning) -> bool:
        """Without weights of its own, it gives their meaning to those of another layer, if that one's shape fits."""
        if next(self.parameters(), None) is None:
            return saved["settings"].get("number of weights") == [str(self.weight_numel)]
        return super()._takes_weights(state_dict, prefix, saved)

    @property
    def _structures(self) -> list[Structure]:
        return [structure(space) for space in (self.out_space, self.a_space, self.b_space)]

    @property
    def _sides(self) -> Sides:
        return tuple(space.terms for space in self._structures)

    @property
    def _names(self) -> tuple[Name, ...] | None:
        return None if self.couplings is None else read_names(self.couplings, structure(self.a_space).group)

    @property
    def _holds_all_summed(self) -> bool:
        return not (self.separate or self.mix or self.couplings or self._instructions)

    def _chosen(self) -> list[Coupling]:
        """The couplings that were named, or all."""
        sides = self._sides
        if self._instructions:
            return couplings_from(self._instructions, sides)
        names = self._names or all_triples(sides)
        found = separated(names, sides) if self.separate else [couplings_of(name, sides) for name in names]
        if not found:
            raise self._no_product()
        for name, couplings in zip(names, found, strict=True):
            if not couplings:
                raise ValueError(explain_no_fit(name, sides))
        chosen = [coupling for couplings in found for coupling in couplings]
        return sorted(chosen, key=lambda c: (c.sides[1].number, c.sides[2].number)) if self.separate else chosen

    def _in_order(self) -> list[Coupling]:
        """The couplings of a finished layer, in the order of their weights."""
        couplings = self._chosen()
        if not self.separate:
            return couplings
        # Where one formula has several results, their order was that of the argument `out`. Only `out_space` keeps it.
        waiting: dict[Term, list[Coupling]] = defaultdict(list)
        for coupling in reversed(couplings):
            waiting[coupling.sides[0].term.single].append(coupling)
        return with_own_terms([waiting[term.single].pop() for term in self._sides[0]])[1]

    def _share_scale(self, fan_in: list[float]) -> NDArray[np.float64]:
        """Put 1 / √fan_in into the weights' initial values, or into the factor of each coupling, which is returned."""
        self._fan_in = [1.0] * len(fan_in) if self.normalize or self._instructions else fan_in
        return np.array(fan_in, dtype=np.float64) ** -0.5 if self.normalize else np.ones(len(fan_in))

    def _no_product(self) -> ValueError:
        held = [", ".join(space.multiplicities) for space in (self.a_space, self.b_space, self.out_space)]
        return ValueError(
            f"no equivariant product {self.extra_repr()}: no product of ({held[0]}) with ({held[1]}) holds "
            f"any of ({held[2]}). Check the parities: the cross product of two vectors is T1e."
        )

    def _check_weight(self, weight: Tensor) -> None:
        if not isinstance(weight, Tensor):
            raise TypeError(f"the weights are a torch.Tensor (..., {self.weight_numel}), got {type(weight).__name__}")
        if weight.ndim == 0 or weight.shape[-1] != self.weight_numel:
            raise ValueError(
                f"expected weights with a last axis of {self.weight_numel}, got shape {tuple(weight.shape)}"
            )
