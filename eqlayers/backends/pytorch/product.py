"""What products' PyTorch paths share: the change of basis, the sum over edges, and the limit on a tensor's size."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...spaces import Structure
from ...tables.basis import Indices
from ...tables.contractions import Contraction, is_identity
from ...tables.forms import Form, Operand, basis_of
from ..constants import ConstantsModule, Device
from ..kernel import Rows
from .functional import gather, of_one_type, sum_messages, transform


class Parts(ConstantsModule):
    """Some *blocks* of a space's parts. Each lies within one term, and is a tensor ``(batch, parts, channels)``."""

    def __init__(self, space: Structure, operand: Operand) -> None:
        super().__init__()
        self.space = space
        self.blocks: list[tuple[int, bool]] = []  # the term, and whether the block is that term as it is stored
        self._numbers: dict[bytes, int] = {}
        self._basis, self._firsts = basis_of(space, operand), np.cumsum([0] + [term.size for term in space.terms])
        self.terms = np.searchsorted(self._firsts, np.abs(self._basis).argmax(1), side="right") - 1  # of each part

    def add(self, parts: Indices, device: Device, dtype: torch.dtype) -> int:
        """The number of the block with these parts."""
        if (key := parts.tobytes()) not in self._numbers:
            self._numbers[key], term = len(self.blocks), int(self.terms[parts.flat[0]])
            basis = self._basis[parts.ravel(), self._firsts[term] : self._firsts[term + 1]]
            if not (is_stored := is_identity(basis)):
                self._register_array(f"basis_{len(self.blocks)}", basis, device, dtype)
            self.blocks.append((term, is_stored))
        return self._numbers[key]

    @property
    def are_stored(self) -> bool:
        """Whether no block needs a change of basis."""
        return all(is_stored for _, is_stored in self.blocks)

    def read(self, x: Tensor) -> list[Tensor]:
        terms = self.space.matrices(x)
        return [
            terms[term] if is_stored else transform(self._constant(f"basis_{number}", x), terms[term], False)
            for number, (term, is_stored) in enumerate(self.blocks)
        ]

    def write(self, blocks: Sequence[Tensor]) -> Tensor:
        """The transpose of :meth:`read`."""
        terms: dict[int, Tensor] = {}
        for number, ((term, is_stored), y) in enumerate(zip(self.blocks, blocks, strict=True)):
            if not is_stored:
                y = transform(self._constant(f"basis_{number}", y).T, y, not self.space.channels_last)
            terms[term] = terms[term] + y if term in terms else y
        for number, unreached in enumerate(self.space.terms):
            if number not in terms:
                terms[number] = blocks[0].new_zeros(1, 1, 1).expand(y.shape[0], unreached.size, unreached.channels)
        return self.space.merge([terms[number] for number in range(len(terms))]).contiguous()


class Factors:
    """One call's blocks of a and b. With ``source``, those of a are gathered when a contraction first needs them."""

    def __init__(self, a: list[Tensor], b: list[Tensor], source: Tensor | None, channels_first: bool) -> None:
        self.a, self.b, self.source, self.channels_first = a, b, source, channels_first
        self.sent: dict[tuple[int, ...], Tensor] = {}

    def pieces(self, is_b: bool, number: int, size: int, piece: int) -> list[Tensor]:
        """A block whose copies have ``size`` components, in pieces ``(batch, copies, piece, channels)``."""
        block = (self.b if is_b else self.a)[number]
        shape = block.shape[1] // size, size
        if piece == size:
            return [(block if is_b else self._at_edges(block, number)).unflatten(1, shape)]
        pieces = block.unflatten(1, shape).split(piece, 2)
        return [x if is_b else self._at_edges(x, number, size, piece, place) for place, x in enumerate(pieces)]

    def _at_edges(self, x: Tensor, *key: int) -> Tensor:
        if self.source is None:
            return x
        if key not in self.sent:
            self.sent[key] = gather(x, self.source, self.channels_first)
        return self.sent[key]


class PyTorchProduct(ConstantsModule):
    """``spaces`` are out, a and b, and ``rows`` are as for a kernel.

    No tensor has more numbers for each sample or edge than the widest of the operands, or the messages, have.
    """

    def __init__(
        self, spaces: Sequence[Structure], form: Form, rows: Sequence[Rows], device: Device, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.out, self.a, self.b = map(Parts, spaces, form.operands)
        widths = (operand.width for operand, row in zip(form.operands, rows, strict=True) if row == "own")
        self.limit, self.is_complex = max(form.operands[0].width, *widths), spaces[0].group.is_complex
        self._placement = device, dtype
        self._names: dict[tuple[tuple[int, ...], bytes], str] = {}

    @property
    def channels_first(self) -> bool:
        """Whether to compute in that layout, which is worth it where the results then need no copy."""
        return self.out.are_stored and not self.out.space.channels_last

    def _add(self, parts: Parts, rows: Indices) -> int:
        return parts.add(rows, *self._placement)

    def _add_factors(self, contraction: Contraction) -> tuple[int, int]:
        first, second = (self.b, self.a) if contraction.is_swapped else (self.a, self.b)
        return self._add(first, contraction.first), self._add(second, contraction.second)

    def _table(self, matrix: NDArray[np.float64]) -> str:
        """The name of a constant, which equal matrices share."""
        if (key := (matrix.shape, matrix.tobytes())) not in self._names:
            self._names[key] = f"table_{len(self._names)}"
            self._register_array(self._names[key], matrix, *self._placement)
        return self._names[key]

    def _piece(self, count: int, size: int) -> int:
        """How many of ``count`` things of this size to take at a time."""
        pieces = -(-count // max(1, self.limit // size))
        return int(-(-count // pieces))

    def forward(self, a: Tensor, b: Tensor, weight: Tensor, *ends: Tensor) -> Tensor:
        """On ``(batch, dim)`` features and ``(batch or 1, weights)``. ``ends`` are as for ``sum_over_edges``."""
        if self.is_complex:
            weight = weight.to(torch.promote_types(weight.dtype, torch.complex64))
        a, b, weight = of_one_type([a, b], weight)
        sums = self._products(self.a.read(a), self.b.read(b), weight, ends[0] if ends else None)
        blocks = [sums.pop(number).to(a.dtype) for number in range(len(sums))]  # autocast widens a sum
        if not ends:
            return self.out.write(blocks)
        target, nodes = ends[1], (*ends, a)[2].shape[0]
        if self.out.are_stored:
            return sum_messages(self.out.write(blocks), target, nodes)
        return self.out.write([sum_messages(y.flatten(1), target, nodes).unflatten(1, y.shape[1:]) for y in blocks])

    @abstractmethod
    def _products(self, a: list[Tensor], b: list[Tensor], weight: Tensor, source: Tensor | None) -> dict[int, Tensor]:
        """The output's blocks by their numbers, from the factors' blocks. With ``source``, a's are the nodes'."""
