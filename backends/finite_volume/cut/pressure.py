"""The projection of a staggered velocity, and its Poisson solvers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.implicit.terms import Site, Slot
from hybridflow.errors import InputError
from hybridflow.parallel import blocks
from hybridflow.parallel.overlap import Overlap
from hybridflow.problem.equations.algebra import Jet
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.factorisations import MOST_DIRECT, Solve

Transform = Callable[[Array], Array]
_IMBALANCE = 0.01  # of all that crosses its walls. Less is an error of quadrature.
_ACCURACY = 1e-12


def _hartley(values: Array, axis: int) -> Array:
    modes = fft.fft(values, axis=axis, norm="ortho")
    return np.asarray(modes.real - modes.imag)


def _modes(
    n: int, axis: int, periodic: bool, outlets: list[int]
) -> tuple[Array, Transform, Transform]:
    """The eigenvalues of minus the second difference, and the transforms to its modes and back."""
    if periodic:
        both = functools.partial(_hartley, axis=axis)
        return 4 * np.sin(np.pi * np.arange(n) / n) ** 2, both, both
    if not outlets:
        down, up = (functools.partial(f, axis=axis, norm="ortho") for f in (fft.dct, fft.idct))
        return 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2, down, up
    steps = np.diff(np.eye(n), axis=0)
    kept = slice(int(0 in outlets), n - (1 in outlets))
    values, vectors = np.linalg.eigh((steps.T @ steps)[kept, kept])
    whole = np.zeros((n, len(values)))
    whole[kept] = vectors

    def times(matrix: Array) -> Transform:
        return lambda x: np.moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)

    return values, times(whole.T), times(whole)


def _in_empty_box(mesh: CutMesh, cells: Array) -> Solve:
    """With minus the Laplacian, by transforms. The right side is given in some cells."""
    window, decomp, points = mesh.window, mesh.window.decomp, mesh.points
    parts = [
        _modes(n, axis, line.axis.periodic, [s for a, s in mesh.outlets if a == axis])
        for axis, (n, line) in enumerate(zip(points, mesh.box.lines))
    ]
    rates = [x[0] / h**2 for x, h in zip(parts, mesh.widths)]
    total, sizes = functools.reduce(np.add.outer, decomp.own_lines(rates)), tuple(map(len, rates))
    factors = 1 / np.where(total > 0, total, np.inf)

    def transformed(values: Array, way: int, old: Points, new: Points) -> Array:
        for axis, part in enumerate(parts):
            shape = new[:axis] + old[axis:]
            values = blocks.by_lines(decomp, part[1:][way], values, shape, axis, new[axis])
        return values

    def solve(right: Array) -> Array:
        values = np.zeros(window.shape)
        values.ravel()[cells] = right
        modes = factors * transformed(window.crop(values), 0, points, sizes)
        return np.asarray(window.widen(transformed(modes, 1, sizes, points)).ravel()[cells])

    return solve


def _iterated(matrix: Any, precondition: Solve) -> Solve:
    operator = LinearOperator(matrix.shape, precondition, dtype=float)

    def solve(right: Array) -> Array:
        if not np.isfinite(right).all():
            return right
        found, failed = cg(matrix, right, rtol=_ACCURACY, maxiter=2000, M=operator)
        return np.asarray(found * (np.nan if failed else 1))

    return solve


class PressureProjection:
    """`cells` are those with an unknown pressure. `parts` numbers the body of fluid of each."""

    def __init__(self, mesh: CutMesh, evolving: int) -> None:
        assert mesh.own.flow
        self._mesh, self._layout, flow = mesh, mesh.window.decomp, mesh.own.flow
        self.cells = np.flatnonzero(mesh.nodes.wet & (mesh.exits < 0))
        self.divergence, gradient = mesh.divergence[self.cells], 0
        for channel, order in zip(flow.velocity, mesh.slope_orders):
            slope = mesh.operand(Site(stagger=order.index(1)), Jet(flow.pressure, order))
            rows = mesh.nodes.selection[mesh.box.numbers[Slot(channel)].ravel()].T
            gradient = gradient + rows @ sparse.diags(1 / mesh.inertia(channel)) @ slope
        self._gradient = (gradient @ mesh.pressures(self.cells).T).tocsr()[:evolving]
        self._inner, self._walls = self.divergence[:, :evolving], self.divergence[:, evolving:]
        self._matrix = -(self._inner @ self._gradient).tocsr()
        self._overlap = Overlap(mesh.window, self.cells, 0 * self.cells)
        self._refreshed = mesh.nodes.overlap.part(slice(evolving)).refreshed
        self.parts, self._is_first, self._count = self._overlap.components(self._matrix)
        self.sizes = self._sums(np.ones(len(self.cells)))
        self.is_sealed = self._sums(np.ravel(self._matrix.sum(1))) < 1e-7 / mesh.widths.max() ** 2

    def _sums(self, values: Array) -> Array:
        """Over each body of fluid."""
        return self._overlap.sums(self.parts, values, self._count)

    @functools.cached_property
    def _solve(self) -> Solve:
        mesh, is_flat = self._mesh, len(self._mesh.points) == 2
        if not mesh.own.solids:
            return _in_empty_box(mesh, self.cells)
        pins = (self._is_first & self.is_sealed[self.parts]) / mesh.widths[0] ** 2
        pinned = self._matrix + sparse.diags(pins, shape=self._matrix.shape)
        if self._layout.distributed:
            is_large = self._overlap.count > MOST_DIRECT[len(mesh.points)]
            return self._overlap.solver(pinned, _ACCURACY if is_large else None)
        if not is_flat:
            return _iterated(self._matrix, _in_empty_box(mesh, self.cells))
        solve: Solve = splu(
            pinned.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        ).solve
        return solve

    def level(self, values: Array) -> Array:
        """Their mean in each body of fluid that has no outlet."""
        if not self.is_sealed.any():
            return np.zeros(())
        if self._count == 1:
            return np.asarray(self._layout.total(values[self._overlap.own].sum()) / self.sizes[0])
        return np.asarray((self._sums(values) / self.sizes * self.is_sealed)[self.parts])

    def potential(self, change: Array, walls: Array | None = None) -> Array:
        """Its gradient takes the divergence from the evolving unknowns, beside some `walls`."""
        right = self._inner @ change + (0 if walls is None else self._walls @ walls)
        return self._solve(self.level(right) - right)

    def __call__(self, change: Array, walls: Array | None = None) -> Array:
        return self._refreshed(change - self._gradient @ self.potential(change, walls))

    def place(self, part: int, names: list[str]) -> str:
        cells = self.cells[(self.parts == part) & self._overlap.is_own]
        middle = np.unravel_index(
            cells[len(cells) // 2] if len(cells) else 0, self._mesh.window.shape
        )
        own = [line.centres[k] for line, k in zip(self._mesh.box.lines, middle)]
        place = self._layout.of_best(len(cells), own)
        return ", ".join(f"{name} = {x:.3g}" for name, x in zip(names, place))

    def require_balance(self, walls: Array, names: list[str], t: float) -> None:
        inflows = self._walls @ walls
        net, gross = map(self._sums, (inflows, abs(self._walls) @ abs(walls)))
        round_off = 1e-9 * self._layout.highest(abs(walls).max(initial=0)) / self._mesh.widths.min()
        for part in np.flatnonzero(self.is_sealed & (abs(net) > _IMBALANCE * gross + round_off)):
            cause = "is sealed off from its outlet" if self._mesh.outlets else "has no outlet"
            raise InputError(
                f"The fluid around {self.place(int(part), names)} {cause}, but at t = {t:g} its "
                f"walls let a net {-net[part] * self._mesh.widths.prod():.3g} in. Open a way to an "
                "outlet, such as 'open(x=...)', or balance the flows. A gap needs a cell or two."
            )
