"""Reads a *steady* problem, whose equations have no `dt`, as the rest state of one that has.

`-lap(u) = f` becomes `dt(u) = lap(u) + f`. The time is a pseudo-time, in the direction in which the
equation is well posed. So the wall conditions are counted, and advection is upwinded, as for any
other problem, and a solver can follow that time where Newton's method fails.
"""

from collections.abc import Sequence

import numpy as np

from hybridflow.errors import InputError
from hybridflow.problem.equations import lowering
from hybridflow.problem.equations.algebra import (
    TIME,
    Expr,
    Scalar,
    coordinate,
    jets,
    unknowns,
    without,
)
from hybridflow.problem.equations.draft import Draft, Row
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.namespace import Reduction
from hybridflow.problem.equations.operators import tensor
from hybridflow.problem.equations.pde import Condition
from hybridflow.problem.equations.syntax import Source
from hybridflow.problem.equations.walls import plain_form
from hybridflow.support.types import Array

# How well an equation suits a field, by the field's order in it: the higher the better.
_SUITABILITY = {None: 0, 0: 0.5}
_SAMPLES = np.linspace(0.13, 0.91, 7)  # shares of each axis, at which coefficients are evaluated
_NUDGE = 0.01  # is added to fields and their derivatives, so that no coefficient vanishes with them


def _sampled(draft: Draft, expr: Expr, values: dict[Expr, float]) -> Array:
    """The finite values of `expr` at a few points of the box, given the `values` of its fields."""
    places = {
        coordinate(axis): low + (high - low) * np.roll(_SAMPLES, 2 * axis)
        for axis, (low, high) in enumerate(draft.namespace.bounds)
    }
    samples = evaluate(expr, places | {s: np.float64(x) for s, x in values.items()}) + 0 * _SAMPLES
    return np.asarray(samples[np.isfinite(samples)])


def wall_levels(draft: Draft) -> dict[int, float]:
    """The mean of the values that walls and solids give to each field component, if they give any.

    A Robin condition gives the value at which no flux passes, such as the ambient temperature.
    """
    levels: dict[int, list[float]] = {}
    for row in (*draft.conditions, *draft.surfaces):
        expr = row.whole.pointwise
        expr = without(expr, (symbol for symbol, jet in jets(expr).items() if any(jet.order)))
        if row.wall and (ends := draft.bounds[row.wall[0]]):
            expr = expr.subs(coordinate(row.wall[0]), ends[row.wall[1]])
        form = plain_form(Condition(0, 0, expr)) if unknowns(expr) else None
        if form and form[2].free_symbols <= set(map(coordinate, range(draft.dimension))):
            levels.setdefault(form[0], []).extend(_sampled(draft, form[2], {}))
    return {channel: float(np.mean(values)) for channel, values in levels.items() if values}


def _own_walls(draft: Draft, channel: int) -> list[tuple[int, int] | None]:
    """The wall `(axis, side)` of each condition that holds this field component and no other."""
    return [row.wall for row in draft.conditions if {j.channel for j in row.jets} == {channel}]


