"""The equations on a cut mesh, as the integrators, the residual and the defect take them."""

from typing import Any

import numpy as np
from torch import Tensor

from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.cut.pressure import PressureProjection
from hybridflow.backends.finite_volume.implicit.dae import GridDae, on_host
from hybridflow.backends.finite_volume.implicit.system import ReducedSystem
from hybridflow.problem.equations.algebra import TIME
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import NO_LINEAR_PART
from hybridflow.timestepping.system import System


class CutDae(GridDae):
    """A flow's divergence is the row of its pressure. `completed` leaves that at 0."""

    mesh: CutMesh

    def __init__(self, mesh: CutMesh, names: list[str], is_fine: bool) -> None:
        """On a grid that `is_fine`, it is the user's fault if a flow has no way out."""
        evolving, self._is_fine = int(mesh.nodes.counts.sum()), is_fine
        self.projection = PressureProjection(mesh, evolving) if mesh.own.flow else None
        super().__init__(mesh, mesh.nodes, names)
        if self.projection:
            self.multipliers[mesh.pressures(self.projection.cells).indices] = True

    def _linear_rows(self) -> Any:
        if not self.projection:
            return self.mesh.extrapolations()
        pressures = self.mesh.pressures(self.projection.cells)
        return self.mesh.extrapolations() + pressures.T @ (self.projection.divergence - pressures)

    @property
    def linear_terms(self) -> Any:
        return self._rates.linear

    def closed(self, evolving: Array, t: float) -> Array:
        """`completed`, for a velocity that has no divergence already."""
        return super().completed(evolving, t)

    def completed(self, evolving: Array, t: float) -> Array:
        whole = self.closed(evolving, t)
        if not self.projection:
            return whole
        if self._is_fine and self.projection.is_sealed.any():
            self.projection.require_balance(whole[self.evolving :], self._axes, t)
        return self.closed(self.projection(evolving, whole[self.evolving :]), t)

    def decode(self, y: Array, t: float) -> Tensor:
        return super().decode(self.completed(y[: self.evolving], t) if self.projection else y, t)

    def variation(self, y: Array) -> Array:
        return self.pooled(super().variation(y))

    def pooled(self, sizes: Array) -> Array:
        """The components of a velocity count with the largest."""
        velocity = list(self.mesh.own.staggered)
        sizes[velocity] = sizes[velocity].max(initial=0)
        return sizes

    def with_pressure(self, whole: Array, t: float) -> Array:
        """Its mean is 0 in fluid with no outlet. In any other, it is 0 at the outlet."""
        mesh, project, first = self.mesh, self.projection, self.evolving
        if not (project and mesh.own.flow):
            return whole
        instant = 1e-7 * (abs(t) or 1)
        walls = (self.closed(whole[:first], t + instant) - whole)[first:] / instant
        found, values = (
            project.potential(self.forcing(t, whole)[:first], walls),
            np.zeros(mesh.window.shape),
        )
        values.ravel()[project.cells] = found - project.level(found)
        if len(mesh.outlets) == 1:  # Its 0 was half a cell inside.
            ((axis, side),) = mesh.outlets
            is_own = mesh.window.holders == self.decomp.rank
            is_exit = ((mesh.exits >= 0) & is_own).reshape(values.shape).take(-side, axis)
            before = np.moveaxis(values, axis, 0)[-2 if side else 1]
            total, count = self.summed(np.array([before[is_exit].sum(), is_exit.sum()]))
            values += total / (2 * count or 1)
        wet = np.flatnonzero(mesh.nodes.wet)
        return np.asarray(
            whole + mesh.pressures(wet).T @ values.ravel()[wet] / mesh.own.flow.factor
        )


class CutSystem(ReducedSystem):
    """Unless it `is_stiff`, it has no linear part."""

    balance: CutDae

    def __init__(self, balance: CutDae, is_stiff: bool) -> None:
        super().__init__(balance)
        self._is_stiff, equations = is_stiff, balance.mesh.own
        given = [x.expr for x in equations.pde.conditions] + [
            x.expr for x in equations.pde.surfaces
        ]
        if not any(expr.has(TIME) for expr in given):
            self._complete = balance.closed

    def _projected(self, changes: Array) -> Array:
        project = self.balance.projection
        return np.array(list(map(project, changes))) if project else changes

    def encode(self, state: Tensor, t: float) -> Array:
        rows = self.balance.gathered(on_host(state))
        if not self.balance.projection:
            return rows
        return np.array([self.balance.completed(row, t)[: len(row)] for row in rows])

    def decode(self, y: Array, t: float) -> Tensor:
        if self._complete == self.balance.completed:
            y = np.array([self.completed(t, row) for row in y])
        return self.balance.on_grid(y)

    def encode_change(self, change: Tensor) -> Array:
        return self._projected(super().encode_change(change))

    def forcing(self, t: float, y: Array) -> Array:
        found = super().forcing(t, y)
        return self._projected(found) if self.linear is NO_LINEAR_PART else found

    def near(self, t: float, *states: Array) -> System:
        return super().near(t, *states) if self._is_stiff else self

    def moments(self, change: Array) -> Array:
        return np.concatenate(list(map(self.balance.moments, change)), 1)

    def variation(self, y: Array) -> Array:
        return self.balance.pooled(super().variation(y))
