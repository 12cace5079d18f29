"""Gives the names of a problem their meaning, and turns syntax trees into tensors."""

import ast
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from hybridflow.errors import InputError, suggest
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, Scalar, coordinate, normal
from hybridflow.problem.equations.complex_numbers import of_number, on_parts, parts
from hybridflow.problem.equations.inputs import Input
from hybridflow.problem.equations.operators import Value
from hybridflow.problem.equations.syntax import Source, canonical, is_name
from hybridflow.problem.equations.tables import lookups, require_within

_BINARY: dict[type[ast.operator], Callable[[Value, Value], Value]] = {
    ast.Add: ops.add,
    ast.Sub: ops.subtract,
    ast.Mult: ops.multiply,
    ast.Div: ops.divide,
    ast.Pow: ops.power,
    ast.MatMult: ops.dot,
}
COMPARISONS: dict[type[ast.cmpop], Callable[[Value, Value], Value]] = {
    ast.Gt: ops.above,
    ast.Lt: lambda left, right: ops.above(right, left),
    ast.GtE: lambda left, right: ops.opposite(ops.above(right, left)),
    ast.LtE: lambda left, right: ops.opposite(ops.above(left, right)),
}
# These came after the first release, whose users were free to take their names.
_YIELDING = {"where", "heaviside", "erf", "conj", "real", "imag", "angle", "integ", "ave", "noise"}
_YIELDING |= {"peak", "dn", "normal"}
_EXTREMES = {"max": math.inf, "min": -math.inf}
_NOISE = "For seeded noise in an initial state, write noise(1)."
_OF_SOLIDS = (
    "A solid's name belongs in a condition, like 'T({0}) = 0', or in an output, like "
    "'integ(dn(T), {0})' or 'ave(T, {0})'."
)
_HINTS = dict.fromkeys(("rand", "randn", "random", "normal", "uniform"), _NOISE)
_HINTS |= dict.fromkeys(("i", "j", "I"), "The imaginary unit is 1j.")
_HINTS |= dict.fromkeys(("mean", "average", "integral", "int"), "Write ave(f) or integ(f).")


class Reduction(NamedTuple):
    """The mean of `operand` over some axes, its value at a `place` on one, or else its peak.

    An infinite `place` stands for its largest or smallest value over the axes.
    """

    operand: Scalar
    axes: tuple[int, ...]
    place: float | None = None
    solid: int | None = None  # It is then taken over that one's surface.
    is_summed: bool = False  # Beside solids, which then count as 0. On one, it is an integral.


class _PlacedError(InputError):
    """An error that already shows its place."""


