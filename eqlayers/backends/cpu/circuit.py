"""The instructions that ``cpp/circuit.cpp`` runs."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ...tables.circuits import ONE, Circuit, Function, Input, Matrix, Multiply, Node, Outer, Output, Sum, nodes_of
from ..kernel import readable
from . import library
from .library import Record

_OPERATIONS = (
    "read",
    "spread",
    "sum",
    "rsqrt",
    "sigmoid",
    "exp",
    "positive",
    "multiply",
    "transposed",
    "write",
    "total",
    "outer",
)


def _shape(port: Input | Matrix | Output | Outer) -> tuple[bool, tuple[int, ...]]:
    """Whether a tensor has an axis of samples, and its shape besides."""
    if isinstance(port, Matrix):
        return False, port.shape
    if isinstance(port, Outer):
        return False, (port.pairs[0][0].width, port.pairs[0][1].width)
    return (not port.is_shared, (port.width,)) if isinstance(port, Input) else (not port.is_summed, (port.node.width,))


class _Program:
    """Gives each node its slots, which later nodes take over once it is no longer read. Slot 0 holds one."""

    def __init__(self, circuit: Circuit, dtype: Any) -> None:
        self.dtype, self.ports = dtype, {source: number for number, source in enumerate(circuit.inputs)}
        self.inputs = [_shape(source) for source in circuit.inputs]
        self.outputs = [output and _shape(output) for output in circuit.outputs]
        self.fields: list[Any] = []
        self.count, self.slots, self.start = 0, 1, {ONE: 0}
        self.free: dict[int, list[int]] = defaultdict(list)

        last_reader = {source: node for node in circuit.nodes for source in node.sources}
        kept = {ONE, *(node for output in circuit.outputs for node in nodes_of(output))}
        for node in circuit.nodes:
            if node is not ONE:
                self._compute(node)
            for source in dict.fromkeys(node.sources):
                if last_reader[source] is node and source not in kept:
                    self.free[source.width].append(self.start[source])
        for port, output in enumerate(circuit.outputs, len(circuit.inputs)):
            if isinstance(output, Output):
                self._emit("total" if output.is_summed else "write", output.node, port=port)
            for left, right in output.pairs if isinstance(output, Outer) else []:
                self._emit("outer", left, right, port)
        self.table = self.count, Record(*self.fields), self.slots

    def _compute(self, node: Node) -> None:
        if self.free[node.width]:
            self.start[node] = self.free[node.width].pop()
        else:
            self.start[node], self.slots = self.slots, self.slots + node.width
        if isinstance(node, Input):
            self._emit("spread" if node.is_shared else "read", node, port=self.ports[node])
        elif isinstance(node, Function):
            self._emit(node.name, node, node.argument)
        elif isinstance(node, Multiply):
            self._emit("transposed" if node.is_transposed else "multiply", node, node.vector, self.ports[node.matrix])
        elif isinstance(node, Sum):
            self._emit("sum", node, tables=self._entries(node))

    def _emit(
        self, name: str, node: Node, other: Node = ONE, port: int = 0, tables: Sequence[Any] = (0, 0, 0, 0)
    ) -> None:
        """The fields of an ``Instruction``."""
        places = self.start[node], node.width, self.start[other], other.width
        self.fields += [_OPERATIONS.index(name), *places, port, *tables]
        self.count += 1

    def _entries(self, node: Sum) -> tuple[Any, ...]:
        """Rows of equal length together, as runs: the loop over a row's entries then has a fixed length."""
        to, value = (np.concatenate([getattr(part, name) for part in node.parts]) for name in ("to", "value"))
        a = np.concatenate([self.start[part.a] + part.a_at for part in node.parts])
        b = np.concatenate([self.start[part.b] + part.b_at for part in node.parts])
        length = np.bincount(to, minlength=node.width)
        rows, entries = np.argsort(length, kind="stable"), np.lexsort((to, length[to]))
        runs = np.column_stack(np.unique(length, return_counts=True)).ravel()
        factors = np.column_stack([a[entries], b[entries]]).ravel()
        indices = (array.astype(np.int32) for array in (runs, self.start[node] + rows, factors))
        return *indices, value[entries].astype(self.dtype)


def run(circuit: Circuit, tensors: Sequence[Tensor]) -> tuple[Tensor | None, ...]:
    """Nothing that could make the C++ leave its arrays gets past this."""
    x = tensors[0]
    dtype, rows, channels = x.dtype, x.shape[0], x.shape[2:3]
    if dtype not in circuit.compiled:
        circuit.compiled[dtype] = _Program(circuit, library.NUMPY_TYPES[dtype])
    program: _Program = circuit.compiled[dtype]
    for tensor, (has_rows, shape) in zip(tensors, program.inputs, strict=True):
        expected = (rows, *shape, *channels) if has_rows else shape
        if tensor.shape != expected or tensor.dtype != dtype:
            found = f"{tuple(tensor.shape)} and {tensor.dtype}"
            raise ValueError(f"expected an input or weight of shape {expected} and {dtype}, got {found}")
    results = tuple(
        port and x.new_empty((rows, *port[1], *channels) if port[0] else port[1]) for port in program.outputs
    )
    ports = Record(*map(readable, tensors), *results)
    samples = rows * channels.numel()
    arguments = Record(*program.table, samples, library.threads(), channels.numel(), ports)
    library.call("circuit", dtype, arguments, samples)
    return results
