"""Records arithmetic on the values of one cell as a graph. That is all that a kernel can hold.

A `Number` is a float or a recorded `Value`, and the functions here take both. This module also
serves `equations.evaluation` as its library of functions.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import FUNCTIONS

Number = Any
UNIFORM = "uniform"  # the name of inputs that are one number for all cells


class Place(NamedTuple):
    """One channel of an array, so many cells away along each axis."""

    name: str
    channel: Any = 0
    shift: tuple[int, ...] = ()


class Graph:
    """Each node is an operation and its operands: earlier nodes by number, floats, or a `Place`."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self._known: dict[tuple[Any, ...], Value] = {}

    def add(self, operation: str, *operands: Any) -> "Value":
        node = operation, *(x.index if isinstance(x, Value) else x for x in operands)
        key = *node, *map(type, node)  # Node 1 is not the number 1.0.
        if key not in self._known:
            self._known[key] = Value(self, len(self.nodes))
            self.nodes.append(node)
        return self._known[key]

    def read(self, name: str, channel: Any = 0, shift: tuple[int, ...] = ()) -> "Value":
        return self.add("read", Place(name, channel, shift if any(shift) else ()))


_FOLDED: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": np.divide,
    "gt": operator.gt,
    "pow": np.power,
    "erf": math.erf,
}


def _apply(operation: str, *operands: Number) -> Number:
    if graph := next((x.graph for x in operands if isinstance(x, Value)), None):
        return graph.add(operation, *(x if isinstance(x, Value) else float(x) for x in operands))
    with np.errstate(all="ignore"):
        return float((_FOLDED.get(operation) or getattr(np, operation))(*operands))


def _is(number: Number, value: float) -> bool:
    return not isinstance(number, Value) and bool(number == value)


@dataclass(frozen=True, eq=False)
class Value:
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
    """`then` where `first` is above `second`. NaN is above nothing."""
    test = _apply("gt", first, second)
    if then is otherwise or not isinstance(test, Value):
        return then if then is otherwise or test else otherwise
    return _apply("select", test, then, otherwise)


def larger(*numbers: Number) -> Number:
    return functools.reduce(lambda a, b: choose(a, b, a, b), numbers)


def smaller(*numbers: Number) -> Number:
    return functools.reduce(lambda a, b: choose(b, a, a, b), numbers)


def root(number: Number) -> Number:
    """Of a number that is at least zero. Its gradient stays finite."""
    return larger(number, 1e-30) ** 0.5


def where(test: Number, first: Number, second: Number) -> Number:
    return choose(test, 0, first, second)


def sign(number: Number) -> Number:
    return choose(number, 0, 1, choose(0, number, -1, 0))


def on_grid(_: Any) -> None:
    raise UnsupportedError("A kernel cannot read a table of the state.")


def __getattr__(name: str) -> Callable[[Number], Number]:
    if name not in FUNCTIONS:
        raise AttributeError(name)
    return functools.partial(_apply, name)


@dataclass(frozen=True, eq=False)
class Kernel:
    """The nodes that some outputs need, by their numbers. An output is a node or a float."""

    nodes: dict[int, tuple[Any, ...]]
    outputs: dict[Place, int | float]

    @classmethod
    def of(cls, graph: Graph, outputs: Mapping[Place, Number]) -> "Kernel":
        results = {p: x.index if isinstance(x, Value) else float(x) for p, x in outputs.items()}
        needed = {x for x in results.values() if isinstance(x, int)}
        for index in reversed(range(len(graph.nodes))):
            if index in needed:
                needed |= {x for x in graph.nodes[index] if isinstance(x, int)}
        return cls({index: graph.nodes[index] for index in sorted(needed)}, results)

    @property
    def inputs(self) -> list[Place]:
        return [node[1] for node in self.nodes.values() if node[0] == "read"]
