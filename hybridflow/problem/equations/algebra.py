"""Scalar expressions in the form `sum of D^order(pointwise function of jets)`.

A jet is a derivative of one field component. Keeping the outermost derivative unexpanded keeps
`div(h*u)` conservative in every backend. Inner ones are expanded by the chain rule.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations.inputs import has_inputs, require_fixed

Expr = Any  # sympy ships no type information
Order = tuple[int, ...]

MAX_SIZE = 5_000
MAX_POWER = 1_000
MAX_ORDER = 10

TIME = sympy.Symbol("time")


class Jet(NamedTuple):
    """The derivative of `channel` with the given order in space and in time.

    It is `given` where an equation takes it as known, like a coefficient: an integral, or a field
    that another equation solves for.
    """

    channel: int
    order: Order
    time: int = 0
    given: bool = False

    @property
    def symbol(self) -> Expr:
        kind = "given" if self.given else "jet"
        return sympy.Symbol("_".join(map(str, (kind, self.channel, self.time, *self.order))))


def jets(expr: Expr) -> dict[Expr, Jet]:
    """The jets that occur in `expr`, by symbol, in a fixed order."""
    found = {}
    for symbol in sorted(expr.free_symbols, key=str):
        kind, *numbers = symbol.name.split("_")
        if kind in ("jet", "given"):
            channel, time, *order = map(int, numbers)
            found[symbol] = Jet(channel, tuple(order), time, kind == "given")
    return found


def unknowns(expr: Expr) -> dict[Expr, Jet]:
    """The jets in `expr` that are not given."""
    return {symbol: jet for symbol, jet in jets(expr).items() if not jet.given}


def is_linear(expr: Expr) -> bool:
    """Whether the factor of each unknown depends on position and time at most."""
    return not any(jets(expr.diff(symbol)) for symbol in unknowns(expr))


def coordinate(axis: int) -> Expr:
    return sympy.Symbol(f"coordinate_{axis}")


def normal(axis: int) -> Expr:
    """A component of the unit normal on a solid's surface. It points into the solid."""
    return sympy.Symbol(f"normal_{axis}")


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
        "erf": lambda x: 2 / math.pi**0.5 * FUNCTIONS["exp"](-(x**2)),
    }.items()
}


def _where_derivative(self: Expr, symbol: Expr) -> Expr:
    first, second = (branch.diff(symbol) for branch in self.args[1:])
    return first if first == second else where(self.args[0], first, second)


def _decided(_: Any, test: Expr, first: Expr, second: Expr) -> Expr | None:
    return (first if test > 0 else second) if test.is_Number else None


# where(test, a, b) is a if test > 0, and else b.
where: Any = type(
    "where",
    (sympy.Function,),
    {"_eval_derivative": _where_derivative, "eval": classmethod(_decided)},
)
# Derivative(expr, axis) is a derivative that is left as it was written.
Derivative: Any = type("D", (sympy.Function,), {})
# Rate(f, expanded) is dt of a nonlinear f, beside what the chain rule makes of it.
Rate: Any = type("dt", (sympy.Function,), {})
# Primitive(capacity, jet) is the integral of a function of that jet alone.
Primitive: Any = type("integral", (sympy.Function,), {})


def switches(expr: Expr) -> list[Expr]:
    """The functions in `expr` that jump: switches, and data."""
    found = expr.atoms(sympy.Function)
    return [f for f in found if f.func in (where, FUNCTIONS["sign"]) or getattr(f, "jumps", False)]


def has_jump(expr: Expr) -> bool:
    """Whether `expr` can jump from one place to the next."""
    return any(switch.args[0].free_symbols - {TIME} for switch in switches(expr))


