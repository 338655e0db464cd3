"""The named tensors in a model's data and in its results, and how they move."""

import contextlib
import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .._copies import deep_copy
from ..space import Space, as_spaces, structure
from ..spaces.irreps import is_irreps

_POSITION = "position"


class Motion(NamedTuple):
    """A group element, then a translation. Both are in double precision."""

    kind: str
    g: Tensor
    shift: Tensor


class Entry(NamedTuple):
    key: Any
    space: Space
    is_position: bool

    def rows(self, x: Tensor) -> Tensor:
        """``(rows, dim)``, from a tensor whose last axes are flat or have the terms' full shape."""
        if not any(math.prod(x.shape[axis:]) == self.space.dim for axis in range(x.ndim + 1)):
            raise ValueError(
                f"{self.key!r} has the shape {tuple(x.shape)}, whose last axes do not hold the {self.space.dim} "
                f"numbers of {self.space}"
            )
        return x.reshape(-1, self.space.dim)

    def moved(self, rows: Tensor, motion: Motion) -> Tensor:
        turned = self.space.transform(rows, motion.g)
        return turned + motion.shift if self.is_position else turned


def read_entries(inputs: Any, outputs: Any) -> tuple[list[Entry], list[Entry]]:
    """Strings take their group and layout from the first ``Space`` on either side."""
    sides = [_by_key(inputs), _by_key(outputs)]
    if not all(sides):
        raise ValueError('name at least one input and one output, as in {"pos": "position"} and {"energy": "T0"}')
    specs = [spec for side in sides for spec in side.values()]
    is_position = [isinstance(spec, str) and spec == _POSITION for spec in specs]
    spaces = as_spaces(*("T1" if flag else spec for spec, flag in zip(specs, is_position, strict=True)))
    if any(is_position) and structure(spaces[0]).group.is_complex:
        raise ValueError(f"a position is real, and {spaces[0].group} is complex; write T1")
    keys = [key for side in sides for key in side]
    entries = [Entry(*fields) for fields in zip(keys, spaces, is_position, strict=True)]
    return entries[: len(sides[0])], entries[len(sides[0]) :]


def _by_key(specs: Any) -> dict[Any, Any]:
    if not isinstance(specs, Mapping):
        specs = dict(enumerate(specs if isinstance(specs, list | tuple) and not is_irreps(specs) else [specs]))
    return {key: spec for key, spec in specs.items() if spec is not None}


def contents(container: Any) -> dict[Any, Any]:
    """What a dict, a tuple or a torch-geometric ``Data`` holds. Any other value is entry 0."""
    if isinstance(container, list | tuple):
        return dict(enumerate(container))
    return dict(container.items()) if hasattr(container, "items") else {0: container}


def look_up(container: Any, entries: list[Entry], what: str) -> list[Tensor]:
    if isinstance(container, Tensor) and len(entries) == 1:
        return [container]
    held = contents(container)
    if hasattr(container, "_asdict"):  # a named tuple has both kinds of key
        held |= container._asdict()
    for entry in entries:
        if entry.key not in held:
            raise ValueError(f"{what} has no entry {entry.key!r}; it has {', '.join(map(repr, held))}")
        if not isinstance(held[entry.key], Tensor):
            raise TypeError(f"the entry {entry.key!r} of {what} is a {type(held[entry.key]).__name__}, not a tensor")
    return [held[entry.key] for entry in entries]


def call(model: Callable[..., Any], data: Any, changes: dict[Any, Tensor]) -> Any:
    """Run the model on a deep copy of the data, which it may write to, with some entries changed."""
    is_sequence = isinstance(data, list | tuple)
    own = _copied(data if hasattr(data, "__setitem__") and not is_sequence else contents(data))
    for key, change in changes.items():
        old = own[key]
        own[key] = change.reshape(old.shape).to(old.dtype, copy=True).to(old.device).requires_grad_(old.requires_grad)
    return model(*own.values()) if is_sequence else model(own)


def _copied(value: Any) -> Any:
    """What refuses a copy, such as an open file, is shared."""
    if isinstance(value, Tensor):
        return value.detach().clone().requires_grad_(value.requires_grad)
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    with contextlib.suppress(TypeError, RuntimeError):
        return deep_copy(value)
    if not hasattr(value, "items") or not hasattr(value, "__setitem__"):
        return value
    own = copy.copy(value)
    for key, item in value.items():
        own[key] = _copied(item)
    return own
