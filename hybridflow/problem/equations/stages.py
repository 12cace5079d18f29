"""Fields with no dt, and integrals: the order in which they follow from the state."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy.utilities.iterables import strongly_connected_components

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Expr, is_linear, jets, unknowns
from hybridflow.problem.equations.draft import Draft, Row, with_jets
from hybridflow.problem.equations.lowering import matched
from hybridflow.problem.equations.pde import Condition, Linear, Stage, Term, merged
from hybridflow.problem.equations.splitting import split_row
from hybridflow.support.types import Array


class Group(NamedTuple):
    """Channels that are solved for together, each with its row. An integral has no row."""

    channels: list[int]
    rows: list[Row]
    is_coupled: bool = False  # whether they also depend on an integral of themselves


def take_groups(draft: Draft, free: Sequence[int]) -> list[Group]:
    """Takes the rows that hold `free` channels and no dt out of the draft, in solving order."""
    fixing = {row.fixes: row for row in draft.rows if row.fixes is not None and row.fixes in free}
    free = [channel for channel in free if channel not in fixing]
    draft.rows = [row for row in draft.rows if row not in fixing.values()]
    rows = [r for r in draft.rows if not r.has_dt and any(j.channel in free for j in r.jets)]
    channels = sorted({jet.channel for row in rows for jet in row.jets} & set(free))
    if len(rows) != len(channels):
        raise rows[0].text.error(
            f"There are {len(rows)} equations with no dt for {len(channels)} unknowns "
            f"({', '.join(draft.names[c] for c in channels)}). Each needs one."
        )
    own = {channel: row for row, channel, _ in matched(rows, channels)} | fixing
    draft.rows = [row for row in draft.rows if row not in rows]
    needs = {channel: row.whole for channel, row in own.items()}
    needs |= {channel: found.operand for channel, found in draft.space.reductions.items()}
    edges = [
        (channel, jet.channel)
        for channel, scalar in needs.items()
        for jet in jets(scalar.nested).values()
        if jet.channel in needs
    ]
    groups = []
    for group in map(sorted, strongly_connected_components((sorted(needs), edges))):
        fields = [channel for channel in group if channel in own and channel not in draft.uniform]
        if fields:
            groups.append(Group(fields, [own[c] for c in fields], len(fields) < len(group)))
        groups += [Group([c], [own[c]] if c in own else []) for c in group if c not in fields]
    return groups


def _as_unknown(row: Row, channels: Sequence[int]) -> Row:
    """With `channels` unknown, and all others given."""
    left, right = (
        with_jets(side, lambda jet: jet._replace(given=jet.channel not in channels))
        for side in (row.left, row.right)
    )
    return Row(row.text, left, right, row.wall)


def _take_conditions(draft: Draft, channels: Sequence[int], size: int) -> list[Row]:
    """A condition is the stage's if it holds no slope of the state.

    One that is nonlinear in the stage and holds the state is only its own if it has its slope.
    """
    taken = []
    for row in draft.conditions[:]:
        lumped = {*draft.uniform, *draft.space.reductions}
        own, inside = _as_unknown(row, channels), [j for j in row.jets if j.channel not in lumped]
        of_state = [jet for jet in inside if jet.channel < size]
        if (
            max((jet.channel for jet in inside), default=-1) in channels
            and not any(any(jet.order) for jet in of_state)
            and (
                is_linear(own.whole.pointwise) or not of_state or any(any(j.order) for j in inside)
            )
        ):
            draft.conditions.remove(row)
            taken.append(own)
    return taken


def _is_no_slip(conditions: Sequence[Expr], rows: Sequence[Row], size: int) -> bool:
    """Whether they give a value and a slope to one field, whose source is in the state."""
    orders = [max(sum(jet.order) for jet in unknowns(expr).values()) for expr in conditions]
    has_source = any(jet.channel < size and not any(jet.order) for jet in rows[0].jets)
    return len(rows) == 1 and sorted(orders) == [0, 1] and has_source


def _counted(
    draft: Draft, channels: Sequence[int], rows: Sequence[Row], given: Sequence[Row], size: int
) -> list[Condition]:
    """The conditions with their owners. An equation of order n takes n along each axis.

    A stream function may take one more. Its equation on that wall then gives the vorticity there.
    """
    found: list[Condition] = []
    names = ", ".join(draft.names[channel] for channel in channels)
    for axis, ends in enumerate(draft.bounds):
        orders = {
            channel: max((j.order[axis] for j in row.jets if j.channel == channel), default=0)
            for channel, row in zip(channels, rows)
        }
        for side, end in enumerate(ends or ()):
            here = [row.whole.pointwise for row in given if row.wall == (axis, side)]
            have = len(here)
            need = sum(orders.values()) // 2
            place = f"the wall {draft.space.axes[axis]}={end:.12g}"
            if any(order % 2 for order in orders.values()):
                have = sum(row.wall in ((axis, 0), (axis, 1)) for row in given)
                need, place = sum(orders.values()), f"the {draft.space.axes[axis]} walls"
            if have < need:
                raise InputError(
                    f"Too few conditions on {names} at {place}: {need} needed, {have} given. Give "
                    "a value or a slope."
                )
            if have == 2 * need == 2 and _is_no_slip(here, rows, size):
                left, right = (
                    with_jets(x, lambda jet: jet._replace(given=jet.channel >= size))
                    for x in (rows[0].left, rows[0].right)
                )
                draft.conditions.append(Row(rows[0].text, left, right, (axis, side)))
            elif have > need:
                raise InputError(
                    f"Too many conditions on {names} at {place}: {need} needed, {have} given."
                )
            for expr in here:
                owners = [c.owner for c in found if c[:2] == (axis, side)]
                candidates = [jet.channel for jet in unknowns(expr).values()]
                owner = max(candidates, key=lambda c: orders[c] - 2 * owners.count(c))
                found.append(Condition(axis, side, expr, owner))
    return found


def build_stage(draft: Draft, group: Group, size: int) -> Stage:
    """Once the channels have their final numbers. `size` is the state's."""
    channels = tuple(group.channels)
    if not group.rows:
        (channel,) = channels
        operand, axes, place, *_ = draft.space.reductions[channel]
        if any(jet.time for jet in jets(operand.nested).values()):
            raise InputError("An integral cannot hold dt of a field. Write that field's rate out.")
        if any(size <= j.channel and not j.given for j in jets(operand.nested).values()):
            raise InputError("An integral cannot hold the multiplier of a constraint.")
        operand = with_jets(operand, lambda jet: jet._replace(given=True))
        terms = merged(Term(channel, order, expr) for order, expr in operand.parts.items())
        identity = Linear(channel, channel, (0,) * draft.dimension, 1.0)
        return Stage(channels, (identity,), terms, (operand.nested,), averaged=axes, place=place)
    rows = [_as_unknown(row, channels) for row in group.rows]
    linear, sources = [], []
    for channel, row in zip(channels, rows):
        split = split_row(row, draft.names)
        linear += [Linear(channel, *key, value) for key, value in split.linear.items() if value]
        sources += [Term(channel, order, expr) for order, expr in split.rest]
    conditions = []
    if channels[0] not in draft.uniform:
        conditions = _counted(draft, channels, rows, _take_conditions(draft, channels, size), size)
    exprs = (*(row.whole.pointwise for row in rows), *(c.expr for c in conditions))
    is_direct = all(map(is_linear, exprs)) and not group.is_coupled
    nested = tuple(row.whole.nested for row in rows)
    return Stage(
        channels, tuple(linear), merged(sources), nested, tuple(conditions), is_direct=is_direct
    )


def gauges(
    channels: Sequence[int],
    linear: Iterable[Linear],
    terms: Iterable[Term] = (),
    conditions: Iterable[Condition] = (),
) -> tuple[Array, Array]:
    """The constants that an operator cannot see, and those that it cannot make.

    Each is `(channel, gauge)` with orthonormal columns. For `lap(psi)` on a ring both are `[[1]]`.
    """
    exprs = sympy.Tuple(*(term.expr for term in terms), *(c.expr for c in conditions))
    fixed = {jet.channel for jet in unknowns(exprs).values() if not any(jet.order)}
    matrix, free = np.zeros((len(channels),) * 2), [c not in fixed for c in channels]
    for row, column, order, coefficient in linear:
        matrix[channels.index(row), channels.index(column)] += coefficient * (not any(order))
    left, values, right = np.linalg.svd(matrix[free][:, free])
    null = values <= 1e-12 * values.max(initial=0)
    unseen, unmade = np.zeros((2, len(channels), null.sum()))
    unseen[free], unmade[free] = right.T[:, null], left[:, null]
    return unseen, unmade
