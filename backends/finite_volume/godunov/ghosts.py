"""The ghost cells of the Godunov scheme: halos from other ranks, and boundary conditions.

An end of the grid is periodic, a mirror image, or characteristic. In the last case the ghost state
is that of the last cell plus such incoming waves as meet the conditions. With no condition that is
an open end. A condition for which no wave comes in, as at a supercritical outflow, is left unmet.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.godunov.hancock import Hancock
from hybridflow.backends.finite_volume.godunov.law import Cell, Law, Stencil, value
from hybridflow.backends.finite_volume.godunov.problem import GodunovScheme
from hybridflow.backends.finite_volume.kernels.engine import GHOSTS, End, Engine
from hybridflow.backends.finite_volume.kernels.tracing import Number, choose, larger, root, smaller
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.upwinding import FLOOR
from hybridflow.backends.finite_volume.walls import Boundary
from hybridflow.parallel.halo import HaloRegion, window
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array

_LEAST_PIVOT = 1e-4  # of a condition's own factor: below it, no wave comes in for that condition
_NEWTON_STEPS = 3  # They start from the last cell, which is near the solution.


def _incoming(law: Law, wall: Boundary, cell: Cell, channel: int) -> dict[int, Number]:
    """Project a unit change of one state component onto the characteristics that enter at a wall.

    The flux Jacobian is taken in `cell`. Returns the change of each component that is coupled to
    it.
    """
    axis, inward = wall.axis, -wall.outward
    family = next(family for family in law.families(axis) if channel in family.channels)
    unit = {c: float(c == channel) for c in family.channels}
    once = law.times_jacobian(axis, cell, unit)
    if not family.pair:  # Exact for one wave or two, and else as in the HLL solver.
        slowest, fastest = family.extremes(cell)
        out, into = (slowest, fastest) if inward > 0 else (-fastest, -slowest)
        out = smaller(out, 0)
        inverse = choose(into, 0, 1 / larger(FLOOR, into - out), 0)
        return {c: (inward * once[c] - out * x) * inverse for c, x in unit.items()}
    # The projection is the quadratic in `(A - mean)/c` that is 1 at each speed that enters.
    mean, c = value(family.pair[0], cell), root(abs(value(family.pair[1], cell)))
    first = {k: (once[k] - mean * x) / c for k, x in unit.items()}
    twice = law.times_jacobian(axis, cell, first)
    low, middle, high = (choose(inward * (mean + k * c), 0, 1, 0) for k in (-1, 0, 1))
    even, odd = (high + low) / 2 - middle, (high - low) / 2
    second = {k: (twice[k] - mean * x) / c for k, x in first.items()}
    return {k: middle * x + odd * first[k] + even * second[k] for k, x in unit.items()}


def _solved(matrix: list[list[Number]], right: list[Number], scales: list[Number]) -> list[Number]:
    """Solve a small linear system of traced values by Gauss-Jordan elimination, with no row swaps.

    An unknown whose pivot is negligible beside its entry in `scales` is set to 0.
    """
    rows = [[*row, x] for row, x in zip(matrix, right)]
    for k, scale in enumerate(scales):
        usable = abs(rows[k][k]) - _LEAST_PIVOT * abs(scale)
        inverse = choose(usable, 0, 1 / choose(usable, 0, rows[k][k], 1), 0)
        pivot = [x * inverse for x in rows[k]]
        rows = [[x - row[k] * p for x, p in zip(row, pivot)] for row in rows]
        rows[k] = pivot
    return [row[-1] for row in rows]


def _meeting_conditions(scheme: Hancock, wall: Boundary, cell: Cell) -> Cell:
    """The ghost state of a characteristic boundary condition, from the `cell` next to the wall.

    Incoming waves are added to that cell, with amplitudes that Newton's method fits to the
    conditions.
    """
    law, state = scheme.law, dict(cell)
    owners, exprs = [c.owner for c in wall.conditions], [c.expr for c in wall.conditions]
    waves: list[dict[int, Number]] = [{owner: 1.0} for owner in owners]
    for k, owner in enumerate(owners if len(owners) < law.size else ()):
        wave, wetness = _incoming(law, wall, scheme.guarded(cell), owner), scheme.wetness(cell)
        # Onto dry land, the conditions simply hold.
        waves[k] = {c: choose(wetness, 0, x, float(c == owner)) for c, x in wave.items()}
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


def _end(scheme: GodunovScheme, axis: int, side: int, period: int) -> End:
    """Build the kernel that fills the ghost cells at one end of an axis.

    `period` is the number of cells if the axis is periodic, and 0 if the end is a wall.
    """
    law, stencil = scheme.law, Stencil(scheme.law, axis)
    wall, signs = scheme.walls.get((axis, side)), scheme.mirrors.get((axis, side))
    state, outward = stencil.cell(), 2 * side - 1
    if wall and wall.conditions:
        state = _meeting_conditions(scheme.kernels, wall, state)
    for layer in range(GHOSTS):
        if period or signs:
            state = stencil.cell(-outward * (period - 1 - layer if period else layer))
        ghosts = {c: state[s] * (signs[c] if signs else 1) for c, s in enumerate(law.channels)}
        stencil.write("state", ghosts, outward * (layer + 1))
    return End(axis, side, stencil.kernel())


def _exchange(region: HaloRegion, axis: int) -> Callable[[Tensor], None]:
    """Build the halo exchange along `axis`, which fills in place the ghosts that other ranks own.

    The returned function takes a state `(channel, *space)` that includes its ghost cells.
    """
    size, block, first = region.points[axis], region.box[axis], region.rows[axis].start - GHOSTS

    def beside(rows: range) -> Array:
        cells: Array = np.r_[rows.start - GHOSTS : rows.start, rows.stop : rows.stop + GHOSTS]
        return cells if region.periodic[axis] else cells[(cells >= 0) & (cells < size)]

    gather = region.gatherer(axis, size, lambda rows: beside(rows) % size)
    places = torch.from_numpy(beside(region.rows[axis]) - first)

    def write(padded: Tensor) -> None:
        cells = padded.narrow(axis + 1, block.start - first, block.stop - block.start)
        padded.index_copy_(axis + 1, places.to(padded.device), gather(cells[None])[0])

    return write


class Ghosts:
    """Fills the ghost cells of the Godunov scheme's states and coefficients on one mesh.

    `window` is the part of the grid that this rank steps. Coefficients are to be sampled on the
    attribute `mesh`, which has a wider halo.
    """

    def __init__(self, scheme: GodunovScheme, mesh: Mesh) -> None:
        self._mirrors, decomp = scheme.mirrors, mesh.decomp
        self.window = window(decomp, mesh.points, mesh.periodic, 0, GHOSTS)
        self.mesh = Mesh(mesh.axes, mesh.points, decomp, 3 * GHOSTS, balanced=mesh.target.balanced)
        steps: list[Any] = []
        for axis, size in reversed(list(enumerate(mesh.points))):  # That order fills the corners.
            rows, period = self.window.rows[axis], size * mesh.periodic[axis]
            if is_cut := axis in decomp.cuts:
                steps.append(_exchange(self.window, axis))
            for side, is_end in enumerate((rows.start == 0, rows.stop == size)):
                if is_end and not (is_cut and period):
                    steps.append(_end(scheme, axis, side, period))
        # An engine runs consecutive ends in one call.
        self._runs = [(kind is End, tuple(run)) for kind, run in itertools.groupby(steps, type)]

    def fill(self, engine: Engine, state: Any) -> Any:
        """Fill all ghost cells of a state that is loaded in `engine`, and return its new handle."""
        for are_ends, run in self._runs:
            if are_ends:
                state = engine.fill(run, state)
            else:
                state = functools.reduce(engine.rewrite, run, state)
        return state

    def padded(self, values: Values) -> Values:
        """Arrange a coefficient `(*space)`, sampled on `mesh`, on this rank's cells and ghosts.

        Past a wall it is mirrored if that wall reflects, and otherwise continued as a constant.
        """
        sampled = self.mesh.window
        for axis, (size, rows) in enumerate(zip(sampled.points, self.window.rows)):
            if values.shape[axis] > 1:
                places = np.arange(rows.start - GHOSTS, rows.stop + GHOSTS)
                cells = places if sampled.periodic[axis] else places.clip(0, size - 1)
                for side, ghosts in enumerate((places < 0, places >= size)):
                    if (axis, side) in self._mirrors:
                        cells[ghosts] = 2 * side * size - 1 - places[ghosts]
                cells = (cells - sampled.rows[axis].start) % sampled.shape[axis]
                values = values[(*[slice(None)] * axis, cells)]
        return values
