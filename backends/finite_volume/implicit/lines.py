"""The implicit scheme's one-dimensional difference and interpolation matrices.

They act on a field's values in the cells, followed by a pair of unknowns, on the low and the high
wall, for each *level*. Level 0 is the field itself, level 1 its second derivative, and so on.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.walls import LINEAR_TO_WALL
from hybridflow.problem.grid import Axis
from hybridflow.support.types import Array

# The weights of the cells round a face in its value and in its slope, by the order of accuracy.
_MEANS = {2: [1 / 2, 1 / 2], 4: [-1 / 16, 9 / 16, 9 / 16, -1 / 16]}
_STEPS = {2: [-1.0, 1.0], 4: [1 / 24, -9 / 8, 9 / 8, -1 / 24]}


def picking(columns: Any, size: int, weights: Any = 1.0) -> Any:
    """The sparse matrix `P` for which `P @ x` is `weights * x[columns.ravel()]`. x has `size`."""
    columns = np.ravel(columns)
    entries = weights * np.ones(len(columns)), columns, np.arange(len(columns) + 1)
    return sparse.csr_matrix(entries, (len(columns), size))


def scaling(weights: Array) -> Any:
    """The diagonal CSR matrix of `weights`, which SciPy's own functions take longer to make."""
    return picking(np.arange(len(weights)), len(weights), weights)


def _stencil(weights: Any, firsts: Array, size: int) -> Any:
    """The stencil matrix whose row i has `weights` from column `firsts[i]`, modulo `size`.

    `weights` is `(entry,)` or `(row, entry)`.
    """
    columns = (firsts[:, None] + np.arange(np.shape(weights)[-1])) % size
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    entries = (weights * np.ones(columns.shape)).ravel(), columns.ravel(), starts
    matrix = sparse.csr_matrix(entries, (len(firsts), size))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _polynomial(nodes: Array, places: Array, order: int, axis: Axis) -> Any:
    """The matrix from values at `nodes` to their interpolating polynomial's derivative at `places`.

    The derivative is of the given `order`, and the polynomial is a Chebyshev series on `axis`.
    """
    nodes, places = (2 * (x - axis.bounds[0]) / axis.length - 1 for x in (nodes, places))
    series = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)), order)
    values = chebyshev.chebvander(places, len(series) - 1) @ series
    return sparse.csr_matrix(values * (2 / axis.length) ** order)