def _direction(draft: Draft, row: Row, channel: int, levels: dict[int, float]) -> int:
    """The sign s for which `dt(u) = s*(right - left)` is well posed, where u is `channel`.

    A leading derivative of even order must damp. One of odd order must carry waves away from the
    wall that has more conditions. If neither has, the next lower derivative decides.
    """
    expr, walls = row.whole.pointwise, _own_walls(draft, channel)
    values = {
        symbol: levels.get(jet.channel, 0.0) * (not any(jet.order)) + _NUDGE
        for symbol, jet in jets(expr).items()
    }
    pure = {s: j for s, j in jets(expr).items() if sum(j.order) == max(j.order)}
    for symbol, jet in sorted(pure.items(), key=lambda item: -sum(item[1].order)):
        order, axis = sum(jet.order), int(np.argmax(jet.order))
        surplus = walls.count((axis, 0)) - walls.count((axis, 1)) if order % 2 else 1
        votes = surplus * np.sign(_sampled(draft, expr.diff(symbol), values)).sum()
        if jet.channel == channel and votes:
            return 1 if votes * (-1) ** (order // 2) < 0 else -1
    return 1


def _take_gauges(draft: Draft, names: Sequence[str]) -> dict[int, tuple[Source, Scalar]]:
    """Remove the lines such as `ave(u) = 2` or `u(x=0, y=0) = 2` on the fields with these `names`.

    Returns for each of their components the line, and the integral or point value that must vanish.
    """
    namespace, axes, gauges = draft.namespace, tuple(range(draft.dimension)), {}
    for text, name, mean in (gauge for gauge in draft.gauges if gauge[1] in names):
        for channel in draft.channels[name]:
            excess = draft.jet(channel) - Scalar.of(mean, draft.dimension)
            namespace.reductions[namespace.channels] = Reduction(excess, axes)
            gauges[channel] = text, namespace.new_channel()
            mean *= draft.kinds[name] != "complex"
    draft.gauges = [gauge for gauge in draft.gauges if gauge[1] not in names]
    for name in (name for name in names if name in draft.pins):
        (text, places, value), (channel,) = draft.pins.pop(name), draft.channels[name]
        excess = draft.jet(channel) - Scalar.of(value, draft.dimension)
        gauges[channel] = text, namespace.at(tensor(excess), places).item()
    return gauges


def _require_fixed_level(draft: Draft, name: str) -> None:
    """Raise `InputError` if any constant could be added to a component of the field `name`."""
    scalars = [row.whole for row in (*draft.rows, *draft.conditions, *draft.surfaces)]
    scalars += [reduction.operand for reduction in draft.namespace.reductions.values()]
    for channel in draft.channels[name]:
        if not any(scalar.pointwise.has(draft.jet(channel).nested) for scalar in scalars):
            raise InputError(
                f"The steady solution is not unique, since any constant can be added to "
                f"{draft.names[channel]}. Fix it by a line such as 'ave({name}) = 0', or by a "
                "value on a wall. If the fields are to change in time, give an equation a dt."
            )


def _evolving_rows(draft: Draft) -> dict[int, Row]:
    """Eliminate the fields that are mere definitions, and give an equation to each of the others.

    Left out are a multiplier such as a pressure, and a stream function with no-slip walls. Both are
    solved for as in a problem that evolves.
    """
    pairs = lowering.matched(draft.rows, list(draft.names), _SUITABILITY)
    if not (pairs and all(order and _own_walls(draft, channel) for _, channel, order in pairs)):
        lowering.write_out_definitions(draft)
        pairs = lowering.matched(draft.rows, list(draft.names), _SUITABILITY)
    rows = {}
    for row, channel, order in pairs:
        walls = _own_walls(draft, channel)
        is_clamped = order == 2 and len(pairs) > 1 and len(set(walls)) < len(walls)
        if channel in draft.uniform or not (order is None or is_clamped):
            rows[channel] = row
    if not rows:
        raise InputError(
            "There is nothing to solve: no equation has a dt, and none is a differential equation "
            "for a field. Write one such as 'dt(u) = lap(u)' or 'lap(u) = 1'."
        )
    return rows


def add_pseudo_time(draft: Draft) -> list[int]:
    """Rewrite the equations of a steady problem as `dt(u) = ...`, with the same states of rest.

    A line such as `ave(u) = 2` is the equation of a uniform field that has none. Otherwise it is a
    gauge, and the equation of `u` gains the term `-ave(u - 2)`. Returns the channels of such terms.
    """
    for row in (*draft.rows, *draft.conditions, *draft.surfaces):
        operands = (x.operand for x in draft.namespace.reductions.values())
        if any(jet.time for jet in row.jets) or any(
            x.nested.has(TIME) for x in (row.whole, *operands)
        ):
            raise row.text.error(
                "No equation has a dt, so the problem is steady, and cannot depend on t. Add the "
                "missing dt, or replace t by a parameter."
            )
    for name in [*(name for _, name, _ in draft.gauges), *draft.pins]:
        if draft.uniform and len(draft.rows) < len(draft.names):
            for text, excess in _take_gauges(draft, [name] * (name in draft.channels)).values():
                draft.rows.append(Row(text, excess, Scalar.of(0, draft.dimension)))
    draft.require_square()
    rows, levels = _evolving_rows(draft), wall_levels(draft)
    names = [name for name, channels in draft.channels.items() if rows.keys() & set(channels)]
    gauges = _take_gauges(draft, names)
    for name in names:
        _require_fixed_level(draft, name)
    for channel, row in rows.items():
        rate = row.whole if _direction(draft, row, channel, levels) > 0 else -row.whole
        row.left, row.fixes = draft.jet(channel, time=1), None
        row.right = rate - gauges[channel][1] if channel in gauges else rate
    return [jet.channel for _, excess in gauges.values() for jet in jets(excess.nested).values()]
