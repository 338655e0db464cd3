"""What a potential keeps for elements and their pairs, within a bound."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Any, TypeVar

from torch import Tensor

Value = TypeVar("Value")

MOST_BYTES = 100 << 20


class Kept:
    """Values that hold tensors. Past the bound, those that were used longest ago are dropped."""

    def __init__(self) -> None:
        self._values: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self.nbytes = 0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def get(self, key: Hashable) -> Any:
        self._values.move_to_end(key)
        return self._values[key][0]

    def add(self, key: Hashable, value: Value) -> Value:
        storages = (x.untyped_storage() for x in _tensors_in(value))
        size = sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())
        self._values[key], self.nbytes = (value, size), self.nbytes + size
        while self.nbytes > MOST_BYTES:
            self.nbytes -= self._values.popitem(last=False)[1][1]
        return value


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    for part in value if isinstance(value, list | tuple) else ():
        yield from _tensors_in(part)
