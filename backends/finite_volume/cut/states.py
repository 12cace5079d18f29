"""States beside solids: how they map to the unknowns, and how they move between grids.

Each channel *holds* some cells. In the others, which are in solids, it has its mean over those.
"""

import functools
import math
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybridflow.backends.finite_volume.cut.fits import Cloud
from hybridflow.backends.finite_volume.cut.geometry import widened
from hybridflow.backends.finite_volume.implicit.lines import Line, picking
from hybridflow.parallel import blocks
from hybridflow.parallel.halo import HaloRegion
from hybridflow.problem.grid import Axis
from hybridflow.problem.interpolation import local_cubics
from hybridflow.problem.solids import Solids, mesh_of, nearest
from hybridflow.support.types import Array, Points


def _runs(is_open: Array, periodic: bool) -> Array:
    """How many open faces there are in a row along the last axis, up to and with each."""
    n = is_open.shape[-1]
    both = np.concatenate([is_open] * (1 + periodic), -1)
    places = np.arange(both.shape[-1])
    found = places - np.maximum.accumulate(np.where(both, -1, places), -1)
    return np.asarray(found[..., -n:].clip(max=n))


def _in_cells(is_open: Array, shape: Points) -> Array:
    """Between walls there is one inner face less than cells, so the last cell has none."""
    return np.pad(is_open, [(0, n - m) for n, m in zip(shape, is_open.shape)])


def _placed(rows: Array, marks: Array) -> Array:
    found = np.zeros((len(rows), *marks.shape))
    found[:, marks] = rows
    return found


class _OnFaces:
    """A velocity on the open faces across an axis, and its values in the cells beside them.

    A mean of two faces would lose the shortest wave. So `3 c[i] + c[i+1] = 3 f[i+1/2] + f[i-1/2]`
    joins them, which is of third order, and can be solved both ways. Each run of open faces takes
    that from its one end, and its mirror image from the other.
    """

    def __init__(self, is_open: Array, points: Points, axis: int, periodic: bool) -> None:
        numbers = np.where(is_open, is_open.cumsum().reshape(is_open.shape) - 1, -1)
        numbers = np.moveaxis(numbers, axis, -1)  # of the unknowns, with -1 on a closed face
        if not periodic:
            numbers = np.pad(numbers, [(0, 0)] * (len(points) - 1) + [(1, 0)], constant_values=-1)
        cells = np.moveaxis(np.arange(np.prod(points)).reshape(points), axis, -1)
        lower, upper = numbers, np.roll(numbers, -1, -1)
        below = _runs(lower >= 0, periodic)
        above = _runs((upper >= 0)[..., ::-1], periodic)[..., ::-1]
        self.held = np.moveaxis(below + above > 0, -1, axis)
        size, count, self._marks = cells.size, int(is_open.sum()), _in_cells(is_open, points)
        upward = (below < above) | (below == points[axis])
        is_middle = (below == above) & (below > 0) & ~upward

        def matrix(where: Array, columns: Array, values: Any, width: int = count) -> Any:
            entries = (values + 0.0 * where)[where], (cells[where], columns[where])
            return sparse.csr_matrix(entries, (size, width))

        of_cells = matrix(below >= 0, cells, 3 + is_middle, size)
        of_faces = matrix(is_middle, lower, 2) + matrix(is_middle, upper, 2)
        chosen = sparse.csr_matrix((size, count))
        for own, step, ahead, behind, run in (
            (upward, -1, upper, lower, above),
            ((below > above), 1, lower, upper, below),
        ):
            of_cells = of_cells + matrix(own, np.roll(cells, step, -1), 1, size)
            is_end = own & (behind < 0)  # There the face behind is extrapolated.
            of_faces = of_faces + matrix(own, ahead, 3 + is_end * np.minimum(run, 2))
            of_faces = of_faces + matrix(own & ~is_end, behind, 1)
            of_faces = of_faces + matrix(is_end & (run > 1), np.roll(ahead, step, -1), -1)
            chosen = chosen + matrix(own, ahead, 1)
        self._down, self._up = (chosen.T @ of_cells).tocsr(), of_faces.tocsr()
        self._to_cells = splu(of_cells.tocsc()).solve if size else np.asarray
        self._to_faces = splu((chosen.T @ of_faces).tocsc()).solve if count else np.asarray

    def to_faces(self, values: Array) -> Array:
        """Both take and give `(batch, *points)`."""
        rows = values.reshape(len(values), self.held.size)
        return _placed(self._to_faces(self._down @ rows.T).T, self._marks)

    def to_cells(self, values: Array) -> Array:
        return np.asarray(self._to_cells(self._up @ values[:, self._marks].T).T).reshape(
            values.shape
        )


@functools.lru_cache(64)
def _cubics(axis: Axis, old: int, new: int) -> Any:
    return local_cubics(Axis(axis.bounds, old, axis.periodic), axis.coordinates(new))


def _along(matrix: Any, dim: int, values: Array) -> Array:
    lines = np.moveaxis(values, dim, 0)
    found = matrix @ lines.reshape(len(lines), math.prod(lines.shape[1:]))
    return np.moveaxis(np.reshape(found, (len(found), *lines.shape[1:])), 0, dim)


