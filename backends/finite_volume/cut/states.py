"""Converts between cell-centred states and the cut-cell unknowns, and extends states into solids.

Each component of a state *holds* data in the fluid cells, and a velocity also in any cell beside an
open face. The other cells, which are in solids, are filled with its mean over the held ones.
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
    """For each face, the number of consecutive open faces that end at it, along the last axis."""
    n = is_open.shape[-1]
    both = np.concatenate([is_open] * (1 + periodic), -1)
    places = np.arange(both.shape[-1])
    runs = places - np.maximum.accumulate(np.where(both, -1, places), -1)
    return np.asarray(runs[..., -n:].clip(max=n))


def _in_cells(is_open: Array, shape: Points) -> Array:
    """Pad a mask on the inner faces with False to the cells' `shape`, so both are indexed alike.

    Between walls there is one inner face fewer than cells, so the last cell gets no face.
    """
    return np.pad(is_open, [(0, n - m) for n, m in zip(shape, is_open.shape)])


def _placed(rows: Array, marks: Array) -> Array:
    """Scatter `rows`, `(batch, marked)`, into zeros `(batch, *marks.shape)` at the mask `marks`."""
    values = np.zeros((len(rows), *marks.shape))
    values[:, marks] = rows
    return values


class _Staggering:
    """Interpolates a velocity component between the open faces normal to `axis` and cell centres.

    A mean of two faces would lose the shortest wave. So cell values c and face values f are related
    by `3 c[i] + c[i+1] = 3 f[i+1/2] + f[i-1/2]`, which is of third order, and can be solved both
    ways. Each run of open faces takes that relation from its one end, and its mirror image from the
    other.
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
        """Interpolate one velocity field from cell centres to faces, both `(batch, *points)`."""
        rows = values.reshape(len(values), self.held.size)
        return _placed(self._to_faces(self._of_cells @ rows.T).T, self._marks)

    def to_cells(self, values: Array) -> Array:
        """Interpolate one velocity field from faces to cell centres, both `(batch, *points)`."""
        columns = self._to_cells(self._of_faces @ values[:, self._marks].T)
        return np.asarray(columns.T.reshape(values.shape))


class States:
    """Converts cell-centred states on a grid of `points` to the cut-cell unknowns, and back.

    The unknowns omit the cells in solids, and have a flow's velocity on the faces. They include
    this rank's halo, which states do not. `counts` has their number in each component of the state.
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
        """Sum each component of `states` over the whole grid, keeping axes of length 1."""
        sums: Array = states.sum(tuple(range(-len(self.points), 0)), keepdims=True)
        return self._decomp.total(sums)

    def _add_velocity(self, channel: int, axis: int) -> None:
        """Set up one velocity component, whose unknowns lie on the open faces normal to `axis`."""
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
        """Pack local states `(..., channel, *space)` into evolving unknowns `(..., unknown)`.

        Cells in solids are dropped, and a flow's velocity is interpolated to the faces.
        """
        lead = states.shape[: -self._held.ndim]
        states = states.reshape(math.prod(lead), *states.shape[len(lead) :]).copy()
        for channel, staggering in self._staggerings.items():
            states[:, channel] = self._by_lines(channel, staggering.to_faces, states[:, channel])
        parts = zip(self._window.widen(states).swapaxes(0, 1), self._marks, self.counts)
        rows = np.concatenate([field[:, marks][:, :count] for field, marks, count in parts], 1)
        return rows.reshape(*lead, self.counts.sum())

    def on_grid(self, y: Array) -> Array:
        """Unpack the unknowns `(..., unknown)` into local states `(..., channel, *space)`.

        A flow's velocity is interpolated to the cell centres, and solids get the fluid's mean.
        """
        rows, ends = y.reshape(math.prod(y.shape[:-1]), y.shape[-1]), self.counts.cumsum()
        parts = map(_placed, np.split(rows[:, : ends[-1]], ends[:-1], 1), self._marks)
        states = self._window.crop(np.stack(list(parts), 1))
        for channel, staggering in self._staggerings.items():
            states[:, channel] = self._by_lines(channel, staggering.to_cells, states[:, channel])
        return self.filled(states.reshape(*y.shape[:-1], *states.shape[1:]))

    def filled(self, states: Array) -> Array:
        """`states` with the cells inside solids set to each component's mean over the fluid."""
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
        """Extrapolate states `(batch, channel, *space)` into the solids, for stencils to read.

        The extension is linear for two cells into a solid, and constant from there on.
        """
        if not self._solids:
            return states
        with_halo = self._window.widen(states)
        rows = (self._extension @ with_halo.reshape(len(with_halo), -1).T).T
        return np.asarray(self._window.crop(rows.reshape(with_halo.shape)))
