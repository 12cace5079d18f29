"""Records the arithmetic on the values of one cell as a graph, which is all that a kernel holds.

    graph = Graph()
    jump = graph.read("state", 0, (1,)) - graph.read("state", 0)
    kernel = Kernel.of(graph, {Place("next", 0): larger(jump, 0)})

A `Number` is a float or a recorded `Value`, and the functions here take both. Operations on floats
alone are done at once. This module also serves `equations.evaluation` in place of NumPy, so it has
each of `algebra.FUNCTIONS`, such as `sin`.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import FUNCTIONS

Number = Any
UNIFORM = "uniform"  # the name of inputs that are one number for all cells
_TINY = 1e-30  # a floor under a root, whose root and gradient float32 can still hold


class Place(NamedTuple):
    """A kernel's input or output: one `channel` of the array `name`, `shift` cells away."""

    name: str
    channel: Any = 0
    shift: tuple[int, ...] = ()


class Graph:
    """The expression graph of a stencil, in which equal operations on equal operands share a node.

    Each of `nodes` is `(operation, *operands)`. An operand is the index of an earlier node, a
    float, or the `Place` in an array that is read.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self._known: dict[tuple[Any, ...], Value] = {}

    def add(self, operation: str, *operands: Any) -> "Value":
        """Add a node for `operation` to the graph, if it is new, and return its traced result."""
        node = operation, *(x.index if isinstance(x, Value) else x for x in operands)
        key = *node, *map(type, node)  # Node 1 is not the number 1.0.
        if key not in self._known:
            self._known[key] = Value(self, len(self.nodes))
            self.nodes.append(node)
        return self._known[key]

    def read(self, name: str, channel: Any = 0, shift: tuple[int, ...] = ()) -> "Value":
        """Record a read of a `channel` of the array `name`, `shift` cells away along each axis."""
        return self.add("read", Place(name, channel, shift if any(shift) else ()))


# The operations on plain floats that NumPy lacks or calls otherwise.
_FOLDED: dict[str, Callable[..., Any]] = {"div": np.divide, "gt": np.greater, "erf": math.erf}


def _apply(operation: str, *operands: Number) -> Number:
    """Apply an elementwise operation: record it if any operand is traced, and else compute it."""
    if graph := next((x.graph for x in operands if isinstance(x, Value)), None):
        return graph.add(operation, *(x if isinstance(x, Value) else float(x) for x in operands))
    with np.errstate(all="ignore"):
        return float((_FOLDED.get(operation) or getattr(np, operation))(*operands))


def _is(number: Number, value: float) -> bool:
    return not isinstance(number, Value) and bool(number == value)


@dataclass(frozen=True, eq=False)
class Value:
    """A traced scalar: the result of node `index` of a graph. Arithmetic on it records new nodes.

    Sums with 0 and products with 0 or 1 are simplified. A quotient is a product with a reciprocal,
    so that equal divisors share one division.
    """

    graph: Graph
    index: int

    def __add__(self, other: Number) -> Number:
        return self if _is(other, 0) else _apply("add", self, other)

    def __sub__(self, other: Number) -> Number:
        return self if _is(other, 0) else 0.0 if other is self else _apply("sub", self, other)

    def __rsub__(self, other: Number) -> Number:
        return _apply("sub", other, self)

    def __mul__(self, other: Number) -> Number:
        return 0.0 if _is(other, 0) else self if _is(other, 1) else _apply("mul", self, other)

    def __truediv__(self, other: Number) -> Number:
        return self * _apply("div", 1, other)

    def __rtruediv__(self, other: Number) -> Number:
        return other * _apply("div", 1, self)

    def __neg__(self) -> Number:
        return 0 - self

    def __abs__(self) -> Number:
        return _apply("abs", self)

    def __pow__(self, exponent: float) -> Number:
        if exponent < 0:
            return (1 / self) ** -exponent
        if exponent % 1 not in (0, 0.5):
            return _apply("pow", self, exponent)
        root = _apply("sqrt", self) if exponent % 1 else 1.0
        return math.prod([self] * int(exponent)) * root

    def __bool__(self) -> bool:
        raise TypeError("A kernel cannot branch. Use choose().")

    __radd__, __rmul__ = __add__, __mul__


def choose(first: Number, second: Number, then: Number, otherwise: Number) -> Number:
    """Return `then` where `first > second`, and else `otherwise`, which NaN also gives."""
    test = _apply("gt", first, second)
    if then is otherwise or not isinstance(test, Value):
        return then if then is otherwise or test else otherwise
    return _apply("select", test, then, otherwise)


def larger(*numbers: Number) -> Number:
    """The maximum of some floats or traced values."""
    return functools.reduce(lambda a, b: choose(a, b, a, b), numbers)


def smaller(*numbers: Number) -> Number:
    """The minimum of some floats or traced values."""
    return functools.reduce(lambda a, b: choose(b, a, a, b), numbers)


def root(number: Number) -> Number:
    """The square root of a float or a traced value, with a floor that keeps its gradient finite."""
    return larger(number, _TINY) ** 0.5


def where(test: Number, first: Number, second: Number) -> Number:
    """Return `first` where `test > 0`, and else `second`, as `algebra.where` does."""
    return choose(test, 0, first, second)


def sign(number: Number) -> Number:
    """The sign of a float or a traced value: 1, -1, or 0 for zero and for NaN."""
    return choose(number, 0, 1, choose(0, number, -1, 0))


def on_grid(_: Any) -> None:
    """Refuse a function of data, such as a table of the state, since a kernel cannot hold one."""
    raise UnsupportedError("A kernel cannot read a table of the state.")


def __getattr__(name: str) -> Callable[[Number], Number]:
    """Provide each elementary function, such as `tracing.sin`, for floats and traced values."""
    if name not in FUNCTIONS:
        raise AttributeError(name)
    return functools.partial(_apply, name)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A stencil's computation for one cell, as an expression graph that an engine runs on a grid.

    `nodes` has the operations that the outputs need, by index. `outputs` maps each array element
    (`Place`) that is written to the index of a node, or to a float.
    """

    nodes: dict[int, tuple[Any, ...]]
    outputs: dict[Place, int | float]

    @classmethod
    def of(cls, graph: Graph, outputs: Mapping[Place, Number]) -> "Kernel":
        """The kernel that writes `outputs`, without the nodes of `graph` that they do not need."""
        results = {p: x.index if isinstance(x, Value) else float(x) for p, x in outputs.items()}
        needed = {x for x in results.values() if isinstance(x, int)}
        for index in reversed(range(len(graph.nodes))):
            if index in needed:
                needed |= {x for x in graph.nodes[index] if isinstance(x, int)}
        return cls({index: graph.nodes[index] for index in sorted(needed)}, results)

    @property
    def inputs(self) -> list[Place]:
        """The array elements that the kernel reads, in the order of its nodes."""
        return [node[1] for node in self.nodes.values() if node[0] == "read"]
