"""The ghost cells at one end of an axis: periodic, a solid wall, or set by the waves that enter.

At any end but the first two, the state is that of the last cell plus such incoming waves as meet
the conditions. With no condition that is an open end. A condition for which no wave comes in, as at
an outflow that has turned supercritical, is left unmet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hybridflow.backends.finite_volume.godunov.hancock import TINY, Hancock, along
from hybridflow.backends.finite_volume.godunov.law import Cell, Law, extremes, value
from hybridflow.backends.finite_volume.godunov.shores import Shores
from hybridflow.backends.finite_volume.kernels.engine import GHOSTS, End
from hybridflow.backends.finite_volume.kernels.tracing import (
    Graph,
    Kernel,
    Number,
    Place,
    choose,
    larger,
    root,
    smaller,
)
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import Expr, jets
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.pde import Condition
from hybridflow.problem.equations.walls import plain_form


class Boundary(NamedTuple):
    """The signs of a wall's mirror image, or else conditions: an owner and what must vanish."""

    signs: list[int] | None
    conditions: list[tuple[int, Expr]]


def _mirror(law: Law, axis: int, odd: set[int]) -> list[int] | None:
    """The channels' signs in a mirror image, if the law keeps its form with those `odd`."""
    random, matrix = np.random.default_rng(0), law.jacobian(axis)
    values = {s: random.uniform(1, 2) for s in (*law.channels, *law.coefficients)}
    signs = np.array([-1 if c in odd else 1 for c in range(law.size)])
    mirrored = values | {s: sign * values[s] for s, sign in zip(law.channels, signs)}
    own, image = (
        np.array([[evaluate(entry, at) for entry in row] for row in matrix.tolist()], float)
        for at in (values, mirrored)
    )
    fits = np.allclose(image, -np.outer(signs, signs) * own, 1e-9, 0)
    return signs.tolist() if fits and odd else None


def boundary(law: Law, axis: int, given: Sequence[Condition]) -> Boundary:
    """A slope of zero asks for nothing that an open end or a mirror does not give."""
    forms = [(condition, plain_form(condition)) for condition in given]
    forms = [(c, form) for c, form in forms if not (form and form[1] == 1 and form[2].is_zero)]
    if any(any(jet.order) for c, _ in forms for jet in jets(c.expr).values()):
        raise UnsupportedError("A condition holds a slope that is not zero.")
    zeros = {form[0] for _, form in forms if form and form[2].is_zero}
    if len(zeros) == len(forms) and (signs := _mirror(law, axis, zeros)):
        return Boundary(signs, [])
    return Boundary(None, [(condition.owner, condition.expr) for condition, _ in forms])


def _incoming(law: Law, axis: int, inward: int, cell: Cell, owner: int) -> dict[int, Number]:
    """The part of a unit change in one channel that lies in the waves which enter."""
    family = next(family for family in law.families(axis) if owner in family.channels)
    unit = {c: float(c == owner) for c in family.channels}
    once = law.times_jacobian(axis, cell, unit)
    if not family.pair:  # Exact for one wave or two, and else as in the HLL solver.
        slowest, fastest = extremes(family, cell)
        out, into = (slowest, fastest) if inward > 0 else (-fastest, -slowest)
        out, width = smaller(out, 0), larger(TINY, larger(into, 0) - smaller(out, 0))
        return {
            c: choose(into, 0, (inward * once[c] - out * x) / width, 0) for c, x in unit.items()
        }
    mean, c = value(family.pair[0], cell), root(abs(value(family.pair[1], cell)))
    first = {k: (once[k] - mean * x) / c for k, x in unit.items()}
    twice = law.times_jacobian(axis, cell, first)
    low, middle, high = (choose(inward * (mean + k * c), 0, 1, 0) for k in (-1, 0, 1))
    even, odd = (high + low) / 2 - middle, (high - low) / 2
    return {
        k: middle * x + odd * first[k] + even * (twice[k] - mean * first[k]) / c
        for k, x in unit.items()
    }


def _solved(matrix: list[list[Number]], right: list[Number], scales: list[Number]) -> list[Number]:
    """By Gauss-Jordan elimination. An unknown whose pivot vanishes beside its scale is zero."""
    rows = [[*row, x] for row, x in zip(matrix, right)]
    for k, scale in enumerate(scales):
        usable = abs(rows[k][k]) - 1e-4 * abs(scale)
        inverse = choose(usable, 0, 1 / choose(usable, 0, rows[k][k], 1), 0)
        pivot = [x * inverse for x in rows[k]]
        rows = [
            pivot if i == k else [x - row[k] * p for x, p in zip(row, pivot)]
            for i, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def _met(
    scheme: Hancock, axis: int, side: int, cell: Cell, conditions: list[tuple[int, Expr]]
) -> Cell:
    law, state = scheme.law, dict(cell)
    units: list[dict[int, Number]] = [{owner: 1.0} for owner, _ in conditions]
    waves = [_incoming(law, axis, 1 - 2 * side, scheme.guarded(cell), c) for c, _ in conditions]
    if len(conditions) == law.size:
        waves = units
    elif isinstance(scheme, Shores):  # Onto dry land, the conditions simply hold.
        wet = cell[law.channels[scheme.water.mass]] - 100 * scheme.dry
        waves = [
            {c: choose(wet, 0, x, unit.get(c, 0)) for c, x in wave.items()}
            for wave, unit in zip(waves, units)
        ]
    gradients = [[expr.diff(symbol) for symbol in law.channels] for _, expr in conditions]
    is_linear = not sympy.Matrix(gradients).has(*law.channels)
    for _ in range(1 if is_linear else 3):  # Newton's method
        at = scheme.guarded(state)
        slopes = [[value(entry, at) for entry in row] for row in gradients]
        matrix = [[sum(row[c] * x for c, x in wave.items()) for wave in waves] for row in slopes]
        scales = [row[owner] for row, (owner, _) in zip(slopes, conditions)]
        misses = [-value(expr, state if is_linear else at) for _, expr in conditions]
        for amount, wave in zip(_solved(matrix, misses, scales), waves):
            state |= {law.channels[c]: state[law.channels[c]] + amount * x for c, x in wave.items()}
    if isinstance(scheme, Shores) and all(c != scheme.water.mass for c, _ in conditions):
        h, q = (law.channels[c] for c in (scheme.water.mass, scheme.water.momenta[axis]))
        inflow = larger(0, (1 - 2 * side) * state[q])  # A discharge alone enters at critical depth.
        state[h] = larger(state[h], larger(TINY, inflow * inflow / scheme.g) ** (1 / 3))
    return scheme.settled(state)


def end(scheme: Hancock, axis: int, side: int, points: int, own: Boundary | None) -> End:
    """With no boundary of its `own`, the axis is periodic."""
    graph, law, outward, outputs = Graph(), scheme.law, 2 * side - 1, {}
    state = law.cell(graph)
    if own and own.conditions:
        state = _met(scheme, axis, side, state, own.conditions)
    for layer in range(GHOSTS):
        if own is None or own.signs:
            state = law.cell(graph, axis, -outward * (layer if own else points - 1 - layer))
        shift = along(axis, outward * (layer + 1), law.dimension)
        for c, symbol in enumerate(law.channels):
            outputs[Place("state", c, shift)] = state[symbol] * (
                own.signs[c] if own and own.signs else 1
            )
    return End(axis, side, Kernel.of(graph, outputs))
