"""The equations as they were written, one real row for each component, before they are lowered."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from hybridflow.errors import InputError
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import Expr, Jet, Scalar, jets, normal
from hybridflow.problem.equations.complex_numbers import Complex, on_parts
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.roles import pinned_name, placed_equations
from hybridflow.problem.equations.syntax import Source
from hybridflow.problem.equations.walls import Bounds, place_of, solid_of

KINDS = ("scalar", "vector", "complex", "uniform")
_OPEN = re.compile(r"\s*open\s*\([^=]*=[^=]*\)\s*")


@dataclass(eq=False)
class Row:
    """`left = right`, inside the domain or at a `wall`, which is an axis and a side."""

    text: Source
    left: Scalar
    right: Scalar
    wall: tuple[int, int] | None = None
    fixes: int | None = None  # the channel of a uniform field, which it need not hold
    solid: int | None = None  # on whose surface it holds

    @property
    def whole(self) -> Scalar:
        return self.right - self.left

    @property
    def jets(self) -> list[Jet]:
        return list(jets(self.whole.pointwise).values())

    @property
    def has_dt(self) -> bool:
        return any(jet.time for jet in jets(self.whole.nested).values())


class Pin(NamedTuple):
    """A field's value at one point, which fixes its free constant."""

    text: Source
    places: Mapping[int, float]
    value: float


def _gauge(text: Source, space: Namespace) -> tuple[str, float] | None:
    """The field and its mean, for a line such as `integ(p) = 0`."""
    match text.sides[0]:
        case ast.Call(func=ast.Name(id=operator), args=[ast.Name(id=field)]) if text.name(
            operator
        ) in ("integ", "ave"):
            value = space.evaluate(text.sides[1], text)
            if (
                not value.ndim
                and not ops.is_complex(value)
                and value.item().fixed_number is not None
            ):
                one = space.expression(f"{text.name(operator)}(1)", text.label).item().number
                return text.name(field), value.item().number / one
    return None


class Draft:
    """Channels are numbered as they are met. `values` says what each declared field now is."""

    def __init__(
        self, equations: Sequence[str], kinds: Mapping[str, str], bounds: Bounds, space: Namespace
    ) -> None:
        self.space, self.bounds, self.dimension = space, bounds, len(bounds)
        self.kinds: dict[str, str] = {}
        self.channels: dict[str, list[int]] = {}  # of each field
        self.names: dict[int, str] = {}  # of each channel
        self.uniform: set[int] = set()  # the channels of lumped fields
        self.values = {name: self.add_field(name, kind) for name, kind in kinds.items()}
        for name, value in self.values.items():
            space.define(name, "a field", value)
        self.rows: list[Row] = []
        self.conditions: list[Row] = []
        self.surfaces: list[Row] = []
        self.gauges: list[tuple[Source, str, float]] = []
        self.open_ends: list[tuple[int, int]] = []
        self.pins: dict[str, Pin] = {}
        self.storage: dict[int, Scalar] = {}  # what stands under each channel's dt, if nonlinear
        texts = [
            Source(equation, f"equation {number}", equation=not _OPEN.fullmatch(equation))
            for number, equation in enumerate(equations, 1)
        ]
        self._placed = placed_equations([text for text in texts if len(text.sides) > 1], kinds)
        for text in texts:
            if len(text.sides) == 1:
                self.open_ends.append(place_of(text, space, bounds))
            else:
                self._read(text)

    def pin(self, text: Source) -> bool:
        """Records a line as a pin, if it gives a scalar field a constant value at one point."""
        name, call = pinned_name(text, self.dimension), text.sides[0]
        if not (name and self.kinds.get(name) == "scalar" and len(text.calls()) == 1):
            return False
        value = self.space.evaluate(text.sides[1], text)
        if value.ndim or ops.is_complex(value) or value.item().fixed_number is None:
            return False
        self.pins[name] = Pin(
            text, self.space.places(cast(ast.Call, call), text), value.item().number
        )
        return True

    def add_field(self, name: str, kind: str) -> ops.Value:
        names = {
            "scalar": [name],
            "uniform": [name],
            "vector": [f"{name}[{axis}]" for axis in self.space.axes],
            "complex": [f"real({name})", f"imag({name})"],
        }[kind]
        self.kinds[name] = kind
        self.channels[name] = list(range(self.space.channels, self.space.channels + len(names)))
        self.names |= dict(zip(self.channels[name], names))
        self.uniform |= set(self.channels[name] if kind == "uniform" else ())
        entries = [self.space.new_channel() for _ in names]
        if kind == "complex":
            return ops.tensor(Complex(*entries))
        return ops.tensor(entries if kind == "vector" else entries[0])

    def jet(self, channel: int, time: int = 0) -> Scalar:
        return Scalar.of(Jet(channel, (0,) * self.dimension, time).symbol, self.dimension)

    def _read(self, text: Source) -> None:
        wall, solid = None, solid_of(text, self.space)
        if solid is not None:
            pass
        elif text in self._placed:
            text.takes_places = True
        elif text.calls():
            try:
                wall = place_of(text, self.space, self.bounds)
            except InputError:
                if self.pin(text):
                    return
                raise
        elif gauge := _gauge(text, self.space):
            self.gauges.append((text, *gauge))
            return
        left, right = (self.space.evaluate(side, text) for side in text.sides)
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
        rows = [Row(text, first, second, wall, solid=solid) for first, second in zip(*sides)]
        if split and any(row.has_dt for row in rows) and not all(row.has_dt for row in rows):
            raise text.error(
                'This is complex, but its field is real. Give the field the kind "complex", or '
                "take real(...)."
            )
        if name := self._placed.get(text):
            (rows[0].fixes,) = self.channels[name]
        (self.conditions if wall else self.rows if solid is None else self.surfaces).extend(rows)
        normals = [normal(axis) for axis in range(self.dimension)]
        if solid is None and any(row.whole.nested.has(*normals) for row in rows):
            raise text.error("dn and normal belong on a solid. At a wall, write dx or ex.")

    def scalars(self) -> Iterator[Scalar]:
        for row in (*self.rows, *self.conditions, *self.surfaces):
            yield from (row.left, row.right)
        yield from (reduction.operand for reduction in self.space.reductions.values())

    def change(self, function: Callable[[Scalar], Scalar]) -> None:
        """Applies `function` to every expression."""
        for row in (*self.rows, *self.conditions, *self.surfaces):
            row.left, row.right = function(row.left), function(row.right)
        for channel, reduction in self.space.reductions.items():
            self.space.reductions[channel] = reduction._replace(operand=function(reduction.operand))
        self.storage = {channel: function(stored) for channel, stored in self.storage.items()}
        for name, value in self.values.items():
            self.values[name] = ops.each(partial(on_parts, function), value)

    def substitute(self, channel: int, nested: Expr) -> None:
        """Writes an expression in place of a channel that has no dt."""
        symbol = self.jet(channel).nested

        def replaced(scalar: Scalar) -> Scalar:
            if not scalar.nested.has(symbol):
                return scalar
            return Scalar.rebuilt(scalar.nested.xreplace({symbol: nested}), self.dimension)

        self.change(replaced)

    def evolving(self) -> list[str]:
        """The fields under a dt."""
        timed = {j.channel for row in self.rows for j in jets(row.whole.nested).values() if j.time}
        return [name for name, channels in self.channels.items() if timed & set(channels)]


def with_jets(scalar: Scalar, change: Callable[[Jet], Jet]) -> Scalar:
    return scalar.mapped(
        lambda expr: expr.xreplace({s: change(jet).symbol for s, jet in jets(expr).items()})
    )
