"""The projection of a staggered velocity, and its Poisson solvers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg, splu

from hybridflow.core.factorisations import Solve
from hybridflow.equations.algebra import Jet
from hybridflow.errors import InputError
from hybridflow.spaces.cut.mesh import CutMesh
from hybridflow.spaces.implicit.terms import Site, Slot
from hybridflow.support.layout import Array

Transform = Callable[[Array], Array]
_IMBALANCE = 0.01  # of all that crosses its walls. Less is an error of quadrature.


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
    parts = [
        _modes(line.points, axis, line.axis.periodic, [s for a, s in mesh.outlets if a == axis])
        for axis, line in enumerate(mesh.box.lines)
    ]
    total = functools.reduce(np.add.outer, (x[0] / h**2 for x, h in zip(parts, mesh.widths)))
    factors = 1 / np.where(total > 0, total, np.inf)

    def solve(right: Array) -> Array:
        values = np.zeros(mesh.points)
        values.ravel()[cells] = right
        for _, down, _ in parts:
            values = down(values)
        values = values * factors
        for _, _, up in parts:
            values = up(values)
        return np.asarray(values.ravel()[cells])

    return solve


def _iterated(matrix: Any, precondition: Solve) -> Solve:
    operator = LinearOperator(matrix.shape, precondition, dtype=float)

    def solve(right: Array) -> Array:
        if not np.isfinite(right).all():
            return right
        found, failed = cg(matrix, right, rtol=1e-12, maxiter=2000, M=operator)
        return np.asarray(found * (np.nan if failed else 1))

    return solve


class Projection:
    """`cells` are those with an unknown pressure. `parts` numbers the body of fluid of each."""

    def __init__(self, mesh: CutMesh, evolving: int) -> None:
        assert mesh.own.flow
        self._mesh, self._evolving, flow = mesh, evolving, mesh.own.flow
        self.cells = np.flatnonzero(mesh.nodes.wet & (mesh.exits < 0))
        self.divergence, gradient = mesh.divergence[self.cells], 0
        for channel, order in zip(flow.velocity, mesh.slope_orders):
            slope = mesh.operand(Site(stagger=order.index(1)), Jet(flow.pressure, order))
            rows = mesh.nodes.selection[mesh.box.numbers[Slot(channel)].ravel()].T
            gradient = gradient + rows @ sparse.diags(1 / mesh.inertia(channel)) @ slope
        self._gradient = (gradient @ mesh.pressures(self.cells).T).tocsr()[:evolving]
        self._inner, self._walls = self.divergence[:, :evolving], self.divergence[:, evolving:]
        self._matrix = -(self._inner @ self._gradient).tocsr()
        _, self.parts = connected_components(self._matrix)
        self._sizes = np.bincount(self.parts)
        leaks = np.bincount(self.parts, np.ravel(self._matrix.sum(1)))
        self.is_sealed = leaks < 1e-7 / mesh.widths.max() ** 2

    @functools.cached_property
    def _solve(self) -> Solve:
        mesh = self._mesh
        if not mesh.own.solids and len(self.cells) + (mesh.exits >= 0).sum() == len(mesh.exits):
            return _in_empty_box(mesh, self.cells)
        if len(mesh.points) > 2:
            return _iterated(self._matrix, _in_empty_box(mesh, self.cells))
        pins = np.zeros(len(self.cells))
        pins[np.unique(self.parts, return_index=True)[1][self.is_sealed]] = mesh.widths[0] ** -2
        matrix = (self._matrix + sparse.diags(pins)).tocsc()
        solve: Solve = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        return solve

    def level(self, values: Array) -> Array:
        """Their mean in each body of fluid that has no outlet."""
        if not self.is_sealed.any():
            return np.zeros(())
        if len(self._sizes) == 1:
            return np.asarray(values.mean())
        return np.asarray(
            (np.bincount(self.parts, values) / self._sizes * self.is_sealed)[self.parts]
        )

    def potential(self, change: Array, walls: Array | None = None) -> Array:
        """Its gradient takes the divergence from the evolving unknowns, beside some `walls`."""
        right = self._inner @ change + (0 if walls is None else self._walls @ walls)
        return self._solve(self.level(right) - right)

    def __call__(self, change: Array, walls: Array | None = None) -> Array:
        return np.asarray(change - self._gradient @ self.potential(change, walls))

    def place(self, part: int, names: list[str]) -> str:
        cells = self.cells[self.parts == part]
        middle = np.unravel_index(cells[len(cells) // 2], self._mesh.points)
        lines = zip(names, self._mesh.box.lines, middle)
        return ", ".join(f"{name} = {line.centres[k]:.3g}" for name, line, k in lines)

    def require_balance(self, walls: Array, names: list[str], t: float) -> None:
        inflows = self._walls @ walls
        net, gross = (np.bincount(self.parts, x) for x in (inflows, abs(self._walls) @ abs(walls)))
        round_off = 1e-9 * abs(walls).max(initial=0) / self._mesh.widths.min()
        for part in np.flatnonzero(self.is_sealed & (abs(net) > _IMBALANCE * gross + round_off)):
            cause = "is sealed off from its outlet" if self._mesh.outlets else "has no outlet"
            raise InputError(
                f"The fluid around {self.place(int(part), names)} {cause}, but at t = {t:g} its "
                f"walls let a net {-net[part] * self._mesh.widths.prod():.3g} in. Open a way to an "
                "outlet, such as 'open(x=...)', or balance the flows. A gap needs a cell or two."
            )
