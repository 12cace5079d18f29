"""Gives the names of a problem their meaning, and turns syntax trees into tensors."""

import ast
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence

from hybridflow.equations import operators as ops
from hybridflow.equations.algebra import Scalar, coordinate
from hybridflow.equations.operators import Value
from hybridflow.equations.syntax import Source, canonical, is_name
from hybridflow.errors import InputError, suggest

_BINARY: dict[type[ast.operator], Callable[[Value, Value], Value]] = {
    ast.Add: ops.add,
    ast.Sub: ops.subtract,
    ast.Mult: ops.multiply,
    ast.Div: ops.divide,
    ast.Pow: ops.power,
    ast.MatMult: ops.dot,
}
_COMPARISONS: dict[type[ast.cmpop], Callable[[Value, Value], Value]] = {
    ast.Gt: ops.above,
    ast.Lt: lambda left, right: ops.above(right, left),
    ast.GtE: lambda left, right: ops.opposite(ops.above(right, left)),
    ast.LtE: lambda left, right: ops.opposite(ops.above(left, right)),
}
# These came after the first release, whose users were free to take their names.
_YIELDING = ("where", "heaviside", "erf")


class _PlacedError(InputError):
    """An error that already shows its place."""


class Namespace:
    """Operators, coordinates and unit vectors, then whatever the user defines."""

    def __init__(self, axes: Sequence[str] = ()) -> None:
        self.axes = [canonical(name) for name in axes]
        self._operators = ops.operators(self.axes)
        self._values: dict[str, Value] = {}
        self._roles = dict.fromkeys(self._operators, "an operator") | {"t": "time"}
        self._pending: dict[str, Source] = {}
        self._open: list[str] = []
        for name in ("pi", "π"):
            self.define(name, "a constant", self.constant(math.pi))
        for axis, name in enumerate(self.axes):
            unit = [Scalar.of(float(axis == other), len(axes)) for other in range(len(axes))]
            self.define(name, "a coordinate", ops.tensor(Scalar.of(coordinate(axis), len(axes))))
            self.define(f"e{name}", "a unit vector", ops.tensor(unit))

    def constant(self, number: float) -> Value:
        return ops.tensor(Scalar.of(number, len(self.axes)))

    def define(self, name: str, role: str, value: Value | Source) -> None:
        """Add a name. Text is read on first use, so definitions may come in any order."""
        if not is_name(name):
            raise InputError(f"{name!r} cannot name {role}. Use letters, digits and '_'.")
        name = canonical(name)
        if name in _YIELDING and name in self._operators:
            del self._operators[name], self._roles[name]
        if name in self._roles:
            raise InputError(
                f"'{name}' is {self._roles[name]}, so it cannot also name {role}. "
                f"Rename it, for example to '{name}0'."
            )
        self._roles[name] = role
        if isinstance(value, Source):
            self._pending[name] = value
        else:
            self._values[name] = value

    def define_all(self, role: str, definitions: Mapping[str, object]) -> None:
        for name, text in definitions.items():
            self.define(name, f"a {role}", source(text, f"the {role} '{name}'"))

    def at_time(self, time: Value) -> None:
        """Let `t` stand for `time`, which only an exact solution may use."""
        self._values["t"] = time

    def expression(self, text: object, label: str) -> Value:
        parsed = source(text, label)
        return self.evaluate(parsed.sides[0], parsed)

    def number(self, text: object, label: str) -> float:
        value = self.expression(text, label)
        if value.ndim or value.item().number is None:
            raise InputError(f"{label} must be a constant, not {text!r}. Make it a substitution.")
        return float(value.item().number)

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
            case ast.Constant(value=int(number) | float(number)):
                return self.constant(float(number))
            case ast.Name(id=identifier):
                return self.lookup(text.name(identifier))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                value = self.evaluate(operand, text)
                return ops.negate(value) if isinstance(sign, ast.USub) else value
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
                return _BINARY[type(op)](self.evaluate(left, text), self.evaluate(right, text))
            case ast.Compare(left=left, ops=signs, comparators=others) if all(
                type(sign) in _COMPARISONS for sign in signs
            ):
                values = [self.evaluate(side, text) for side in (left, *others)]
                pairs = zip(signs, values, values[1:])
                return functools.reduce(
                    ops.multiply, (_COMPARISONS[type(s)](a, b) for s, a, b in pairs)
                )
            case ast.BoolOp(op=join, values=operands):
                truths = [
                    ops.above(v := self.evaluate(o, text), ops.constant(0, v)) for o in operands
                ]
                if isinstance(join, ast.And):
                    return functools.reduce(ops.multiply, truths)
                return ops.opposite(functools.reduce(ops.multiply, map(ops.opposite, truths)))
            case ast.Call(func=inner, keywords=[_, *_]):
                if not text.at_wall:
                    raise InputError("A wall value belongs in a wall condition, like 'T(x=0) = 1'.")
                return self.evaluate(inner, text)
            case ast.Call(func=ast.Name(id=identifier), args=arguments):
                function = self._operator(text.name(identifier), len(arguments))
                return function(*(self.evaluate(argument, text) for argument in arguments))
        raise InputError("Use numbers, names, + - * / ** @ < > and calls such as 'sin(x)' only.")

    def _operator(self, name: str, given: int) -> Callable[..., Value]:
        if name not in self._operators:
            if name in self._roles:
                raise InputError(f"'{name}' is {self._roles[name]}. To multiply, write '{name}*('.")
            raise InputError(f"Unknown operator '{name}'. {suggest(name, self._operators)}")
        arity, function = self._operators[name]
        if given != arity:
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
        if name == "t":
            raise InputError(
                "Explicit 't' is refused: the method needs an autonomous PDE. Add fields that "
                "generate the time dependence, such as 'dt(a) = -w*b' and 'dt(b) = w*a'."
            )
        if name in self._operators:
            raise InputError(f"'{name}' is an operator. Write '{name}(...)'.")
        hint = suggest(name, [*self._values, *self._pending])
        raise InputError(f"Unknown name '{name}'. {hint} Or define it as a parameter.")


def source(text: object, label: str) -> Source:
    """A number or text as a parsed expression."""
    if isinstance(text, numbers.Real) and not isinstance(text, bool):
        if not abs(text) < 1e308:  # type: ignore[operator]
            raise InputError(f"{label} must be finite, not {text!r}.")
        text = repr(float(text))
    if not isinstance(text, str):
        raise InputError(f"{label} must be a number or an expression in quotes, not {text!r}.")
    return Source(text, label)
