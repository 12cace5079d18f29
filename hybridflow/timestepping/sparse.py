"""Sparse operators on grid values: Jacobians of stencils, LU solves and matrix exponentials."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from hybridflow.parallel import blocks
from hybridflow.parallel.halo import HaloRegion
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import CachedArray, Values, library, linear_map
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import WEIGHTS, Flow, LinearPart, Map, responses

_MOST_DENSE = 400  # unknowns, up to which functions of a matrix are quickest as dense matrices
_MOST_CONDITION = 1e3  # of eigenvectors, past which they lose too many digits
_SYMMETRIC = 1e-15  # of a matrix's largest entry: less asymmetry is round-off
_MOST_DEGREES = {1: 30, 2: 250}  # by dimension: past that, factorisations beat a Chebyshev series
_SERIES_TOLERANCE = 1e-11  # of the largest Chebyshev coefficient: as accurate as the contour
_MOST_OFF_AXIS = 0.5  # growth or drift in a step, up to which the contour encloses the spectrum
# The upper half of the cotangent contour of Trefethen, Weideman and Schmelzer (2006), and its
# slopes. With 20 points the error is 1e-11.
_ANGLES = np.pi * np.arange(1, 20, 2) / 20
_TURNED = 0.6407 * _ANGLES
_NODES = 20 * (0.5017 * _ANGLES / np.tan(_TURNED) - 0.6122 + 0.2645j * _ANGLES)
_SLOPES = 0.5017 * (1 / np.tan(_TURNED) - _TURNED / np.sin(_TURNED) ** 2) + 0.2645j


def sparse_jacobian(function: Operator, base: Tensor, steps: Tensor, reach: int) -> list[Array]:
    """The rows, the columns and the values of the Jacobian of a stencil `function` at `base`.

    `function` keeps the shape of `base`, which is `(1, channel, *space)`, and reads `reach` cells
    to each side. It is differenced centrally with `steps`, one for each channel. Cells whose
    stencils do not overlap have one colour, and move at once (Curtis, Powell and Reid, 1974).
    """
    size, points, span = base.shape[1], base.shape[2:], 2 * reach + 1
    # Cells of one colour are a span apart, across a periodic seam too.
    colours = [np.arange(n) % span + span * (np.arange(n) >= n - n % span) for n in points]
    colours = [np.unique(colour, return_inverse=True)[1] for colour in colours]
    counts = [colour.max() + 1 for colour in colours]
    colour = np.ravel_multi_index(np.ix_(*colours), counts)
    cell = np.arange(math.prod(points)).reshape(points)
    rows, entries = np.arange(size * cell.size).reshape(size, *points), []
    for channel in range(size):
        responses = []
        for shade in range(math.prod(counts)):
            probe = torch.zeros_like(base)
            probe[0, channel] = steps[channel] * torch.from_numpy(colour == shade)
            up, down = function(torch.cat([base + probe, base - probe]))
            responses.append(((up - down) / (2 * steps[channel])).nan_to_num(0, 0, 0).numpy())
        stacked = np.stack(responses)
        shifts = ({offset % n for offset in range(-reach, reach + 1)} for n in points)
        for shift in itertools.product(*shifts):
            shades, column = (np.roll(x, shift, range(len(points))) for x in (colour, cell))
            (values,) = np.take_along_axis(stacked, np.broadcast_to(shades, (1, *rows.shape)), 0)
            columns = np.broadcast_to(column + channel * cell.size, rows.shape)
            entries.append([x[values != 0] for x in (rows, columns, values)])
    return list(map(np.concatenate, zip(*entries)))


def inverse(matrix: Any, is_stencil: bool = False) -> Operator:
    """The function that solves with a sparse matrix for each member of a batch, by LU on the host.

    A right side that is shorter than the matrix is filled up with zeros, and the solution is cut to
    its length. `is_stencil` says that the pattern is symmetric, which allows a better ordering.
    Gradients pass through it to the right side.
    """
    from scipy.sparse.linalg import splu  # slow to import, and rarely needed

    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A" if is_stencil else "COLAMD")

    def solve(operation: str, values: Tensor) -> Tensor:
        right = np.zeros((factors.shape[0], len(values)), complex if values.is_complex() else float)
        right[: values.shape[1]] = values.cpu().resolve_conj().numpy().T
        solution = factors.solve(right, operation)[: values.shape[1]]
        return torch.from_numpy(solution.T.copy()).to(values)

    plain, adjoint = functools.partial(solve, "N"), functools.partial(solve, "H")
    return lambda right: linear_map(right.flatten(1), plain, adjoint).view_as(right)


def _stacked(inputs: Sequence[Values]) -> Values:
    """Stack the start of an exponential step and its values of the forcing into one tensor.

    The result is `(input, batch, ...)`. A start of None becomes zeros.
    """
    arrays = library(inputs[-1])
    return arrays.stack([arrays.zeros_like(inputs[1]) if x is None else x for x in inputs])


class SparseLinear(LinearPart):
    """The operator L of `dt(y) + L y = F` as a sparse matrix on grid values, with its exponential.

    `rows`, `columns` and `values` list its entries, for `channels` scalar fields on `window`, which
    is this rank's part of the grid with its halo. On a small grid the exponential comes from dense
    matrices. On a large one it is a Chebyshev series in L, whose length grows with the root of the
    stiffness, or a contour integral where that series would be long. Both need the eigenvalues near
    the real axis, between 0 and `radius`, which the caller sets.
    """

    radius: float
    _local: Tensor | None = None  # entries `(batch, row, entry)` that replace `values`

    def __init__(
        self, window: HaloRegion, channels: int, rows: Array, columns: Array, values: Array
    ) -> None:
        self.window, self._channels = window, channels
        unknowns, size = (channels * math.prod(x) for x in (window.points, window.shape))
        self.is_small = unknowns <= _MOST_DENSE
        super().__init__(unknowns**2 if self.is_small else unknowns)
        block_rows = window.crop(torch.arange(size).view(-1, *window.shape)).flatten().numpy()
        self.rows = CachedArray(block_rows)  # the rows of the rank's block, among its window's
        # Each row is filled up to the same number of entries, so that a product is one gather.
        order = np.argsort(rows, kind="stable")
        rows = rows[order]
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        table = np.zeros((size, places.max(initial=0) + 1))
        where = np.zeros(table.shape, dtype=np.int64)
        table[rows, places], where[rows, places] = values[order], columns[order]
        self.values, self.columns = CachedArray(table[block_rows]), CachedArray(where[block_rows])
        self._contour_solver = functools.lru_cache(2)(lambda h: self._inverse(h / _NODES))
        self._series = functools.lru_cache(128)(self._chebyshev_series)

    def __call__(self, y: Values) -> Values:
        columns = self.columns.like(y)
        if type(y) is np.ndarray:
            picked = self.window.widen(y).reshape(len(y), -1).take(columns, 1)
            return np.einsum("brk,rk->br", picked, self.values.like(y)).reshape(y.shape)
        picked = self.window.widen(y).flatten(1).index_select(1, columns.flatten())
        entries = self.values.like(y) if self._local is None else self._local
        return (picked.view(len(y), *columns.shape) * entries).sum(2).view(y.shape)

    @functools.cached_property
    def _matrix(self) -> Any:
        """This rank's rows of the operator L as a SciPy matrix, numbered as on the whole grid."""
        from scipy import sparse

        size = self._channels * (each := math.prod(self.window.points))
        cells = np.add.outer(range(0, size, each), self.window.cell_numbers).ravel()
        rows, columns = self.rows.array.repeat(self.values.array.shape[1]), self.columns.array
        places = cells[rows], cells[columns.ravel()]
        return sparse.coo_matrix((self.values.array.ravel(), places), (size, size))

    def _inverse(self, sizes: Sequence[complex]) -> Map:
        """The function that solves `(I + h L) y = b` for each h in `sizes`, by one sparse LU.

        It takes and returns `(batch, len(sizes), channel, *space)`.
        """
        from scipy import sparse

        identity = sparse.identity(self._matrix.shape[0])
        return inverse(sparse.block_diag([identity + h * self._matrix for h in sizes]), True)

    def _solver(self, size: complex) -> Map:
        return self._inverse([size])

    def _flow(self, size: float, count: int) -> Flow:
        if self.is_small:
            return self._dense_flow(size, count)
        is_long = self._degree(size) > _MOST_DEGREES.get(len(self.window.points), math.inf)
        may_factorise = self._local is None and not self.window.decomp.distributed
        if is_long and may_factorise and size * self._off_axis < _MOST_OFF_AXIS:
            return self._contour(size, count)
        return functools.partial(self._clenshaw, self._series(size, count))

    @functools.cached_property
    def _dense(self) -> Array:
        """The operator L on the whole grid as a dense matrix, held by every MPI rank."""
        return np.asarray(self.window.decomp.total(self._matrix.toarray()))

    @functools.cached_property
    def _eigenbasis(self) -> tuple[Array, CachedArray, CachedArray] | None:
        """The eigenvalues of L, and the matrices that take row vectors to its eigenbasis and back.

        It is None if the eigenvectors are ill-conditioned. With them, the exponential for a new
        step size costs next to nothing.
        """
        if abs(self._dense - self._dense.T).max() <= _SYMMETRIC * abs(self._dense).max():
            real, basis = (x.numpy() for x in torch.linalg.eigh(torch.from_numpy(self._dense)))
            return real, CachedArray(basis), CachedArray(basis.T)
        values, vectors = torch.linalg.eig(torch.from_numpy(self._dense))
        if not torch.linalg.cond(vectors) < _MOST_CONDITION:
            return None
        parts = values, torch.linalg.inv(vectors).T, vectors.T
        rates, down, up = (x.numpy() if values.imag.any() else x.real.numpy() for x in parts)
        return rates, CachedArray(down), CachedArray(up)

    def _dense_flow(self, size: float, count: int) -> Flow:
        """The exact propagator of `dt(y) + L y = F` over a step of `size`, by dense matrices.

        It takes the start and `count` values of F to the change of `y`. It suits a small grid,
        which each MPI rank gathers whole.
        """
        decomp, points, eigenbasis = self.window.decomp, self.window.points, self._eigenbasis
        rate = self._dense if eigenbasis is None else eigenbasis[0][:, None, None]
        is_complex = np.iscomplexobj(rate)
        factors = CachedArray(np.swapaxes(responses(rate, size, count), 1, -1))

        def flow(inputs: Sequence[Values]) -> Values:
            stacked = _stacked(inputs)
            whole = blocks.gathered(decomp, stacked.reshape(-1, *stacked.shape[2:]), points)
            rows = whole.reshape(*stacked.shape[:2], -1)
            if eigenbasis is None:
                change = (rows @ factors.like(rows)).sum(0)
            else:
                down, up = (matrix.like(rows) for matrix in eigenbasis[1:])
                modes = (rows + 0j if is_complex else rows) @ down
                change = ((modes * factors.like(rows)[:, 0]).sum(0) @ up).real
            return blocks.local_block(decomp, change.reshape(len(change), -1, *points), len(points))

        return flow

    @functools.cached_property
    def _off_axis(self) -> float:
        """An estimate of how far growth or advection moves -L's eigenvalues off the negative axis.

        It is a rate. The contour integral for `exp(-h L)` is valid only while h times it is small.
        """
        matrix = self._matrix.tocsr()
        drift = np.median(np.asarray(abs(matrix - matrix.T).sum(axis=1)))
        return float(max(-matrix.sum(axis=1).min(), drift**2 / self.radius))

    def _contour(self, size: float, count: int) -> Flow:
        """The propagator of `dt(y) + L y = F` over a step of `size`, by a contour integral.

        For `A = -size L`, `phi_k(A)` is the integral of `exp(z) z^-k (z - A)^-1 / (2 pi i)` round
        the negative real axis, on the contour of Trefethen, Weideman and Schmelzer (2006). The cost
        does not grow with the stiffness.
        """
        phis = -2j * _SLOPES * np.exp(_NODES) / _NODES ** np.arange(2, 5)[:, None]
        phis /= (phis.sum(1).real * [1, 2, 6])[:, None]  # phi_k(0) = 1/k! keeps integrals exact.
        mixes = [-phis[0], *(np.dot(row, phis[: len(row)]) for row in WEIGHTS[count])]
        weights = CachedArray(size * np.transpose(mixes))
        solve = self._contour_solver(size)

        def flow(inputs: Sequence[Values]) -> Values:
            start, *forcing = inputs
            rates = _stacked([None if start is None else self(start), *forcing])
            sides = torch.tensordot(weights.like(rates), rates + 0j, 1)
            return solve(sides.transpose(0, 1).contiguous()).real.sum(1)

        return flow

    def _degree(self, size: float) -> float:
        """About how many Chebyshev terms give `exp(-size L)` to 13 digits."""
        return math.sqrt(30 * size * self.radius)

    def _chebyshev_series(self, size: float, count: int) -> CachedArray:
        """The Chebyshev expansion of the propagator of `dt(y) + L y = F` over a step of `size`.

        The polynomials are in `1 - 2 L/radius`. The coefficients are `(degree, 1 + count)`, with
        one series for the start and one for each of the `count` values of F.
        """
        from scipy.fft import dct

        degree = math.ceil(self._degree(size)) + 8
        nodes = np.r_[chebyshev.chebpts1(degree), 1]
        values = np.array(responses((self.radius * (1 - nodes) / 2)[:, None, None], size, count))
        *samples, at_zero = values[..., 0, 0].T
        series = np.asarray(dct(samples[::-1], axis=0)) / degree
        series[0] /= 2
        needed = (abs(series) > _SERIES_TOLERANCE * abs(series).max(axis=0)).any(axis=1)
        series = series[: np.flatnonzero(needed)[-1] + 1]
        series[0] += at_zero - series.sum(axis=0)  # A conserved integral has the eigenvalue 0.
        return CachedArray(series)

    def _clenshaw(self, series: CachedArray, inputs: Sequence[Values]) -> Tensor:
        """Evaluate `sum_i p_i(L) inputs[i]` by Clenshaw's recurrence, for an exponential step.

        Column i of `series` has the Chebyshev coefficients of `p_i`, in `1 - 2 L/radius`.
        """
        stacked = _stacked(inputs)
        previous = total = torch.zeros_like(stacked[0])
        for index, factors in reversed(list(enumerate(series.like(stacked)))):
            moved = total.sub(self(total), alpha=2 / self.radius)
            mixed = torch.tensordot(factors, stacked, 1)
            previous, total = total, mixed.add(moved, alpha=2 if index else 1) - previous
        return total
