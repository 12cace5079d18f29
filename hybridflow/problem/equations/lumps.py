"""Uniform fields, and values pinned at one point."""

from collections.abc import Mapping

from hybridflow.errors import InputError
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import Derivative, Expr, Scalar, coordinate, jets
from hybridflow.problem.equations.draft import Draft, Row


def _varying_axes(draft: Draft, expr: Expr) -> set[int]:
    axes = set(range(draft.dimension))
    found = {axis for axis in axes if expr.has(coordinate(axis))}
    for channel in {jet.channel for jet in jets(expr).values()} - draft.uniform:
        own = draft.space.reductions.get(channel)
        found |= _varying_axes(draft, own.operand.nested) - set(own.axes) if own else axes
    return found


def check_uniform(draft: Draft) -> None:
    """Nothing that varies in space may set a uniform field."""
    for name in (name for name, kind in draft.kinds.items() if kind == "uniform"):
        (channel,), exprs = draft.channels[name], [draft.values[name].item().nested]
        for row in draft.rows:
            timed = {jet.channel for jet in jets(row.whole.nested).values() if jet.time}
            if timed == {channel} or row.fixes == channel:
                exprs.append(row.whole.nested)
        if axes := set().union(*(_varying_axes(draft, expr) for expr in exprs)):
            axis = draft.space.axes[min(axes)]
            raise InputError(
                f"{name} is uniform, but its equation varies along {axis}. Take ave(...) or "
                f"integ(...) of what varies, or its value at a place, as in f({axis}=0)."
            )


def _surplus_value(draft: Draft, channel: int) -> Row | None:
    """In 1-D a pin looks like a wall condition. It is the only value, among one too many."""
    own = [row for row in draft.conditions if {jet.channel for jet in row.jets} == {channel}]
    values = [row for row in own if not all(jet.order[0] for jet in row.jets)]
    found = (jet for row in draft.rows for jet in row.jets if jet.channel == channel)
    order = max((jet.order[0] for jet in found), default=0)
    return values[0] if len(values) == 1 and len(own) == order + 1 > 2 else None


def apply_pins(draft: Draft) -> None:
    """A solver gives a free constant any value. Where it matters, the field is shifted."""
    evolving = draft.evolving()
    for name, (channel, *_) in draft.channels.items():
        row = _surplus_value(draft, channel) if draft.dimension == 1 else None
        if row and name not in evolving and draft.pin(row.text):
            draft.conditions.remove(row)
    for name, (text, places, value) in draft.pins.items():
        if name in evolving:
            ends = [
                f"{draft.space.axes[a]} = {b[0]:.12g} and {b[1]:.12g}"
                for a, b in enumerate(draft.bounds)
                if b
            ]
            walls = f"The walls are at {'; '.join(ends)}." if ends else "Every axis is periodic."
            raise text.error(
                f"{walls} Name one wall, or set periodic = false on an axis. A value at one point "
                "can only fix the free constant of a field with no dt."
            )
        draft.gauges.append((text, name, 0.0))
        field = draft.jet(draft.channels[name][0])
        if any(scalar.pointwise.has(field.nested) for scalar in draft.scalars()):
            _shift(draft, field, places, value)


def _shift(draft: Draft, field: Scalar, places: Mapping[int, float], value: float) -> None:
    known = set(draft.space.reductions)
    shifted = field.nested - draft.space.at(ops.tensor(field), places).item().nested + value
    own = {
        channel: found for channel, found in draft.space.reductions.items() if channel not in known
    }
    slopes = {Derivative(shifted, a): Derivative(field.nested, a) for a in range(draft.dimension)}

    def replaced(scalar: Scalar) -> Scalar:
        nested = scalar.nested.xreplace({field.nested: shifted}).xreplace(slopes)
        return scalar if nested == scalar.nested else Scalar.rebuilt(nested, draft.dimension)

    draft.change(replaced)
    draft.space.reductions |= own
