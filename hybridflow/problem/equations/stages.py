"""Orders the fields with no `dt`, and the integrals, into *stages* that follow from the state.

In `dt(w) = -curl(psi)@grad(w) + ave(psi^2)` with `lap(psi) = -w`, the state is `w`. The first stage
solves for `psi`, and the second takes the mean. The rate of `w` then takes both as given.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy
from sympy.utilities.iterables import strongly_connected_components

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import Expr, is_linear, jets, time_derivatives, unknowns
from hybridflow.problem.equations.draft import Draft, Row, with_jets
from hybridflow.problem.equations.lowering import matched
from hybridflow.problem.equations.pde import Condition, Linear, Stage, Term, merged
from hybridflow.problem.equations.splitting import Split
from hybridflow.support.types import Array

_NULL = 1e-12  # A singular value below this share of the largest one is round-off.


class Group(NamedTuple):
    """Field components with no `dt` that must be solved for together, and their equations.

    `rows[i]` determines the component `channels[i]`. An integral is a group with no equation.
    """

    channels: list[int]
    rows: list[Row]
    is_coupled: bool = False  # whether they also depend on their own integral or uniform field


def find_groups(draft: Draft, free: Sequence[int]) -> list[Group]:
    """Order the integrals and the fields with no `dt` into groups that can be solved in turn.

    `free` has the field components with no `dt`. Those that stand in no equation without a `dt`,
    such as a pressure, are left out. The groups are the strongly connected components of the graph
    of dependence. Each integral, point value and uniform field is a group of its own.
    """
    fixing = {row.fixes: row for row in draft.rows if row.fixes is not None and row.fixes in free}
    unfixed = set(free) - fixing.keys()
    rows = [row for row in draft.rows if not row.time_derivatives and row not in fixing.values()]
    rows = [row for row in rows if any(jet.channel in unfixed for jet in row.jets)]
    channels = sorted({jet.channel for row in rows for jet in row.jets} & unfixed)
    if len(rows) != len(channels):
        raise rows[0].text.error(
            f"There are {len(rows)} equations with no dt for {len(channels)} unknowns "
            f"({', '.join(draft.names[c] for c in channels)}). Each needs one."
        )
    row_of = {channel: row for row, channel, _ in matched(rows, channels)} | fixing
    needs = {channel: row.whole.nested for channel, row in row_of.items()}
    needs |= {channel: x.operand.nested for channel, x in draft.namespace.reductions.items()}
    edges = [(c, j.channel) for c in needs for j in jets(needs[c]).values() if j.channel in needs]
    groups = []
    for group in map(sorted, strongly_connected_components((sorted(needs), edges))):
        if fields := [c for c in group if c in row_of and c not in draft.uniform]:
            groups.append(Group(fields, [row_of[c] for c in fields], len(fields) < len(group)))
        groups += [Group([c], [row_of[c]] if c in row_of else []) for c in group if c not in fields]
    return groups


def _take_conditions(draft: Draft, channels: Sequence[int], size: int) -> list[Row]:
    """Remove from the draft, and return, the boundary conditions of one elliptic solve.

    The solve is for the field components `channels`, which have no `dt`. Its conditions hold one of
    those, no component that is solved for later, and no derivative of the evolving ones, which are
    the first `size`. A nonlinear one that holds an evolving field must also hold some derivative.
    """
    taken, lumped = [], {*draft.uniform, *draft.namespace.reductions}
    for row in draft.conditions[:]:
        condition = row.with_given(lambda channel: channel not in channels)
        local = [jet for jet in row.jets if jet.channel not in lumped]
        of_state = [jet for jet in local if jet.channel < size]
        is_latest = max((jet.channel for jet in local), default=-1) in channels
        if not is_latest or any(any(jet.order) for jet in of_state):
            continue
        if not of_state or is_linear(condition.whole.pointwise) or any(any(j.order) for j in local):
            draft.conditions.remove(row)
            taken.append(condition)
    return taken


def _is_no_slip(conditions: Sequence[Expr], rows: Sequence[Row], size: int) -> bool:
    """True if two conditions on a wall set the value and the slope of a stream function.

    A stream function has a single equation in `rows`, whose source holds an evolving field (one of
    the first `size` components), as in `lap(psi) = -w`.
    """
    orders = [max(sum(jet.order) for jet in unknowns(expr).values()) for expr in conditions]
    has_source = any(jet.channel < size and not any(jet.order) for jet in rows[0].jets)
    return len(rows) == 1 and sorted(orders) == [0, 1] and has_source


def _stage_conditions(
    draft: Draft, channels: Sequence[int], rows: Sequence[Row], size: int
) -> list[Condition]:
    """Take from the draft the boundary conditions for the equations `rows`, which have no `dt`.

    Their number is checked, and each is assigned to one of the field components `channels`.

    An equation of order n along an axis takes n conditions, half on each wall if n is even. A
    stream function may take one more on a no-slip wall. Its equation on that wall then becomes the
    condition of the vorticity.
    """
    given = _take_conditions(draft, channels, size)
    conditions: list[Condition] = []
    names = ", ".join(draft.names[channel] for channel in channels)
    for axis, ends in enumerate(draft.bounds):
        orders = {
            channel: max((j.order[axis] for j in row.jets if j.channel == channel), default=0)
            for channel, row in zip(channels, rows)
        }
        for side, end in enumerate(ends or ()):
            here = [row.whole.pointwise for row in given if row.wall == (axis, side)]
            have, need = len(here), sum(orders.values()) // 2
            place = f"the wall {draft.namespace.axes[axis]}={end:.12g}"
            if any(order % 2 for order in orders.values()):
                have = sum(row.wall in ((axis, 0), (axis, 1)) for row in given)
                need, place = sum(orders.values()), f"the {draft.namespace.axes[axis]} walls"
            counts = f"conditions on {names} at {place}: {need} needed, {have} given."
            if have < need:
                raise InputError(f"Too few {counts} Give a value or a slope.")
            if have == 2 * need == 2 and _is_no_slip(here, rows, size):
                on_state = rows[0].with_given(lambda channel: channel >= size)
                draft.conditions.append(replace(on_state, wall=(axis, side)))
            elif have > need:
                raise InputError(f"Too many {counts}")
            for expr in here:
                owners = [c.owner for c in conditions if c[:2] == (axis, side)]
                candidates = [jet.channel for jet in unknowns(expr).values()]
                owner = max(candidates, key=lambda c: orders[c] - 2 * owners.count(c))
                conditions.append(Condition(axis, side, expr, owner))
    return conditions


def _reduction_stage(draft: Draft, channel: int, size: int) -> Stage:
    """Build the `Stage` that computes an integral or a point value, numbered as `channel`."""
    operand, axes, place, *_ = draft.namespace.reductions[channel]
    if time_derivatives(operand.nested):
        raise InputError("An integral cannot hold dt of a field. Write that field's rate out.")
    if any(jet.channel >= size for jet in unknowns(operand.nested).values()):
        raise InputError("An integral cannot hold the multiplier of a constraint.")
    operand = with_jets(operand, lambda jet: jet._replace(given=True))
    terms = merged(Term(channel, order, expr) for order, expr in operand.parts.items())
    identity = Linear(channel, channel, (0,) * draft.dimension, 1.0)
    return Stage((channel,), (identity,), terms, (operand.nested,), averaged=axes, place=place)


def build_stage(draft: Draft, group: Group, size: int) -> Stage:
    """Build the `Stage` that solves for one group of fields with no `dt`, or for an integral.

    The group's boundary conditions move from the draft to the stage. The field components must have
    their final numbers, of which the first `size` evolve in time.
    """
    channels = tuple(group.channels)
    if not group.rows:
        return _reduction_stage(draft, channels[0], size)
    rows = [row.with_given(lambda channel: channel not in channels) for row in group.rows]
    linear, sources = [], []
    for channel, row in zip(channels, rows):
        split = Split(row, draft.names)
        linear += [Linear(channel, *key, value) for key, value in split.linear.items() if value]
        sources += [Term(channel, order, expr) for order, expr in split.explicit]
    is_lump = channels[0] in draft.uniform
    conditions = () if is_lump else tuple(_stage_conditions(draft, channels, rows, size))
    exprs = (*(row.whole.pointwise for row in rows), *(c.expr for c in conditions))
    is_direct = all(map(is_linear, exprs)) and not group.is_coupled
    nested = tuple(row.whole.nested for row in rows)
    return Stage(channels, tuple(linear), merged(sources), nested, conditions, is_direct=is_direct)


def gauges(
    channels: Sequence[int],
    linear: Iterable[Linear],
    terms: Iterable[Term] = (),
    conditions: Iterable[Condition] = (),
) -> tuple[Array, Array]:
    """The right and left null spaces of the differential operator `linear` on constant fields.

    The first holds the free constants of a solution. The second holds the combinations of equations
    whose source must have a mean of zero. Each is `(len(channels), nullity)` with orthonormal
    columns, and for a periodic `lap(psi)` both are `[[1]]`. A field component that stands
    undifferentiated in the source `terms` or the boundary `conditions` has no free constant.
    """
    exprs = sympy.Tuple(*(term.expr for term in terms), *(c.expr for c in conditions))
    fixed = {jet.channel for jet in unknowns(exprs).values() if not any(jet.order)}
    matrix, free = np.zeros((len(channels),) * 2), [c not in fixed for c in channels]
    for row, column, order, coefficient in linear:
        matrix[channels.index(row), channels.index(column)] += coefficient * (not any(order))
    left, values, right = np.linalg.svd(matrix[free][:, free])
    null = values <= _NULL * values.max(initial=0)
    right_null, left_null = np.zeros((2, len(channels), null.sum()))
    right_null[free], left_null[free] = right.T[:, null], left[:, null]
    return right_null, left_null