def written_out(nested: Expr) -> Expr:
    """An expression with `Derivative`s in it, as a pointwise function of jets."""
    if not nested.has(Derivative):
        return nested
    if nested.func is Derivative:
        return total_derivative(written_out(nested.args[0]), int(nested.args[1]))
    return nested.func(*map(written_out, nested.args))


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
    result = expr.diff(TIME if axis is None else coordinate(axis))
    for symbol, jet in jets(expr).items():
        if axis is None:
            jet = jet._replace(time=jet.time + 1)
        else:
            jet = jet._replace(order=raised(jet.order, axis))
        _check_order(jet.order)
        result = bounded(result + expr.diff(symbol) * jet.symbol)
    return result


def _in_time(nested: Expr) -> Expr:
    """The time derivative, with those in space left where they are."""
    if nested.func is Derivative:
        return Derivative(_in_time(nested.args[0]), nested.args[1])
    if nested.is_Add:
        return sympy.Add(*map(_in_time, nested.args))
    if nested.is_Mul and nested.has(Derivative):
        first, rest = nested.as_two_terms()
        return _in_time(first) * rest + first * _in_time(rest)
    return total_derivative(written_out(nested), None)


def pruned(nested: Expr) -> Expr:
    """Without the derivatives of constants."""
    return nested.replace(
        lambda node: node.func is Derivative and not node.free_symbols, lambda _: sympy.S.Zero
    )


def expand_derivative(order: Order, expr: Expr) -> Expr:
    for axis, times in enumerate(order):
        for _ in range(times):
            expr = total_derivative(expr, axis)
    return expr


def _check_order(order: Order) -> None:
    if sum(order) > MAX_ORDER:
        raise InputError(f"Derivatives of an order above {MAX_ORDER} are past the limit.")


