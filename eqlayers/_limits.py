"""Limits on arguments. A request that cannot fit in memory is refused from its size alone."""

import contextlib
import math
from collections.abc import Iterator
from decimal import Decimal

_limit: float = 4 * 2**30


class MemoryLimitError(MemoryError, ValueError):
    """Something would take more memory than :func:`set_memory_limit` allows. It is also a ``ValueError``."""


def set_memory_limit(nbytes: float) -> float:
    """Sets the most memory that one layer's weights, one constant or one dense matrix may take.

    :ref:`Limits <spaces:limits>` has the default, and says what is counted.

    Args:
        nbytes: The limit in bytes. ``math.inf`` lifts it.

    Returns:
        The limit as it was before.

    Examples:
        >>> before = set_memory_limit(16 * 2**30)
        >>> set_memory_limit(before) // 2**30
        16
    """
    global _limit
    if isinstance(nbytes, bool) or not isinstance(nbytes, int | float) or not nbytes > 0:
        raise ValueError(f"the memory limit is a positive number of bytes, got {nbytes!r}")
    previous, _limit = _limit, nbytes
    return previous


@contextlib.contextmanager
def without_memory_limit() -> Iterator[None]:
    """For loading a layer, which may have been built under a higher limit."""
    previous = set_memory_limit(math.inf)
    try:
        yield
    finally:
        set_memory_limit(previous)


def format_bytes(nbytes: float) -> str:
    """A size for people to read.

    >>> format_bytes(3 * 2**29)
    '1.5 GiB'
    """
    size = Decimal(nbytes)  # sizes of high-rank spaces overflow a float
    for unit in ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"):
        if size < 1024:
            return f"{float(size):.4g} {unit}"
        size /= 1024
    return f"{Decimal(nbytes):.3g} B"


def check_eps(eps: float) -> float:
    if not 0 <= eps < math.inf:
        raise ValueError(f"eps must be zero or more, and finite; got {eps}")
    return eps


def check_memory(what: str, numbers: int, itemsize: int) -> None:
    """Refuse ``what`` if its ``numbers`` values, of ``itemsize`` bytes each, pass the limit."""
    if numbers * itemsize > _limit:
        raise MemoryLimitError(
            f"{what} would take {format_bytes(numbers * itemsize)} ({numbers:,} numbers), over the memory "
            f"limit of {format_bytes(_limit)}. Use a smaller space, or raise the limit with "
            "eqlayers.set_memory_limit(nbytes)."
        )
