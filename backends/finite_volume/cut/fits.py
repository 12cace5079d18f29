"""Local polynomials through scattered values, by moving least squares."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from hybridflow.problem.equations.algebra import Order
from hybridflow.problem.solids import Solids
from hybridflow.support.types import Array, Points

# How many values a fit takes, by its degree and then the dimension.
_NEIGHBOURS = {1: (3, 8, 20), 2: (4, 18, 48), 3: (6, 30, 90)}
_FURTHEST = 4  # cells past the nearest value, for each degree
# These settle ties, which a tree would settle by what else it holds. The first keeps mirror images.
_STRETCH, _NUDGE = 1 + 1e-6 * np.sqrt([0, 2, 5]), 1e-9 * np.sqrt([1, 2, 5])


class Cloud:
    """Some places `(point, axis)` on a grid, which hold the unknowns `columns` among `size`."""

    def __init__(
        self, solids: Solids, points: Points, places: Array, columns: Array, size: int
    ) -> None:
        self._solids, self._places, self.columns, self._size = solids, places, columns, size
        axes = solids.axes
        self._widths = np.array([axis.length / n for axis, n in zip(axes, points)])
        stretch = _STRETCH[: len(axes)]
        self._periods = stretch * [n if a.periodic else 4 * n + 99 for a, n in zip(axes, points)]
        self._units = self._widths / stretch
        self._tree = cKDTree(self._in_cells(places), boxsize=self._periods)

    def _in_cells(self, places: Array) -> Array:
        return np.asarray(places / self._units % self._periods % self._periods)

    def nearest(self, places: Array) -> Array:
        """Its number in the cloud."""
        return self._neighbours(places, 1)[:, 0]

    def _neighbours(self, places: Array, count: int) -> Array:
        nudged = self._in_cells(places + _NUDGE[: len(self._widths)] * self._widths)
        return np.asarray(self._tree.query(nudged, list(range(1, count + 1)))[1])

    def picking(self, places: Array) -> Any:
        """The matrix that gives each place the nearest value."""
        return self.fit(places, 0, [(0,) * len(self._widths)])[0]

    def fit(self, places: Array, degree: int, orders: list[Order]) -> list[Any]:
        """For each order, the matrix from the unknowns to that derivative at the places.

        A fit takes no value from behind a solid, and gives a constant back exactly.
        """
        shape, dimension = (len(places), self._size), len(self._widths)
        if not (len(places) and len(self.columns)):
            return [sparse.csr_matrix(shape) for _ in orders]
        count = min(_NEIGHBOURS[degree][dimension - 1] if degree else 1, len(self.columns))
        found = self._neighbours(places, count)
        gaps = self._solids.shortest(self._places[found] - places[:, None])
        distances = np.linalg.norm(gaps / self._widths, axis=-1)
        # Equally far values count alike, so a symmetric problem stays so.
        radius = np.minimum(distances.max(1), distances[:, 0] + _FURTHEST * max(degree, 1))
        weights = (1 + 1e-9 - (distances / (radius[:, None] + 1e-9)) ** 2).clip(0) ** 2
        weights /= distances**2 + 0.25
        near = self._places[found[:, :1]]
        halfway = near + self._solids.shortest(self._places[found] - near) / 2
        weights *= np.where(self._is_hidden(near, halfway), 1e-9, 1)
        powers = [
            p for p in itertools.product(range(degree + 1), repeat=dimension) if sum(p) <= degree
        ]
        basis = np.prod((gaps / self._widths)[:, :, None] ** np.array(powers), -1)
        weighted = (basis * (weights / weights.sum(1, keepdims=True))[..., None]).swapaxes(1, 2)
        ridge = np.diag([1e-9 * 30 ** sum(p) * any(p) for p in powers])
        coefficients = np.linalg.solve(weighted @ basis + ridge, weighted)

        def matrix(order: Order) -> Any:
            if order not in powers:
                return sparse.csr_matrix(shape)
            factor = math.prod(map(math.factorial, order)) / np.prod(self._widths**order)
            values = factor * coefficients[:, powers.index(order)]
            starts = np.arange(len(places) + 1) * count
            return sparse.csr_matrix((values.ravel(), self.columns[found].ravel(), starts), shape)

        return list(map(matrix, orders))

    def _is_hidden(self, near: Array, halfway: Array) -> Array:
        """Whether the middle of a line lies deep in a solid, by the width of a thin one."""
        along = (halfway - near) / self._widths
        along *= 0.3 * self._widths / (np.linalg.norm(along, axis=-1, keepdims=True) + 1e-300)
        solid = [self._solids.which(halfway + sign * along) >= 0 for sign in (-1, 1)]
        across = np.roll(along / self._widths, 1, -1) * self._widths * [-1, 1, 1][: along.shape[-1]]
        solid += [self._solids.which(halfway + sign * across) >= 0 for sign in (-1, 1)]
        return np.asarray(np.all(solid, 0))