class Scalar:
    """A sum over `parts`: the derivative of each order applied to a pointwise expression.

    `nested` is the same with every derivative in space where it was written. `lossy` says that
    the chain rule has dropped a jump's derivative from `parts`.
    """

    def __init__(
        self, parts: Mapping[Order, Expr], dimension: int, nested: Expr, lossy: bool = False
    ) -> None:
        self.parts = {order: bounded(expr) for order, expr in parts.items() if not _is_zero(expr)}
        self.dimension, self.lossy = dimension, lossy
        self.nested = sympy.S.Zero if _is_zero(nested) else bounded(nested)

    @classmethod
    def of(cls, expr: Expr | float, dimension: int) -> "Scalar":
        if isinstance(expr, (int, float)):
            expr = sympy.Float(float(expr))
        return cls({(0,) * dimension: expr}, dimension, expr)

    @classmethod
    def rebuilt(cls, nested: Expr, dimension: int) -> "Scalar":
        """From its nested form."""
        if not nested.has(Derivative):
            return cls.of(nested, dimension)
        if nested.func is Derivative:
            return cls.rebuilt(nested.args[0], dimension).derivative(int(nested.args[1]))
        operands = [cls.rebuilt(argument, dimension) for argument in nested.args]
        if nested.is_Add or nested.is_Mul:
            return functools.reduce(operator.add if nested.is_Add else operator.mul, operands)
        return cls.combined(nested.func, *operands)

    def mapped(self, function: Callable[[Expr], Expr]) -> "Scalar":
        """With a replacement that commutes with derivatives, such as one jet for another."""
        parts = {order: function(expr) for order, expr in self.parts.items()}
        return Scalar(parts, self.dimension, function(self.nested), self.lossy)

    @classmethod
    def combined(cls, function: Callable[..., Expr], *operands: "Scalar") -> "Scalar":
        """A pointwise function of some scalars."""
        lossy = any(
            operand.lossy or any(any(o) and has_jump(e) for o, e in operand.parts.items())
            for operand in operands
        )
        dimension = operands[0].dimension
        parts = {(0,) * dimension: function(*(operand.pointwise for operand in operands))}
        return cls(parts, dimension, function(*(operand.nested for operand in operands)), lossy)

    @functools.cached_property
    def pointwise(self) -> Expr:
        return bounded(sympy.Add(*(expand_derivative(*part) for part in self.parts.items())))

    @property
    def is_constant(self) -> bool:
        return not any(expr.free_symbols for expr in (*self.parts.values(), self.nested))

    @property
    def number(self) -> float | None:
        """The value, if it is a constant that holds no input."""
        if not self.is_constant or has_inputs(self.pointwise):
            return None
        return float(self.pointwise)

    @property
    def fixed_number(self) -> float | None:
        """The same, for a use that cannot follow an input."""
        if self.is_constant:
            require_fixed(self.pointwise)
        return self.number

    def derivative(self, axis: int | None) -> "Scalar":
        nested = sympy.S.Zero
        if axis is None:
            parts = {order: total_derivative(expr, None) for order, expr in self.parts.items()}
            nested = pruned(_in_time(self.nested))
        else:
            parts = {
                raised(order, axis): _without_constants(expr) for order, expr in self.parts.items()
            }
            if jets(self.nested) or coordinate(axis) in self.nested.free_symbols:
                nested = Derivative(self.nested, axis)
        for order in parts:
            _check_order(order)
        return Scalar(parts, self.dimension, nested, self.lossy)

    def apply(self, name: str) -> "Scalar":
        if self.number is None:
            return Scalar.combined(FUNCTIONS[name], self)
        with np.errstate(all="ignore"):
            function = math.erf if name == "erf" else getattr(np, name)
            return Scalar.of(float(function(self.number)), self.dimension)

    def choose(self, first: "Scalar", second: "Scalar") -> "Scalar":
        """`first` where this is above zero, and else `second`."""
        if self.number is not None:
            return first if self.number > 0 else second
        if first.nested == second.nested:
            return first
        return Scalar.combined(where, self, first, second)

    def power(self, exponent: "Scalar") -> "Scalar":
        base, number = self.number, exponent.fixed_number
        if base is not None and number is not None:
            with np.errstate(all="ignore"):
                return Scalar.of(float(np.float64(base) ** number), self.dimension)
        if number is None:
            return (exponent * self.apply("log")).apply("exp")
        if abs(number) > MAX_POWER:
            raise InputError(f"A power of {number:g} is past the limit of {MAX_POWER}.")
        whole = int(number) if number.is_integer() else number
        return Scalar.combined(lambda expr: expr**whole, self)

    def __add__(self, other: "Scalar") -> "Scalar":
        if not isinstance(other, Scalar):
            return NotImplemented
        orders = sorted({*self.parts, *other.parts})
        parts = {order: self.parts.get(order, 0) + other.parts.get(order, 0) for order in orders}
        return Scalar(parts, self.dimension, self.nested + other.nested, self.lossy or other.lossy)

    def _times(self, factor: Expr | float) -> "Scalar":
        def scaled(expr: Expr) -> Expr:
            if isinstance(factor, (int, float)):  # sympy spreads a number over a sum by itself.
                return factor * expr
            return sympy.Add(*(factor * term for term in sympy.Add.make_args(expr)))

        parts = {order: scaled(expr) for order, expr in self.parts.items()}
        return Scalar(parts, self.dimension, scaled(self.nested), self.lossy and bool(factor))

    def __neg__(self) -> "Scalar":
        return self._times(-1)

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self + -other

    def __mul__(self, other: "Scalar") -> "Scalar":
        if not isinstance(other, Scalar):
            return NotImplemented
        for constant, rest in ((self.number, other), (other.number, self)):
            if constant is not None:
                return rest._times(int(constant) if abs(constant) == 1 else constant)
        for factor, rest in ((self, other), (other, self)):
            if factor.is_constant:
                return rest._times(factor.pointwise)
        return Scalar.combined(operator.mul, self, other)


def _without_constants(expr: Expr) -> Expr:
    return sympy.Add(*(term for term in sympy.Add.make_args(expr) if term.free_symbols))


def _is_zero(expr: Expr) -> bool:
    return bool(expr.is_Number and expr.is_zero)
