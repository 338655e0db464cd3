"""A form on Triton's kernels. Triton is imported at the first launch."""

import contextlib
import functools
import hashlib
import inspect
import linecache
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._torch import assert_without_waiting
from ...tables.forms import Form, with_stored_parts
from ..cpu.product import ProductKernel
from ..kernel import Rows
from .source import Piece, pieces


@functools.cache
def jitted(source: str) -> Any:
    import triton

    # Triton reads a function's text through ``inspect``, which looks here before it looks for a file.
    name = f"eqlayers-{hashlib.sha256(source.encode()).hexdigest()[:16]}.py"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    scope: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
    exec(compile(source, name, "exec"), scope)
    # Whatever the addresses are, the code that runs is then the code that passed its trial.
    return triton.jit(scope["piece"], do_not_specialize_on_alignment=list(inspect.signature(scope["piece"]).parameters))


def options(piece: Piece) -> dict[str, Any]:
    return {"num_warps": piece.warps, "enable_fp_fusion": True}


def launch(piece: Piece, grid: tuple[int, int, int], tensors: Sequence[Tensor]) -> None:
    with torch.cuda.device(tensors[0].device) if tensors[0].is_cuda else contextlib.nullcontext():
        jitted(piece.source)[grid](*tensors, **options(piece))


# Where a row of the result has many items, as a weight's has, programs share them. Each takes at least so many.
_FEWEST_ITEMS, _MOST_COPIES = 64, 256


class TritonKernel(ProductKernel):
    """It has the shapes of the CPU's product kernel. Nothing here waits for the device."""

    needs_cpu = False

    def with_kinds(self) -> None:  # type: ignore[override]
        return None

    @functools.cached_property
    def programs(self) -> tuple["Program", list["Program | None"]]:
        """The form on stored parts, and each operand's change of basis."""
        form, changes = with_stored_parts(self.form)
        return Program(form, self.rows), [change and Program(change, ("own", "own")) for change in changes]

    @torch.no_grad()
    def run(self, indices: Sequence[Tensor], operands: Sequence[Any], results: Sequence[Tensor | None]) -> None:
        wanted = {number: result for number, result in enumerate(results) if result is not None}
        (program, changes), shapes = self.programs, self.shapes(indices, operands)
        for rows, shape in zip(self.rows, shapes, strict=False):
            if isinstance(rows, int):  # as in torch's own indexing, a GPU reports this later
                in_range = (indices[rows] >= 0) & (indices[rows] < shape[0])
                assert_without_waiting(in_range.all(), "an edge or a kind is out of range")
        items = shapes[self.rows.index("own")][0]
        staged = [
            x if change is None or wanted.keys() == {number} else change.new(0, [], [None, x], len(x), len(x))
            for number, (x, change) in enumerate(zip(operands, changes, strict=True))
        ]
        for number, result in wanted.items():
            if change := changes[number]:
                change.write(
                    1, [], [program.new(number, indices, staged, items, len(result)), None], len(result), result
                )
            else:
                program.write(number, indices, staged, items, result)


class Program:
    """The partial derivatives of a form whose parts are stored as they are."""

    def __init__(self, form: Form, rows: Sequence[Rows]) -> None:
        self.form, self.rows = form, rows
        self.pieces: list[list[Piece]] = [pieces(form, rows, number) for number in range(len(rows))]

    def new(self, number: int, indices: Sequence[Tensor], operands: Sequence[Any], items: int, rows: int) -> Tensor:
        result = operands[number == 0].new_empty(rows, self.form.operands[number].width)
        self.write(number, indices, operands, items, result)
        return result

    def write(
        self, number: int, indices: Sequence[Tensor], operands: Sequence[Any], items: int, result: Tensor
    ) -> None:
        rows, operand = self.rows[number], self.form.operands[number]
        if not items or not len(result):
            result.zero_()
            return
        copies = 1 if rows == "own" else min(max(1, items // (len(result) * _FEWEST_ITEMS)), _MOST_COPIES)
        target = result if copies == 1 else result.new_empty(copies, *result.shape)
        if operand.channels.sum() < operand.width:  # no term reaches the rest
            target.zero_()
        segments = _segments(rows, indices, items, result)
        for piece in self.pieces[number]:
            tensors = [target, *(operands[n] for n in piece.operands), *(indices[n] for n in piece.indices), *segments]
            launch(piece, (len(result), piece.blocks, copies), tensors)
        if copies > 1:
            torch.sum(target, 0, out=result)


def _segments(rows: Rows, indices: Sequence[Tensor], items: int, result: Tensor) -> list[Tensor]:
    """The items in the order of the result's rows, and where those of each row start."""
    if rows == "own":
        return []
    if rows == "only":
        return [torch.arange(0, 2 * items, items, device=result.device)]
    in_order, order = indices[rows].sort(stable=True)
    return [order, torch.searchsorted(in_order, torch.arange(len(result) + 1, device=result.device))]
