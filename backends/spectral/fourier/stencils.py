"""Central finite differences: on the grid, as sparse matrices and as Fourier symbols."""

import functools
from typing import Any

import numpy as np
import sympy
from torch import Tensor

from hybridflow.backends.spectral.fourier.transforms import MirrorModes
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.padding import Edge, Padding
from hybridflow.problem.equations.algebra import Order
from hybridflow.problem.equations.pde import Walls
from hybridflow.support.types import Array


def mirror_padding(decomp: Decomposition, walls: Walls) -> Padding:
    """The `Padding` that fills ghost cells periodically, or by reflection at the `walls`."""
    edges = []
    for pairs in zip(*walls):
        signs = tuple((pair[0].sign, pair[1].sign) for pair in pairs if pair)
        values = tuple((pair[0].value, pair[1].value) for pair in pairs if pair)
        edges.append(Edge("mirror", signs, values) if signs else Edge("periodic"))
    return Padding(edges, decomp)


@functools.cache
def weights(derivative: int, accuracy: int) -> tuple[float, ...]:
    """The weights at offsets 1, 2, ... of the central difference for a derivative, at unit spacing.

    `accuracy` is its order. The other weights follow from symmetry, and from their sum being zero.
    """
    if not derivative:
        return ()
    reach = (derivative - 1) // 2 + accuracy // 2
    table = sympy.finite_diff_weights(derivative, list(range(-reach, reach + 1)), 0)
    return tuple(map(float, table[-1][-1][reach + 1 :]))


def stencil_symbol(derivative: int, accuracy: int, wavenumber: Array, spacing: float) -> Array:
    """The factor by which a central difference of order `accuracy` multiplies `exp(i k x)`."""
    result: Array = np.full(wavenumber.shape, 0.0 if derivative else 1.0, dtype=complex)
    for offset, weight in enumerate(weights(derivative, accuracy), 1):
        angle = offset * wavenumber * spacing
        result += weight * (2j * np.sin(angle) if derivative % 2 else -4 * np.sin(angle / 2) ** 2)
    result /= spacing**derivative
    return result


class Stencils:
    """Central differences of order `accuracy` on a uniform `grid`, for several partial derivatives.

    `orders` has each derivative's order along each axis. They share one set of ghost cells, which
    continue each field periodically, evenly or oddly, as `walls` says.
    """

    def __init__(self, orders: list[Order], accuracy: int, grid: MirrorModes, walls: Walls) -> None:
        self.orders, self.accuracy, self._grid = orders, accuracy, grid
        self.padding = mirror_padding(grid.decomp, walls)
        self.reach = [
            max((len(weights(order[axis], accuracy)) for order in orders), default=0)
            for axis in range(len(grid.points))
        ]

    def __call__(self, field: Tensor) -> list[Tensor]:
        """The central difference for each of `orders`, of a field `(batch, channel, *points)`.

        Each result has the shape of the field.
        """
        padded = self.padding(field, [(reach, reach) for reach in self.reach])
        results = []
        for order in self.orders:
            result = padded
            for axis in sorted(range(len(order)), key=order.__getitem__):
                result = self._along(result, axis, order[axis])
            results.append(result)
        return results

    def matrix(self, order: Order, channel: int) -> Any:
        """The sparse matrix of the central difference `D^order`, for one flattened scalar field.

        The field has the parity of `channel` about each wall, and Dirichlet values of zero.
        """
        from scipy import sparse  # slow to import

        axes = zip(self._grid.points, self._grid.spacing, self.padding.edges)
        factors = []
        for derivative, (size, spacing, edge) in zip(order, axes):
            right = np.array(weights(derivative, self.accuracy)) / spacing**derivative
            centre = 0 if derivative % 2 else -2 * right.sum() if derivative else 1
            stencil = np.r_[(-1) ** derivative * right[::-1], centre, right]
            places = np.arange(size)[:, None] + np.arange(-len(right), len(right) + 1)
            low, high = edge.signs[channel] if edge.signs else (1, 1)
            values = stencil * np.where(places < 0, low, np.where(places < size, 1, high))
            columns = edge.sources(places, size).ravel()
            rows = np.arange(size).repeat(len(stencil))
            factors.append(sparse.csr_array((values.ravel(), (rows, columns)), (size, size)))
            factors[-1].eliminate_zeros()
        return functools.reduce(functools.partial(sparse.kron, format="csr"), factors)

    def _along(self, padded: Tensor, axis: int, derivative: int) -> Tensor:
        """The central difference along one axis of a field with ghost cells.

        The result has no ghost cells on that axis.
        """
        reach = self.reach[axis]

        def shifted(offset: int) -> Tensor:
            return padded.narrow(axis + 2, reach + offset, padded.shape[axis + 2] - 2 * reach)

        total = centre = shifted(0)
        for offset, weight in enumerate(weights(derivative, self.accuracy), 1):
            # Differences come before weights, so that a constant gives exactly 0 in float32.
            if derivative % 2:
                difference = shifted(offset) - shifted(-offset)
            else:
                difference = (shifted(offset) + shifted(-offset)).sub(centre, alpha=2)
            factor = weight / self._grid.spacing[axis] ** derivative
            total = difference * factor if offset == 1 else total.add(difference, alpha=factor)
        return total
