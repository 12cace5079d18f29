"""Reduces a problem's equations to first order in time, and eliminates auxiliary lines.

Those are definitions such as `q = dx(u)`, and lines that fix a field's free constant: a *gauge*
such as `ave(p) = 2`, or a *pin* such as `p(x=0, y=0) = 2`.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Derivative, Expr, Jet, coordinate, jets, without
from hybridflow.problem.equations.draft import Draft, Pin, Row, with_jets
from hybridflow.problem.equations.operators import tensor
from hybridflow.problem.equations.syntax import Source
from hybridflow.support.types import Array

MAX_TIME_ORDER = 4  # Each order adds a field. The manual lists this limit.
# How well a row suits a channel, by the channel's order in it. Higher orders count as their square.
_SUITABILITY = {None: 0, 0: 1.5, 1: 0.5}


def _surplus_value(draft: Draft, channel: int) -> Row | None:
    """In 1-D, find a boundary condition that only fixes a field's free constant, or return None.

    There a value at a point looks like a Dirichlet condition. It is recognised as the only
    Dirichlet condition on the component `channel`, among one more than the equation's order (of at
    least 2).
    """
    conditions = [row for row in draft.conditions if {jet.channel for jet in row.jets} == {channel}]
    values = [row for row in conditions if not all(jet.order[0] for jet in row.jets)]
    orders = (jet.order[0] for row in draft.rows for jet in row.jets if jet.channel == channel)
    is_surplus = len(values) == 1 and len(conditions) == max(orders, default=0) + 1 > 2
    return values[0] if is_surplus else None


def pin_surplus_values(draft: Draft) -> None:
    """In 1-D, read a wall value as a pin if it only fixes the constant of a field with no `dt`."""
    evolving = draft.evolving()
    for name, (channel, *_) in draft.channels.items():
        row = _surplus_value(draft, channel) if draft.dimension == 1 else None
        if row and name not in evolving and draft.add_pin(row.text):
            draft.conditions.remove(row)


def apply_pins(draft: Draft) -> None:
    """Impose each line such as `p(x=0, y=0) = 2`, which fixes a free constant by a point value.

    A solver picks that constant itself, so each undifferentiated `p` in the equations becomes
    `p - p(x=0, y=0) + 2`. If they hold only derivatives of `p`, they stay as they are.
    """
    evolving = draft.evolving()
    for name, pin in draft.pins.items():
        if name in evolving:
            axes = zip(draft.namespace.axes, draft.bounds)
            ends = [f"{axis} = {b[0]:.12g} and {b[1]:.12g}" for axis, b in axes if b]
            walls = f"The walls are at {'; '.join(ends)}." if ends else "Every axis is periodic."
            raise pin.text.error(
                f"{walls} Name one wall, or set periodic = false on an axis. A value at one point "
                "can only fix the free constant of a field with no dt."
            )
        draft.gauges.append((pin.text, name, 0.0))
        _shift(draft, draft.channels[name][0], pin)


def _shift(draft: Draft, channel: int, pin: Pin) -> None:
    """Replace a field `p` by `p - p(point) + value` in the equations, to impose a point value.

    `channel` is the field, and `pin` has the point and the value. Nothing changes if the equations
    hold only derivatives of `p`.
    """
    field, reductions = draft.jet(channel), draft.namespace.reductions
    rows = (*draft.rows, *draft.conditions, *draft.surfaces)
    scalars = [side for row in rows for side in (row.left, row.right)]
    scalars += [reduction.operand for reduction in reductions.values()]
    if not any(scalar.pointwise.has(field.nested) for scalar in scalars):
        return
    earlier = set(reductions)
    shifted = field.nested - draft.namespace.at(tensor(field), pin.places).item().nested + pin.value
    at_pin = {new: reductions[new] for new in reductions.keys() - earlier}
    slopes = {Derivative(shifted, a): Derivative(field.nested, a) for a in range(draft.dimension)}
    draft.substitute(channel, shifted, then=slopes)
    reductions |= at_pin  # The value at the pin is that of the unshifted field.


def apply_gauges(draft: Draft) -> None:
    """Write `p + 2` for `p` if a line says `ave(p) = 2`, since solvers give `p` a mean of zero."""
    evolving = draft.evolving()
    for text, name, mean in draft.gauges:
        if name not in draft.values or (name in evolving and mean):
            raise not_a_gauge(text, name)
        for channel in draft.channels[name] if mean else ():
            draft.substitute(channel, draft.jet(channel).nested + mean)


def not_a_gauge(text: Source, name: str) -> InputError:
    """The error for a line that fixes the additive constant of a field which has no free one."""
    return text.error(
        "A constant integral, or a value at one point, can only fix the gauge of a multiplier or "
        f"a potential, as in 'integ(p) = 0'. That of {name} follows from its equation: drop "
        "this line."
    )


def best_assignment(weights: Array) -> list[tuple[int, int]]:
    """The pairs `(row, column)`, no two in one row or column, whose `weights` sum to the most."""
    is_best = weights == weights.max(1, keepdims=True)
    if is_best.sum() == len(weights) == is_best.any(0).sum():  # Each row has its own favourite.
        return list(enumerate(weights.argmax(1).tolist()))
    from scipy.optimize import linear_sum_assignment  # slow to import

    return list(zip(*linear_sum_assignment(weights, maximize=True)))


def matched(
    rows: Sequence[Row],
    channels: Sequence[int],
    suitability: Mapping[int | None, float] = _SUITABILITY,
) -> list[tuple[Row, int, int | None]]:
    """Pair each equation with the field component to solve it for, by an optimal assignment.

    Returns `(row, channel, order)`: the equation, the component, and its highest spatial order
    there. By default, second and higher derivatives are preferred, then a plain value, then a first
    derivative. The order is None if the equation lacks its component, as `div(u) = 0` lacks the
    pressure.
    """
    orders = [
        [max((sum(j.order) for j in in_row if j.channel == c), default=None) for c in channels]
        for in_row in (row.jets for row in rows)
    ]
    if all(order is None for row in orders for order in row):
        return []
    weights = [[suitability.get(n, (n or 0) ** 2) for n in row] for row in orders]
    return [(rows[i], channels[j], orders[i][j]) for i, j in best_assignment(np.array(weights))]


def write_out_definitions(draft: Draft) -> None:
    """Eliminate each field component that has no `dt` and that an equation defines explicitly.

    Given `ux - dx(u) = 0`, `dx(u)` replaces `ux` everywhere, and that equation is dropped.
    """
    state = draft.state()
    free = [channel for channel in draft.names if channel not in state]
    for row, channel, order in matched([r for r in draft.rows if not r.time_derivatives], free):
        symbol, whole = draft.jet(channel).nested, row.whole
        if order == 0 and not whole.pointwise.diff(symbol).has(symbol):
            value = -without(whole.nested, [symbol]) / whole.nested.diff(symbol)
            if not value.has(symbol):
                draft.rows.remove(row)
                del draft.names[channel]
                draft.substitute(channel, value)
                return write_out_definitions(draft)  # The other rows must be matched anew.


def lowered_rate(rates: Mapping[int, int], jet: Jet) -> Jet:
    """Express a field's time derivative by auxiliary fields: `u_tt` is `v_t` if `v = u_t`.

    `rates` maps the number of each such component `u` to that of its `v`.
    """
    while jet.time and jet.channel in rates:
        jet = jet._replace(channel=rates[jet.channel], time=jet.time - 1)
    return jet


def lower_time_order(draft: Draft) -> dict[int, int]:
    """Reduce the equations to first order in time, by adding fields for the time derivatives.

    `dt(dt(u)) = f` becomes `dt(v) = f` and `dt(u) = v`, with a new field `v` named "dt(u)". Returns
    a map from the number of each such component `u` to that of its `v`.
    """
    rates: dict[int, int] = {}
    timed = [jet for row in draft.rows for jet in row.time_derivatives.values()]
    for name, channels in list(draft.channels.items()):
        order = max((jet.time for jet in timed if jet.channel in channels), default=0)
        if order > MAX_TIME_ORDER:
            raise InputError(
                f"Time derivatives of an order above {MAX_TIME_ORDER} are past the limit."
            )
        for _ in range(order - 1):
            draft.add_field(rate := f"dt({name})", draft.kinds[name])
            rates |= dict(zip(draft.channels[name], draft.channels[rate]))
            name = rate
    if rates:
        draft.change(partial(with_jets, change=partial(lowered_rate, rates)))
    text = draft.rows[0].text
    draft.rows += [Row(text, draft.jet(c, time=1), draft.jet(rate)) for c, rate in rates.items()]
    return rates


def _varying_axes(draft: Draft, expr: Expr) -> set[int]:
    """The spatial axes along which `expr` can vary.

    A uniform field varies along none, and an integral or a point value not along its own axes.
    """
    all_axes = set(range(draft.dimension))
    varying = {axis for axis in all_axes if expr.has(coordinate(axis))}
    for channel in {jet.channel for jet in jets(expr).values()} - draft.uniform:
        if not (reduction := draft.namespace.reductions.get(channel)):
            return all_axes
        varying |= _varying_axes(draft, reduction.operand.nested) - set(reduction.axes)
    return varying


def check_uniform(draft: Draft) -> None:
    """Raise `InputError` if the equation of a uniform field holds a term that varies in space."""
    for name in (name for name, kind in draft.kinds.items() if kind == "uniform"):
        (channel,) = draft.channels[name]
        axes = _varying_axes(draft, draft.values[name].item().nested)
        for row in draft.rows:
            timed = {jet.channel for jet in row.time_derivatives.values()}
            if timed == {channel} or row.fixes == channel:
                axes |= _varying_axes(draft, row.whole.nested)
        if axes:
            axis = draft.namespace.axes[min(axes)]
            raise InputError(
                f"{name} is uniform, but its equation varies along {axis}. Take ave(...) or "
                f"integ(...) of what varies, or its value at a place, as in f({axis}=0)."
            )
