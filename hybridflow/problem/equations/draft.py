"""The *draft*: a problem's equations as real scalar rows, which later passes rewrite in place.

In 2-D, `dt(u) = -grad(h)` with `u(x=0) = 0` gives two rows, `dt(u[x]) = -dx(h)` and
`dt(u[y]) = -dy(h)`, and two wall conditions. A complex line gives a real and an imaginary row.

A field of the kind "uniform" is a *lump*: one number for the whole domain, such as the
concentration `v` of a stirred tank in `dt(v) = -dx(c)(x=1)`.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridflow.errors import InputError
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import Expr, Jet, Scalar, jets, normal, time_derivatives
from hybridflow.problem.equations.complex_numbers import Complex
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.roles import placed_equations, solid_of, wall_of
from hybridflow.problem.equations.syntax import Source
from hybridflow.problem.equations.walls import Bounds

KINDS = ("scalar", "vector", "complex", "uniform")
OPEN_END = re.compile(r"\s*open\s*\([^=]*=[^=]*\)\s*")


@dataclass(eq=False)
class Row:
    """One real scalar equation or condition, `left = right`, from the user's line `text`."""

    text: Source
    left: Scalar
    right: Scalar
    wall: tuple[int, int] | None = None  # the axis and the side, for a wall condition
    solid: int | None = None  # the solid's number, for a condition on a solid
    fixes: int | None = None  # the channel of a uniform field that it determines, even indirectly

    @property
    def whole(self) -> Scalar:
        """The equation's residual: its right side less its left."""
        return self.right - self.left

    @property
    def jets(self) -> list[Jet]:
        """The field values and partial derivatives in the equation, expanded by the chain rule."""
        return list(jets(self.whole.pointwise).values())

    @property
    def time_derivatives(self) -> dict[Expr, Jet]:
        """Map the symbol of each time derivative of a field in this equation to its `Jet`."""
        return time_derivatives(self.whole.nested)

    def with_given(self, is_given: Callable[[int], bool]) -> "Row":
        """A copy of the equation that treats some field components as known coefficients.

        They are those whose numbers pass `is_given`. All others become unknowns.
        """
        left, right = (
            with_jets(side, lambda jet: jet._replace(given=is_given(jet.channel)))
            for side in (self.left, self.right)
        )
        return replace(self, left=left, right=right)


class Pin(NamedTuple):
    """A line such as `p(x=0, y=0) = 2`, which fixes a field's free constant by one of its values.

    `places` maps each axis to the point's position on it.
    """

    text: Source
    places: Mapping[int, float]
    value: float


