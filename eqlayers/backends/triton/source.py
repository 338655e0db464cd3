"""Triton source for one partial derivative of a form whose parts are stored as they are.

A program owns one row of the result and a block of its channels. It sums over the items of that row in registers, so
it needs no atomic operation and stores no message. A large form is cut into pieces, which are launched in turn.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...tables.basis import Indices
from ...tables.forms import Form
from ..kernel import Rows

# A piece with more terms takes long to compile. With more values to load and sum, or more constants, it may spill.
_MOST_TERMS, _MOST_VALUES, _MOST_CONSTANTS = 128, 64, 20
_WIDEST_BLOCK = 128


class Piece(NamedTuple):
    source: str  # of a function ``piece(result, ...)``
    operands: list[int]  # these are its next arguments, then ``indices``, then a sorted result's order and starts
    indices: list[int]
    blocks: int  # the programs that share a row's channels
    warps: int
    reads: int  # numbers, for each item
    writes: int  # numbers, for each row of the result; twice those that are added to
    operations: int  # for each item


def pieces(form: Form, rows: Sequence[Rows], result: int) -> list[Piece]:
    # Coefficients that differ only by rounding share a register.
    _, first, like = np.unique(np.abs(form.values).round(14), return_index=True, return_inverse=True)
    form = form._replace(values=np.copysign(form.values[first][like], form.values))
    found: list[Piece] = []
    written: set[int] = set()
    for terms in _cut(form, result):
        found.append(_Writer(form, rows, result, terms).piece(written))
        written.update(form.parts[terms, result].tolist())
    return found


def _cut(form: Form, result: int) -> Iterator[list[int]]:
    """Terms with equal channels, few enough for one kernel. Those of one weight stay together, as they share values."""
    channels = [form.operands[number].channels[form.parts[:, number]] for number in (0, result)]
    for kind in np.unique(np.column_stack(channels), axis=0):
        alike = np.flatnonzero((channels[0] == kind[0]) & (channels[1] == kind[1]))
        piece: list[int] = []
        for weight in np.unique(form.parts[alike, -1]):
            terms = alike[form.parts[alike, -1] == weight].tolist()
            for more in [terms] if _fits(form, terms) else [[term] for term in terms]:
                if not _fits(form, piece + more):
                    yield piece
                    piece = []
                piece += more
        yield piece


def _fits(form: Form, terms: list[int]) -> bool:
    values = sum(len(set(column)) for column in form.parts[terms].T.tolist())
    constants = len(set(np.abs(form.values[terms]).tolist()))
    return len(terms) <= _MOST_TERMS and values <= _MOST_VALUES and constants <= _MOST_CONSTANTS


class _Writer:
    """In the source, ``x2_5`` is part 5 of operand 2, and ``sum_5`` is part 5 of the result."""

    def __init__(self, form: Form, rows: Sequence[Rows], result: int, terms: list[int]) -> None:
        self.operands, self.rows, self.result = form.operands, rows, result
        self.parts, self.values = form.parts[terms], form.values[terms]
        self.others = [number for number in range(len(rows)) if number != result]
        self.results = np.unique(self.parts[:, result]).tolist()
        self.channels = int(form.operands[0].channels[self.parts[0, 0]])
        self.block = min(1 << (self.channels - 1).bit_length(), _WIDEST_BLOCK)
        self.mask = ", mask=live" if self.channels % self.block else ""
        self.is_reduced = self._is_shared(result, self.results[0])  # then one program takes all channels
        self.reads = self.operations = 0

    def piece(self, written: set[int]) -> Piece:
        own = self.rows[self.result]
        indices = sorted({row for row in self.rows if isinstance(row, int) and row != own})
        arguments = ["result", *(f"operand_{n}" for n in self.others), *(f"index_{n}" for n in indices)]
        arguments += {"own": [], "only": ["starts"]}.get(str(own), ["order", "starts"])
        body = [
            "row = tl.program_id(0).to(tl.int64)",  # so that every offset is 64-bit
            *(f"sum_{part} = tl.full([{self.block}], 0, result.dtype.element_ty)" for part in self.results),
            *self._over_channels(self._over_items(self._item())),
            *self._stores(written),
        ]
        source = "\n".join([f"def piece({', '.join(arguments)}):", *_indented(body), ""])
        blocks = 1 if self.is_reduced else -(-self.channels // self.block)
        writes = sum(int(self.operands[self.result].channels[part]) * (1 + (part in written)) for part in self.results)
        counts = self.reads, writes, self.operations * self.channels
        return Piece(source, self.others, indices, blocks, max(1, self.block // 32), *counts)

    def _is_shared(self, operand: int, part: int) -> bool:
        return bool(self.operands[operand].channels[part] < self.channels)

    def _over_channels(self, body: list[str]) -> list[str]:
        start = "block" if self.is_reduced else "tl.program_id(1)"
        lines = [f"channel = {start} * {self.block} + tl.arange(0, {self.block})"]
        lines += [f"live = channel < {self.channels}"] * bool(self.mask) + body
        loop = f"for block in range({-(-self.channels // self.block)}):"
        return [loop, *_indented(lines)] if self.is_reduced else lines

    def _over_items(self, body: list[str]) -> list[str]:
        """The programs along the third axis take a row's items in turn, each into a copy of the result."""
        if self.rows[self.result] == "own":
            return ["item = row", *body]
        item = "place" if self.rows[self.result] == "only" else "tl.load(order + place)"
        return [
            "place = tl.load(starts + row) + tl.program_id(2)",
            "end = tl.load(starts + row + 1)",
            "while place < end:",
            *_indented([f"item = {item}", *body, "place += tl.num_programs(2)"]),
        ]

    def _item(self) -> list[str]:
        lines = [f"at_{n} = operand_{n}{self._row_offset(n)}" for n in self.others]
        loaded: set[tuple[int, int]] = set()
        for result in self.results:
            terms = np.flatnonzero(self.parts[:, self.result] == result)
            for factor in sorted({(n, part) for n in self.others for part in self.parts[terms, n].tolist()} - loaded):
                lines.append(self._load(*factor))
                loaded.add(factor)
            lines.append(f"sum_{result} += {self._sum(terms, self.others)}")
            self.operations += 1
        return lines

    def _row_offset(self, operand: int) -> str:
        rows, width = self.rows[operand], self.operands[operand].width
        if rows == "only":
            return ""
        row = "item" if rows == "own" else "row" if rows == self.rows[self.result] else f"tl.load(index_{rows} + item)"
        return f" + {row} * {width}"

    def _address(self, base: str, operand: int, part: int) -> str:
        start, stride = self.operands[operand].start[part], self.operands[operand].stride[part]
        return f"{base} + {start}" if self._is_shared(operand, part) else f"{base} + channel * {stride} + {start}"

    def _load(self, operand: int, part: int) -> str:
        self.reads += int(self.operands[operand].channels[part])
        mask = f"{self.mask}, other=0" if self.mask and not self._is_shared(operand, part) else ""
        return f"x{operand}_{part} = tl.load({self._address(f'at_{operand}', operand, part)}{mask})"

    def _sum(self, terms: Indices, operands: list[int]) -> str:
        """Horner's rule: the factor that most terms have in common is taken out of their sum."""
        outer = min(operands, key=lambda number: len(set(self.parts[terms, number].tolist())))
        inner, summands = [number for number in operands if number != outer], []
        for part in np.unique(self.parts[terms, outer]):
            own = terms[self.parts[terms, outer] == part]
            factor = f"({self._sum(own, inner)})" if inner else repr(float(self.values[own].sum()))
            summands.append(f"x{outer}_{part}" if factor == "1.0" else f"x{outer}_{part} * {factor}")
            self.operations += factor != "1.0"
        self.operations += len(summands) - 1
        return " + ".join(summands)

    def _stores(self, written: set[int]) -> list[str]:
        """A part that an earlier piece wrote is added to."""
        copy = "" if self.rows[self.result] == "own" else "tl.program_id(2).to(tl.int64) * tl.num_programs(0) + "
        lines, mask = [f"at = result + ({copy}row) * {self.operands[self.result].width}"], self.mask
        for part in self.results:
            address, value = self._address("at", self.result, part), f"sum_{part}"
            if self.is_reduced:
                value, mask = f"tl.sum({value})", ""
            value += f" + tl.load({address}{mask})" * (part in written)
            lines.append(f"tl.store({address}, {value}{mask})")
        return lines


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
