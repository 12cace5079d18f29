"""Cut-cell geometry: the volume fractions, face apertures and surface pieces that solids leave."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.parallel.halo import HaloRegion
from hybridflow.problem.equations.algebra import Expr, coordinate, normal
from hybridflow.problem.solids import Solids, mesh_of
from hybridflow.support.types import Array

_STRIPS = 8  # the number of sampling lines across a cell, in each transverse direction
_STRETCHES = 4  # the number of parts of each sampling line, in each of which a crossing is sought
_DIGITS = 7  # the decimals kept of a fluid fraction, so a surface along a face leaves no sliver
_LEAST_AREA = 1e-6  # of a face. A smaller piece of a surface has no reliable normal.
_TRACE = 1e-9  # the weight of a fallback in a mean that may have no other terms


def dilated(marks: Array, window: HaloRegion, layers: int) -> Array:
    """Grow the mask `marks`, on this rank's cells and halo, by `layers` cells all round."""
    modes = ["wrap" if wraps else "nearest" for wraps in window.wraps]
    return np.asarray(ndimage.maximum_filter(marks, 2 * layers + 1, mode=modes))


class Patch(NamedTuple):
    """Points on a solid's surface, with unit normals into the solid, both as `(point, axis)`.

    If each point stands for the piece of the surface within one cut cell, `areas` has the pieces'
    areas and `cells` the flat indices of their cells.
    """

    places: Array
    normals: Array
    areas: Array = np.zeros(0)
    cells: Array = np.zeros(0, int)

    @property
    def symbols(self) -> dict[Expr, Array]:
        """Map the symbols for the coordinates and the normal to their values on the surface."""
        places = {coordinate(axis): x for axis, x in enumerate(self.places.T)}
        return places | {normal(axis): n for axis, n in enumerate(self.normals.T)}


class Cut:
    """The cut-cell geometry of a mesh, for the solids whose numbers are in `among`.

    `volumes` has the fluid fraction of each cell, and `apertures[axis]` that of each face normal to
    an axis. The area and the normal of the surface within a cell are those that close the cell, so
    that a uniform flux has no divergence.
    """

    def __init__(self, solids: Solids, mesh: Mesh, among: Sequence[int]) -> None:
        self._solids, self._among = solids, among
        self._widths = widths = np.array(mesh.spacing)
        axes, middles = range(len(widths)), (slice(1, None, 2),) * len(widths)
        pairs = zip(mesh.centres, widths)
        halves = [np.r_[np.c_[x - h / 2, x].ravel(), x[-1] + h / 2] for x, h in pairs]
        is_solid = solids.which(mesh_of(halves), among) >= 0  # at centres, faces and corners
        is_mixed = ndimage.maximum_filter(is_solid, 3) & ~ndimage.minimum_filter(is_solid, 3)
        cells = np.nonzero(is_mixed[middles])
        corners = mesh_of(mesh.centres)[cells] - widths / 2
        self.volumes, self.apertures = 1.0 - is_solid[middles], []
        self.volumes[cells] = self._open_share(corners, list(axes))
        closing = np.zeros_like(corners)
        for axis, step in enumerate(np.diag(widths)):
            shares = 1.0 - is_solid[(*middles[:axis], slice(None, None, 2), *middles[axis + 1 :])]
            faces = [(*cells[:axis], cells[axis] + side, *cells[axis + 1 :]) for side in (0, 1)]
            others = [k for k in axes if k != axis]
            for side, face in enumerate(faces):
                shares[face] = self._open_share(corners + side * step, others)
            closing[:, axis] = (shares[faces[0]] - shares[faces[1]]) / widths[axis]
            self.apertures.append(shares)
        sizes = np.linalg.norm(closing, axis=1)
        kept = sizes * widths.min() > _LEAST_AREA
        places, self._owners = self._middles(corners[kept])
        numbers = np.ravel_multi_index(cells, mesh.window.shape)[kept]
        normals, areas = closing[kept] / sizes[kept, None], sizes[kept] * widths.prod()
        self._pieces = Patch(places, normals, areas, numbers)

    def pieces(self, solid: int) -> Patch:
        """The centre, normal, area and cell of each cut cell's piece of a solid's surface."""
        return Patch(*(part[self._owners == solid] for part in self._pieces))

    def _along(self, starts: Array, axis: int) -> tuple[Array, Array, Array, Array]:
        """Trace segments one cell long, from `starts` along `axis`, to find their solid parts.

        Returns the fluid fraction of each segment, and then for each crossing of a surface the
        index of its segment, its coordinates and the number of its solid.
        """
        step = np.diag(self._widths)[axis] / _STRETCHES
        places = starts[:, None] + np.arange(_STRETCHES + 1)[:, None] * step
        which = self._solids.which(places, self._among)
        is_open = which < 0
        lines, stretches = np.nonzero(is_open[:, 1:] != is_open[:, :-1])
        inside = stretches + is_open[lines, stretches]
        fluid, solid = places[lines, 2 * stretches + 1 - inside], places[lines, inside]
        shares = self._solids.crossings(fluid, solid, self._among)
        total = (is_open[:, 1:] & is_open[:, :-1]).sum(1) + np.bincount(lines, shares, len(starts))
        total = np.round(total / _STRETCHES, _DIGITS)
        return total, lines, fluid + shares[:, None] * (solid - fluid), which[lines, inside]

    def _open_share(self, corners: Array, axes: list[int]) -> Array:
        """The fluid fraction of each cell or face that spans `axes` from the lower `corners`.

        It is a weighted mean over parallel lines along each axis. Lines that run along a flat
        surface locate it only to within their spacing, so the axis whose lines cross the surface
        most often counts most.
        """
        if not axes:
            return np.asarray(1.0 * (self._solids.which(corners, self._among) < 0))
        middles, dimension = (np.arange(_STRIPS) + 0.5) / _STRIPS, len(self._widths)
        means, weights = np.zeros((2, len(axes), len(corners)))
        for number, axis in enumerate(axes):
            strips = [middles if k in axes and k != axis else np.zeros(1) for k in range(dimension)]
            offsets = mesh_of(strips).reshape(-1, dimension) * self._widths
            starts = (corners[:, None] + offsets).reshape(-1, dimension)
            shares, lines, *_ = self._along(starts, axis)
            means[number] = shares.reshape(-1, len(offsets)).mean(1)
            weights[number] = np.bincount(lines // len(offsets), None, len(corners)) ** 4.0 + _TRACE
        return np.asarray((means * weights).sum(0) / weights.sum(0))

    def _middles(self, corners: Array) -> tuple[Array, Array]:
        """The centre `(cell, axis)` of the solid surface in each cut cell, and that solid's number.

        The cells are given by their lower `corners`. The centre is the mean of the points at which
        the surface crosses the cell's edges.
        """
        sums, counts = _TRACE * (corners + self._widths / 2), np.full(len(corners), _TRACE)
        owners = np.full(len(corners), self._among[0] if self._among else -1)
        for offset in map(np.array, itertools.product((0, 1), repeat=len(self._widths))):
            for axis in np.flatnonzero(offset == 0):
                _, lines, places, solids = self._along(corners + offset * self._widths, int(axis))
                np.add.at(sums, lines, places)
                np.add.at(counts, lines, 1)
                owners[lines] = solids
        return sums / counts[:, None], owners