class Draft:
    """A problem's equations and conditions as real scalar `Row`s, before they become a `Pde`.

    Each of the user's `lines` is parsed and filed as an equation, a condition on a wall or a solid,
    or a line that fixes a free constant. Later passes rewrite them in place. `kinds` has one of
    `KINDS` for the name of each field. The fields are defined in `namespace`, and their real
    components (channels) are numbered in the order in which they are met.
    """

    def __init__(
        self, lines: Sequence[str], kinds: Mapping[str, str], bounds: Bounds, namespace: Namespace
    ) -> None:
        self.namespace, self.bounds, self.dimension = namespace, bounds, len(bounds)
        self.kinds: dict[str, str] = {}
        self.channels: dict[str, list[int]] = {}  # of each field
        self.names: dict[int, str] = {}  # of each channel
        self.uniform: set[int] = set()  # the channels of uniform fields
        # Each declared field in terms of the channels, which follows every rewriting.
        self.values = {name: self.add_field(name, kind) for name, kind in kinds.items()}
        for name, value in self.values.items():
            namespace.define(name, "a field", value)
        self.rows: list[Row] = []  # the equations
        self.conditions: list[Row] = []  # on walls
        self.surfaces: list[Row] = []  # the conditions on solids
        # A gauge fixes a field's free constant, as `ave(p) = 2` does: its line, field and mean.
        self.gauges: list[tuple[Source, str, float]] = []
        self.open_ends: list[tuple[int, int]] = []  # the axis and the side of each `open(x=...)`
        self.pins: dict[str, Pin] = {}
        self.storage: dict[int, Scalar] = {}  # what stands under each channel's dt, if nonlinear
        texts = [
            Source(line, f"equation {number}", equation=not OPEN_END.fullmatch(line))
            for number, line in enumerate(lines, 1)
        ]
        self._placed = placed_equations([text for text in texts if len(text.sides) > 1], kinds)
        for text in texts:
            self._read(text)

    def add_field(self, name: str, kind: str) -> ops.Value:
        """Declare a field, number its real components, and return it as a symbolic tensor."""
        names = {
            "vector": [f"{name}[{axis}]" for axis in self.namespace.axes],
            "complex": [f"real({name})", f"imag({name})"],
        }.get(kind, [name])
        self.kinds[name] = kind
        self.channels[name] = [self.namespace.channels + index for index in range(len(names))]
        self.names |= dict(zip(self.channels[name], names))
        self.uniform |= set(self.channels[name] if kind == "uniform" else ())
        entries = [self.namespace.new_channel() for _ in names]
        if kind == "complex":
            return ops.tensor(Complex(*entries))
        return ops.tensor(entries if kind == "vector" else entries[0])

    def jet(self, channel: int, time: int = 0) -> Scalar:
        """The field component `channel` as an expression, differentiated `time` times in time."""
        return Scalar.of(Jet(channel, (0,) * self.dimension, time).symbol, self.dimension)

    def add_pin(self, text: Source) -> bool:
        """Record a line such as `p(x=0, y=0) = 2`, which sets a scalar field at one point.

        Returns True if the line has that form, and was stored in `pins`.
        """
        match text.sides[0]:
            case ast.Call(func=ast.Name(id=name)) as call if self.kinds.get(name) == "scalar":
                if len(call.keywords) == self.dimension and text.place_calls() == [call]:
                    if (value := self._right_number(text)) is not None:
                        self.pins[name] = Pin(text, self.namespace.places(call, text), value)
                    return value is not None
        return False

    def _add_gauge(self, text: Source) -> bool:
        """Record a line such as `integ(p) = 0`, which fixes a field's mean. True if it is one."""
        match text.sides[0]:
            case ast.Call(func=ast.Name(id="integ" | "ave" as operator), args=[ast.Name(id=name)]):
                if (value := self._right_number(text)) is not None:
                    volume = self.namespace.expression(f"{operator}(1)", text.label).item().number
                    self.gauges.append((text, name, value / volume))
                    return True
        return False

    def _right_number(self, text: Source) -> float | None:
        return ops.fixed_number(self.namespace.evaluate(text.sides[1], text))

    def _read(self, text: Source) -> None:
        """File one of the user's lines as an equation, or as a boundary or gauge condition."""
        if len(text.sides) == 1:
            self.open_ends.append(wall_of(text, self.namespace, self.bounds))
        elif (solid := solid_of(text, self.namespace)) is not None:
            self.surfaces += self._rows(text, solid=solid)
        elif text in self._placed:
            text.takes_places = True
            self.rows += (rows := self._rows(text))
            if name := self._placed[text]:
                (rows[0].fixes,) = self.channels[name]
        elif text.place_calls():
            try:
                wall = wall_of(text, self.namespace, self.bounds)
            except InputError:
                if not self.add_pin(text):
                    raise
            else:
                self.conditions += self._rows(text, wall)
        elif not self._add_gauge(text):
            self.rows += self._rows(text)

    def _rows(
        self, text: Source, wall: tuple[int, int] | None = None, solid: int | None = None
    ) -> list[Row]:
        """Evaluate one of the user's equations or conditions to a `Row` for each real component."""
        left, right = (self.namespace.evaluate(side, text) for side in text.sides)
        try:
            shape = ops.add(left, right).shape
        except InputError:
            if (wall is None and solid is None) or (left.ndim and right.ndim):
                raise text.error(
                    f"The left side is {ops.kind(left)} and the right is {ops.kind(right)}. Give "
                    "the scalar a direction, as in 'f*ex', or take a component, as in 'ex@u'."
                ) from None
            shape = left.shape or right.shape  # One wall value serves all components.
        split = ops.is_complex(left) or ops.is_complex(right)
        sides = (ops.real_entries(np.broadcast_to(side, shape), split) for side in (left, right))
        rows = [Row(text, first, second, wall, solid) for first, second in zip(*sides)]
        if split and len({bool(row.time_derivatives) for row in rows}) > 1:
            raise text.error(
                'This is complex, but its field is real. Give the field the kind "complex", or '
                "take real(...)."
            )
        normals = [normal(axis) for axis in range(self.dimension)]
        if solid is None and any(row.whole.nested.has(*normals) for row in rows):
            raise text.error("dn and normal belong on a solid. At a wall, write dx or ex.")
        if (wall or solid is not None) and any(map(self._is_only_a_switch, rows)):
            raise text.error(
                "This holds its fields only in a comparison, so it does not fix their values. "
                "Write a value or a slope, as in 'T(x=0) = where(t > 1, 2, 0)'."
            )
        return rows

    def _is_only_a_switch(self, row: Row) -> bool:
        """True if a condition holds fields, but is piecewise constant in all of them."""
        expr, reductions = row.whole.pointwise, self.namespace.reductions
        local = [symbol for symbol, jet in jets(expr).items() if jet.channel not in reductions]
        return bool(local) and all(expr.diff(symbol).is_zero for symbol in local)

    def change(self, function: Callable[[Scalar], Scalar]) -> None:
        """Rewrite all equations, conditions, integrands and field definitions with `function`."""
        for row in (*self.rows, *self.conditions, *self.surfaces):
            row.left, row.right = function(row.left), function(row.right)
        for channel, old in self.namespace.reductions.items():
            self.namespace.reductions[channel] = old._replace(operand=function(old.operand))
        self.storage = {channel: function(content) for channel, content in self.storage.items()}
        self.values = {name: ops.each_part(function, x) for name, x in self.values.items()}

    def substitute(self, channel: int, nested: Expr, then: Mapping[Expr, Expr] = {}) -> None:
        """Replace the field component `channel` by the expression `nested` throughout the problem.

        The component must have no time derivative. The replacements `then` are applied to each
        result.
        """
        symbol = self.jet(channel).nested

        def replaced(scalar: Scalar) -> Scalar:
            new = scalar.nested.xreplace({symbol: nested}).xreplace(then)
            return scalar if new == scalar.nested else Scalar.of(new, self.dimension)

        self.change(replaced)

    def require_square(self) -> None:
        """Raise `InputError` unless there are as many equations as real components of fields."""
        if len(self.rows) != len(self.names):
            raise InputError(
                f"There are {len(self.rows)} scalar equations for {len(self.names)} unknowns "
                f"({', '.join(self.names.values())}). Each field needs one equation, and wall "
                "conditions are extra."
            )

    def evolving(self) -> list[str]:
        """The names of the fields that stand under a `dt` in some equation, and form the state."""
        timed = {jet.channel for row in self.rows for jet in row.time_derivatives.values()}
        return [name for name, channels in self.channels.items() if timed & set(channels)]

    def state(self) -> list[int]:
        """The numbers of the real components of all fields that have a time derivative."""
        return [channel for name in self.evolving() for channel in self.channels[name]]


def with_jets(scalar: Scalar, change: Callable[[Jet], Jet]) -> Scalar:
    """Return `scalar` with each field value or derivative (a `Jet`) replaced by `change(jet)`.

    `change` may alter the component, the order in time or the `given` flag, but not the order in
    space.
    """
    return scalar.mapped(lambda x: x.xreplace({s: change(j).symbol for s, j in jets(x).items()}))
