"""Reads wall conditions."""

import ast
import math
from collections.abc import Mapping, Sequence

import sympy

from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.algebra import Expr, Jet, jets, raised, unknowns
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.equations.pde import Condition, Pde, Wall
from hybridflow.problem.equations.syntax import Source

Bounds = Sequence[tuple[float, float] | None]  # None for a periodic axis


def _place(call: ast.Call, text: Source, space: Namespace, bounds: Bounds) -> tuple[int, int]:
    """The axis and the side (0 or 1) that `T(x=0)` names."""
    keyword = call.keywords[0]
    name = text.name(keyword.arg) if keyword.arg else None
    if call.args or len(call.keywords) > 1 or name not in space.axes:
        raise text.error(f"Name one wall, as in 'T({space.axes[0]}=0) = 1'.", keyword.value)
    axis = space.axes.index(name)
    if (ends := bounds[axis]) is None:
        raise text.error(f"The axis {name} is periodic. Set periodic = false on it.", keyword.value)
    position = getattr(space.evaluate(keyword.value, text).flat[0], "fixed_number", None)
    for side, end in enumerate(ends):
        if position is not None and math.isclose(position, end, abs_tol=1e-9 * (ends[1] - ends[0])):
            return axis, side
    raise text.error(f"The walls are at {name} = {ends[0]:.12g} and {ends[1]:.12g}.", keyword.value)


def integrates_wall(text: Source) -> ast.Call | None:
    """An integral of a value at a place, if there is one."""
    return next((call for call in text.calls("integ", "ave") if text.calls(within=call)), None)


def place_of(text: Source, space: Namespace, bounds: Bounds) -> tuple[int, int]:
    """The axis and the side of a wall condition. Other places in it are sensors inside."""
    if integral := integrates_wall(text):
        raise text.error(
            "Only an output, or the equation of a uniform field, can integrate along a wall.",
            integral,
        )
    places, errors = {}, []
    for call in text.calls():
        try:
            places[call] = _place(call, text, space, bounds)
        except InputError as error:
            errors.append(error)
    if not places:
        raise errors[0]
    if len(set(places.values())) > 1:
        raise text.error(
            "A condition holds at one wall. To join two, make the axis periodic, or pass the "
            "value on through a uniform field."
        )
    text.at_wall = list(places)
    return places[text.at_wall[0]]


def solid_of(text: Source, space: Namespace) -> int | None:
    """The solid that a condition such as `T(hole) = 0` holds on, if the line is one."""
    calls = (x for side in text.sides for x in ast.walk(side) if isinstance(x, ast.Call))
    named = {call: space.solid_in(call, text) for call in calls if len(call.args) == 1}
    text.at_wall = [call for call, solid in named.items() if solid is not None]
    solids = {named[call] for call in text.at_wall}
    if len(solids) > 1 or (solids and text.calls()):
        raise text.error("A condition holds on one solid, and names no other place.")
    return solids.pop() if solids else None


def plain_form(condition: Condition) -> tuple[int, int, Expr] | None:
    """The channel, the order and the value, if a condition just sets one normal derivative."""
    (symbol, jet), *others = unknowns(condition.expr).items()
    factor = condition.expr.diff(symbol)
    if others or jets(factor) or sum(jet.order) != jet.order[condition.axis]:
        return None
    return jet.channel, sum(jet.order), -condition.expr.xreplace({symbol: sympy.S.Zero}) / factor


def as_mirror(condition: Condition) -> tuple[int, Wall] | None:
    """The channel and its mirror image, for a constant value or a slope of zero."""
    channel, order, value = plain_form(condition) or (0, 2, sympy.S.Zero)
    if order > 1 or value.free_symbols or (order and not value.is_zero):
        return None
    return channel, Wall(1) if order else Wall(-1, float(evaluate(value, {})))


def is_open(pde: Pde, axis: int, side: int) -> bool:
    """Whether every field has a slope of zero at that end, and nothing else is asked."""
    images = [as_mirror(c) for c in pde.conditions if (c.axis, c.side) == (axis, side)]
    return set(images) == {(channel, Wall(1)) for channel in range(pde.size)}


def open_conditions(pde: Pde, axis: int, side: int, rates: Mapping[int, int]) -> list[Condition]:
    """What `open(x=...)` stands for. `rates` gives the channel that holds a channel's dt.

    That is a slope of zero for every field, but for Sommerfeld's condition at second order in time.
    """
    zero, found = (0,) * pde.dimension, []
    for channel in (c for c in range(pde.size) if c not in rates.values()):
        slope = Jet(channel, raised(zero, axis))
        expr = slope.symbol
        if channel in rates:
            square = pde.rates[rates[channel]].diff(Jet(channel, raised(slope.order, axis)).symbol)
            if jets(square) or square.is_zero or square.is_negative:
                raise UnsupportedError(
                    f"An open end needs one known speed for {pde.channels[channel]}. Write its "
                    "condition out, or write the equations as a system of first order."
                )
            expr = Jet(rates[channel], zero).symbol + (2 * side - 1) * square**0.5 * expr
        found.append(Condition(axis, side, expr))
    return found
