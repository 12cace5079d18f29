"""The derivatives along one axis, as matrices.

They act on the values in the cells, followed by those on the low and the high wall for each
*level*: the field itself, its second derivative, and so on.
"""

import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from hybridflow.parallel.halo import numbers
from hybridflow.problem.grid import Axis
from hybridflow.support.types import Array

# From the cells before and after a face, by the order of accuracy.
_MEANS = {2: [1 / 2, 1 / 2], 4: [-1 / 16, 9 / 16, 9 / 16, -1 / 16]}
_STEPS = {2: [-1.0, 1.0], 4: [1 / 24, -9 / 8, 9 / 8, -1 / 24]}


def picking(columns: Any, size: int) -> Any:
    """The matrix that takes some of `size` values."""
    columns = np.ravel(columns)
    return sparse.csr_matrix(
        (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), size)
    )


def _around(weights: list[float], firsts: Array, period: int, size: int) -> Any:
    return sum(w * picking((firsts + k) % period, size) for k, w in enumerate(weights))


def _polynomial(nodes: Array, places: Array, order: int, axis: Axis) -> Any:
    """From values at the nodes to a derivative of the polynomial through them."""
    nodes, places = (2 * (x - axis.bounds[0]) / axis.length - 1 for x in (nodes, places))
    series = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)), order)
    values = chebyshev.chebvander(places, len(series) - 1) @ series
    return sparse.csr_matrix(values * (2 / axis.length) ** order)


class Line:
    """Some `rows` of an axis with so many `points`, by default all, as if there were no others.

    There is one more face than cells. `order` is the accuracy along a periodic axis.
    """

    def __init__(self, axis: Axis, points: int, order: int, rows: range | None = None) -> None:
        rows, whole = rows or range(points), axis.coordinates(points)
        self.axis, self.points, self.spacing = axis, len(rows), axis.length / points
        self.centres, self.middle = whole[numbers(rows, points)], whole.mean()
        self.has_walls = rows.start == 0, rows.stop == points  # and not a cut end
        edges = np.arange(rows.start, rows.stop + 1)
        edges = (edges - 1) % points + 1 if axis.periodic else edges
        self.faces = whole[0] + self.spacing * (edges - 0.5)
        self.is_plain = axis.spacing == "uniform" and (order == 2 or not axis.periodic)
        self.own, points = Axis(axis.bounds, points, axis.periodic, axis.spacing), len(rows)
        cells, faces, h = np.arange(points), np.arange(points + 1), self.spacing
        # These three take the cells, with a wall's value before and after them unless periodic.
        if axis.periodic:
            self._mean = _around(_MEANS[order], faces - order // 2, points, points)
            self._slope = _around(_STEPS[order], faces - order // 2, points, points) / h
            self.divergence = _around(_STEPS[order], cells + 1 - order // 2, points, points + 1) / h
            return
        nodes, walls = np.r_[axis.bounds[0], self.centres, axis.bounds[1]], np.array(axis.bounds)
        if self.is_plain:
            left, right = (picking(faces + k, points + 2) for k in (0, 1))
            gaps = np.r_[h / 2, np.full(points - 1, h), h / 2]
            shares = np.r_[0, np.full(points - 1, 0.5), 1]
            self._mean = sparse.diags(1 - shares) @ left + sparse.diags(shares) @ right
            self._slope = sparse.diags(1 / gaps) @ (right - left)
            self.divergence = _around(_STEPS[2], cells, points + 1, points + 1) / h
            self.to_walls = (
                1.5 * picking([0, points - 1], points) - picking([1, points - 2], points) / 2
            )
        else:
            self.faces = walls[0] + axis.length * np.sin(np.pi * faces / (2 * points)) ** 2
            inner = _polynomial(nodes, self.faces[1:-1], 0, axis)
            ends = picking([0, points + 1], points + 2)
            self._mean = sparse.vstack([ends[0], inner, ends[1]], "csr")
            self._slope = _polynomial(nodes, self.faces, 1, axis)
            self.divergence = _polynomial(self.faces, self.centres, 1, axis)
            self.to_walls = _polynomial(self.centres, walls, 0, axis)
        self.faces[[0, -1]] = np.where(self.has_walls, walls, self.faces[[0, -1]])

    @functools.cached_property
    def weights(self) -> Any:
        """The row that takes a mean."""
        return sparse.csr_matrix(self.own.weights())

    def _padded(self, level: int, levels: int) -> Any:
        """An even derivative in the cells, and on the walls."""
        n, size = self.points, self.points + 2 * levels
        inner = (
            self.divergence @ self.at_faces(2 * level - 1, levels) if level else sparse.eye(n, size)
        )
        if self.axis.periodic:
            return inner.tocsr()
        walls = (
            picking(n + 2 * level + np.arange(2), size) if level < levels else self.to_walls @ inner
        )
        return sparse.vstack([walls[0], inner, walls[1]], "csr")

    def at_faces(self, order: int, levels: int) -> Any:
        level, n = order // 2, self.points
        if order % 2 == 0:
            return self._mean @ self._padded(level, levels)
        found = self._slope @ self._padded(level, levels)
        if level + 1 < levels and self.is_plain:  # The slope was that of a quarter cell inside.
            places = [0, n], n + 2 * (level + 1) + np.arange(2)
            shifts = np.array([-1, 1]) * self.spacing / 4
            found = found + sparse.csr_matrix((shifts, places), found.shape)
        return found

    def at_centres(self, order: int, levels: int) -> Any:
        if order:
            return self.divergence @ self.at_faces(order - 1, levels)
        return sparse.eye(self.points, self.points + 2 * levels, format="csr")

    @property
    def inner(self) -> slice:
        """The faces that are not on a wall, each once."""
        return slice(0 if self.axis.periodic else 1, -1)

    def from_faces(self, order: int, levels: int, to_faces: bool) -> Any:
        """A derivative of values that lie on the inner faces, and then on the walls."""
        n = self.points
        if self.axis.periodic:
            values = picking(np.arange(n + 1) % n, n)
        else:
            values = picking(np.r_[n - 1, 0 : n - 1, n], n + 1)[:, : n - 1 + 2 * levels]
        if order:
            rest = (self.at_faces if to_faces else self.at_centres)(order - 1, 0)
            return rest @ self.divergence @ values
        return values if to_faces else (values[1:] + values[:-1]) / 2

    def beside_faces(self, cells: int, levels: int, is_fixed: tuple[bool, bool]) -> Any:
        """The values so many cells after each face, or before it.

        On a wall they are all the wall's own, but for the cells inside one whose value `is_fixed`.
        """
        n, values = self.points, self._padded(0, levels)
        places = np.arange(n + 1) + cells - (cells > 0)
        if self.axis.periodic:
            return values[places % n]
        for face, wall, fixed in zip((0, n), (-1, n), is_fixed):
            places[face] = places[face] if fixed else wall
        return values[places.clip(-1, n) + 1]
