"""Circuits: smooth functions of one sample, as graphs of a few operations. A circuit's derivative is a circuit."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .basis import Indices

FunctionName = Literal["rsqrt", "sigmoid", "exp", "positive"]


@dataclass(frozen=True, eq=False)
class Node:
    """``width`` numbers for each sample."""

    width: int

    @property
    def sources(self) -> list["Node"]:
        return []

    @property
    def each(self) -> Indices:
        return np.arange(self.width)


ONE = Node(1)


@dataclass(frozen=True, eq=False)
class Input(Node):
    """A tensor ``(samples, width)``, or ``(width,)`` if all samples share it.

    A call's tensors of samples may also all be ``(rows, width, channels)``. Each channel of each row is then a sample.
    """

    is_shared: bool = False


@dataclass(frozen=True, eq=False)
class Matrix:
    """An input that all samples share, and that only :class:`Multiply` reads."""

    shape: tuple[int, int]


class Products(NamedTuple):
    """For each entry, ``result[to] += value * a[a_at] * b[b_at]``."""

    to: Indices
    a: Node
    a_at: Indices
    b: Node
    b_at: Indices
    value: NDArray[np.float64]


def products(
    to: ArrayLike, a: Node = ONE, a_at: ArrayLike = 0, b: Node = ONE, b_at: ArrayLike = 0, value: ArrayLike = 1.0
) -> Products:
    """The arrays broadcast."""
    to, a_at, b_at, value = (array.ravel() for array in np.broadcast_arrays(to, a_at, b_at, value))
    return Products(to, a, a_at, b, b_at, value)


@dataclass(frozen=True, eq=False)
class Sum(Node):
    parts: Sequence[Products]

    @property
    def sources(self) -> list[Node]:
        return [factor for part in self.parts for factor in (part.a, part.b)]


@dataclass(frozen=True, eq=False)
class Function(Node):
    """Of each number. ``positive`` is one above zero, and zero elsewhere."""

    name: FunctionName
    argument: Node

    @property
    def sources(self) -> list[Node]:
        return [self.argument]


@dataclass(frozen=True, eq=False)
class Multiply(Node):
    matrix: Matrix
    is_transposed: bool
    vector: Node

    @property
    def sources(self) -> list[Node]:
        return [self.vector]


class Output(NamedTuple):
    """A node's rows, or their sum over the samples."""

    node: Node
    is_summed: bool = False


class Outer(NamedTuple):
    """An output that is a matrix: Σ left rightᵀ, over the pairs and the samples."""

    pairs: Sequence[tuple[Node, Node]]


def function(name: FunctionName, argument: Node) -> Node:
    return Function(argument.width, name, argument)


def times(a: Node, b: Node, value: float = 1.0) -> Products:
    """Number by number. ``b`` may be a single one."""
    return products(a.each, a, a.each, b, b.each, value)


def add(*parts: Products) -> Node:
    return Sum(max(int(part.to.max()) for part in parts) + 1, parts)


def in_order(results: Iterable[Node]) -> list[Node]:
    """All that these nodes need, each after its sources."""
    done: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(list(results))]
    while stack:  # no recursion: the harmonics of weight 100 are hundreds of nodes deep
        node, is_ready = stack.pop()
        if is_ready:
            done[node] = None
        elif node not in done:
            stack += [(node, True), *((source, False) for source in reversed(node.sources))]
    return list(done)


class Circuit:
    """Its first input has a row for each sample. An output of ``None`` is zero."""

    def __init__(self, inputs: Sequence[Input | Matrix], outputs: Sequence[Output | Outer | None]) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.nodes = in_order(node for output in outputs for node in nodes_of(output))
        self.compiled: dict[Any, Any] = {}  # for whatever runs it
        self._pullbacks: dict[tuple[tuple[int, ...], tuple[int, ...]], Circuit] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Circuit":
        """Nodes are told apart by their identity, so a copy of ``ONE`` would be a node that nothing computes."""
        return self

    def pullback(self, given: tuple[int, ...], wanted: tuple[int, ...]) -> "Circuit":
        """From all inputs, then the gradients of the ``given`` outputs, to the gradients of the ``wanted`` inputs."""
        if (given, wanted) not in self._pullbacks:
            reverse = _Reverse()
            seeds = [reverse.seed(self.outputs[number]) for number in given]
            for node in reversed(self.nodes):
                reverse.visit(node)
            results = [reverse.result(self.inputs[number]) for number in wanted]
            self._pullbacks[given, wanted] = Circuit([*self.inputs, *seeds], results)
        return self._pullbacks[given, wanted]


def nodes_of(output: Output | Outer | None) -> list[Node]:
    if isinstance(output, Outer):
        return [node for pair in output.pairs for node in pair]
    return [] if output is None else [output.node]


class _Reverse:
    """Reverse-mode differentiation. Each node collects the parts of its gradient, and then passes it on."""

    def __init__(self) -> None:
        self.parts: dict[Node, list[Products]] = defaultdict(list)
        self.pairs: dict[Matrix, list[tuple[Node, Node]]] = defaultdict(list)

    def seed(self, output: Output | Outer | None) -> Input | Matrix:
        assert output is not None
        if isinstance(output, Output):
            gradient = Input(output.node.width, output.is_summed)
            self.parts[output.node].append(times(gradient, ONE))
            return gradient
        matrix = Matrix((output.pairs[0][0].width, output.pairs[0][1].width))
        for left, right in output.pairs:
            self.parts[left].append(times(Multiply(left.width, matrix, False, right), ONE))
            self.parts[right].append(times(Multiply(right.width, matrix, True, left), ONE))
        return matrix

    def gradient(self, node: Node) -> Node | None:
        parts = self.parts.get(node)
        if not parts:
            return None
        to, a, a_at, b, _, value = parts[0]
        in_place = a.width == node.width and np.array_equal(to, a.each) and np.array_equal(a_at, to)
        is_copy = len(parts) == 1 and in_place and b is ONE and (value == 1).all()
        return a if is_copy else Sum(node.width, parts)

    def visit(self, node: Node) -> None:
        if (g := self.gradient(node)) is None:
            return
        if isinstance(node, Sum):
            for to, a, a_at, b, b_at, value in node.parts:
                is_square = a is b and np.array_equal(a_at, b_at)
                self.parts[a].append(Products(a_at, g, to, b, b_at, value * (1 + is_square)))
                if not is_square:
                    self.parts[b].append(Products(b_at, g, to, a, a_at, value))
        elif isinstance(node, Multiply):
            back = Multiply(node.vector.width, node.matrix, not node.is_transposed, g)
            self.parts[node.vector].append(times(back, ONE))
            self.pairs[node.matrix].append((node.vector, g) if node.is_transposed else (g, node.vector))
        elif isinstance(node, Function) and node.name == "rsqrt":
            cube = add(times(add(times(node, node)), node))
            self.parts[node.argument].append(times(g, cube, -0.5))
        elif isinstance(node, Function) and node.name == "sigmoid":
            slope = add(times(node, ONE), times(node, node, -1))
            self.parts[node.argument].append(times(g, slope))
        elif isinstance(node, Function) and node.name == "exp":
            self.parts[node.argument].append(times(g, node))

    def result(self, source: Input | Matrix) -> Output | Outer | None:
        if isinstance(source, Matrix):
            return Outer(self.pairs[source]) if self.pairs[source] else None
        gradient = self.gradient(source)
        return None if gradient is None else Output(gradient, source.is_shared)
