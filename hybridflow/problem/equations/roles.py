"""Classifies the lines of a problem that name a position or a solid, such as `T(x=0) = 1`.

Such a line is a boundary condition, unless it is the equation of a field, as `dt(v) = -dx(c)(x=1)`
is. A line that is neither may still fix a field's free constant by a point value (a `draft.Pin`).
"""

import ast
import math
from collections.abc import Mapping, Sequence

from hybridflow.errors import InputError
from hybridflow.problem.equations.namespace import WALL_TOLERANCE, Namespace
from hybridflow.problem.equations.operators import fixed_number
from hybridflow.problem.equations.syntax import Source
from hybridflow.problem.equations.walls import Bounds


def _under_dt(text: Source) -> set[str]:
    """The names that a line differentiates in time, such as `v` in `dt(v) = -dx(c)(x=1)`.

    Time derivatives taken at a position, as in `dt(u)(x=0)` or `dt(u(x=0))`, do not count.
    """
    placed = {node for call in text.place_calls() for node in ast.walk(call)}
    plain = (call for call in text.calls("dt") if call not in placed and not text.place_calls(call))
    return {word for call in plain for word in text.words(call.args[0] if call.args else call)}


def _wall_integral(text: Source) -> ast.Call | None:
    """A line's first integral of a value at a position, such as `integ(T(y=0))`, or None."""
    return next(filter(text.place_calls, text.calls("integ", "ave")), None)


def placed_equations(texts: Sequence[Source], kinds: Mapping[str, str]) -> dict[Source, str | None]:
    """Find the lines that hold a value at a position, but are not boundary conditions.

    Returns a map whose keys are those lines. One that holds the only `dt` of a field, as
    `dt(v) = -dx(c)(x=1)` does, maps to None. A uniform field with no other equation takes one more,
    such as `v = c(x=0.5)`, which maps to that field's name. It prefers a line with an integral
    along a wall, then one with the field alone on the left, and then the last.
    """
    placed = [text for text in texts if text.place_calls()]
    plain = [text for text in texts if text not in placed]
    settled = {name for text in plain for name in _under_dt(text)}
    equations: dict[Source, str | None] = {t: None for t in placed if _under_dt(t) - settled}
    settled |= {name for text in equations for name in _under_dt(text)}
    settled |= {name for text in plain if not text.calls("dt") for name in text.names}
    for name in (n for n, kind in kinds.items() if kind == "uniform" and n not in settled):
        ranks = {
            text: (bool(_wall_integral(text)), text.words(text.sides[0]) == {name}, number)
            for number, text in enumerate(placed)
            if text not in equations and (name in text.names or _wall_integral(text))
        }
        if ranks:
            equations[max(ranks, key=ranks.__getitem__)] = name
    return equations


def _wall(call: ast.Call, text: Source, namespace: Namespace, bounds: Bounds) -> tuple[int, int]:
    """The wall `(axis, side)` that a call such as `T(x=0)` names. Other positions are refused."""
    name, place = call.keywords[0].arg, call.keywords[0].value
    if call.args or len(call.keywords) > 1 or name not in namespace.axes:
        raise text.error(f"Name one wall, as in 'T({namespace.axes[0]}=0) = 1'.", place)
    if (ends := bounds[axis := namespace.axes.index(name)]) is None:
        raise text.error(f"The axis {name} is periodic. Set periodic = false on it.", place)
    position = fixed_number(namespace.evaluate(place, text))
    tolerance = WALL_TOLERANCE * (ends[1] - ends[0])
    for side, end in enumerate(ends):
        if position is not None and math.isclose(position, end, abs_tol=tolerance):
            return axis, side
    raise text.error(f"The walls are at {name} = {ends[0]:.12g} and {ends[1]:.12g}.", place)


def wall_of(text: Source, namespace: Namespace, bounds: Bounds) -> tuple[int, int]:
    """The axis and the side (0 or 1) of the wall on which a condition holds.

    The calls that name that wall go into `text.at_wall`. Any other place is a sensor inside the
    domain, as in `T(x=0) = 1 - T(x=0.5)`. A line that names no wall, or two, is refused.
    """
    if integral := _wall_integral(text):
        message = "Only an output, or the equation of a uniform field, can integrate along a wall."
        raise text.error(message, integral)
    walls, errors = {}, []
    for call in text.place_calls():
        try:
            walls[call] = _wall(call, text, namespace, bounds)
        except InputError as error:
            errors.append(error)
    if not walls:
        raise errors[0]
    if len(set(walls.values())) > 1:
        raise text.error(
            "A condition holds at one wall. To join two, make the axis periodic, or pass the "
            "value on through a uniform field."
        )
    text.at_wall = list(walls)
    return walls[text.at_wall[0]]


def solid_of(text: Source, namespace: Namespace) -> int | None:
    """The number of the solid on which a line such as `T(hole) = 0` holds, or None for other lines.

    The calls that name that solid go into `text.at_wall`.
    """
    calls = (call for call in text.nodes(ast.Call) if len(call.args) == 1)
    text.at_wall = [call for call in calls if namespace.solid_in(call) is not None]
    solids = set(map(namespace.solid_in, text.at_wall))
    if len(solids) > 1 or (solids and text.place_calls()):
        raise text.error("A condition holds on one solid, and names no other place.")
    return solids.pop() if solids else None
