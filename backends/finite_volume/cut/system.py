"""The equations on a cut mesh, as the integrators, the residual and the defect take them."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.cut.pressure import PressureProjection
from hybridflow.backends.finite_volume.implicit.dae import GridDae
from hybridflow.backends.finite_volume.implicit.system import Linearised, ReducedSystem
from hybridflow.method.defect import Motion
from hybridflow.method.prior import BasePrior
from hybridflow.problem.equations.algebra import TIME
from hybridflow.support.types import Array
from hybridflow.timestepping.system import System

_INSTANT = 1e-7  # the share of the time over which a difference gives the walls' acceleration


class CutDae(GridDae):
    """The `Dae` on a cut mesh. In a flow, the row of each pressure is the velocity's divergence.

    If the grid `is_fine`, a flow with no way out is the user's error, and not the grid's.
    """

    mesh: CutMesh

    def __init__(self, mesh: CutMesh, is_fine: bool) -> None:
        self._is_fine = is_fine
        self.projection = PressureProjection(mesh) if mesh.equations.flow else None
        super().__init__(mesh, mesh.nodes, self.projection and self.projection.constraint)

    def closed(self, evolving: Array, t: float) -> Array:
        """The whole `y` for `evolving` unknowns that have no divergence, with a pressure of 0."""
        return super().completed(evolving, t)

    def completed(self, evolving: Array, t: float) -> Array:
        """The whole `y`, with the divergence removed from its velocity, and a pressure of 0."""
        y = self.closed(evolving, t)
        if not self.projection:
            return y
        if self._is_fine and self.projection.is_sealed.any():
            self.projection.require_balance(y[self.evolving :], t)
        return self.closed(self.projection(evolving, y[self.evolving :]), t)

    def decode(self, y: Array, t: float) -> Tensor:
        return super().decode(self.completed(y[: self.evolving], t) if self.projection else y, t)

    def variation(self, y: Array) -> Array:
        return self.pooled(super().variation(y))

    def pooled(self, sizes: Array) -> Array:
        """`sizes`, one for each channel, with the largest for all components of the velocity."""
        velocity = list(self.mesh.equations.staggered)
        sizes[velocity] = sizes[velocity].max(initial=0)
        return sizes

    def with_pressure(self, y: Array, t: float) -> Array:
        """A completed `y` with the pressure that keeps its velocity free of divergence.

        The pressure is 0 at an outlet, and has a mean of 0 in a body of fluid with none.
        """
        mesh, project, first = self.mesh, self.projection, self.evolving
        if not (project and mesh.equations.flow):
            return y
        instant = _INSTANT * (abs(t) or 1)
        walls = (self.closed(y[:first], t + instant) - y)[first:] / instant
        potential = project.potential(self.forcing(t, y)[:first], walls)
        values = np.zeros(mesh.window.shape)
        values.ravel()[project.cells] = potential - project.level(potential)
        if len(mesh.equations.outlets) == 1:  # Its 0 was half a cell inside.
            ((axis, side),) = mesh.equations.outlets
            is_owned = mesh.window.holders == self.decomp.rank
            is_exit = ((mesh.exits >= 0) & is_owned).reshape(values.shape).take(-side, axis)
            before = np.moveaxis(values, axis, 0)[-2 if side else 1]
            total, count = self.decomp.total(np.array([before[is_exit].sum(), is_exit.sum()]))
            values += total / (2 * count or 1)
        wet = np.flatnonzero(mesh.nodes.wet)
        pressures = mesh.pressures(wet).T @ values.ravel()[wet]
        return np.asarray(y + pressures / mesh.equations.flow.factor)


class CutSystem(ReducedSystem):
    """The `System` in the evolving unknowns of a cut mesh, whose velocity has no divergence.

    It has a linear part only if it `is_stiff`.
    """

    dae: CutDae

    def __init__(self, dae: CutDae, is_stiff: bool) -> None:
        super().__init__(dae)
        self._is_stiff, pde = is_stiff, dae.mesh.equations.pde
        self._is_driven = any(x.expr.has(TIME) for xs in (pde.conditions, pde.surfaces) for x in xs)
        if not self._is_driven:  # Then a `y` stays free of divergence.
            self._complete = dae.closed

    def _projected(self, changes: Array) -> Array:
        return np.array(list(map(self.dae.projection, changes))) if self.dae.projection else changes

    def encode(self, state: Tensor, t: float) -> Array:
        rows = self.dae.gathered(state)
        if not self.dae.projection:
            return rows
        return np.array([self.dae.completed(row, t)[: len(row)] for row in rows])

    def decode(self, y: Array, t: float) -> Tensor:
        if self._is_driven:
            y = np.array([self.completed(t, row) for row in y])
        return self.decode_change(y)

    def encode_change(self, change: Tensor) -> Array:
        return self._projected(super().encode_change(change))

    def forcing(self, t: float, y: Array) -> Array:
        rates = super().forcing(t, y)
        return rates if self._tangent else self._projected(rates)

    def near(self, t: float, *states: Array) -> System:
        return super().near(t, *states) if self._is_stiff else self

    def moments(self, change: Array) -> Array:
        return np.concatenate(list(map(self.dae.moments, change)), 1)

    def variation(self, y: Array) -> Array:
        return self.dae.pooled(super().variation(y))


@dataclass
class CutGrids(Linearised):
    """The two grids of a defect beside solids, for a step of `tau` by `prior`.

    Restricting a prediction does not give the prior's step back there, so the step is taken again.
    """

    prior: BasePrior
    tau: float

    def motion(self, state: Tensor, predicted: Tensor, t: float, later: float) -> Motion:
        start = self.resample(state, self.points[1])
        return self.known(state, predicted, start, self.prior.advance(start, t, self.tau), t)

    def known(
        self, state: Tensor, predicted: Tensor, start: Tensor, end: Tensor, t: float
    ) -> Motion:
        """The motion from `state` to `predicted`, if the prior went from `start` to `end`."""
        fine = self.fine.encode(state, t), self.fine.encode_change(predicted - state)
        return Motion(*fine, self.coarse.encode(start, t), self.coarse.encode_change(end - start))
