"""The change of basis as sums of rows, for ``EquivariantLinear`` in eager float32 on a CPU.

Most entries of D and of its stages are zero: D has 20 others at rank 2. With the features cut into rows, each
spherical row is a weighted sum of a few Cartesian rows, which is what ``embedding_bag`` computes. The same pass
sorts the rows by irrep, so that each weight matrix needs one contiguous GEMM and nothing is concatenated.
"""

from collections.abc import Iterable

from ...groups import Irrep
from ...spaces import Space
from .base import SparseTransform
from .batch_rows import BatchRows
from .channel_rows import ChannelRows
from .irrep_rows import IrrepRows


def sparse_transforms(spaces: Iterable[Space], irreps: Iterable[Irrep], staged: bool) -> list[SparseTransform]:
    """Transforms whose matrices agree, for all of ``spaces``; or none, if the blocks serve any of them better."""
    kinds: list[type[SparseTransform]] = [BatchRows] if staged else [IrrepRows, ChannelRows]
    found, irreps = [], tuple(irreps)
    for space in spaces:
        kind = next((kind for kind in kinds if kind.suits(space)), None)
        if kind is None or space._group.is_complex:
            return []
        found.append(kind.shared(space, irreps))
    return found
