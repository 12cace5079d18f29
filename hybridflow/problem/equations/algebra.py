"""Real scalar expressions in the fields and their derivatives, as SymPy trees.

A *channel* is one real component of a field, and has a number. A *jet* is one partial derivative of
one channel, such as `u`, `u_xx` or `u_t`. Each jet is a SymPy symbol. A `Scalar` holds an
expression in three forms, shown here for `dx(h*dx(u))`:

- *nested*, with each derivative in space where it was written: `D(h*D(u, x), x)`.
- *parts*, with only the outermost derivative kept: `{(1,): h*u_x}`. This keeps a flux such as
  `div(h*u)` conservative in every backend.
- *pointwise*, expanded by the chain rule to a function of the jets at one point, the coordinates
  and the time: `h_x*u_x + h*u_xx`.

The chain rule takes the derivative of a jump to be zero. So the parts of
`u*dx(where(x < 1, 1, 2)*dx(u))` lack the delta function at `x = 1`. Such a scalar is *lossy*, and
only its nested form is right.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations.inputs import has_inputs, require_fixed

Expr = Any  # a SymPy expression; SymPy ships no type information
Order = tuple[int, ...]  # how many derivatives are taken along each axis

# These limits bound the time and the memory that any text can cost.
MAX_SIZE = 5_000  # nodes in an expression
MAX_POWER = 1_000
MAX_ORDER = 10  # of a derivative in space

TIME = sympy.Symbol("time")


class Jet(NamedTuple):
    """A partial derivative of one real field component, which is numbered `channel`.

    It has `order` along each axis and the order `time` in time. In 2-D, `Jet(0, (2, 0))` is the
    second derivative of component 0 along the first axis. A jet is `given` if its equation takes it
    as known, like a coefficient. That is so for an integral, and for a field that another equation
    solves for.
    """

    channel: int
    order: Order
    time: int = 0
    given: bool = False

    @property
    def symbol(self) -> Expr:
        """The SymPy symbol for this derivative, such as `jet_0_0_2`, which `jets` decodes."""
        kind = "given" if self.given else "jet"
        return sympy.Symbol("_".join(map(str, (kind, self.channel, self.time, *self.order))))


def jets(expr: Expr) -> dict[Expr, Jet]:
    """Find the field values and partial derivatives (jets) in a SymPy expression.

    Returns a map from each one's symbol to its `Jet`, sorted by the symbols' names.
    """
    decoded = {}
    for symbol in sorted(expr.free_symbols, key=operator.attrgetter("name")):
        kind, *numbers = symbol.name.split("_")
        if kind in ("jet", "given"):
            channel, time, *order = map(int, numbers)
            decoded[symbol] = Jet(channel, tuple(order), time, kind == "given")
    return decoded


def unknowns(expr: Expr) -> dict[Expr, Jet]:
    """Map each field value or derivative that `expr` treats as unknown to its `Jet`.

    The keys are SymPy symbols. Jets marked `given`, which act as coefficients, are left out.
    """
    return {symbol: jet for symbol, jet in jets(expr).items() if not jet.given}


def time_derivatives(expr: Expr) -> dict[Expr, Jet]:
    """Map the symbol of each time derivative of a field in `expr`, such as `u_t`, to its `Jet`."""
    return {symbol: jet for symbol, jet in jets(expr).items() if jet.time}


def without(expr: Expr, symbols: Iterable[Expr]) -> Expr:
    """Return `expr` with each of `symbols` set to zero."""
    return expr.xreplace(dict.fromkeys(symbols, sympy.S.Zero))


def is_linear(expr: Expr) -> bool:
    """True if `expr` is affine in the unknown fields and their derivatives.

    Their coefficients may depend on position and time, but on no field, not even a known one.
    """
    return not any(jets(expr.diff(symbol)) for symbol in unknowns(expr))


def coordinate(axis: int) -> Expr:
    """The symbol for the position along `axis`."""
    return sympy.Symbol(f"coordinate_{axis}")


def normal(axis: int) -> Expr:
    """The symbol for one component of a solid's unit normal, which points into the solid."""
    return sympy.Symbol(f"normal_{axis}")


def plus(first: Order, second: Order) -> Order:
    """Add two multi-indices of differentiation: the order of one derivative applied to another."""
    return tuple(a + b for a, b in zip(first, second))


