"""States beside solids: how they map to the unknowns, and how they continue into the solids.

Each channel *holds* some cells. In the others, which are in solids, it has its mean over those.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybridflow.backends.finite_volume.cut.equations import CutEquations
from hybridflow.backends.finite_volume.cut.fits import Cloud
from hybridflow.backends.finite_volume.cut.geometry import dilated
from hybridflow.backends.finite_volume.implicit.lines import picking
from hybridflow.backends.finite_volume.mesh import Mesh, face_coordinates
from hybridflow.parallel import blocks
from hybridflow.problem.solids import mesh_of, nearest
from hybridflow.support.types import Array, Points


def _runs(is_open: Array, periodic: bool) -> Array:
    """How many open faces there are in a row along the last axis, up to and including each."""
    n = is_open.shape[-1]
    both = np.concatenate([is_open] * (1 + periodic), -1)
    places = np.arange(both.shape[-1])
    runs = places - np.maximum.accumulate(np.where(both, -1, places), -1)
    return np.asarray(runs[..., -n:].clip(max=n))


def _in_cells(is_open: Array, shape: Points) -> Array:
    """Marks on inner faces, padded to the cells' `shape`. Between walls the last cell has none."""
    return np.pad(is_open, [(0, n - m) for n, m in zip(shape, is_open.shape)])


def _placed(rows: Array, marks: Array) -> Array:
    """An array `(batch, *marks.shape)` with `rows` in the marked places, and zeros elsewhere."""
    values = np.zeros((len(rows), *marks.shape))
    values[:, marks] = rows
    return values


class _Staggering:
    """Maps a velocity between the open faces across an axis and the cells beside them.

    A mean of two faces would lose the shortest wave. So `3 c[i] + c[i+1] = 3 f[i+1/2] + f[i-1/2]`
    joins them, which is of third order, and can be solved both ways. Each run of open faces takes
    that relation from its one end, and its mirror image from the other.
    """

    def __init__(self, is_open: Array, points: Points, axis: int, periodic: bool) -> None:
        # The numbers of the unknowns on each cell's lower and upper face, with -1 on a closed one.
        lower = np.where(is_open, is_open.cumsum().reshape(is_open.shape) - 1, -1)
        lower = np.moveaxis(lower, axis, -1)
        if not periodic:
            lower = np.insert(lower, 0, -1, -1)
        upper = np.roll(lower, -1, -1)
        cells = np.moveaxis(np.arange(np.prod(points)).reshape(points), axis, -1)
        below = _runs(lower >= 0, periodic)
        above = _runs((upper >= 0)[..., ::-1], periodic)[..., ::-1]
        self.held = np.moveaxis(below + above > 0, -1, axis)
        self._marks = _in_cells(is_open, points)
        size, count = cells.size, int(is_open.sum())
        upward = (below < above) | (below == points[axis])
        is_middle = (below == above) & (below > 0) & ~upward

        def matrix(where: Array, columns: Array, values: Any, width: int = count) -> Any:
            entries = (values + 0.0 * where)[where], (cells[where], columns[where])
            return sparse.csr_matrix(entries, (size, width))

        of_cells = matrix(below >= 0, cells, 3 + is_middle, size)
        of_faces = matrix(is_middle, lower, 2) + matrix(is_middle, upper, 2)
        chosen = sparse.csr_matrix((size, count))
        ways = (upward, -1, upper, lower, above), (below > above, 1, lower, upper, below)
        for marks, step, ahead, behind, run in ways:
            of_cells += matrix(marks, np.roll(cells, step, -1), 1, size)
            is_end = marks & (behind < 0)  # There the face behind is extrapolated.
            of_faces += matrix(marks, ahead, 3 + is_end * np.minimum(run, 2))
            of_faces += matrix(marks & ~is_end, behind, 1)
            of_faces += matrix(is_end & (run > 1), np.roll(ahead, step, -1), -1)
            chosen += matrix(marks, ahead, 1)
        self._of_cells, self._of_faces = (chosen.T @ of_cells).tocsr(), of_faces.tocsr()
        self._to_cells = splu(of_cells.tocsc()).solve if size else np.asarray
        self._to_faces = splu((chosen.T @ of_faces).tocsc()).solve if count else np.asarray

    def to_faces(self, values: Array) -> Array:
        """The velocity on the faces from that in the cells, both as `(batch, *points)`."""
        rows = values.reshape(len(values), self.held.size)
        return _placed(self._to_faces(self._of_cells @ rows.T).T, self._marks)

    def to_cells(self, values: Array) -> Array:
        """The velocity in the cells from that on the faces, both as `(batch, *points)`."""
        columns = self._to_cells(self._of_faces @ values[:, self._marks].T)
        return np.asarray(columns.T.reshape(values.shape))


