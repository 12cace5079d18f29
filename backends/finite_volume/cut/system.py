"""The cut-cell equations as a DAE and as an ODE system, for integrators, residuals and defects."""

import functools
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.cut.pressure import PressureProjection
from hybridflow.backends.finite_volume.cut.solenoidal import SolenoidalPattern
from hybridflow.backends.finite_volume.implicit.dae import GridDae
from hybridflow.backends.finite_volume.implicit.system import Linearised, ReducedSystem
from hybridflow.method.defect import Motion
from hybridflow.method.prior import BasePrior
from hybridflow.problem.equations.algebra import TIME
from hybridflow.support.types import Array
from hybridflow.timestepping.factorisations import Pattern
from hybridflow.timestepping.system import System

_INSTANT = 1e-7  # the relative time step of the difference that gives the walls' acceleration


class CutDae(GridDae):
    """The cut-cell equations as a DAE, in which the equation of a flow's pressure is `div(u) = 0`.

    A net inflow into fluid with no outlet raises `InputError` only if the grid `is_fine`, since a
    coarse grid may close a gap that is really open.
    """

    mesh: CutMesh

    def __init__(self, mesh: CutMesh, is_fine: bool) -> None:
        self._is_fine = is_fine
        self.projection = PressureProjection(mesh) if mesh.equations.flow else None
        super().__init__(mesh, mesh.nodes, self.projection and self.projection.constraint)

    @functools.cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        if self.projection and not self.decomp.distributed:
            return SolenoidalPattern(super().pattern, self.mesh, self.projection)
        return super().pattern

    def closed(self, evolving: Array, t: float) -> Array:
        """Solve for the boundary values, given `evolving` unknowns, and return all the unknowns.

        The velocity is not projected, and the pressure is 0.
        """
        return super().completed(evolving, t)

    def completed(self, evolving: Array, t: float) -> Array:
        """Project the velocity in `evolving` to zero divergence, and solve for the boundary values.

        Returns all the DAE's unknowns, with a pressure of 0.
        """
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
        """Give all velocity components the largest of their scales in `sizes`, `(channel,)`.

        The array is changed in place, and returned.
        """
        velocity = list(self.mesh.equations.staggered)
        sizes[velocity] = sizes[velocity].max(initial=0)
        return sizes

    def with_pressure(self, y: Array, t: float) -> Array:
        """Fill in the pressure that keeps the velocity solenoidal, in the `completed` unknowns `y`.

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
        if len(mesh.equations.outlets) == 1:  # Move p = 0 from the last cells onto the outlet.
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
    """The cut-cell equations as an ODE system in the evolving unknowns, with a solenoidal velocity.

    `near` moves the Jacobian into the linear part L only if `is_stiff`.
    """

    dae: CutDae

    def __init__(self, dae: CutDae, is_stiff: bool) -> None:
        super().__init__(dae)
        self._is_stiff, pde = is_stiff, dae.mesh.equations.pde
        self._is_driven = any(x.expr.has(TIME) for xs in (pde.conditions, pde.surfaces) for x in xs)
        if not self._is_driven:  # With steady boundaries `y` stays solenoidal without projection.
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
    """The fine and coarse cut-cell systems that give the defect of a step of `tau` by `prior`.

    `prior` is the coarse solver. Near solids, restricting its prediction from the fine grid does
    not recover its coarse result, so `motion` takes the step again.
    """

    prior: BasePrior
    tau: float

    def motion(self, state: Tensor, predicted: Tensor, t: float, later: float) -> Motion:
        start = self.resample(state, self.points[1])
        return self.known(state, predicted, start, self.prior.advance(start, t, self.tau), t)

    def known(
        self, state: Tensor, predicted: Tensor, start: Tensor, end: Tensor, t: float
    ) -> Motion:
        """Encode a step's initial state and its change, on both grids, from a known coarse step.

        The step goes from `state` to `predicted` on the fine grid, and from `start` to `end` on the
        coarse one.
        """
        fine = self.fine.encode(state, t), self.fine.encode_change(predicted - state)
        return Motion(*fine, self.coarse.encode(start, t), self.coarse.encode_change(end - start))