def raised(order: Order, axis: int) -> Order:
    """Return the multi-index of differentiation `order` with one more derivative along `axis`."""
    return tuple(n + (index == axis) for index, n in enumerate(order))


def _raised_within_limit(order: Order, axis: int) -> Order:
    if sum(order) >= MAX_ORDER:
        raise InputError(f"Derivatives of an order above {MAX_ORDER} are past the limit.")
    return raised(order, axis)


# The derivative of each elementary function, by the name that it has in NumPy and torch.
_DERIVATIVES: dict[str, Callable[[Expr], Expr]] = {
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
}


class _Elementary(sympy.Function):  # type: ignore[misc]
    """An elementary function of which SymPy knows only the derivative.

    SymPy's own functions can take exponential time to simplify when they are nested.
    """

    def fdiff(self, _: int = 1) -> Expr:
        return _DERIVATIVES[type(self).__name__](self.args[0])


FUNCTIONS: dict[str, Any] = {name: type(name, (_Elementary,), {}) for name in _DERIVATIVES}


class where(sympy.Function):  # type: ignore[misc]
    """The SymPy function `where(test, a, b)`, which is `a` if `test > 0` and else `b`.

    It is differentiated branch by branch, so the delta function at the switch is lost.
    """

    @classmethod
    def eval(cls, test: Expr, first: Expr, second: Expr) -> Expr | None:
        return (first if test > 0 else second) if test.is_Number else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        first, second = (branch.diff(symbol) for branch in self.args[1:])
        return first if first == second else where(self.args[0], first, second)


# Derivative(expr, axis) is a derivative in space that is left unexpanded, in the nested form.
Derivative: Any = type("D", (sympy.Function,), {})
# Rate(f, expanded) is dt(f) for an f that is nonlinear in the fields. `expanded` is the same by the
# chain rule.
Rate: Any = type("dt", (sympy.Function,), {})
# Primitive(capacity, jet) is the antiderivative of `capacity`, a function of that jet alone.
Primitive: Any = type("integral", (sympy.Function,), {})


def switches(expr: Expr) -> list[Expr]:
    """The calls in `expr` of discontinuous functions: `where`, `sign`, and data that jump."""
    calls = expr.atoms(sympy.Function)
    return [f for f in calls if f.func in (where, FUNCTIONS["sign"]) or getattr(f, "jumps", False)]


def has_jump(expr: Expr) -> bool:
    """True if `expr` can be discontinuous in space. A switch in time alone does not count."""
    return any(switch.args[0].free_symbols - {TIME} for switch in switches(expr))


def written_out(nested: Expr) -> Expr:
    """Expand each unevaluated spatial `Derivative` in an expression by the chain rule.

    `D(h*D(u, x), x)` becomes `h_x*u_x + h*u_xx`, a function of the fields' partial derivatives.
    """
    if not nested.has(Derivative):
        return nested
    if nested.func is Derivative:
        return total_derivative(written_out(nested.args[0]), int(nested.args[1]))
    return nested.func(*map(written_out, nested.args))


def check_power(exponent: float) -> None:
    """Raise `InputError` if the size of `exponent` is above `MAX_POWER`."""
    if abs(exponent) > MAX_POWER:
        raise InputError(f"A power of {exponent:g} is past the limit of {MAX_POWER}.")


@functools.lru_cache(maxsize=1 << 16)
def _size(expr: Expr) -> int:
    """Count the nodes of `expr`, and refuse a power or a number that is out of range."""
    if expr.is_Pow and expr.exp.is_Number:
        check_power(float(expr.exp))
    if expr.is_Atom and not expr.is_Symbol and not (expr.is_real and math.isfinite(expr)):
        raise InputError("This is not a finite real number. Check for overflow or division by 0.")
    return 1 + sum(_size(argument) for argument in expr.args)


def _bounded(expr: Expr) -> Expr:
    """Return `expr`, or raise `InputError` if it has too many nodes or a number out of range."""
    if _size(expr) > MAX_SIZE:
        raise InputError(f"Written out, this has more than {MAX_SIZE} operations. Simplify it.")
    return expr


