"""Local polynomials through scattered values, by moving least squares."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.problem.equations.algebra import Order
from hybridflow.problem.solids import Solids
from hybridflow.support.types import TINY, Array

# How many values a fit takes, by its degree and then the dimension.
_NEIGHBOURS = {0: (1, 1, 1), 1: (3, 8, 20), 2: (4, 18, 48)}
_FURTHEST = 4  # A fit reaches at most this many cells per degree past its nearest value.
_TRACE = 1e-9  # a tiny weight or ridge term, which keeps a degenerate fit solvable
_THIN = 0.3  # cells round a point that must be solid for it to block a line of sight
# These break ties between equally near points, which a k-d tree would break differently on each
# rank. Stretching the axes keeps mirror symmetry, and nudging the query breaks the remaining ties.
_STRETCH, _NUDGE = 1 + 1e-6 * np.sqrt([0, 2, 5]), 1e-9 * np.sqrt([1, 2, 5])


class Cloud:
    """Values at scattered points, to which moving least squares fits local polynomials.

    `places` is `(point, axis)`, and the values are `y[index]` for a vector `y` of `size` unknowns.
    Distances are measured in cells of the `mesh`, and the short way round a periodic axis.
    """

    def __init__(self, solids: Solids, mesh: Mesh, places: Array, index: Array, size: int) -> None:
        self._solids, self._places, self.index, self._size = solids, places, index, size
        self._widths, stretch = np.array(mesh.spacing), _STRETCH[: len(mesh.points)]
        # The tree wraps every axis, so one between walls gets a period that nothing reaches.
        self._periods = stretch * np.where(mesh.periodic, mesh.points, 4 * max(mesh.points) + 99)
        self._units = self._widths / stretch
        self._tree = cKDTree(self._in_cells(places), boxsize=self._periods)

    def _in_cells(self, places: Array) -> Array:
        return np.asarray(places / self._units % self._periods % self._periods)

    def values(self, places: Array, degree: int) -> Any:
        """The matrix from the unknowns to their local polynomial fits of `degree` at `places`.

        `places` is `(point, axis)`. Degree 0 takes the nearest value.
        """
        return self.fit(places, degree, [(0,) * len(self._widths)])[0]

    def fit(self, places: Array, degree: int, orders: list[Order]) -> list[Any]:
        """Moving-least-squares matrices from the unknowns to the derivatives `orders` at `places`.

        Returns one sparse matrix `(place, unknown)` for each multi-index in `orders`. Each place
        has its own polynomial of `degree`, fitted to the nearest values with the weights
        `(1 - d^2/radius^2)^2/(d^2 + 1/4)` at a distance of d cells. Values behind a solid get a
        negligible weight, and a constant is reproduced exactly.
        """
        shape, dimension = (len(places), self._size), len(self._widths)
        if not (len(places) and len(self.index)):
            return [sparse.csr_matrix(shape) for _ in orders]
        count = min(_NEIGHBOURS[degree][dimension - 1], len(self.index))
        nudged = self._in_cells(places + _NUDGE[:dimension] * self._widths)
        neighbours = self._tree.query(nudged, list(range(1, count + 1)))[1]
        offsets = self._solids.shortest(self._places[neighbours] - places[:, None]) / self._widths
        distances = np.linalg.norm(offsets, axis=-1)
        # Equally far values count alike, so a symmetric problem stays so.
        radius = np.minimum(distances.max(1), distances[:, 0] + _FURTHEST * max(degree, 1))
        weights = (1 + _TRACE - (distances / (radius[:, None] + _TRACE)) ** 2).clip(0) ** 2
        weights /= distances**2 + 0.25
        weights *= np.where(self._is_hidden(self._places[neighbours]), _TRACE, 1)
        exponents = itertools.product(range(degree + 1), repeat=dimension)
        powers = [power for power in exponents if sum(power) <= degree]
        basis = np.prod(offsets[:, :, None] ** np.array(powers), -1)
        weighted = (basis * (weights / weights.sum(1, keepdims=True))[..., None]).swapaxes(1, 2)
        ridge = np.diag([_TRACE * 30 ** sum(p) * any(p) for p in powers])
        coefficients = np.linalg.solve(weighted @ basis + ridge, weighted)
        structure = self.index[neighbours].ravel(), np.arange(len(places) + 1) * count

        def matrix(order: Order) -> Any:
            if order not in powers:
                return sparse.csr_matrix(shape)
            factor = math.prod(map(math.factorial, order)) / np.prod(self._widths**order)
            values = factor * coefficients[:, powers.index(order)]
            return sparse.csr_matrix((values.ravel(), *structure), shape, copy=True)

        return list(map(matrix, orders))

    def _is_hidden(self, neighbours: Array) -> Array:
        """The mask `(place, neighbour)` of the points of a fit that lie behind a solid.

        `neighbours` is `(place, neighbour, axis)`, nearest first. A point is hidden if the midpoint
        between it and the nearest one is well inside a solid.
        """
        first = neighbours[:, :1]
        halfway = first + self._solids.shortest(neighbours - first) / 2
        along = (halfway - first) / self._widths
        along *= _THIN * self._widths / (np.linalg.norm(along, axis=-1, keepdims=True) + TINY)
        across = np.roll(along / self._widths, 1, -1) * self._widths * [-1, 1, 1][: along.shape[-1]]
        probes = halfway + np.array([along, -along, across, -across])
        return np.asarray((self._solids.which(probes) >= 0).all(0))
