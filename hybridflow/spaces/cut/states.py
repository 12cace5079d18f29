"""States beside solids: how they map to the unknowns, and how they move between grids.

Each channel *holds* some cells. In the others, which are in solids, it has its mean over those.
"""

import functools
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from hybridflow.spaces.cut.fits import Cloud
from hybridflow.spaces.cut.geometry import widened
from hybridflow.spaces.grid import Axis
from hybridflow.spaces.implicit.lines import Line, picking
from hybridflow.spaces.interpolation import local_cubics
from hybridflow.spaces.solids import Solids, mesh_of
from hybridflow.support.layout import Array, Points


def _runs(is_open: Array, periodic: bool) -> Array:
    """How many open faces there are in a row along the last axis, up to and with each."""
    n = is_open.shape[-1]
    both = np.concatenate([is_open] * (1 + periodic), -1)
    places = np.arange(both.shape[-1])
    found = places - np.maximum.accumulate(np.where(both, -1, places), -1)
    return np.asarray(found[..., -n:].clip(max=n))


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
        size, count = cells.size, int(is_open.sum())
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
        self._to_cells = splu(of_cells.tocsc()).solve
        self._to_faces = splu((chosen.T @ of_faces).tocsc()).solve if count else np.asarray

    def gathered(self, rows: Array) -> Array:
        return np.asarray(self._to_faces(self._down @ rows.T).T)

    def spread(self, rows: Array) -> Array:
        return np.asarray(self._to_cells(self._up @ rows.T).T)


@functools.lru_cache(64)
def _cubics(axis: Axis, old: int, new: int) -> Any:
    return local_cubics(Axis(axis.bounds, old, axis.periodic), axis.coordinates(new))


class States:
    """On one grid. `staggered` gives the axis of each channel that is a velocity."""

    def __init__(
        self,
        solids: Solids,
        points: Points,
        size: int,
        staggered: Mapping[int, int],
        uniform: Container[int],
    ) -> None:
        self._solids, self.points = solids, points
        self.fluid, self._faces = solids.at_centres(points) < 0, {}
        self._lines = [axis.coordinates(n) for axis, n in zip(solids.axes, points)]
        self.held, self.counts = np.array([self.fluid] * size), np.full(size, self.fluid.sum())
        for channel, axis in staggered.items():
            line = Line(solids.axes[axis], points[axis], 2)
            lines = [*self._lines[:axis], line.faces[line.inner], *self._lines[axis + 1 :]]
            is_open = solids.which(mesh_of(lines)) < 0
            self._faces[channel] = _OnFaces(is_open, points, axis, line.axis.periodic)
            self.held[channel] |= self._faces[channel].held
            self.counts[channel] = is_open.sum()
        self.counts[[c for c in range(size) if c in uniform]] = 1

    def gathered(self, states: Array) -> Array:
        """From `(..., channel, *points)` to the evolving unknowns."""
        rows, found = states.reshape(-1, len(self.held), self.fluid.size), []
        for channel, count in enumerate(self.counts):
            own, faces = rows[:, channel], self._faces.get(channel)
            found.append(faces.gathered(own) if faces else own[:, self.fluid.ravel()][:, :count])
        return np.concatenate(found, 1).reshape(*states.shape[: -self.held.ndim], -1)

    def on_grid(self, y: Array) -> Array:
        """The reverse."""
        rows, ends = y.reshape(-1, y.shape[-1]), self.counts.cumsum()
        found = np.zeros((len(rows), len(self.held), self.fluid.size))
        for channel, own in enumerate(np.split(rows[:, : ends[-1]], ends[:-1], 1)):
            if faces := self._faces.get(channel):
                found[:, channel] = faces.spread(own)
            else:
                found[:, channel, self.fluid.ravel()] = own
        return self.filled(found.reshape(*y.shape[:-1], *self.held.shape))

    def filled(self, states: Array) -> Array:
        if self.fluid.all():
            return states
        axes = tuple(range(-len(self.points), 0))
        totals = np.where(self.held, states, 0).sum(axes, keepdims=True)
        return np.where(self.held, states, totals / self.held.sum(axes, keepdims=True).clip(1))

    @functools.cached_property
    def _extension(self) -> Any:
        """Linear for two cells into a solid, and constant from there on."""
        places, size, blocks = mesh_of(self._lines), self.fluid.size, []
        for held in self.held:
            near, cells = widened(held, self._solids, 2), np.flatnonzero(held)
            cloud = Cloud(self._solids, self.points, places[held], cells, size)
            (fits,) = cloud.fit(places[near & ~held], 1, [(0,) * len(self.points)])
            own = (
                sparse.diags(1.0 * held.ravel())
                + picking(np.flatnonzero(near & ~held), size).T @ fits
            )
            nearest = ndimage.distance_transform_edt(
                ~near, return_distances=False, return_indices=True
            )
            blocks.append(own.tocsr()[np.ravel_multi_index(tuple(nearest), self.points).ravel()])
        return sparse.block_diag(blocks, "csr")

    def extended(self, states: Array) -> Array:
        """Continued into the solids, so that a stencil may reach there."""
        if self.fluid.all():
            return states
        return np.asarray(self._extension @ states.reshape(len(states), -1).T).T.reshape(
            states.shape
        )

    def taken_from(self, other: "States", states: Array) -> Array:
        """`(batch, channel, *space)` on this grid."""
        states = other.extended(states)
        for dim, (axis, old, new) in enumerate(
            zip(self._solids.axes, other.points, self.points), 2
        ):
            lines = np.moveaxis(states, dim, 0)
            found = _cubics(axis, old, new) @ lines.reshape(old, -1)
            states = np.moveaxis(found.reshape(new, *lines.shape[1:]), 0, dim)
        return self.filled(np.ascontiguousarray(states))