def total_derivative(expr: Expr, axis: int | None) -> Expr:
    """The total derivative of an expression in the fields along `axis`, or in time if None.

    By the chain rule, `d/dx f(x, u, u_x, ...) = f_x + f_u u_x + f_(u_x) u_xx + ...`.
    """
    result = expr.diff(TIME if axis is None else coordinate(axis))
    for symbol, jet in jets(expr).items():
        if axis is None:
            jet = jet._replace(time=jet.time + 1)
        else:
            jet = jet._replace(order=_raised_within_limit(jet.order, axis))
        result = _bounded(result + expr.diff(symbol) * jet.symbol)
    return result


def _in_time(nested: Expr) -> Expr:
    """Differentiate an expression in time, and leave its spatial `Derivative`s unexpanded."""
    if nested.func is Derivative:
        return Derivative(_in_time(nested.args[0]), nested.args[1])
    if nested.is_Add:
        return sympy.Add(*map(_in_time, nested.args))
    if nested.is_Mul and nested.has(Derivative):
        first, second = nested.as_two_terms()
        return _in_time(first) * second + first * _in_time(second)
    return total_derivative(written_out(nested), None)


def pruned(nested: Expr) -> Expr:
    """Simplify an expression by replacing each unevaluated `Derivative` of a constant by zero."""
    return nested.replace(lambda f: f.func is Derivative and not f.free_symbols, lambda _: 0)


def expand_derivative(order: Order, expr: Expr) -> Expr:
    """Differentiate `expr` `order[k]` times along each axis `k`, expanding by the chain rule."""
    for axis, times in enumerate(order):
        for _ in range(times):
            expr = total_derivative(expr, axis)
    return expr


