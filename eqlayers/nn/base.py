"""What the layers share."""

import numbers
import sys
import warnings
from abc import abstractmethod
from collections.abc import Container, Sequence
from typing import Any, TypeGuard, cast

import numpy as np
import torch
from torch import Tensor

from .._module import FeatureModule
from ..backends.constants import Device
from ..backends.pytorch.basis import ChangeOfBasis
from ..backends.tensors import is_readable
from ..groups import Irrep, get_group
from ..ops.dispatch import bare_index
from ..ops.pointwise import evaluate
from ..space import Space, SpaceLike, check_features, structure
from ..spaces import Term
from ..tables.circuits import Circuit
from .meaning import Meaning, find_mismatch, order_of_channels, point_group_of

GROUPS_WITH_PRODUCTS = "O3, SO3 and SU2, O2 and SO2, and the point groups"


class Layer(FeatureModule):
    """A layer prints on one line: its transforms are no part of its interface."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _meaning(self) -> Meaning | None:
        """What the weights mean, beyond their names and shapes."""
        return None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {}).get(prefix[:-1])
        if metadata is not None and (meaning := self._meaning()) is not None:
            metadata["meaning"] = meaning

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        saved, own = local_metadata.get("meaning"), self._meaning()
        is_readable_format = local_metadata.get("version", 1) <= self._version
        mismatch = saved and own and is_readable_format and find_mismatch(saved, own)
        if saved and mismatch and self._takes_weights(state_dict, prefix, saved):
            place = f"{prefix[:-1]!r}, which is " if prefix else ""
            raise RuntimeError(
                f"the saved weights would mean something else in {place}{self!r}. {mismatch} Build the layer as it "
                "was when it was saved. To load the numbers regardless, pass dict(state_dict), which drops this record."
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)

    def _takes_weights(self, state_dict: dict[str, Any], prefix: str, saved: Meaning) -> bool:
        """False if the user has left this layer's weights out, as when a model gets a new head."""
        return any(prefix + name in state_dict for name in self.state_dict())


class SpaceLayer(Layer):
    """A layer from a space to itself."""

    def __init__(self, space: SpaceLike, device: Device, dtype: torch.dtype | None) -> None:
        space = Space(space)
        dtype = structure(space).dtype(dtype)
        structure(space).check(dtype)
        super().__init__(device, dtype)
        self.space = space

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        self._symmetrizers = cast(dict[str, ChangeOfBasis], torch.nn.ModuleDict())
        for number, term in enumerate(structure(self.space).terms):
            if term.is_constrained:
                alone = structure(self.space.terms[number])
                self._symmetrizers[str(number)] = ChangeOfBasis(alone, term.irreps, device, dtype)

    def _meaning(self) -> Meaning:
        return Meaning(settings=point_group_of(self.space), orders=order_of_channels(self.space))

    def _symmetric(self, x: Tensor) -> Tensor:
        """``(batch, dim)`` with each term's index symmetry enforced."""
        if not self._symmetrizers:
            return x
        parts = list(x.split([term.dim for term in structure(self.space).terms], dim=1))
        for number, transform in self._symmetrizers.items():
            parts[int(number)] = transform.synthesize(transform.analyze(parts[int(number)]))
        return torch.cat(parts, dim=1)


class CircuitLayer(Layer):
    """A layer that is a circuit, and takes each sample by itself."""

    def _evaluate(self, space: Space, x: Tensor, *weights: Tensor) -> Tensor:
        """Check that ``x`` is ``(..., space.dim)``, and run the layer's circuit or its PyTorch path."""
        check_features(x, space)
        flat = self._floating(x if x.ndim == 2 else x.reshape(-1, space.dim))
        y = evaluate(self._circuit, self._in_pytorch, [flat, *weights])
        return y if x.ndim == 2 else y.reshape(*x.shape[:-1], y.shape[1])

    @abstractmethod
    def _circuit(self) -> Circuit | None: ...

    @abstractmethod
    def _in_pytorch(self, x: Tensor, /, *weights: Tensor) -> Tensor:
        """The same map of flat features ``(batch, dim)``, in PyTorch."""