class States:
    """On one grid. `staggered` gives the axis of each channel that is a velocity.

    The unknowns are those of a rank's `window`, and states are its blocks.
    """

    def __init__(
        self,
        solids: Solids,
        window: HaloRegion,
        size: int,
        staggered: Mapping[int, int],
        uniform: Container[int],
    ) -> None:
        self._solids, self.window, self.points = solids, window, window.points
        self._layout, self._staggered = window.decomp, staggered
        self._held = np.array([solids.on_window(window) < 0] * size)
        self._marks, self._faces = self._held.copy(), {}  # the cells with an unknown
        for channel, axis in staggered.items():
            self._faces[channel], self._marks[channel] = self._on_faces(axis)
            self._held[channel] |= self._held_by_faces(channel)
        self.counts = np.array([1 if c in uniform else x.sum() for c, x in enumerate(self._marks)])

    def _on_faces(self, axis: int) -> tuple[_OnFaces, Array]:
        """The former needs whole lines. The latter marks the window's open faces."""
        own, n, window = self._solids.axes[axis], self.points[axis], self.window

        def is_open(lines: list[Array], line: Line) -> Array:
            lines[axis] = line.faces[line.inner]
            return self._solids.which(mesh_of(lines)) < 0

        centres, cuts = (
            self._solids.centres(self.points),
            blocks.keeping(self._layout, axis, len(self.points)),
        )
        in_lines = is_open(self._layout.own_lines(centres, cuts), Line(own, n, 2))
        in_window = is_open(window.own_lines(centres), Line(own, n, 2, window.rows[axis]))
        shape = self._layout.shape(self.points, cuts)
        return _OnFaces(in_lines, shape, axis, own.periodic), _in_cells(in_window, window.shape)

    def _held_by_faces(self, channel: int) -> Array:
        block = np.zeros(self._layout.shape(self.points))
        held = self._by_lines(channel, lambda _: 1.0 * self._faces[channel].held, block)
        return np.asarray(self.window.widen(held) > 0)

    def _by_lines(self, channel: int, work: Callable[[Array], Array], block: Array) -> Array:
        return np.asarray(
            blocks.by_lines(self._layout, work, block, self.points, self._staggered[channel])
        )

    def gathered(self, states: Array) -> Array:
        """From `(..., channel, *block)` to the evolving unknowns."""
        lead = states.shape[: -self._held.ndim]
        states = states.reshape(math.prod(lead), *states.shape[len(lead) :]).copy()
        for channel, faces in self._faces.items():
            states[:, channel] = self._by_lines(channel, faces.to_faces, states[:, channel])
        parts = zip(self.window.widen(states).swapaxes(0, 1), self._marks, self.counts)
        found = np.concatenate([own[:, marks][:, :count] for own, marks, count in parts], 1)
        return found.reshape(*lead, self.counts.sum())

    def on_grid(self, y: Array) -> Array:
        """The reverse."""
        rows, ends = y.reshape(math.prod(y.shape[:-1]), y.shape[-1]), self.counts.cumsum()
        parts = map(_placed, np.split(rows[:, : ends[-1]], ends[:-1], 1), self._marks)
        found = self.window.crop(np.stack(list(parts), 1))
        for channel, faces in self._faces.items():
            found[:, channel] = self._by_lines(channel, faces.to_cells, found[:, channel])
        return self.filled(found.reshape(*y.shape[:-1], *found.shape[1:]))

    @functools.cached_property
    def _sizes(self) -> Array:
        """How many cells each channel holds, shaped to broadcast against a state."""
        held = self.window.crop(self._held)
        return np.asarray(
            self._layout.total(held.sum(tuple(range(1, held.ndim)), keepdims=True)).clip(1)
        )

    def filled(self, states: Array) -> Array:
        if not self._solids:
            return states
        held, axes = self.window.crop(self._held), tuple(range(-len(self.points), 0))
        totals = self._layout.total(np.where(held, states, 0).sum(axes, keepdims=True))
        return np.where(held, states, totals / self._sizes)

    @functools.cached_property
    def _extension(self) -> Any:
        """Linear for two cells into a solid, and constant from there on."""
        places = mesh_of(self.window.own_lines(self._solids.centres(self.points)))
        size, parts = math.prod(self.window.shape), []
        for held in self._held:
            near, cells = widened(held, self.window, 2), np.flatnonzero(held)
            cloud = Cloud(self._solids, self.points, places[held], cells, size)
            (fits,) = cloud.fit(places[near & ~held], 1, [(0,) * len(self.points)])
            own = (
                sparse.diags(1.0 * held.ravel())
                + picking(np.flatnonzero(near & ~held), size).T @ fits
            )
            parts.append(own.tocsr()[nearest(near, self.window)[1].ravel()])
        return sparse.block_diag(parts, "csr")

    def extended(self, states: Array) -> Array:
        """Continued into the solids, so that a stencil may reach there."""
        if not self._solids:
            return states
        wide = self.window.widen(states)
        found = (self._extension @ wide.reshape(len(wide), -1).T).T
        return np.asarray(self.window.crop(found.reshape(wide.shape)))

    def taken_from(self, other: "States", states: Array) -> Array:
        """`(batch, channel, *space)` on this grid."""
        states = other.extended(states)
        for axis, (old, new) in enumerate(zip(other.points, self.points)):
            work = functools.partial(_along, _cubics(self._solids.axes[axis], old, new), axis + 2)
            points = self.points[:axis] + other.points[axis:]
            states = blocks.by_lines(self._layout, work, states, points, axis, new)
        return self.filled(np.ascontiguousarray(states))
