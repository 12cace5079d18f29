"""Matrices that interpolate and differentiate the values along an axis, at any places."""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from hybridflow.problem.grid import Axis
from hybridflow.support.types import Array

_MOST_DENSE = 2**21  # entries of a dense matrix (16 MB), unless it has few rows
_FINER = 8  # A long Fourier series is summed by an FFT on a grid this many times as fine.
_NEAREST = 16  # points of that grid in a Lagrange polynomial, which is then exact to about 1e-12
_ON_GRID = 1e-10  # of a cell: a place this close to a point of the grid differs by round-off


def dense(matrix: Any) -> Array:
    """An array, a sparse matrix or a SciPy `LinearOperator`, as a dense array."""
    if hasattr(matrix, "toarray"):
        return np.asarray(matrix.toarray())
    return matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(matrix.shape[1])


def _banded(weights: Array, columns: Array, size: int) -> Any:
    """Build a CSR matrix of `size` columns that has equally many entries in each row.

    `weights` and `columns`, both `(row, entry)`, are the entries' values and column indices.
    """
    from scipy import sparse  # slow to import

    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), size))


def _trigonometric(axis: Axis, share: Array, order: int) -> Any:
    """The matrix `(place, point)` of trigonometric interpolation on a periodic axis.

    It gives the derivative of `order` at the places that lie at the fractions `share` of the axis's
    length. A large one is a `LinearOperator`, which oversamples by a zero-padded FFT and then
    interpolates by local Lagrange polynomials.
    """
    n, k = axis.points, 2j * np.pi * np.fft.fftfreq(axis.points, 1 / axis.points)
    if len(share) <= _NEAREST or len(share) * n <= _MOST_DENSE:
        waves = np.exp(np.outer(share, k)) * (k / axis.length) ** order
        return np.fft.fft(waves, axis=1).real / n
    from scipy.sparse.linalg import LinearOperator  # slow to import, and rarely needed

    nodes, place = np.arange(_NEAREST) - (_NEAREST // 2 - 1), share * n * _FINER
    weights = np.ones((len(share), _NEAREST))
    for node in nodes:  # the Lagrange basis polynomials
        others = nodes != node
        weights[:, others] *= (place[:, None] % 1 - node) / (nodes[others] - node)
    columns = (np.floor(place).astype(int)[:, None] + nodes) % (n * _FINER)
    local = _banded(weights, columns, n * _FINER)
    factors = (abs(k[: n // 2 + 1]) * 1j / axis.length) ** order
    factors[-1] /= 2 - n % 2  # On the finer grid, the Nyquist mode has a conjugate too.

    def apply(values: Array) -> Array:
        modes = factors[:, None] * np.fft.rfft(values.reshape(n, -1), axis=0, norm="forward")
        return np.asarray(local @ np.fft.irfft(modes, n * _FINER, axis=0, norm="forward"))

    def transposed(values: Array) -> Array:
        modes = np.fft.rfft(local.T @ values.reshape(len(share), -1), axis=0)[: n // 2 + 1]
        modes[-1] *= 2 - n % 2
        return np.fft.irfft(factors.conj()[:, None] * modes, n, axis=0)

    return LinearOperator((len(share), n), apply, transposed, apply, float, transposed)


def interpolation(axis: Axis, x: Array, order: int = 0, jumps: bool = False) -> Any:
    """The matrix `(place, point)` that interpolates grid values on `axis` to the coordinates `x`.

    With an `order`, it gives that derivative of the interpolant. The interpolant is a Fourier
    series on a periodic axis, one polynomial on a Chebyshev axis, and otherwise local cubics. If
    the values have `jumps`, it is constant in each cell. The result is an array, a sparse array or
    a SciPy `LinearOperator`.
    """
    n, share = axis.points, (x - axis.bounds[0]) / axis.length
    is_on_grid = axis.periodic and not order and (abs((share * n + 0.5) % 1 - 0.5) < _ON_GRID).all()
    if jumps or is_on_grid:
        cells = np.floor(share * n + axis.periodic / 2).astype(int)[:, None]
        cells = cells % n if axis.periodic else cells.clip(0, n - 1)
        return _banded(np.full(cells.shape, float(order == 0)), cells, n)
    if axis.periodic:
        return _trigonometric(axis, share, order)
    if axis.spacing == "chebyshev":
        nodes = 2 * (axis.coordinates() - axis.bounds[0]) / axis.length - 1
        series = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(nodes, n - 1)), order)
        return chebyshev.chebval(2 * share - 1, series).T * (2 / axis.length) ** order
    return local_cubics(axis, x, order)


def local_cubics(axis: Axis, x: Array, order: int = 0) -> Any:
    """The sparse matrix `(place, point)` of cubic interpolation on a uniform axis.

    It gives the derivative of `order`, at each of `x`, of the cubic through the 4 nearest points.
    """
    n, share = axis.points, (x - axis.bounds[0]) / axis.length
    place = share * n if axis.periodic else (share * n - 0.5).clip(-0.5, n - 0.5)
    first = np.floor(place).astype(int) - 1
    first = first if axis.periodic else first.clip(0, n - 4)
    cubics = polynomial.polyder(np.linalg.inv(np.vander(np.arange(4), increasing=True)), order)
    weights = polynomial.polyval(place - first, cubics).T * (n / axis.length) ** order
    return _banded(weights, (first[:, None] + np.arange(4)) % n, n)