class Line:
    """The one-dimensional difference matrices along axis `number`, on this rank's part of a mesh.

    The ends of that part are treated as walls, so n cells have n + 1 faces. A periodic axis has
    central stencils of `order`, a uniform one between walls has second-order stencils, and a
    Chebyshev axis differentiates the polynomial through all its points.
    """

    def __init__(self, mesh: Mesh, number: int, order: int) -> None:
        self.axis = axis = dataclasses.replace(mesh.axes[number], points=mesh.points[number])
        self.points = n = mesh.window.shape[number]
        self._spacing = h = mesh.spacing[number]
        self.inner = slice(0 if axis.periodic else 1, -1)  # the faces on no wall, each once
        self.is_plain = axis.spacing == "uniform" and (order == 2 or not axis.periodic)
        cells, faces = np.arange(n), np.arange(n + 1)
        # `_mean` and `_slope` take the cells, between the walls' values if any, to the faces.
        if axis.periodic:
            self._mean = _stencil(_MEANS[order], faces - order // 2, n)
            self._slope = _stencil(_STEPS[order], faces - order // 2, n) / h
            self.divergence = _stencil(_STEPS[order], cells + 1 - order // 2, n) / h
            self.divergence.resize(n, n + 1)  # The last face is the first.
        elif self.is_plain:
            shares = np.r_[0, np.full(n - 1, 0.5), 1]
            self._mean = _stencil(np.c_[1 - shares, shares], faces, n + 2)
            distances = np.r_[h / 2, np.full(n - 1, h), h / 2]
            self._slope = _stencil(_STEPS[2] / distances[:, None], faces, n + 2)
            self.divergence = _stencil(np.divide(_STEPS[2], h), cells, n + 1)
            self.to_walls: Any = _stencil([LINEAR_TO_WALL, LINEAR_TO_WALL[::-1]], cells[[0, -2]], n)
        else:
            centres, edges = mesh.centres[number], mesh.faces[number]
            nodes = np.r_[edges[0], centres, edges[-1]]
            low, high = picking([0, n + 1], n + 2)
            self._mean = sparse.vstack([low, _polynomial(nodes, edges[1:-1], 0, axis), high], "csr")
            self._slope = _polynomial(nodes, edges, 1, axis)
            self.divergence = _polynomial(edges, centres, 1, axis)
            self.to_walls = _polynomial(centres, edges[[0, -1]], 0, axis)

    def _padded(self, level: int, levels: int) -> Any:
        """The matrix from a field to its derivative of order `2 level` on walls and cells.

        The rows are the low wall, the cells and the high wall, or only the cells if periodic. A
        wall value is extrapolated unless it is among the field's `levels` pairs of wall unknowns.
        """
        n = self.points
        if not level and levels and not self.axis.periodic:
            return picking(np.r_[n, 0:n, n + 1], n + 2 * levels)
        inner = self.at_centres(2 * level, levels)
        if self.axis.periodic:
            return inner.tocsr()
        columns = n + 2 * level + np.arange(2)
        low, high = picking(columns, n + 2 * levels) if level < levels else self.to_walls @ inner
        return sparse.vstack([low, inner, high], "csr")

    def at_faces(self, order: int, levels: int) -> Any:
        """The matrix from a field along one axis to its derivative of `order` on all faces.

        The columns are the cells, and then `levels` pairs of wall unknowns.
        """
        level, n = order // 2, self.points
        if order % 2 == 0:
            return self._mean @ self._padded(level, levels)
        slope = self._slope @ self._padded(level, levels)
        if level + 1 < levels and self.is_plain:  # Move the slope a quarter cell, to the wall.
            places = [0, n], n + 2 * (level + 1) + np.arange(2)
            slope += sparse.csr_matrix((np.array([-1, 1]) * self._spacing / 4, places), slope.shape)
        return slope

    def at_centres(self, order: int, levels: int) -> Any:
        """The matrix from a field along one axis to its derivative of `order` at the cell centres.

        The columns are the cells, and then `levels` pairs of wall unknowns.
        """
        if order:
            return self.divergence @ self.at_faces(order - 1, levels)
        return picking(np.arange(self.points), self.points + 2 * levels)

    def from_faces(self, order: int, levels: int, to_faces: bool) -> Any:
        """The matrix from a field stored on faces to its derivative of `order` along the axis.

        The rows are all faces if `to_faces`, and else the cell centres. The columns are the inner
        faces, followed by the walls.
        """
        n = self.points
        if self.axis.periodic:
            values = picking(np.arange(n + 1) % n, n)
        else:
            values = picking(np.r_[n - 1, 0 : n - 1, n], n + 1)[:, : n - 1 + 2 * levels]
        if order:
            further = (self.at_faces if to_faces else self.at_centres)(order - 1, 0)
            return further @ self.divergence @ values
        return values if to_faces else (values[1:] + values[:-1]) / 2

    def beside_faces(self, cells: int, levels: int, is_fixed: list[bool]) -> Any:
        """The matrix from a field to its value in the cell `cells` after each face, for upwinding.

        A negative `cells` counts backwards. Past a wall the result is the wall's value. A face on a
        wall gets that value from the inside too, unless a condition prescribes it, as `is_fixed`
        says for the low and the high wall.
        """
        n, values = self.points, self._padded(0, levels)
        places = np.arange(n + 1) + cells - (cells > 0)
        if self.axis.periodic:
            return values[places % n]
        places[[0, n]] = np.where(is_fixed, places[[0, n]], [-1, n])
        return values[places.clip(-1, n) + 1]
