"""Gives the names of a problem their meaning, and evaluates syntax trees to symbolic tensors."""

import ast
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

from hybridflow.errors import InputError, suggest
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, Scalar, coordinate, normal
from hybridflow.problem.equations.complex_numbers import joined, parts
from hybridflow.problem.equations.inputs import Input
from hybridflow.problem.equations.operators import Value
from hybridflow.problem.equations.syntax import Source, canonical, is_name
from hybridflow.problem.equations.tables import lookups, require_within

WALL_TOLERANCE = 1e-9  # A place within this share of the axis from a wall is on it, as typed.
_SEEDS = 2**53  # Floats hold every whole number below this.
_LARGEST_NUMBER = 1e308  # just below the overflow of a float

_BINARY: dict[type[ast.operator], Callable[[Value, Value], Value]] = {
    ast.Add: ops.add,
    ast.Sub: ops.subtract,
    ast.Mult: ops.multiply,
    ast.Div: ops.divide,
    ast.Pow: ops.power,
    ast.MatMult: ops.dot,
}
_GREATER = (ast.Gt, ast.GtE)
# A user's definition replaces these operators. Problems of the first release, which lacked them,
# may use their names.
_REPLACEABLE = {"where", "heaviside", "erf", "conj", "real", "imag", "angle", "integ", "ave"}
_REPLACEABLE |= {"noise", "peak", "dn", "normal"}
_NOISE = "For seeded noise in an initial state, write noise(1)."
_OF_SOLIDS = (
    "A solid's name belongs in a condition, like 'T({0}) = 0', or in an output, like "
    "'integ(dn(T), {0})' or 'ave(T, {0})'."
)
_HINTS = dict.fromkeys(("rand", "randn", "random", "normal", "uniform"), _NOISE)
_HINTS |= dict.fromkeys(("i", "j", "I"), "The imaginary unit is 1j.")
_HINTS |= dict.fromkeys(("mean", "average", "integral", "int"), "Write ave(f) or integ(f).")


class Reduction(NamedTuple):
    """A non-local operation on an expression: a mean, an extremum or a value at a position.

    In other expressions its result stands as an extra field component, with its own channel number.

    In 2-D, the reductions of `f` have these attributes:

        ave(f, y)       axes=(1,)
        f(x=0.3)        axes=(0,), place=0.3
        max(f), min(f)  axes=(0, 1), place=inf or -inf
        peak(f)         axes=(), since it is the largest value over time
        ave(f, hole)    axes=(0, 1), solid=the number of `hole`, over whose surface it is taken

    `is_summed` marks `integ` in an output of a problem with solids. Over a solid it is then a
    surface integral, and else a mean over the whole box in which the solids count as zero.
    """

    operand: Scalar
    axes: tuple[int, ...]
    place: float | None = None
    solid: int | None = None
    is_summed: bool = False


class _PlacedError(InputError):
    """An error whose message already quotes the text and marks the place of the fault."""


