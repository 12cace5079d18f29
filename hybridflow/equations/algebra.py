"""Scalar expressions in the form `sum of D^order(pointwise function of jets)`.

A jet is a derivative of one field component. Keeping the outermost derivative unexpanded keeps
`div(h*u)` conservative in every backend. Inner ones are expanded by the chain rule.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from hybridflow.errors import InputError

Expr = Any  # sympy ships no type information
Order = tuple[int, ...]

MAX_SIZE = 5_000
MAX_POWER = 1_000
MAX_ORDER = 10


class Jet(NamedTuple):
    """The derivative of `channel` with the given order in space and in time."""

    channel: int
    order: Order
    time: int = 0

    @property
    def symbol(self) -> Expr:
        return sympy.Symbol("_".join(map(str, ("jet", self.channel, self.time, *self.order))))


def jets(expr: Expr) -> dict[Expr, Jet]:
    """The jets that occur in `expr`, by symbol, in a fixed order."""
    found = {}
    for symbol in sorted(expr.free_symbols, key=str):
        kind, *numbers = symbol.name.split("_")
        if kind == "jet":
            channel, time, *order = map(int, numbers)
            found[symbol] = Jet(channel, tuple(order), time)
    return found


def coordinate(axis: int) -> Expr:
    return sympy.Symbol(f"coordinate_{axis}")


def plus(first: Order, second: Order) -> Order:
    return tuple(a + b for a, b in zip(first, second))


def raised(order: Order, axis: int) -> Order:
    return tuple(n + (index == axis) for index, n in enumerate(order))


def _function(name: str, derivative: Callable[[Expr], Expr]) -> Any:
    """An opaque function: sympy's own ones can take exponential time to simplify when nested."""
    return type(name, (sympy.Function,), {"fdiff": lambda self, _=1: derivative(self.args[0])})


# The names are those of numpy and torch.
FUNCTIONS: dict[str, Any] = {
    name: _function(name, derivative)
    for name, derivative in {
        "sin": lambda x: FUNCTIONS["cos"](x),
        "cos": lambda x: -FUNCTIONS["sin"](x),
        "tan": lambda x: 1 + FUNCTIONS["tan"](x) ** 2,
        "sinh": lambda x: FUNCTIONS["cosh"](x),
        "cosh": lambda x: FUNCTIONS["sinh"](x),
        "tanh": lambda x: 1 - FUNCTIONS["tanh"](x) ** 2,
        "arcsin": lambda x: (1 - x**2) ** -0.5,
        "arccos": lambda x: -((1 - x**2) ** -0.5),
        "arctan": lambda x: 1 / (1 + x**2),
        "exp": lambda x: FUNCTIONS["exp"](x),
        "log": lambda x: 1 / x,
        "abs": lambda x: FUNCTIONS["sign"](x),
        "sign": lambda x: sympy.S.Zero,
    }.items()
}


@functools.lru_cache(maxsize=1 << 16)
def _size(expr: Expr) -> int:
    if expr.is_Pow and expr.exp.is_Number and abs(expr.exp) > MAX_POWER:
        raise InputError(f"A power of {float(expr.exp):g} is past the limit of {MAX_POWER}.")
    if expr.is_Atom and not expr.is_Symbol and not (expr.is_real and math.isfinite(expr)):
        raise InputError("This is not a finite real number. Check for overflow or division by 0.")
    return 1 + sum(_size(argument) for argument in expr.args)


def bounded(expr: Expr) -> Expr:
    """`expr`, if it is finite and within the limits on size and powers."""
    if _size(expr) > MAX_SIZE:
        raise InputError(f"Written out, this has more than {MAX_SIZE} operations. Simplify it.")
    return expr


def total_derivative(expr: Expr, axis: int | None) -> Expr:
    """The chain rule along `axis`, or in time for None."""
    result = sympy.S.Zero if axis is None else expr.diff(coordinate(axis))
    for symbol, jet in jets(expr).items():
        if axis is None:
            jet = jet._replace(time=jet.time + 1)
        else:
            jet = jet._replace(order=raised(jet.order, axis))
        _check_order(jet.order)
        result = bounded(result + expr.diff(symbol) * jet.symbol)
    return result


def expand_derivative(order: Order, expr: Expr) -> Expr:
    for axis, times in enumerate(order):
        for _ in range(times):
            expr = total_derivative(expr, axis)
    return expr


def _check_order(order: Order) -> None:
    if sum(order) > MAX_ORDER:
        raise InputError(f"Derivatives of an order above {MAX_ORDER} are past the limit.")


class Scalar:
    """A sum over `parts`: the derivative of each order applied to a pointwise expression."""

    def __init__(self, parts: Mapping[Order, Expr], dimension: int) -> None:
        self.parts = {order: bounded(expr) for order, expr in parts.items() if not _is_zero(expr)}
        self.dimension = dimension

    @classmethod
    def of(cls, expr: Expr | float, dimension: int) -> "Scalar":
        if isinstance(expr, (int, float)):
            expr = sympy.Float(float(expr))
        return cls({(0,) * dimension: expr}, dimension)

    @functools.cached_property
    def pointwise(self) -> Expr:
        return bounded(sympy.Add(*(expand_derivative(*part) for part in self.parts.items())))

    @property
    def number(self) -> float | None:
        """The value, if it is a constant."""
        if any(expr.free_symbols for expr in self.parts.values()):
            return None
        return float(self.pointwise)

    def derivative(self, axis: int | None) -> "Scalar":
        if axis is None:
            parts = {order: total_derivative(expr, None) for order, expr in self.parts.items()}
        else:
            parts = {
                raised(order, axis): expr.as_coeff_Add()[1] for order, expr in self.parts.items()
            }
        for order in parts:
            _check_order(order)
        return Scalar(parts, self.dimension)

    def apply(self, name: str) -> "Scalar":
        if self.number is None:
            return Scalar.of(FUNCTIONS[name](self.pointwise), self.dimension)
        with np.errstate(all="ignore"):
            return Scalar.of(float(getattr(np, name)(self.number)), self.dimension)

    def power(self, exponent: "Scalar") -> "Scalar":
        base, number = self.number, exponent.number
        if base is not None and number is not None:
            with np.errstate(all="ignore"):
                return Scalar.of(float(np.float64(base) ** number), self.dimension)
        if number is None:
            return (exponent * self.apply("log")).apply("exp")
        if abs(number) > MAX_POWER:
            raise InputError(f"A power of {number:g} is past the limit of {MAX_POWER}.")
        whole = int(number) if number.is_integer() else number
        return Scalar.of(self.pointwise**whole, self.dimension)

    def __add__(self, other: "Scalar") -> "Scalar":
        orders = sorted({*self.parts, *other.parts})
        parts = {order: self.parts.get(order, 0) + other.parts.get(order, 0) for order in orders}
        return Scalar(parts, self.dimension)

    def __neg__(self) -> "Scalar":
        return Scalar({order: -expr for order, expr in self.parts.items()}, self.dimension)

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self + -other

    def __mul__(self, other: "Scalar") -> "Scalar":
        for constant, rest in ((self.number, other), (other.number, self)):
            if constant is not None:
                factor = int(constant) if abs(constant) == 1 else constant
                return Scalar({o: factor * e for o, e in rest.parts.items()}, self.dimension)
        return Scalar.of(self.pointwise * other.pointwise, self.dimension)


def _is_zero(expr: Expr) -> bool:
    return bool(expr.is_Number and expr.is_zero)