class States:
    """Maps states on a grid of `points` to the evolving unknowns of some equations, and back.

    The unknowns are those of a rank's window, and states are its blocks. `counts` has the number of
    unknowns in each channel.
    """

    def __init__(self, equations: CutEquations, points: Points) -> None:
        self._solids, self._staggered, pde = equations.solids, equations.staggered, equations.pde
        self.points, self._decomp = points, equations.statement.decomp
        self._mesh = Mesh(equations.axes, points, self._decomp, equations.reach, once=True)
        self._window = self._mesh.window
        self._held = np.array([self._solids.on_window(self._window) < 0] * pde.size)
        self._marks = self._held.copy()  # the cells that have an unknown
        self._staggerings: dict[int, _Staggering] = {}
        for channel, axis in self._staggered.items():
            self._add_velocity(channel, axis)
        sums = enumerate(x.sum() for x in self._marks)
        self.counts = np.array([1 if channel in pde.uniform else n for channel, n in sums])
        self._sizes = self._totals(self._window.crop(self._held)).clip(1)

    def _totals(self, states: Array) -> Array:
        """The sum of each channel over the whole grid, shaped to broadcast against `states`."""
        sums: Array = states.sum(tuple(range(-len(self.points), 0)), keepdims=True)
        return self._decomp.total(sums)

    def _add_velocity(self, channel: int, axis: int) -> None:
        """Move a channel's unknowns to the open faces across `axis`."""
        decomp, points, periodic = self._decomp, self.points, self._mesh.periodic[axis]

        def is_open(lines: list[Array], faces: Array) -> Array:
            lines[axis] = faces[0 if periodic else 1 : -1]
            return self._solids.which(mesh_of(lines)) < 0

        cuts = blocks.keeping(decomp, axis, len(points))  # The staggering needs whole lines.
        faces = face_coordinates(self._mesh.axes[axis], points[axis])
        in_lines = is_open(decomp.local_lines(self._solids.centres(points), cuts), faces)
        staggering = _Staggering(in_lines, decomp.shape(points, cuts), axis, periodic)
        in_window = is_open(list(self._mesh.centres), self._mesh.faces[axis])
        block = np.zeros(decomp.shape(points))
        held = self._by_lines(channel, lambda _: 1.0 * staggering.held, block)
        self._staggerings[channel] = staggering
        self._marks[channel] = _in_cells(in_window, self._window.shape)
        self._held[channel] |= self._window.widen(held) > 0

    def _by_lines(self, channel: int, work: Callable[[Array], Array], block: Array) -> Array:
        axis = self._staggered[channel]
        return np.asarray(blocks.by_lines(self._decomp, work, block, self.points, axis))

    def gathered(self, states: Array) -> Array:
        """The evolving unknowns `(..., unknown)` of a rank's states `(..., channel, *block)`."""
        lead = states.shape[: -self._held.ndim]
        states = states.reshape(math.prod(lead), *states.shape[len(lead) :]).copy()
        for channel, staggering in self._staggerings.items():
            states[:, channel] = self._by_lines(channel, staggering.to_faces, states[:, channel])
        parts = zip(self._window.widen(states).swapaxes(0, 1), self._marks, self.counts)
        rows = np.concatenate([field[:, marks][:, :count] for field, marks, count in parts], 1)
        return rows.reshape(*lead, self.counts.sum())

    def on_grid(self, y: Array) -> Array:
        """A rank's states `(..., channel, *block)` from the unknowns `(..., unknown)`."""
        rows, ends = y.reshape(math.prod(y.shape[:-1]), y.shape[-1]), self.counts.cumsum()
        parts = map(_placed, np.split(rows[:, : ends[-1]], ends[:-1], 1), self._marks)
        states = self._window.crop(np.stack(list(parts), 1))
        for channel, staggering in self._staggerings.items():
            states[:, channel] = self._by_lines(channel, staggering.to_cells, states[:, channel])
        return self.filled(states.reshape(*y.shape[:-1], *states.shape[1:]))

    def filled(self, states: Array) -> Array:
        """`states` with each channel's mean over the fluid in the cells that it does not hold."""
        if not self._solids:
            return states
        held = self._window.crop(self._held)
        return np.where(held, states, self._totals(np.where(held, states, 0)) / self._sizes)

    @functools.cached_property
    def _extension(self) -> Any:
        places, size, parts = mesh_of(self._mesh.centres), math.prod(self._window.shape), []
        for held in self._held:
            near = dilated(held, self._window, 2)
            cloud = Cloud(self._solids, self._mesh, places[held], np.flatnonzero(held), size)
            fits = cloud.values(places[near & ~held], 1)
            fits = picking(np.flatnonzero(near & ~held), size).T @ fits
            extension = (sparse.diags(1.0 * held.ravel()) + fits).tocsr()
            parts.append(extension[nearest(near, self._window)[1].ravel()])
        return sparse.block_diag(parts, "csr")

    def extended(self, states: Array) -> Array:
        """States `(batch, channel, *block)` continued into the solids, for stencils to read.

        They are linear for two cells into a solid, and constant from there on.
        """
        if not self._solids:
            return states
        with_halo = self._window.widen(states)
        rows = (self._extension @ with_halo.reshape(len(with_halo), -1).T).T
        return np.asarray(self._window.crop(rows.reshape(with_halo.shape)))