class Namespace:
    """The names that a problem's text may use, and the evaluator of that text.

    It starts with the operators, `t`, `pi`, and the coordinate and the unit vector of each of
    `axes`, whose ends are `bounds`. The `define` methods add fields, parameters and the like.

    Attributes:
        channels: How many channel numbers the fields and the reductions have taken.
        reductions: What each channel stands for that is an integral or another `Reduction`.
        noise: Gives the function of position for `noise(seed)`. If None, `noise` is refused.
        is_for_outputs: True to allow the reductions that only outputs may hold, such as `peak`.
        solids: The names of the solids.
        fluid_share: The share of the box's volume that lies outside the solids.
    """

    noise: Callable[[int], Expr] | None = None
    is_for_outputs = False
    solids: Sequence[str] = ()
    fluid_share = 1.0

    def __init__(self, axes: Sequence[str] = (), bounds: Sequence[Sequence[float]] = ()) -> None:
        self.axes, self.bounds = [canonical(name) for name in axes], bounds
        self.channels = 0
        self.reductions: dict[int, Reduction] = {}
        self._all_axes = tuple(range(len(axes)))
        self._scalar = partial(Scalar.of, dimension=len(axes))
        # Each operator has its number of arguments, or None if that is free, and its function.
        self._operators: dict[str, tuple[int | None, Callable[..., Value]]] = {
            **ops.operators(self.axes),
            "integ": (None, partial(self._mean, summed=True)),
            "ave": (None, self._mean),
            "noise": (1, self._noise),
            "peak": (1, self._peak),
        }
        self._values = {"t": ops.tensor(self._scalar(TIME))}
        self._roles = dict.fromkeys(self._operators, "an operator") | {"t": "time"}
        self._texts: dict[str, Source] = {}  # the definitions that are read on first use
        self._being_read: list[str] = []
        for name in ("pi", "π"):
            self.define(name, "a constant", self.constant(math.pi))
        for axis, name in enumerate(self.axes):
            unit = [self._scalar(float(axis == index)) for index in self._all_axes]
            self.define(name, "a coordinate", ops.tensor(self._scalar(coordinate(axis))))
            self.define(f"e{name}", "a unit vector", ops.tensor(unit))

    def constant(self, number: complex) -> Value:
        """A real or complex number as a symbolic tensor of rank 0."""
        return ops.tensor(joined(self._scalar(number.real), self._scalar(number.imag)))

    def new_channel(self) -> Scalar:
        """Number a new real field component (a channel), and return it as a symbolic expression."""
        self.channels += 1
        return self._scalar(Jet(self.channels - 1, (0,) * len(self.axes)).symbol)

    def is_taken(self, name: str) -> bool:
        """True if `name` already has a meaning, be it built in or defined."""
        return canonical(name) in self._roles

    def was_read(self, name: str) -> bool:
        """True if `name`, which is defined by text, has been used in some expression."""
        return canonical(name) in self._values

    def define(self, name: str, role: str, value: Value | Source | None) -> None:
        """Bind `name` to a symbolic tensor or to parsed text, for use in the problem's equations.

        Text is evaluated on first use, so definitions may come in any order. A `value` of None only
        reserves the name. `role`, such as "a field", describes the name in error messages.
        """
        if not is_name(name):
            raise InputError(f"{name!r} cannot name {role}. Use letters, digits and '_'.")
        name = canonical(name)
        if name in _REPLACEABLE and self._roles.get(name) == "an operator":
            for table in (self._operators, self._values, self._roles):
                table.pop(name, None)
        if name in self._roles:
            raise InputError(
                f"'{name}' is {self._roles[name]}, so it cannot also name {role}. "
                f"Rename it, for example to '{name}0'."
            )
        self._roles[name] = role
        if isinstance(value, Source):
            self._texts[name] = value
        elif value is not None:
            self._values[name] = value

    def define_all(self, role: str, definitions: Mapping[str, object]) -> None:
        """Bind each name in `definitions` to its number or expression, for use in the equations.

        `role` is a bare noun, such as "parameter", that describes them in error messages.
        """
        for name, text in definitions.items():
            self.define(name, f"a {role}", source(text, f"the {role} '{name}'"))

    def define_table(self, name: str, function: Any) -> None:
        """Make `name(x)` look `x` up in a table. `function` comes from `Table.function`."""

        def look_up(argument: Value) -> Value:
            scalar = ops.real_scalar(argument, f"The table {name}")
            if scalar.number is None or issubclass(function, Input):
                return ops.tensor(Scalar.combined(function, scalar))
            if lookups([call := function(scalar.number)]):
                require_within(call, scalar.number, scalar.number, 0, "")
            return self.constant(float(function.table(scalar.number)))

        self.define(name, "a table", None)
        self._operators[canonical(name)] = 1, look_up

    def define_solids(self, names: Sequence[str], fluid_share: float) -> None:
        """Declare the immersed solids by name, and if there are any, define `normal` and `dn`.

        These are a solid's unit normal and the derivative along it. `fluid_share` is the fraction
        of the box's volume outside the solids.
        """
        self.solids, self.fluid_share = [canonical(name) for name in names], fluid_share
        unit = ops.tensor([self._scalar(normal(axis)) for axis in self._all_axes])
        if names and not self.is_taken("normal"):
            self.define("normal", "an operator", unit)
        if names and not self.is_taken("dn"):
            self.define("dn", "an operator", None)
            self._operators["dn"] = 1, lambda value: ops.dot(unit, ops.grad(value))
        for name in names:
            self.define(name, "a solid", None)

    def expression(self, text: object, label: str) -> Value:
        """Parse a number or an expression's text into a symbolic tensor. Errors call it `label`."""
        parsed = source(text, label)
        return self.evaluate(parsed.sides[0], parsed)

    def complex_number(self, text: object, label: str) -> complex:
        """The value of a constant scalar expression, such as "1 + 2j*pi". Others are refused."""
        value = self.expression(text, label)
        real, imag = (part.number for part in parts(value.flat[0]))
        if value.ndim or real is None or imag is None:
            raise InputError(f"{label} must be a constant. If it varies, make it a substitution.")
        return complex(real, imag)

    def number(self, text: object, label: str) -> float:
        """The value of a constant real expression, such as "2*pi". Others are refused."""
        if (number := self.complex_number(text, label)).imag:
            raise InputError(f"{label} must be real, not {text!r}.")
        return number.real

    def lookup(self, name: str) -> Value:
        """The symbolic tensor that `name` stands for. An unknown name is refused with a hint."""
        if name in self._being_read:
            cycle = " -> ".join([*self._being_read, name])
            raise InputError(f"'{name}' is defined by itself: {cycle}.")
        if name not in self._values and (text := self._texts.get(name)):
            self._being_read.append(name)
            try:
                self._values[name] = self.evaluate(text.sides[0], text)
            finally:
                self._being_read.pop()
        if name in self._values:
            return self._values[name]
        if name in self.solids:
            raise InputError(_OF_SOLIDS.format(name))
        if name in self._operators:
            raise InputError(f"'{name}' is {self._roles[name]}. Write '{name}(...)'.")
        hint = _HINTS.get(name) or suggest(name, {*self._values, *self._texts} - {"t"})
        raise InputError(f"Unknown name '{name}'. {hint} Or define it as a parameter.")

    def evaluate(self, node: ast.expr, text: Source) -> Value:
        """Turn `node`, a syntax tree from the user's `text`, into a symbolic tensor.

        An error quotes the text, with a caret under the faulty node.
        """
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
            case ast.Name(id=name):
                return self.lookup(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                value = self.evaluate(operand, text)
                return ops.tensor(-value) if isinstance(sign, ast.USub) else value
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
                return _BINARY[type(op)](self.evaluate(left, text), self.evaluate(right, text))
            case ast.Compare() if links := self._inequalities(node, text):
                return reduce(ops.multiply, (ops.above(*link) for link in links))
            case ast.BoolOp(op=join, values=operands):
                truths = [ops.above(self.evaluate(x, text), self.constant(0)) for x in operands]
                if isinstance(join, ast.And):
                    return reduce(ops.multiply, truths)
                return ops.opposite(reduce(ops.multiply, map(ops.opposite, truths)))
            case ast.Call(func=inner) if node in text.at_wall:
                return self.evaluate(inner, text)
            case ast.Call() if (solid := self.solid_in(node)) is not None:
                return self._over_solid(node, solid, text)
            case ast.Call(func=inner, keywords=[_, *_]):
                if not (self.is_for_outputs or text.takes_places or text.at_wall):
                    raise InputError("A wall value belongs in a wall condition, like 'T(x=0) = 1'.")
                return self.at(self.evaluate(inner, text), self.places(node, text))
            case ast.Call(func=ast.Name(id="max" | "min" as name), args=[x]) if self.is_for_outputs:
                ops.real_scalar(value := self.evaluate(x, text), "min or max")
                place = math.inf if name == "max" else -math.inf
                return self._reduced(value, self._all_axes, place=place)
            case ast.Call(func=ast.Name(id=name), args=arguments):
                function = self._operator(name, len(arguments))
                return function(*(self.evaluate(argument, text) for argument in arguments))
        raise InputError("Use numbers, names, + - * / ** @ < > and calls such as 'sin(x)' only.")

    def margin(self, node: ast.expr, text: Source, hint: str) -> Value:
        """A level-set function that is positive where the condition `node` holds, else negative.

        The margin of `a > b` is `a - b`. `&` takes the smaller of two margins, and `|` the larger.
        A `node` that is no condition is refused with the message `hint`.
        """
        if isinstance(node, ast.Name) and (definition := self._texts.get(node.id)):
            self.evaluate(node, text)  # It refuses a name that is defined by itself.
            return self.margin(definition.sides[0], definition, hint)
        if isinstance(node, ast.BoolOp):
            margins = [self.margin(operand, text, hint) for operand in node.values]
        elif not (margins := [ops.subtract(a, b) for a, b, _ in self._inequalities(node, text)]):
            raise text.error(hint, node)
        is_union = isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or)
        return reduce(partial(ops.extreme, 1 if is_union else -1), margins)

    def _inequalities(self, node: ast.expr, text: Source) -> list[tuple[Value, Value, bool]]:
        """Evaluate a chain such as `0 < x <= 1` to `(larger, smaller, is_strict)` for each link.

        The list is empty if `node` is not such a chain.
        """
        if not isinstance(node, ast.Compare) or ast.Eq in (signs := list(map(type, node.ops))):
            return []
        values = [self.evaluate(side, text) for side in (node.left, *node.comparators)]
        links = zip(signs, values, values[1:])
        return [(a, b, s is ast.Gt) if s in _GREATER else (b, a, s is ast.Lt) for s, a, b in links]

    def _operator(self, name: str, given: int) -> Callable[..., Value]:
        """Look up an operator such as "grad", and check that it takes `given` arguments."""
        if name not in self._roles:
            hint = _HINTS.get(name) or suggest(name, self._operators)
            raise InputError(f"Unknown operator '{name}'. {hint}")
        if name not in self._operators:
            raise InputError(
                f"'{name}' is {self._roles[name]}. To multiply, write '{name}*('. To call it, "
                "make it a table."
            )
        arity, function = self._operators[name]
        if arity not in (given, None):
            raise InputError(f"'{name}' takes {arity} argument(s), not {given}.")
        return function

    def solid_in(self, call: ast.Call) -> int | None:
        """The number of the solid that a call's last argument names, as in `T(hole)`, or None."""
        match call.args:
            case [*_, ast.Name(id=name)] if name in self.solids:
                return self.solids.index(name)
        return None

    def places(self, call: ast.Call, text: Source) -> dict[int, float]:
        """Read the coordinates in a call such as `f(x=0.3, y=1)`, as a map from axis to position.

        A position outside the domain is refused.
        """
        positions = {}
        for keyword in call.keywords:
            place = ops.real_scalar(self.evaluate(keyword.value, text), "A place").fixed_number
            if call.args or keyword.arg not in self.axes or place is None:
                raise InputError(f"Name an axis and a number, as in 'T({self.axes[0]}=0)'.")
            low, high = self.bounds[axis := self.axes.index(keyword.arg)]
            if not -WALL_TOLERANCE <= (place - low) / (high - low) <= 1 + WALL_TOLERANCE:
                raise InputError(
                    f"That is outside. The walls are at {keyword.arg} = {low:.12g} and {high:.12g}."
                )
            positions[axis] = place
        return positions

    def at(self, value: Value, places: Mapping[int, float]) -> Value:
        """Restrict a symbolic tensor to fixed coordinates, as `f(x=0.3)` does.

        `places` maps the number of each such axis to the position on it.
        """
        for axis, place in places.items():
            value = self._reduced(value, (axis,), place=place)
        return value

    def _reduced(self, value: Value, axes: tuple[int, ...], **attributes: Any) -> Value:
        """Register a mean, an extremum or a point value of the tensor `value` over `axes`.

        Each real component is recorded as a `Reduction` with `attributes`. Returns a tensor of the
        new field components (channels) that stand for the results.
        """

        def as_channel(operand: Scalar) -> Scalar:
            reduction = Reduction(operand, axes, **attributes)
            if operand.is_constant and not reduction.is_summed:
                return operand
            self.reductions[self.channels] = reduction
            return self.new_channel()

        return ops.each_part(as_channel, value)

    def _over_solid(self, call: ast.Call, solid: int, text: Source) -> Value:
        """Evaluate `integ(f, hole)` or `ave(f, hole)`, and refuse any other use of a solid."""
        if not (self.is_for_outputs and call in text.calls("integ", "ave") and len(call.args) == 2):
            raise InputError(_OF_SOLIDS.format(self.solids[solid]))
        value, is_summed = self.evaluate(call.args[0], text), call in text.calls("integ")
        return self._reduced(value, self._all_axes, solid=solid, is_summed=is_summed)

    def _mean(self, *arguments: Value, summed: bool = False) -> Value:
        """Evaluate `ave(f, *axes)`, or if `summed` `integ(f, *axes)`: the mean times the volume."""
        numbers = {coordinate(axis): axis for axis in self._all_axes}
        along = [ops.real_scalar(value, "An axis").nested for value in arguments[1:]]
        if not arguments or not numbers or not set(along) <= set(numbers):
            raise InputError("Give an expression, then any axes: 'integ(f)' or 'ave(f, x)'.")
        axes = tuple(sorted({numbers[symbol] for symbol in along or numbers}))
        size = math.prod(self.bounds[a][1] - self.bounds[a][0] for a in axes) if summed else 1
        if self.solids and not self.is_for_outputs:  # In an equation, a mean is over the fluid.
            if axes != self._all_axes:
                raise InputError("Beside solids, only an output can integrate along some axes.")
            size, summed = size * self.fluid_share**summed, False
        mean = self._reduced(arguments[0], axes, is_summed=summed and bool(self.solids))
        return ops.multiply(self.constant(size), mean)

    def _peak(self, value: Value) -> Value:
        if not self.is_for_outputs:
            raise InputError("peak belongs in an output.")
        ops.real_scalar(value, "peak")
        return self._reduced(value, ())

    def _noise(self, seed: Value) -> Value:
        if self.noise is None:
            raise InputError(
                "noise belongs in an initial state. For a random coefficient, give a parameter "
                "as an array."
            )
        number = ops.real_scalar(seed, "noise").fixed_number
        if number is None or not (number.is_integer() and 0 <= number < _SEEDS):
            raise InputError("The seed of noise must be a whole number from 0, as in noise(1).")
        return ops.tensor(self._scalar(self.noise(int(number))))


def source(text: object, label: str) -> Source:
    """Parse the text of an expression, or a real or complex number. Errors call it `label`."""
    if isinstance(text, numbers.Real) and not isinstance(text, bool):
        if not abs(text) < _LARGEST_NUMBER:  # type: ignore[operator]
            raise InputError(f"{label} must be finite, not {text!r}.")
        text = repr(float(text))
    if isinstance(text, complex):
        text = f"{float(text.real)!r} + {float(text.imag)!r}j"
    if not isinstance(text, str):
        raise InputError(f"{label} must be a number or an expression in quotes, not {text!r}.")
    return Source(text, label)