class Scalar:
    """A real expression in the fields, with `+`, `-`, `*`, `**` and derivatives.

    Attributes:
        parts: The expression as a sum of `D^order(expr)`, with a pointwise `expr` for each order.
            `dx(h*dx(u)) + u` has the parts `{(0,): u, (1,): h*u_x}`.
        dimension: The number of axes in space.
        nested: The same expression with each derivative in space where it was written.
        lossy: True if the chain rule has dropped the derivative of a jump from `parts`.
    """

    def __init__(
        self, parts: Mapping[Order, Expr], dimension: int, nested: Expr, lossy: bool = False
    ) -> None:
        self.parts = {order: _bounded(expr) for order, expr in parts.items() if not _is_zero(expr)}
        self.dimension, self.lossy = dimension, lossy
        self.nested = sympy.S.Zero if _is_zero(nested) else _bounded(nested)

    @classmethod
    def of(cls, nested: Expr | float, dimension: int) -> "Scalar":
        """Build a `Scalar` from a number or a SymPy expression, which may hold `Derivative`s."""
        if isinstance(nested, (int, float)):
            nested = sympy.Float(float(nested))
        if not nested.has(Derivative):
            return cls({(0,) * dimension: nested}, dimension, nested)
        if nested.func is Derivative:
            return cls.of(nested.args[0], dimension).derivative(int(nested.args[1]))
        operands = [cls.of(argument, dimension) for argument in nested.args]
        if nested.is_Add or nested.is_Mul:
            return functools.reduce(operator.add if nested.is_Add else operator.mul, operands)
        return cls.combined(nested.func, *operands)

    @classmethod
    def combined(cls, function: Callable[..., Expr], *operands: "Scalar") -> "Scalar":
        """Build the expression `function(*operands)`, for a pointwise function such as `*`."""
        parts = (part for operand in operands for part in operand.parts.items())
        lossy = any(x.lossy for x in operands) or any(any(o) and has_jump(e) for o, e in parts)
        pointwise = function(*(operand.pointwise for operand in operands))
        nested = function(*(operand.nested for operand in operands))
        return cls({(0,) * operands[0].dimension: pointwise}, operands[0].dimension, nested, lossy)

    def mapped(self, function: Callable[[Expr], Expr]) -> "Scalar":
        """A copy of this expression with the symbolic substitution `function` applied to it.

        The substitution must commute with derivatives, as renaming a field does.
        """
        parts = {order: function(expr) for order, expr in self.parts.items()}
        return Scalar(parts, self.dimension, function(self.nested), self.lossy)

    @functools.cached_property
    def pointwise(self) -> Expr:
        """This expression expanded by the chain rule: `dx(h*dx(u))` gives `h_x*u_x + h*u_xx`."""
        return _bounded(sympy.Add(*(expand_derivative(*part) for part in self.parts.items())))

    @property
    def is_constant(self) -> bool:
        """True if the expression depends on no field, coordinate or time.

        A parameter that is kept symbolic (an `Input`) counts as a constant.
        """
        return not any(expr.free_symbols for expr in (*self.parts.values(), self.nested))

    @property
    def number(self) -> float | None:
        """The expression's value as a float, or None if it varies or has a symbolic parameter."""
        if not self.is_constant or has_inputs(self.pointwise):
            return None
        return float(self.pointwise)

    @property
    def fixed_number(self) -> float | None:
        """The expression's value as a float, or None if it depends on a field, position or time.

        A constant that holds a symbolic parameter (an `Input`) raises `MustBeFixed`, which asks for
        the problem to be read again with that parameter as a plain number.
        """
        if self.is_constant:
            require_fixed(self.pointwise)
        return self.number

    def derivative(self, axis: int | None) -> "Scalar":
        """This expression's derivative along `axis`, left unexpanded, or in time if None."""
        if axis is None:
            parts = {order: total_derivative(expr, None) for order, expr in self.parts.items()}
            return Scalar(parts, self.dimension, pruned(_in_time(self.nested)), self.lossy)
        parts = {_raised_within_limit(o, axis): _varying_terms(e) for o, e in self.parts.items()}
        varies = jets(self.nested) or self.nested.has(coordinate(axis))
        nested = Derivative(self.nested, axis) if varies else sympy.S.Zero
        return Scalar(parts, self.dimension, nested, self.lossy)

    def apply(self, name: str) -> "Scalar":
        """Apply the elementary function `name`, such as "sin". A number is evaluated at once."""
        if self.number is None:
            return Scalar.combined(FUNCTIONS[name], self)
        with np.errstate(all="ignore"):
            function = math.erf if name == "erf" else getattr(np, name)
            return Scalar.of(float(function(self.number)), self.dimension)

    def choose(self, first: "Scalar", second: "Scalar") -> "Scalar":
        """Return `first` where this scalar is above zero, and `second` elsewhere."""
        if self.number is not None:
            return first if self.number > 0 else second
        return first if first.nested == second.nested else self.combined(where, self, first, second)

    def __pow__(self, exponent: float) -> "Scalar":
        if self.number is not None:
            with np.errstate(all="ignore"):
                return Scalar.of(float(np.float64(self.number) ** exponent), self.dimension)
        check_power(exponent)
        return Scalar.combined(lambda x: x ** (exponent if exponent % 1 else int(exponent)), self)

    def __add__(self, other: "Scalar") -> "Scalar":
        if not isinstance(other, Scalar):
            return NotImplemented
        orders = sorted({*self.parts, *other.parts})
        parts = {order: self.parts.get(order, 0) + other.parts.get(order, 0) for order in orders}
        return Scalar(parts, self.dimension, self.nested + other.nested, self.lossy or other.lossy)

    def _times(self, factor: Expr | float) -> "Scalar":
        """Multiply this expression by a constant, taken inside its outermost derivatives."""
        if isinstance(factor, (int, float)):  # SymPy spreads a number over a sum by itself.
            return self.mapped(lambda x: factor * x) if factor else Scalar.of(0, self.dimension)
        return self.mapped(lambda x: sympy.Add(*(factor * term for term in sympy.Add.make_args(x))))

    def __neg__(self) -> "Scalar":
        return self._times(-1)

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self + -other

    def __mul__(self, other: "Scalar") -> "Scalar":
        if not isinstance(other, Scalar):
            return NotImplemented
        for number, scaled in ((self.number, other), (other.number, self)):
            if number is not None:
                return scaled._times(int(number) if abs(number) == 1 else number)
        for factor, scaled in ((self, other), (other, self)):
            if factor.is_constant:
                return scaled._times(factor.pointwise)
        return Scalar.combined(operator.mul, self, other)


def _varying_terms(expr: Expr) -> Expr:
    return sympy.Add(*(term for term in sympy.Add.make_args(expr) if term.free_symbols))


def _is_zero(expr: Expr) -> bool:
    return bool(expr.is_Number and expr.is_zero)
