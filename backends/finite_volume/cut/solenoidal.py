"""Solves the linear systems of an implicit flow among the velocities with no divergence.

Those are `A u + grad(p) = r` with `div(u) = 0`, and the pressure drops out (the null-space method).
In 2-D the velocity is the discrete curl `Z psi` of values on the cells' corners, and
`Z^T A Z psi = Z^T r` has a third of the unknowns to factorise. In 3-D, GMRES solves `P A u = P r`,
where P is the pressure projection.
"""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.cut.pressure import PressureProjection
from hybridflow.backends.finite_volume.implicit.lines import picking
from hybridflow.backends.finite_volume.implicit.terms import Slot
from hybridflow.backends.finite_volume.krylov import gmres_solver
from hybridflow.support.types import Array
from hybridflow.timestepping.factorisations import Pattern, SerialPattern, Solve


def _curl(mesh: CutMesh) -> Any:
    """The matrix `(unknown, corner)` from a stream function to the velocities on the open faces.

    Corners that a wall or a solid joins share one value. In each body of fluid one value is 0.
    """
    nodes, shape = mesh.nodes, [n + (not ring) for n, ring in zip(mesh.points, mesh.periodic)]
    corners = np.arange(np.prod(shape)).reshape(shape)
    curl, closed = 0, []
    for channel, axis in mesh.equations.staggered.items():
        # Each face across `axis` runs from a first corner to a last one.
        along = 1 - axis
        first = corners.take(range(mesh.points[along]), along)
        last = corners.take(range(1, mesh.points[along] + 1), along, mode="wrap")
        steps = picking(last, corners.size) - picking(first, corners.size)
        lines = np.arange(mesh.points[axis] + 1)[mesh.lines[axis].inner]
        inner = np.arange(first.size).reshape(first.shape).take(lines, axis)
        is_open = np.zeros(first.shape, bool)
        is_open.ravel()[inner] = nodes.is_kept[mesh.numbers[Slot(channel)]]
        for side in (side for k, side in mesh.equations.outlets if k == axis):
            is_open.swapaxes(0, axis)[-side] = (
                mesh.exits.reshape(mesh.points).take(-side, axis) >= 0
            )
        factor = (-1) ** axis * mesh.widths[axis]
        curl += factor * mesh.rows(Slot(channel)) @ steps[inner.ravel()]
        closed.append(steps[~is_open.ravel()])
    joins = sparse.vstack(closed)
    count, groups = connected_components(joins.T @ joins)
    curl = (curl @ picking(groups, count)).tocsc()
    bodies = connected_components(curl.T @ curl)[1]
    return curl[:, np.delete(np.arange(count), np.unique(bodies, return_index=True)[1])]


class SolenoidalPattern(SerialPattern):
    """The sparsity `pattern` of a flow's Jacobians, whose solvers leave the pressure at zero."""

    def __init__(self, pattern: Pattern, mesh: CutMesh, projection: PressureProjection) -> None:
        super().__init__(pattern.rows, pattern.columns, mesh.nodes.labels[:2], len(mesh.points))
        self.multipliers, self._mesh, self._projection = pattern.multipliers, mesh, projection
        self._inertia = sum(mesh.rows(Slot(c)) @ mesh.inertia(c) for c in mesh.equations.staggered)
        self._velocity = np.flatnonzero(self._inertia)
        self._is_pressure = mesh.nodes.fields == mesh.equations.pressure
        self._divergence = projection.constraint[self.multipliers]

    @functools.cached_property
    def _bases(self) -> tuple[Any, Any] | None:
        """The matrices from the equations to those of a stream function, and from it to unknowns.

        Other fields pass through both. It is None if some velocity with no divergence has no stream
        function: in 3-D, or if it is a mean flow through a box with no walls.
        """
        if len(self._mesh.points) > 2:
            return None
        curl, sealed = _curl(self._mesh), self._projection.is_sealed.sum()
        if curl.shape[1] != len(self._velocity) - len(self.multipliers) + sealed:
            return None
        others = picking(np.flatnonzero((self._inertia == 0) & ~self._is_pressure), self.size).T
        test = sparse.hstack([sparse.diags(self._inertia) @ curl, others]).T.tocsr()
        return test, sparse.hstack([curl, others], "csr")

    def _by_stream_function(self, matrix: Any, test: Any, trial: Any) -> Solve:
        """The solver that factorises `test @ matrix @ trial`, the equations without a pressure."""
        reduced = (test @ matrix @ trial).tocsc()
        try:
            factors = splu(reduced, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            return lambda right: right * np.nan
        return lambda right: trial @ factors.solve(test @ right)

    def _projected(self, y: Array) -> Array:
        """The unknowns `y` with a solenoidal velocity and no pressure."""
        first = self._mesh.nodes.counts.sum()
        return np.asarray(np.r_[self._projection(y[:first]), y[first:]] * ~self._is_pressure)

    def solver(self, values: Array, accuracy: float = 1e-9) -> Solve:
        if not (np.isfinite(values).all() and (self._bases or self._is_large)):
            return super().solver(values, accuracy)
        matrix, project, width = self.matrix(values), self._projection, self._mesh.widths.min()
        if self._bases:
            within = self._by_stream_function(matrix, *self._bases)
        else:
            within = gmres_solver(self, values, self._mesh.nodes.fields, accuracy, self._projected)
        face = self._divergence.indices[: self._divergence.indptr[1]].min()
        weight = matrix[self.multipliers[0], face] / self._divergence[0, face]  # of the constraints

        def solve(right: Array) -> Array:
            y = within(right)
            # The walls' velocities and the constraints' right side may leave a divergence.
            excess = self._divergence @ y - right[self.multipliers] / weight
            excess -= project.level(excess)
            if abs(excess).max() * width > accuracy * abs(y[self._velocity]).max():
                gradient = project.gradient_with(excess)
                y[: len(gradient)] -= gradient
                y += within(right - matrix @ y)
            return np.asarray(y)

        return solve
