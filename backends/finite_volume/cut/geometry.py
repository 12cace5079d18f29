"""How some solids cut the cells of one grid."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hybridflow.backends.finite_volume.implicit.lines import Line
from hybridflow.parallel.halo import HaloRegion
from hybridflow.problem.solids import Solids, mesh_of
from hybridflow.support.types import Array

_STRIPS = 8  # of a cell, along each axis but one
_STRETCHES = 4  # of a line across a cell. The surface is sought in each.


def widened(marks: Array, window: HaloRegion, layers: int) -> Array:
    """With all cells of a window that are within so many of a marked one."""
    modes = ["wrap" if wraps else "nearest" for wraps in window.wraps]
    return np.asarray(ndimage.maximum_filter(marks, 2 * layers + 1, mode=modes))


class Patch(NamedTuple):
    """Points on a solid's surface. For the pieces that cells cut from it, their areas and cells."""

    places: Array
    normals: Array
    areas: Array = np.zeros(0)
    cells: Array = np.zeros(0, int)


class Cut:
    """The open shares of the cells, `volumes`, and of the faces across each axis, `apertures`.

    A piece's area and normal are what closes its cell, so a uniform flux has no divergence.
    """

    def __init__(self, solids: Solids, lines: Sequence[Line], among: Sequence[int]) -> None:
        points, centres = tuple(line.points for line in lines), [line.centres for line in lines]
        self._solids, self._among, self._dimension = solids, among, len(points)
        self.widths = np.array([line.spacing for line in lines])
        halves = [
            np.r_[np.c_[x - h / 2, x].ravel(), x[-1] + h / 2] for x, h in zip(centres, self.widths)
        ]
        is_solid = solids.which(mesh_of(halves), among) >= 0
        middles = (slice(1, None, 2),) * len(points)
        is_mixed = (ndimage.maximum_filter(is_solid, 3) & ~ndimage.minimum_filter(is_solid, 3))[
            middles
        ]
        cells = np.nonzero(is_mixed)
        corners = mesh_of(centres)[cells] - self.widths / 2
        self.volumes, self.apertures = 1.0 - is_solid[middles], []
        self.volumes[cells] = self._open_share(corners, list(range(len(points))))
        closing = np.zeros_like(corners)
        for axis, h in enumerate(self.widths):
            shares = 1.0 - is_solid[(*middles[:axis], slice(None, None, 2), *middles[axis + 1 :])]
            others, step = [a for a in range(len(points)) if a != axis], np.eye(len(points))[axis]
            faces = [(*cells[:axis], cells[axis] + side, *cells[axis + 1 :]) for side in (0, 1)]
            for side, own in enumerate(faces):
                shares[own] = self._open_share(corners + side * h * step, others)
            closing[:, axis] = (shares[faces[0]] - shares[faces[1]]) / h
            self.apertures.append(shares)
        sizes = np.linalg.norm(closing, axis=1)
        kept = sizes * self.widths.min() > 1e-6
        places, self._owners = self._middles(corners[kept])
        numbers = np.ravel_multi_index(cells, points)[kept]
        normals, areas = closing[kept] / sizes[kept, None], sizes[kept] * self.widths.prod()
        self._pieces = Patch(places, normals, areas, numbers)

    def pieces(self, solid: int) -> Patch:
        return Patch(*(part[self._owners == solid] for part in self._pieces))

    def _along(self, starts: Array, axis: int) -> tuple[Array, Array, Array, Array]:
        """For lines across a cell: their open shares, and each crossing's line, place and solid."""
        step = np.eye(self._dimension)[axis] * self.widths / _STRETCHES
        places = starts[:, None] + np.arange(_STRETCHES + 1)[:, None] * step
        which = self._solids.which(places, self._among)
        is_open = which < 0
        lines, stretches = np.nonzero(is_open[:, 1:] != is_open[:, :-1])
        inside = stretches + is_open[lines, stretches]
        fluid, solid = places[lines, 2 * stretches + 1 - inside], places[lines, inside]
        shares = self._solids.crossings(fluid, solid, self._among)
        total = (is_open[:, 1:] & is_open[:, :-1]).sum(1) + np.bincount(lines, shares, len(starts))
        total = np.round(total / _STRETCHES, 7)
        return total, lines, fluid + shares[:, None] * (solid - fluid), which[lines, inside]

    def _open_share(self, corners: Array, axes: list[int]) -> Array:
        """Of the boxes that go from some corners for one cell along `axes`."""
        if not axes:
            return np.asarray(1.0 * (self._solids.which(corners, self._among) < 0))
        middles, found = (np.arange(_STRIPS) + 0.5) / _STRIPS, []
        for axis in axes:  # Lines that run along a flat surface only find it to within a strip.
            offsets = mesh_of(
                [
                    middles if a in axes and a != axis else np.zeros(1)
                    for a in range(self._dimension)
                ]
            )
            offsets = offsets.reshape(-1, self._dimension) * self.widths
            shares, lines, *_ = self._along(
                (corners[:, None] + offsets).reshape(-1, self._dimension), axis
            )
            met = np.bincount(lines // len(offsets), minlength=len(corners))
            found.append((shares.reshape(-1, len(offsets)).mean(1), met**4.0 + 1e-9))
        values, weights = np.swapaxes(found, 0, 1)
        return np.asarray((values * weights).sum(0) / weights.sum(0))

    def _middles(self, corners: Array) -> tuple[Array, Array]:
        """The mean of the places where the surface crosses each cell's edges, and whose it is."""
        sums, counts = 1e-9 * (corners + self.widths / 2), np.full(len(corners), 1e-9)
        owners = np.full(len(corners), self._among[0] if self._among else -1)
        for offset in map(np.array, itertools.product((0, 1), repeat=self._dimension)):
            for axis in np.flatnonzero(offset == 0):
                _, lines, places, solids = self._along(corners + offset * self.widths, int(axis))
                np.add.at(sums, lines, places)
                np.add.at(counts, lines, 1)
                owners[lines] = solids
        return sums / counts[:, None], owners
