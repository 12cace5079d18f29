"""The finite-volume discretisation by the Godunov scheme, for shocks, dry land and open ends."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.godunov.law import law_obstacle
from hybridflow.backends.finite_volume.godunov.problem import FILM, GodunovScheme, WaveProblem
from hybridflow.backends.finite_volume.godunov.system import GodunovSystem
from hybridflow.backends.finite_volume.godunov.wall_state import WallState
from hybridflow.backends.finite_volume.space import CellSpace, Layers
from hybridflow.backends.finite_volume.terms import has_slope
from hybridflow.backends.finite_volume.walls import WALL_CELLS, Boundary, boundaries
from hybridflow.errors import UnsupportedError
from hybridflow.method.defect import TwoGrid
from hybridflow.method.norms import median
from hybridflow.method.prior import BasePrior
from hybridflow.method.projection import Positivity
from hybridflow.method.space import OfTwoStates
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import TIME, Jet, jets
from hybridflow.problem.equations.evaluation import Pointwise
from hybridflow.problem.equations.inputs import Data
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance
from hybridflow.timestepping.intervals import Interval, spanning


def godunov_obstacle(statement: Statement) -> str | None:
    """Why the Godunov scheme cannot take a problem, or None if it can."""
    pde = statement.pde
    if reason := law_obstacle(pde):
        return reason
    walls = boundaries(pde.conditions, list(statement.domain.values())).values()
    conditions = [c.expr for wall in walls for c in wall.without_zero_slopes().conditions]
    if any(map(has_slope, conditions)):
        return "A condition holds a slope that is not zero."
    if any(jets(data) for expr in (*pde.nested, *conditions) for data in expr.atoms(Data)):
        return "A kernel cannot read a table of the state."
    return WaveProblem(statement).shore_obstacle()


@dataclass
class _FrozenSpeeds(TwoGrid):
    """The Godunov scheme on the fine (target) grid and on the coarse grid of the prior solver.

    The pair serves to compute the defect, which corrects a coarse step of length `tau`.
    """

    coarse: GodunovSystem
    space: "GodunovSpace"
    tau: float

    def drift(self, state: Tensor, start: Tensor, end: Tensor, t: float) -> Tensor:
        """Estimate the change of the fine `state` in a step, from the coarse one `start` to `end`.

        It is the prolonged coarse change, plus the advection of the detail that the coarse grid
        lacks. The flux Jacobian is the coarse one, so the law is not evaluated on the fine grid.
        """
        space, (fine, coarse) = self.space, self.points
        drift: Tensor = super().drift(state, start, end, t)
        detail = state - self.resample(start, fine)
        y = self.coarse.limited(self.coarse.encode(start, t))
        for axis in range(len(fine)):
            entries = space.remap(space.jacobian(coarse, axis)(y, t), fine)
            matrix = entries.unflatten(1, (-1, state.shape[1]))
            slopes = space.cell_slopes(detail, axis, limited=True)
            drift = drift - self.tau * (matrix * slopes[:, None]).sum(2)
        return drift


class GodunovSpace(CellSpace):
    """Finite volumes by MUSCL-Hancock sweeps, whose steps follow the speed of the waves."""

    scheme, chooses_steps = "godunov", True

    def __init__(self, statement: Statement) -> None:
        if reason := godunov_obstacle(statement):
            raise UnsupportedError(reason)
        problem = WaveProblem(statement)
        super().__init__(statement, problem.settled())
        self._scheme = scheme = GodunovScheme(problem, self.pde)
        self._system = self.set_up_once(lambda points: GodunovSystem(scheme, self.mesh(points)), 16)
        self.jacobian = functools.cache(self._jacobian)
        self._wall_state = self.set_up_once(
            lambda points, *wall: WallState(scheme, self.pde, self.mesh(points, WALL_CELLS), *wall)
        )
        self._water = water = problem.water
        self._has_bed = bool(water and water.bed.free_symbols)
        self.has_shore = problem.is_nearly_dry() and self._has_bed
        # The order is 1 at a jump or a shore, and below 2 elsewhere, as the limiter clips crests.
        self.error_ratio = 2.0 if self.is_rough or water else 3.0

    def system(self, points: Points, intervals: Sequence[Interval]) -> GodunovSystem:
        return self._system(points)

    def _jacobian(self, points: Points, axis: int) -> Callable[[Tensor, float], Tensor]:
        """Build the function `(y, t)` that gives the flux Jacobian along `axis` in each cell.

        Its result is `(batch, row*column, *space)`, and is zero in a thin film of water and where
        it would not be finite.
        """
        law, water = self._scheme.law, self._water
        exprs = [entry.xreplace(law.coefficients) for entry in law.jacobian(axis)]
        pointwise = Pointwise(exprs, self.mesh(points).at_centres)

        def entries(y: Tensor, t: float) -> Tensor:
            values = pointwise([y[:, jet.channel, None] for jet in pointwise.jets.values()], y, t)
            matrix = torch.cat([x.expand_as(y[:, :1]) for x in values], 1).nan_to_num(0, 0, 0)
            if not water:
                return matrix
            depth = y[:, water.mass]
            return matrix * (depth > FILM * self.decomp.grid_max(depth, depth.ndim))[:, None]

        return entries

    def _closed(self, state: Tensor, wanted: Sequence[Jet], wall: Boundary, t: float) -> Layers:
        mesh = self.mesh(self.points, WALL_CELLS)
        values = self._wall_state(self.points, *wall[:2])(mesh.window.widen(state), t)
        return {jet: mesh.spread(values)[:, jet.channel] for jet in wanted if not any(jet.order)}

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> TwoGrid:
        grids = self.points, prior.points
        fine, coarse = map(self._system, grids)
        return _FrozenSpeeds(fine, coarse, grids, self.resample, self, spanning(intervals).size)

    def _is_conserved(self, row: int) -> bool:
        """Whether component `row` keeps its integral: it has no source, and no wall flux."""
        scheme, law, water = self._scheme, self._scheme.law, self._water
        return (
            bool(law.sources[row].is_zero)
            and all(product[0] != row for products in law.products for product in products)
            and all(factor.is_Number for channel, _, factor, _ in law.conducted if channel == row)
            and not scheme.walls
            and all(signs[row] > 0 for signs in scheme.mirrors.values())
            and not (water and row in water.momenta and self._has_bed)
            and not (water and row == water.mass and water.offset.has(TIME))
        )

    def _conserved_weights(self) -> list[Array | None]:
        ones = np.ones(self.decomp.shape(self.points))
        return [ones if self._is_conserved(row) else None for row in range(self.pde.size)]

    def _rest_state(self, points: Points) -> CachedArray | None:
        """The state of a lake at rest, at the median level of the initial water, on `points`.

        It is None unless the problem is shallow water over an uneven bed, and has some water.
        """
        if not ((water := self._water) and self._has_bed):
            return None
        t, initial = self.statement.start, self.statement.initial
        target, system = self._system(self.points), self._system(points)
        depth = target.encode(initial, t)[0, water.mass].numpy()
        levels = (depth + target.mesh.at_centres(water.bed).at(t)[0, 0])[depth > 0]
        if not self.decomp.anywhere(levels.size):
            return None
        y = initial.new_zeros((*initial.shape[:2], *self.decomp.shape(points)))
        bed = system.mesh.at_centres(water.bed).at(t)[0, 0]
        y[0, water.mass] = torch.from_numpy(np.maximum(median(self.decomp, levels) - bed, 0))
        return CachedArray(system.decode(y, t).numpy())

    def projections(self) -> list[OfTwoStates]:
        if not (water := self._water):
            return super().projections()
        system, marked = self._system(self.points), [c == water.mass for c in range(self.pde.size)]
        positivity = Positivity(self.decomp, marked, len(self.points))

        def non_negative(state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
            return system.decode(system.limited(positivity(system.encode(state, t), previous)), t)

        return [*super().projections(), non_negative]

    def difference_solver(self, points: Points, order: int = 2) -> Advance:
        return self._system(points) if order == 2 else super().difference_solver(points, order)