class Namespace:
    """Operators, coordinates and unit vectors, then whatever the user defines.

    An integral becomes the jet of a new channel, which `reductions` describes. Where `noise` is
    set, it gives the function of position for a seed. Outputs may take more reductions.
    """

    noise: Callable[[int], Expr] | None = None
    is_for_outputs = False
    solids: Sequence[str] = ()
    fluid_share = 1.0  # of the box, which the solids leave

    def __init__(self, axes: Sequence[str] = (), bounds: Sequence[Sequence[float]] = ()) -> None:
        self.axes, self.bounds = [canonical(name) for name in axes], bounds
        self.channels = 0  # how many are in use
        self.reductions: dict[int, Reduction] = {}
        self._operators: dict[str, tuple[int | None, Callable[..., Value]]] = {
            **ops.operators(self.axes),
            "integ": (None, functools.partial(self._mean, summed=True)),
            "ave": (None, self._mean),
            "noise": (1, self._noise),
            "peak": (1, self._peak),
        }
        self._values: dict[str, Value] = {}
        self._roles = dict.fromkeys(self._operators, "an operator") | {"t": "time"}
        self._pending: dict[str, Source] = {}
        self._open: list[str] = []
        self._values["t"] = ops.tensor(Scalar.of(TIME, len(axes)))
        for name in ("pi", "π"):
            self.define(name, "a constant", self.constant(math.pi))
        for axis, name in enumerate(self.axes):
            unit = [Scalar.of(float(axis == other), len(axes)) for other in range(len(axes))]
            self.define(name, "a coordinate", ops.tensor(Scalar.of(coordinate(axis), len(axes))))
            self.define(f"e{name}", "a unit vector", ops.tensor(unit))

    def constant(self, number: complex) -> Value:
        return ops.tensor(of_number(number, len(self.axes)))

    def new_channel(self) -> Scalar:
        self.channels += 1
        return Scalar.of(Jet(self.channels - 1, (0,) * len(self.axes)).symbol, len(self.axes))

    def is_taken(self, name: str) -> bool:
        return canonical(name) in self._roles

    def define_solids(self, names: Sequence[str], fluid_share: float) -> None:
        self.solids, self.fluid_share = [canonical(name) for name in names], fluid_share
        unit = ops.tensor([Scalar.of(normal(a), len(self.axes)) for a in range(len(self.axes))])
        if names and not self.is_taken("normal"):
            self.define("normal", "an operator", unit)
        if names and not self.is_taken("dn"):
            self.define("dn", "an operator", None)
            self._operators["dn"] = 1, lambda value: ops.dot(unit, ops.grad(value))
        for name in names:
            self.define(name, "a solid", None)

    def solid_in(self, call: ast.AST, text: Source) -> int | None:
        """The number of the solid that is the last argument of a call, if one is."""
        match call:
            case ast.Call(args=[*_, ast.Name(id=name)]) if text.name(name) in self.solids:
                return self.solids.index(text.name(name))
        return None

    def _reduced(self, value: Value, axes: tuple[int, ...], *how: Any) -> Value:
        def reduce(operand: Scalar) -> Scalar:
            found = Reduction(operand, axes, *how)
            if operand.is_constant and not found.is_summed:
                return operand
            self.reductions[self.channels] = found
            return self.new_channel()

        return ops.each(functools.partial(on_parts, reduce), value)

    def _on_solid(self, call: ast.Call, solid: int, text: Source) -> Value:
        if call in text.at_wall:
            return self.evaluate(call.func, text)
        if self.is_for_outputs and call in text.calls("integ", "ave") and len(call.args) == 2:
            axes, is_summed = tuple(range(len(self.axes))), call in text.calls("integ")
            return self._reduced(self.evaluate(call.args[0], text), axes, None, solid, is_summed)
        raise InputError(_OF_SOLIDS.format(self.solids[solid]))

    def _mean(self, *arguments: Value, summed: bool = False) -> Value:
        known = {coordinate(axis): axis for axis in range(len(self.axes))}
        along = [ops.real_scalar(value, "An axis").nested for value in arguments[1:]]
        if not arguments or not known or not set(along) <= set(known):
            raise InputError("Give an expression, then any axes: 'integ(f)' or 'ave(f, x)'.")
        axes = tuple(sorted({known[symbol] for symbol in along or known}))
        size = math.prod(self.bounds[a][1] - self.bounds[a][0] for a in axes) if summed else 1
        if self.solids and not self.is_for_outputs:
            if len(axes) < len(self.axes):
                raise InputError("Beside solids, only an output can integrate along some axes.")
            size, summed = size * self.fluid_share**summed, False
        mean = self._reduced(arguments[0], axes, None, None, summed and bool(self.solids))
        return ops.multiply(self.constant(size), mean)

    def _peak(self, value: Value) -> Value:
        if not self.is_for_outputs:
            raise InputError("peak belongs in an output.")
        ops.real_scalar(value, "peak")
        return self._reduced(value, ())

    def _extreme(self, value: Value, place: float) -> Value:
        ops.real_scalar(value, "min or max")
        return self._reduced(value, tuple(range(len(self.axes))), place)

    def at(self, value: Value, places: Mapping[int, float]) -> Value:
        """`places` has a position for some axes."""
        for axis, place in places.items():
            value = self._reduced(value, (axis,), place)
        return value

    def was_read(self, name: str) -> bool:
        """Whether a name that is defined by text has been used."""
        return canonical(name) in self._values

    def text_of(self, name: str) -> Source | None:
        """If the name was defined by one."""
        return self._pending.get(name)

    def _noise(self, seed: Value) -> Value:
        if self.noise is None:
            raise InputError(
                "noise belongs in an initial state. For a random coefficient, give a parameter "
                "as an array."
            )
        number = ops.real_scalar(seed, "noise").fixed_number
        if number is None or not (number.is_integer() and 0 <= number < 2**53):
            raise InputError("The seed of noise must be a whole number from 0, as in noise(1).")
        return ops.tensor(Scalar.of(self.noise(int(number)), len(self.axes)))

    def places(self, call: ast.Call, text: Source) -> dict[int, float]:
        """Those that `f(x=0.3, y=1)` names, by their axes."""
        found = {}
        for keyword in call.keywords:
            name = text.name(keyword.arg) if keyword.arg else None
            place = ops.real_scalar(self.evaluate(keyword.value, text), "A place").fixed_number
            if call.args or name not in self.axes or place is None:
                raise InputError(f"Name an axis and a number, as in 'T({self.axes[0]}=0)'.")
            low, high = self.bounds[axis := self.axes.index(name)]
            if not -1e-9 <= (place - low) / (high - low) <= 1 + 1e-9:
                raise InputError(
                    f"That is outside. The walls are at {name} = {low:.12g} and {high:.12g}."
                )
            found[axis] = place
        return found

    def define(self, name: str, role: str, value: Value | Source | None) -> None:
        """Add a name. Text is read on first use, so definitions may come in any order."""
        if not is_name(name):
            raise InputError(f"{name!r} cannot name {role}. Use letters, digits and '_'.")
        name = canonical(name)
        if name in _YIELDING and self._roles.get(name) == "an operator":
            for table in (self._operators, self._values, self._roles):
                table.pop(name, None)
        if name in self._roles:
            raise InputError(
                f"'{name}' is {self._roles[name]}, so it cannot also name {role}. "
                f"Rename it, for example to '{name}0'."
            )
        self._roles[name] = role
        if isinstance(value, Source):
            self._pending[name] = value
        elif value is not None:
            self._values[name] = value

    def define_table(self, name: str, function: Any) -> None:
        """`function` is that of `Table.function`."""

        def look_up(argument: Value) -> Value:
            scalar = ops.real_scalar(argument, f"The table {name}")
            if scalar.number is None or issubclass(function, Input):
                return ops.tensor(Scalar.combined(function, scalar))
            if lookups([call := function(scalar.number)]):
                require_within(call, scalar.number, scalar.number, 0, "")
            return self.constant(float(function.table(scalar.number)))

        self.define(name, "a table", None)
        self._operators[canonical(name)] = 1, look_up

    def define_all(self, role: str, definitions: Mapping[str, object]) -> None:
        for name, text in definitions.items():
            self.define(name, f"a {role}", source(text, f"the {role} '{name}'"))

    def expression(self, text: object, label: str) -> Value:
        parsed = source(text, label)
        return self.evaluate(parsed.sides[0], parsed)

    def complex_number(self, text: object, label: str) -> complex:
        value = self.expression(text, label)
        real, imag = (part.number for part in parts(value.flat[0]))
        if value.ndim or real is None or imag is None:
            raise InputError(f"{label} must be a constant. If it varies, make it a substitution.")
        return complex(real, imag)

    def number(self, text: object, label: str) -> float:
        if (number := self.complex_number(text, label)).imag:
            raise InputError(f"{label} must be real, not {text!r}.")
        return number.real

    def evaluate(self, node: ast.expr, text: Source) -> Value:
        try:
            return self._evaluate(node, text)
        except _PlacedError:
            raise
        except InputError as error:
            raise _PlacedError(str(text.error(str(error), node))) from None
        except (RecursionError, OverflowError):
            raise _PlacedError(str(text.error("This is too large or too deep.", node))) from None

    def _evaluate(self, node: ast.expr, text: Source) -> Value:
        match node:
            case ast.Constant(value=int() | float() | complex() as number):
                return self.constant(complex(number))
            case ast.Name(id=identifier):
                return self.lookup(text.name(identifier))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                value = self.evaluate(operand, text)
                return ops.negate(value) if isinstance(sign, ast.USub) else value
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
                return _BINARY[type(op)](self.evaluate(left, text), self.evaluate(right, text))
            case ast.Compare(left=left, ops=signs, comparators=others) if all(
                type(sign) in COMPARISONS for sign in signs
            ):
                values = [self.evaluate(side, text) for side in (left, *others)]
                pairs = zip(signs, values, values[1:])
                return functools.reduce(
                    ops.multiply, (COMPARISONS[type(s)](a, b) for s, a, b in pairs)
                )
            case ast.BoolOp(op=join, values=operands):
                truths = [
                    ops.above(v := self.evaluate(o, text), ops.constant(0, v)) for o in operands
                ]
                if isinstance(join, ast.And):
                    return functools.reduce(ops.multiply, truths)
                return ops.opposite(functools.reduce(ops.multiply, map(ops.opposite, truths)))
            case ast.Call() if (solid := self.solid_in(node, text)) is not None:
                return self._on_solid(node, solid, text)
            case ast.Call(func=inner, keywords=[_, *_]):
                if node in text.at_wall:
                    return self.evaluate(inner, text)
                if not (self.is_for_outputs or text.takes_places or text.at_wall):
                    raise InputError("A wall value belongs in a wall condition, like 'T(x=0) = 1'.")
                return self.at(self.evaluate(inner, text), self.places(node, text))
            case ast.Call(func=ast.Name(id=name), args=[only]) if (
                self.is_for_outputs and text.name(name) in _EXTREMES
            ):
                return self._extreme(self.evaluate(only, text), _EXTREMES[text.name(name)])
            case ast.Call(func=ast.Name(id=identifier), args=arguments):
                function = self._operator(text.name(identifier), len(arguments))
                return function(*(self.evaluate(argument, text) for argument in arguments))
        raise InputError("Use numbers, names, + - * / ** @ < > and calls such as 'sin(x)' only.")

    def _operator(self, name: str, given: int) -> Callable[..., Value]:
        if name not in self._operators:
            if name in self._roles:
                raise InputError(
                    f"'{name}' is {self._roles[name]}. To multiply, write '{name}*('. To call it, "
                    "make it a table."
                )
            hint = _HINTS.get(name) or suggest(name, self._operators)
            raise InputError(f"Unknown operator '{name}'. {hint}")
        arity, function = self._operators[name]
        if arity not in (given, None):
            raise InputError(f"'{name}' takes {arity} argument(s), not {given}.")
        return function

    def lookup(self, name: str) -> Value:
        if name in self._values:
            return self._values[name]
        if name in self._open:
            raise InputError(f"'{name}' is defined by itself: {' -> '.join([*self._open, name])}.")
        if name in self._pending:
            self._open.append(name)
            try:
                text = self._pending[name]
                self._values[name] = self.evaluate(text.sides[0], text)
            finally:
                self._open.pop()
            return self._values[name]
        if name in self.solids:
            raise InputError(_OF_SOLIDS.format(name))
        if name in self._operators:
            raise InputError(f"'{name}' is {self._roles[name]}. Write '{name}(...)'.")
        hint = _HINTS.get(name) or suggest(name, {*self._values, *self._pending} - {"t"})
        raise InputError(f"Unknown name '{name}'. {hint} Or define it as a parameter.")


def source(text: object, label: str) -> Source:
    """A number or text as a parsed expression."""
    if isinstance(text, numbers.Real) and not isinstance(text, bool):
        if not abs(text) < 1e308:  # type: ignore[operator]
            raise InputError(f"{label} must be finite, not {text!r}.")
        text = repr(float(text))
    if isinstance(text, complex):
        text = f"{float(text.real)!r} + {float(text.imag)!r}j"
    if not isinstance(text, str):
        raise InputError(f"{label} must be a number or an expression in quotes, not {text!r}.")
    return Source(text, label)
