"""The flux form with the Godunov scheme. It shares its cells and transfers with the other."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import changes, remap
from hybridflow.backends.finite_volume.godunov.problem import (
    Waves,
    at_start,
    is_nearly_dry,
    plain_law,
)
from hybridflow.backends.finite_volume.godunov.system import GodunovSystem
from hybridflow.backends.finite_volume.space import CellSpace
from hybridflow.backends.finite_volume.transfer import CellTransfer
from hybridflow.method.defect import TwoGrid
from hybridflow.method.norms import median
from hybridflow.method.prior import BasePrior
from hybridflow.method.projection import Positivity
from hybridflow.method.space import OfTwoStates
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import TIME
from hybridflow.problem.equations.evaluation import Pointwise, evaluate
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.walls import is_open
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Controller
from hybridflow.timestepping.intervals import Interval, spanning


def _settled(statement: Statement) -> Pde:
    """An open end needs no count, and neither does a wall that starts dry, where no waves are."""
    pde, (law, water) = statement.pde, plain_law(statement)
    walls = {(c.axis, c.side) for c in pde.conditions}
    uncounted = {wall for wall in walls if is_open(pde, *wall)}
    if water:
        depth = evaluate(law.channels[water.mass] + water.offset, at_start(statement))
        decomp, sizes = statement.decomp, [axis.points for axis in statement.domain.values()]
        cells, dry = decomp.own_lines(list(map(np.arange, sizes))), 1e-3 * decomp.largest(depth)
        for axis, side in sorted(walls):
            if decomp.least(depth.compress(cells[axis] == side * (sizes[axis] - 1), axis)) <= dry:
                uncounted.add((axis, side))
    return statement.with_settled_conditions(uncounted)


@dataclass
class _FrozenSpeeds(TwoGrid):
    """The fine slopes move at the prior's wave speeds, so the law is not evaluated on that grid."""

    fine: GodunovSystem
    coarse: GodunovSystem
    space: "GodunovSpace"
    tau: float

    def drift(self, state: Tensor, start: Tensor, end: Tensor, t: float) -> Tensor:
        space, law, axes = self.space, self.space.waves.law, self.space.axes
        # That is for what the prior's grid does not hold. The rest moves as in the prior's step.
        rest, found = (
            state - self.resample(start, self.points[0]),
            super().drift(state, start, end, t),
        )
        y = self.coarse.limited(self.coarse.encode(start, t))
        for axis in range(len(axes)):
            entries = space.jacobian(self.points[1], axis)(y, t)
            matrix = remap(entries, self.points[0], axes, True, space.decomp).unflatten(
                1, (law.size, law.size)
            )
            change = changes(rest, axis, axes, True, space.decomp)
            found = found - self.tau * (matrix * change[:, None]).sum(2)
        return torch.as_tensor(found)


class GodunovSpace(CellSpace):
    scheme, chooses_steps = "godunov", True

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement, _settled(statement))
        self.waves = Waves(statement, self.pde)
        self._system = self.set_up_once(
            lambda points: GodunovSystem(self.waves, self.cells(points)), 16
        )
        self.jacobian = functools.cache(self._jacobian)
        self.has_shore = is_nearly_dry(statement) and bool(
            self.waves.water and self.waves.water.bed.free_symbols
        )
        self.error_ratio = 2.0 if self.is_rough or self.waves.water else 3.0

    def system(self, points: Points, intervals: Sequence[Interval]) -> GodunovSystem:
        return self._system(points)

    def _jacobian(self, points: Points, axis: int) -> Callable[[Tensor, float], Tensor]:
        law, cells = self.waves.law, self.cells(points)
        exprs = [entry.xreplace(law.coefficients) for entry in law.jacobian(axis)]
        pointwise = Pointwise(exprs, cells.at_centres)

        def entries(y: Tensor, t: float) -> Tensor:
            found = pointwise([y[:, jet.channel, None] for jet in pointwise.jets.values()], y, t)
            matrix = torch.cat([x.expand_as(y[:, :1]) for x in found], 1).nan_to_num(0, 0, 0)
            if (mass := self.waves.mass) is None:
                return matrix
            return matrix * (y[:, mass, None] > 1e-3 * self.decomp.grid_max(y[:, mass], y.ndim - 1))

        return entries

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> TwoGrid:
        grids = self.points, prior.points
        fine, coarse = map(self._system, grids)
        return _FrozenSpeeds(fine, coarse, grids, self.resample, self, spanning(intervals).size)

    def _conserved_weights(self) -> list[Array | None]:
        """A channel with no source or product, and whose flux is odd at every wall."""
        law, found = self.waves.law, list[Array | None]()
        for row in range(law.size):
            kept = bool(law.sources[row].is_zero)
            kept &= all(product[0] != row for own in law.products for product in own)
            kept &= all(own.signs and own.signs[row] > 0 for own in self.waves.boundaries.values())
            kept &= all(factor.is_Number for own, _, factor, _ in law.conducted if own == row)
            if water := self.waves.water:
                kept &= row not in water.momenta or not water.bed.free_symbols
                kept &= row != water.mass or not water.offset.has(TIME)
            found.append(np.ones(self.decomp.shape(self.points)) if kept else None)
        return found

    def _still_water(self, points: Points) -> Tensor | None:
        """The lake at the level that most of the water starts at, if there is one."""
        if not (water := self.waves.water) or not water.bed.free_symbols:
            return None
        t, initial, target = (
            self.statement.start,
            self.statement.initial,
            self._system(tuple(axis.points for axis in self.axes)),
        )
        depth = target.encode(initial, t)[0, water.mass].numpy()
        levels = (depth + target.cells.at_centres(water.bed).at(t)[0, 0])[depth > 0]
        if not self.decomp.anywhere(levels.size):
            return None
        y, system = (
            initial.new_zeros((*initial.shape[:2], *self.decomp.shape(points))),
            self._system(points),
        )
        bed = system.cells.at_centres(water.bed).at(t)[0, 0]
        y[0, water.mass] = torch.from_numpy(np.maximum(median(self.decomp, levels) - bed, 0))
        return system.decode(y, t)

    def _new_transfer(self) -> CellTransfer:
        return CellTransfer(self.axes, self.decomp, None, self._still_water)

    def projections(self) -> list[OfTwoStates]:
        if (mass := self.waves.mass) is None:
            return super().projections()
        system, marked = self._system(self.points), [c == mass for c in range(self.pde.size)]
        positivity = Positivity(self.decomp, marked, len(self.points))

        def non_negative(state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
            return system.decode(system.limited(positivity(system.encode(state, t), previous)), t)

        return [*super().projections(), non_negative]

    def difference_solver(self, points: Points, order: int = 2) -> Advance:
        return self._system(points) if order == 2 else super().difference_solver(points, order)

    def coarser_solver(self, tau: float) -> tuple[Points, Callable[[Tensor, float], Tensor]]:
        system = self._system(points := tuple(max(4, n // 2) for n in self.points))
        return points, lambda state, t: system(
            state, self.timeline.intervals(t, tau), Controller(tau)
        )
