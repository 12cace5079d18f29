"""The ghost cells at one end of an axis: periodic, a mirror image, or set by the waves that enter.

At any end but the first two, the state is that of the last cell plus such incoming waves as meet
the conditions. With no condition that is an open end. A condition for which no wave comes in, as at
an outflow that has turned supercritical, is left unmet.
"""

import sympy

from hybridflow.backends.finite_volume.godunov.hancock import Hancock
from hybridflow.backends.finite_volume.godunov.law import Cell, Law, Stencil, value
from hybridflow.backends.finite_volume.kernels.engine import GHOSTS, End
from hybridflow.backends.finite_volume.kernels.tracing import Number, choose, larger, root, smaller
from hybridflow.backends.finite_volume.upwinding import TINY
from hybridflow.backends.finite_volume.walls import Boundary

_LEAST_PIVOT = 1e-4  # of a condition's own factor: below it, no wave comes in for that condition
_NEWTON_STEPS = 3  # They start from the last cell, which is near the solution.


def _incoming(law: Law, wall: Boundary, cell: Cell, channel: int) -> dict[int, Number]:
    """The part of a unit change in one channel that lies in the waves which enter at a wall."""
    axis, inward = wall.axis, -wall.outward
    family = next(family for family in law.families(axis) if channel in family.channels)
    unit = {c: float(c == channel) for c in family.channels}
    once = law.times_jacobian(axis, cell, unit)
    if not family.pair:  # Exact for one wave or two, and else as in the HLL solver.
        slowest, fastest = family.extremes(cell)
        out, into = (slowest, fastest) if inward > 0 else (-fastest, -slowest)
        out = smaller(out, 0)
        width = larger(TINY, larger(into, 0) - out)
        return {
            c: choose(into, 0, (inward * once[c] - out * x) / width, 0) for c, x in unit.items()
        }
    # The projection is the quadratic in `(A - mean)/c` that is 1 at each speed that enters.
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
    """Solve by Gauss-Jordan elimination. An unknown whose pivot is small beside its scale is 0."""
    rows = [[*row, x] for row, x in zip(matrix, right)]
    for k, scale in enumerate(scales):
        usable = abs(rows[k][k]) - _LEAST_PIVOT * abs(scale)
        inverse = choose(usable, 0, 1 / choose(usable, 0, rows[k][k], 1), 0)
        pivot = [x * inverse for x in rows[k]]
        rows = [[x - row[k] * p for x, p in zip(row, pivot)] for row in rows]
        rows[k] = pivot
    return [row[-1] for row in rows]


def _meeting_conditions(scheme: Hancock, wall: Boundary, cell: Cell) -> Cell:
    """The last cell's state plus the incoming waves that meet a wall's conditions, by Newton."""
    law, state = scheme.law, dict(cell)
    owners, exprs = [c.owner for c in wall.conditions], [c.expr for c in wall.conditions]
    waves: list[dict[int, Number]] = [{owner: 1.0} for owner in owners]
    for k, owner in enumerate(owners if len(owners) < law.size else ()):
        wave = _incoming(law, wall, scheme.guarded(cell), owner)
        # Onto dry land, the conditions simply hold.
        waves[k] = {
            c: choose(scheme.wetness(cell), 0, x, float(c == owner)) for c, x in wave.items()
        }
    gradients = sympy.Matrix(exprs).jacobian(law.channels)
    is_linear = not gradients.has(*law.channels)
    for _ in range(1 if is_linear else _NEWTON_STEPS):
        at = scheme.guarded(state)
        slopes = [[value(entry, at) for entry in row] for row in gradients.tolist()]
        matrix = [[sum(row[c] * x for c, x in wave.items()) for wave in waves] for row in slopes]
        scales = [row[owner] for row, owner in zip(slopes, owners)]
        misses = [-value(expr, state if is_linear else at) for expr in exprs]
        for amount, wave in zip(_solved(matrix, misses, scales), waves):
            state |= {law.channels[c]: state[law.channels[c]] + amount * x for c, x in wave.items()}
    return scheme.on_wall(state, wall, owners)


def end_kernel(scheme: Hancock, wall: Boundary, period: int, signs: list[int] | None) -> End:
    """The kernel that fills the ghost cells at one end of an axis.

    They repeat the cells a `period` away, unless that is 0. Then they mirror the last cells with
    the channels' `signs`, if there are any, and else follow from the wall's conditions.
    """
    law, stencil, outward = scheme.law, Stencil(scheme.law, wall.axis), wall.outward
    state = _meeting_conditions(scheme, wall, stencil.cell()) if wall.conditions else stencil.cell()
    for layer in range(GHOSTS):
        if period or signs:
            state = stencil.cell(-outward * (period - 1 - layer if period else layer))
        ghosts = {c: state[s] * (signs[c] if signs else 1) for c, s in enumerate(law.channels)}
        stencil.write("state", ghosts, outward * (layer + 1))
    return End(wall.axis, wall.side, stencil.kernel())
