"""The projection of a staggered velocity onto those with no divergence, and its Poisson solvers."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.implicit.terms import Site, Slot
from hybridflow.errors import InputError
from hybridflow.parallel import blocks
from hybridflow.parallel.overlap import Overlap
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.factorisations import MOST_DIRECT, Solve

Transform = Callable[[Array], Array]
_IMBALANCE = 0.01  # A net inflow below this share of the gross flow is an error of quadrature.
_ROUND_OFF = 1e-9  # of a net inflow, as a share of the largest flow through one face
_SINGULAR = 1e-7  # A Laplacian's entries, in cells, sum to less only if there is no outlet.
_ACCURACY = 1e-12  # of an iterative solve, so that the divergence is round-off


def _hartley(values: Array, axis: int) -> Array:
    """The orthonormal Hartley transform along `axis`, which is real and its own inverse."""
    modes = fft.fft(values, axis=axis, norm="ortho")
    return np.asarray(modes.real - modes.imag)


def _modes(mesh: CutMesh, axis: int) -> tuple[Array, Transform, Transform]:
    """Diagonalise minus the pressure's second difference along one axis, for unit spacing.

    Returns the eigenvalues, the transform to the eigenvectors, and its inverse. The pressure has a
    slope of zero at a wall, and is zero in the cells along an outlet.
    """
    n, outlets = mesh.points[axis], [side for k, side in mesh.equations.outlets if k == axis]
    if mesh.periodic[axis]:
        both = functools.partial(_hartley, axis=axis)
        return 4 * np.sin(np.pi * np.arange(n) / n) ** 2, both, both
    if not outlets:
        down, up = (functools.partial(f, axis=axis, norm="ortho") for f in (fft.dct, fft.idct))
        return 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2, down, up
    steps = np.diff(np.eye(n), axis=0)
    kept = slice(int(0 in outlets), n - (1 in outlets))
    values, vectors = np.linalg.eigh((steps.T @ steps)[kept, kept])
    vectors = np.pad(vectors, [(kept.start, n - kept.stop), (0, 0)])

    def times(matrix: Array) -> Transform:
        return lambda x: np.moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)

    return values, times(vectors.T), times(vectors)


def _in_empty_box(mesh: CutMesh, cells: Array) -> Solve:
    """A fast solver of `-lap(p) = f` in the box without its solids, by a transform on each axis.

    The solver takes f and returns p in the `cells` with the given flat indices. Elsewhere f is 0.
    """
    window, decomp, points = mesh.window, mesh.decomp, mesh.points
    values, down, up = zip(*(_modes(mesh, axis) for axis in range(len(points))))
    rates, sizes = [x / h**2 for x, h in zip(values, mesh.spacing)], tuple(map(len, values))
    total = functools.reduce(np.add.outer, decomp.local_lines(rates))
    factors = 1 / np.where(total > 0, total, np.inf)

    def transformed(field: Array, ways: tuple[Transform, ...], old: Points, new: Points) -> Array:
        for axis, way in enumerate(ways):
            field = blocks.by_lines(decomp, way, field, new[:axis] + old[axis:], axis, new[axis])
        return field

    def solve(right: Array) -> Array:
        field = np.zeros(window.shape)
        field.ravel()[cells] = right
        modes = factors * transformed(window.crop(field), down, points, sizes)
        return np.asarray(window.widen(transformed(modes, up, sizes, points)).ravel()[cells])

    return solve


def _conjugate_gradients(matrix: Any, preconditioner: Any, right: Array) -> Array:
    """Solve `matrix x = right` by preconditioned conjugate gradients. Gives NaN if that fails."""
    if not np.isfinite(right).all():
        return right
    solution, failed = cg(matrix, right, rtol=_ACCURACY, maxiter=2000, M=preconditioner)
    return np.asarray(solution * (np.nan if failed else 1))


class PressureProjection:
    """The pressure projection, which subtracts a gradient to make a staggered velocity solenoidal.

    `cells` lists the cells with an unknown pressure, and `parts` the connected body of fluid that
    each is in. For each body, `sizes` counts its cells, and `is_sealed` says whether it has no
    outlet. Adding the matrix `constraint` to the mesh's `implied_rows` turns each equation `p = 0`
    into `div(u) = 0`.
    """

    def __init__(self, mesh: CutMesh) -> None:
        self._mesh = mesh
        equations, evolving = mesh.equations, int(mesh.nodes.counts.sum())
        self.cells = np.flatnonzero(mesh.nodes.wet & (mesh.exits < 0))
        pressures, divergence = mesh.pressures(self.cells), mesh.velocity_divergence[self.cells]
        self.constraint = pressures.T @ (divergence - pressures)
        gradient = 0
        for channel, axis in equations.staggered.items():
            slope = mesh.operand(Site(stagger=axis), equations.jet(equations.pressure, axis))
            gradient += mesh.rows(Slot(channel)) @ sparse.diags(1 / mesh.inertia(channel)) @ slope
        self._gradient = (gradient @ pressures.T).tocsr()[:evolving]
        self._inner, self._walls = divergence[:, :evolving], divergence[:, evolving:]
        self._matrix = -(self._inner @ self._gradient).tocsr()
        self._overlap = Overlap(mesh.window, self.cells, 0 * self.cells)
        self._refreshed = mesh.nodes.overlap.part(slice(evolving)).refreshed
        self.parts, self._is_first, self._count = self._overlap.components(self._matrix)
        self.sizes = self._sums(np.ones(len(self.cells)))
        leaks = self._sums(np.ravel(self._matrix.sum(1)))
        self.is_sealed = leaks < _SINGULAR / mesh.widths.max() ** 2

    def _sums(self, values: Array) -> Array:
        """Sum `values`, one for each pressure cell, over each connected body of fluid."""
        return self._overlap.sums(self.parts, values, self._count)

    @functools.cached_property
    def _solve(self) -> Solve:
        """The solver of the pressure's Poisson equation.

        Without solids it uses fast transforms. With solids, one process uses sparse LU in 2-D and
        preconditioned conjugate gradients in 3-D, and several use a distributed sparse solver.
        """
        mesh, matrix = self._mesh, self._matrix
        if not mesh.equations.solids:
            return _in_empty_box(mesh, self.cells)
        pins = (self._is_first & self.is_sealed[self.parts]) / mesh.widths[0] ** 2
        pinned = (matrix + sparse.diags(pins, shape=matrix.shape)).tocsc()
        if mesh.decomp.distributed:
            is_large = self._overlap.count > MOST_DIRECT[len(mesh.points)]
            return self._overlap.solver(pinned, _ACCURACY if is_large else None)
        if len(mesh.points) == 2:
            factors = splu(pinned, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            return cast(Solve, factors.solve)
        in_box = LinearOperator(matrix.shape, _in_empty_box(mesh, self.cells), dtype=float)
        return functools.partial(_conjugate_gradients, matrix, in_box)

    def level(self, values: Array) -> Array:
        """The mean of `values` over each pressure cell's body of fluid, or 0 if that has an outlet.

        `values` has one entry for each pressure cell, and the result broadcasts against it.
        """
        if not self.is_sealed.any():
            return np.zeros(())
        if self._count == 1:
            total = self._mesh.decomp.total(values[self._overlap.owned].sum())
            return np.asarray(total / self.sizes[0])
        return np.asarray((self._sums(values) / self.sizes * self.is_sealed)[self.parts])

    def potential(self, change: Array, walls: Array | None = None) -> Array:
        """Solve `div(grad(phi)) = div(u)` for the potential phi in the pressure cells.

        `change` has the evolving unknowns, with the velocity u. `walls` has the algebraic ones,
        with its boundary values, and is 0 by default. In a sealed body the mean of `div(u)` is
        removed.
        """
        right = self._inner @ change + (0 if walls is None else self._walls @ walls)
        return self._solve(self.level(right) - right)

    def gradient_with(self, divergence: Array) -> Array:
        """The gradient, as evolving unknowns, that has this `divergence` in the pressure cells."""
        return np.asarray(self._gradient @ self._solve(self.level(divergence) - divergence))

    def __call__(self, change: Array, walls: Array | None = None) -> Array:
        return self._refreshed(change - self._gradient @ self.potential(change, walls))

    def place(self, part: int) -> str:
        """A point in the connected body of fluid `part`, as text such as "x = 0.5, y = 0.25"."""
        mesh, cells = self._mesh, self.cells[(self.parts == part) & self._overlap.is_owned]
        middle = np.unravel_index(cells[len(cells) // 2] if len(cells) else 0, mesh.window.shape)
        place = mesh.decomp.of_best(len(cells), [x[k] for x, k in zip(mesh.centres, middle)])
        return ", ".join(f"{n} = {x:.3g}" for n, x in zip(mesh.equations.statement.domain, place))

    def require_balance(self, walls: Array, t: float) -> None:
        """Raise `InputError` if there is a net flow into or out of a body of fluid with no outlet.

        `walls` has the algebraic unknowns at time `t`, which include the boundary velocities.
        """
        mesh, net = self._mesh, self._sums(self._walls @ walls)
        gross = self._sums(abs(self._walls) @ abs(walls))
        round_off = _ROUND_OFF * mesh.decomp.highest(abs(walls).max(initial=0)) / mesh.widths.min()
        for part in np.flatnonzero(self.is_sealed & (abs(net) > _IMBALANCE * gross + round_off)):
            cause = "is sealed off from its outlet" if mesh.equations.outlets else "has no outlet"
            raise InputError(
                f"The fluid around {self.place(int(part))} {cause}, but at t = {t:g} its walls "
                f"let a net {-net[part] * mesh.widths.prod():.3g} in. Open a way to an outlet, "
                "such as 'open(x=...)', or balance the flows. A gap needs a cell or two."
            )