class HarmonicsLayer(CircuitLayer):
    """A layer from vectors to polynomials of them."""

    in_space: Space
    out_space: Space

    def __init__(self, normalize: bool, group: str, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__(device, dtype or torch.get_default_dtype())
        if not get_group(group).accepts_parity:
            raise ValueError(
                f"{type(self).__name__} supports the groups O3 and SO3, O2 and SO2, and the point groups, not {group!r}"
            )
        self.normalize = check_flag("normalize", normalize)

    def extra_repr(self) -> str:
        group = "" if self.out_space.group == "O3" else f", group={self.out_space.group!r}"
        return f"normalize={self.normalize}{group}"

    def forward(self, vectors: Tensor) -> Tensor:
        return self._evaluate(self.in_space, vectors)


@torch.no_grad()
def draw_normal(weight: Tensor, deviations: Tensor) -> None:
    """Fill ``weight`` with normal numbers. Their standard deviations, a tensor on the CPU, broadcast to its shape."""
    deviations = deviations.to(weight.dtype).to(weight.device)
    # A weight that FSDP has sharded cannot meet a plain tensor, and a slice of it would be a copy.
    if (sharding := sys.modules.get("torch.distributed.tensor")) and isinstance(weight, sharding.DTensor):
        deviations = sharding.DTensor.from_local(deviations, cast(Any, weight).device_mesh)
    weight.normal_().mul_(deviations)


def check_flag(name: str, value: object) -> bool:
    """Refuse what is no bool: any list that is not empty would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is True or False, for the whole layer; got {value!r}")
    return bool(value)


def check_real(x: Tensor, space: Space, layer: str, reason: str) -> None:
    """Refuse complex features under a real group, for a layer that has no meaning on them."""
    if isinstance(x, Tensor) and x.is_complex() and not structure(space).group.is_complex:
        raise TypeError(
            f"{layer} cannot take complex features under {space.group}, because {reason}; got {x.dtype}. "
            "Pass the real and imaginary parts as real features, each with channels of its own."
        )


def is_count(value: object, least: int) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and cast(int, value) >= least


def is_real(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_kinds(kinds: object) -> int | None:
    if kinds is None:
        return None
    if not is_count(kinds, 1):
        raise ValueError(f"kinds is the number of sets of weights, at least 1, or None; got {kinds!r}")
    return int(kinds)


def check_kind(kind: Tensor | None, x: Tensor, kinds: int | None) -> list[Tensor]:
    """The flat index of each sample's kind, in a list that is empty for a layer without kinds."""
    if kinds is None and kind is None:
        return []
    if kinds is None:
        raise TypeError("this layer has one set of weights and takes no kind; build it with kinds=")
    if kind is None:
        raise TypeError(f"this layer has {kinds} kinds; call it as layer(x, kind), with an integer for each sample")
    kind = check_index("kind", kind, tuple(x.shape[:-1]))
    check_range("kind", kind, kinds, "kinds")
    return [kind.reshape(-1)]


def check_index(name: str, index: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``index`` as int64, if it has this shape."""
    if not isinstance(index, Tensor) or index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"{name} is an integer tensor, got {getattr(index, 'dtype', type(index).__name__)}")
    if index.shape != shape:
        raise ValueError(f"expected {name} of shape {shape}, got {tuple(index.shape)}")
    return bare_index(index).long()


def check_range(name: str, index: Tensor, limit: int, counted: str) -> None:
    """Refuse an index past ``limit``, where its values can be read."""
    # Reading from another device would make it wait; its own indexing checks the range.
    if is_readable(index) and index.is_cpu and index.numel():
        for value in map(int, index.aminmax()):
            if not 0 <= value < limit:
                raise IndexError(
                    f"{name} holds {value}, which is out of range: there are {limit} {counted}, counted from 0"
                )


def check_row_count(name: str, count: object) -> None:
    # A compiler or a tracer hands over a size as an object of its own.
    is_size = isinstance(count, torch.SymInt) or torch.jit.is_tracing()
    if not is_size and not is_count(count, 0):
        raise ValueError(f"{name} is the number of rows of the result, a whole number from 0; got {count!r}")


def common_channels(out: Space, *inputs: Space) -> int:
    """The channels of a channel-wise layer."""
    first = structure(out).terms[0]
    for space in (out, *inputs):
        for term in structure(space).terms:
            if term.channels != first.channels and (term.channels > 1 or space is out):
                raise ValueError(
                    f"a channel-wise product needs the same channels in every term, or one in an input's; "
                    f"the output starts with {first}, and {space} has {term}. "
                    "Change the channels with EquivariantLinear first."
                )
    return first.channels


def unreached(space: Space, reached: Container[Irrep]) -> list[Term]:
    """The terms that hold none of the irreps in ``reached``."""
    return [term for term in structure(space).terms if not any(irrep in reached for irrep in term.irreps)]


def warn_unreached(dead: Sequence[Term], source: str, stacklevel: int = 3) -> None:
    if dead:
        warnings.warn(
            f"nothing in {source} reaches the output's {' + '.join(map(str, dead))}, which will always be zero. "
            "Check the parities, or leave it out.",
            stacklevel=stacklevel,
        )


def warn_no_invariant(space: Space) -> None:
    warnings.warn(
        f"{space} holds no invariant, so a bias has nothing to add to it. "
        'Add a T0 term, or use Bias(space, mode="norm").',
        stacklevel=3,
    )
