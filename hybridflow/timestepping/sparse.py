"""A linear part that is a sparse matrix on grid values."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from hybridflow.parallel import blocks
from hybridflow.parallel.halo import HaloRegion
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import WEIGHTS, Flow, LinearPart, Map, responses

DENSE = 400  # unknowns, up to which functions of a matrix are dense
_MOST_DEGREES = {1: 30, 2: 250}  # by dimension: past that, factorisations beat a Chebyshev series
# The upper half of a contour of 20 points, which gives an error of 1e-11.
_ANGLES = np.pi * np.arange(1, 20, 2) / 20
_TURNED = 0.6407 * _ANGLES
_NODES = 20 * (0.5017 * _ANGLES / np.tan(_TURNED) - 0.6122 + 0.2645j * _ANGLES)
_CONDITION = 1e3  # of eigenvectors, past which they lose too many digits


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, factors: Any, transposed: bool) -> Tensor:
        context.factors, context.transposed = factors, transposed
        right = np.zeros((factors.shape[0], len(values)), complex if values.is_complex() else float)
        right[: values.shape[1]] = values.detach().cpu().resolve_conj().numpy().T
        found = factors.solve(right, "H" if transposed else "N")[: values.shape[1]]
        return torch.from_numpy(found.T.copy()).to(values)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _solve(gradient, context.factors, not context.transposed), None, None


_solve: Callable[[Tensor, Any, bool], Tensor] = _Inverse.apply


def inverse(matrix: Any, is_stencil: bool = False) -> Callable[[Tensor], Tensor]:
    """For each member of a batch, by a factorisation on the host. Further rows are given zero."""
    from scipy.sparse.linalg import splu  # slow to import, and rarely needed

    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A" if is_stencil else "COLAMD")
    return lambda right: _solve(right.flatten(1), factors, False).view_as(right)


class SparseLinear(LinearPart):
    """From the `rows`, `columns` and `values` of L, for some `channels` on a rank's window.

    On a large grid its flow is a Chebyshev series in the matrix, whose length grows only with the
    root of its stiffness. That needs the eigenvalues near the real axis, from 0 to `radius`.
    """

    radius: float
    _local: Tensor | None = None  # other entries, for each member of a batch

    def __init__(
        self, window: HaloRegion, channels: int, rows: Array, columns: Array, values: Array
    ) -> None:
        self.window, self._channels = window, channels
        unknowns, size = (channels * math.prod(x) for x in (window.points, window.shape))
        self.is_small = unknowns <= DENSE
        super().__init__(unknowns**2 if self.is_small else unknowns)
        # The rows of the rank's block, among those of its window.
        self.own = CachedArray(
            own := window.crop(torch.arange(size).view(-1, *window.shape)).flatten().numpy()
        )
        # Each row has as many entries, so that a product is one gather.
        order = np.argsort(rows, kind="stable")
        rows = rows[order]
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        table = np.zeros((size, places.max(initial=0) + 1))
        where = np.zeros(table.shape, dtype=np.int64)
        table[rows, places], where[rows, places] = values[order], columns[order]
        self.values, self.columns = CachedArray(table[own]), CachedArray(where[own])
        self._shifts = functools.lru_cache(2)(self._shifted)
        self._series = functools.lru_cache(128)(self._chebyshev_series)

    def _entries(self, like: Tensor) -> Tensor:
        """`([batch,] row, entry)`."""
        return cast(Tensor, self.values.like(like)) if self._local is None else self._local

    def __call__(self, y: Tensor) -> Tensor:
        columns = self.columns.like(y)
        picked = (
            self.window.widen(y)
            .flatten(1)
            .index_select(1, columns.flatten())
            .view(len(y), *columns.shape)
        )
        return (picked * self._entries(y)).sum(2).view(y.shape)

    @functools.cached_property
    def _matrix(self) -> Any:
        """The rows of this rank, numbered as on the whole grid."""
        from scipy import sparse

        size = self._channels * (each := math.prod(self.window.points))
        cells = np.add.outer(range(0, size, each), self.window.cell_numbers).ravel()
        rows, columns = self.own.array.repeat(self.values.array.shape[1]), self.columns.array
        places = cells[rows], cells[columns.ravel()]
        return sparse.coo_matrix((self.values.array.ravel(), places), (size, size))

    @functools.cached_property
    def _dense(self) -> Array:
        return cast(Array, self.window.decomp.total(self._matrix.toarray()))

    def _on_rows(self, combine: Callable[[Tensor], Tensor]) -> Flow:
        """`combine` takes `(input, batch, value)` to `(batch, value)`, for a whole small grid."""
        decomp, points = self.window.decomp, self.window.points

        def flow(inputs: Sequence[Tensor | None]) -> Tensor:
            stacked = _stacked(inputs)
            whole = blocks.gathered(decomp, stacked.flatten(0, 1), points)
            found = combine(whole.reshape(*stacked.shape[:2], -1))
            return cast(
                Tensor, blocks.own(decomp, found.view(len(found), -1, *points), len(points))
            )

        return flow

    def _solver(self, size: complex) -> Map:
        from scipy import sparse

        return inverse(
            sparse.identity(self._matrix.shape[0]) + size * self._matrix, is_stencil=True
        )

    @functools.cached_property
    def _eigenbasis(self) -> tuple[Array, CachedArray, CachedArray] | None:
        """In it a new step size costs next to nothing, and a table may bring thousands."""
        values, vectors = torch.linalg.eig(torch.from_numpy(self._dense))
        if not torch.linalg.cond(vectors) < _CONDITION:
            return None
        both = vectors.T.numpy(), torch.linalg.inv(vectors).T.numpy()
        if values.imag.any():
            return values.numpy(), CachedArray(both[1]), CachedArray(both[0])
        return values.real.numpy(), CachedArray(both[1].real), CachedArray(both[0].real)

    def _flow(self, size: float, count: int) -> Flow:
        if not self.is_small:
            most = (
                math.inf
                if self.window.decomp.distributed
                else _MOST_DEGREES.get(len(self.window.points), math.inf)
            )
            is_long = 30 * size * self.radius > most**2
            if is_long and self._local is None and size * self._off_axis < 0.5:
                return self._contour(size, count)
            return functools.partial(self._clenshaw, self._series(size, count))
        if self._eigenbasis is None:
            matrices = CachedArray(np.swapaxes(responses(self._dense, size, count), 1, 2))
            return self._on_rows(lambda rows: (rows @ matrices.like(rows)).sum(0))
        values, down, up = self._eigenbasis
        factors = CachedArray(
            np.array(responses(values[:, None, None], size, count))[:, None, :, 0, 0]
        )

        def diagonal(rows: Tensor) -> Tensor:
            modes = rows.to(down.like(rows).dtype) @ down.like(rows)
            return cast(Tensor, (modes * factors.like(rows)).sum(0) @ up.like(rows)).real

        return self._on_rows(diagonal)

    @functools.cached_property
    def _off_axis(self) -> float:
        """The rate at which growth or drift takes the spectrum off the negative real axis."""
        matrix = self._matrix.tocsr()
        drift = np.median(np.asarray(abs(matrix - matrix.T).sum(axis=1)))
        return float(max(-matrix.sum(axis=1).min(), drift**2 / self.radius))

    def _shifted(self, size: float) -> Map:
        """Solves with all the contour's shifts at once, along the second dimension."""
        from scipy import sparse

        identity = sparse.identity(self._matrix.shape[0])
        blocks = [identity + size / node * self._matrix for node in _NODES]
        return inverse(sparse.block_diag(blocks), True)

    def _contour(self, size: float, count: int) -> Flow:
        """Cauchy's integral round the negative axis, on Weideman's cotangent contour.

        Its cost does not grow with the stiffness. phi_k(A) is that of exp(z)/(z^k (z - A)).
        """
        slopes = 0.5017 * (1 / np.tan(_TURNED) - _TURNED / np.sin(_TURNED) ** 2) + 0.2645j
        phis = -2j * slopes * np.exp(_NODES) / _NODES ** np.arange(2, 5)[:, None]
        phis /= (phis.sum(1).real * [1, 2, 6])[:, None]  # So conserved integrals stay exact.
        mixes = [-phis[0], *(np.dot(row, phis[: len(row)]) for row in WEIGHTS[count])]
        weights = CachedArray(size * np.transpose(mixes))
        solve = self._shifts(size)

        def flow(inputs: Sequence[Tensor | None]) -> Tensor:
            start, *forcing = inputs
            rates = _stacked([None if start is None else self(start), *forcing])
            sides = torch.tensordot(weights.like(rates), rates + 0j, 1)
            return cast(Tensor, solve(sides.transpose(0, 1).contiguous())).real.sum(1)

        return flow

    def _chebyshev_series(self, size: float, count: int) -> CachedArray:
        """`(degree, input)`, in the variable `1 - 2 L/radius`."""
        from scipy.fft import dct

        degree = math.ceil(math.sqrt(30 * size * self.radius)) + 8
        nodes = np.r_[chebyshev.chebpts1(degree), 1]
        values = np.array(responses((self.radius * (1 - nodes) / 2)[:, None, None], size, count))
        *samples, at_zero = values[..., 0, 0].T
        series = np.asarray(dct(samples[::-1], axis=0)) / degree
        series[0] /= 2
        needed = (abs(series) > 1e-11 * abs(series).max(axis=0)).any(axis=1)
        series = series[: np.flatnonzero(needed)[-1] + 1]
        series[0] += at_zero - series.sum(axis=0)  # That eigenvalue is a conserved integral's.
        return CachedArray(series)

    def _clenshaw(self, series: CachedArray, inputs: Sequence[Tensor | None]) -> Tensor:
        stacked = _stacked(inputs)
        later = now = torch.zeros_like(stacked[0])
        for index, factors in reversed(list(enumerate(series.like(stacked)))):
            moved = now.sub(self(now), alpha=2 / self.radius)
            mixed = torch.tensordot(factors, stacked, 1)
            later, now = now, mixed.add(moved, alpha=2 if index else 1) - later
        return now


def _stacked(inputs: Sequence[Any]) -> Tensor:
    return torch.stack([torch.zeros_like(inputs[1]) if x is None else x for x in inputs])
