"""Solves with sparse matrices of one pattern: in a band, by LU, by iteration, or across ranks."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from hybridflow.parallel.overlap import Overlap
from hybridflow.support.types import Array

Solve = Callable[[Array], Array]  # It gives NaN if the matrix is singular.

_PENALTY = 1e-9
LEAST_PIVOT = 0.01  # of its row's largest entry
_WIDEST_BAND, _ALWAYS_BANDED = 40, 600
MOST_DIRECT = {2: 500_000, 3: 8_000}  # unknowns, by dimension


def _singular(right: Array) -> Array:
    return right * np.nan


class Pattern(ABC):
    """The places of a square matrix's entries, sorted by row. Each row has its diagonal."""

    multipliers: Array = np.zeros(0, int)  # the rows of a constraint, whose diagonal is 0

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        self.diagonal = np.flatnonzero(rows == columns)
        self._starts = np.searchsorted(rows, np.arange(size + 1))

    def matrix(self, values: Array) -> Any:
        return sparse.csr_matrix((values, self.columns, self._starts), (self.size, self.size))

    def solver(self, values: Array, accuracy: float = 1e-9) -> Solve:
        """An iteration lowers the residual by `accuracy`. Each row is scaled by its largest."""
        if len(self.multipliers):
            values = self._penalised(values)
        largest = np.maximum.reduceat(abs(values), self._starts[:-1])
        scales = 1 / np.where(largest > 0, largest, np.nan)
        scales = np.where(values[self.diagonal].real < 0, -scales, scales)
        solve = self._factorised(values * scales[self.rows], accuracy)
        return lambda right: solve(scales * right)

    @abstractmethod
    def _factorised(self, values: Array, accuracy: float) -> Solve: ...

    def _penalised(self, values: Array) -> Array:
        """With a trace of the Schur complement, no pivoting is needed, and no pressure is free."""
        matrix, places = self.matrix(values), self.diagonal[self.multipliers]
        diagonal = matrix.diagonal()
        loops = matrix[self.multipliers].multiply(matrix.T.tocsr()[self.multipliers])
        values = values.copy()
        values[places] -= _PENALTY * (loops @ (1 / np.where(diagonal, diagonal, np.inf)))
        return values


class _Local(Pattern):
    """For each unknown, `fields` and `cells` number its field and its place on the grid."""

    def __init__(
        self, rows: Array, columns: Array, fields: Array, cells: Array, dimension: int
    ) -> None:
        super().__init__(rows, columns, len(fields))
        self._fields, self._cells = fields, cells
        graph = self.matrix(np.ones(len(rows)))
        graph = (graph + graph.T).tocsr()
        self._has_dense = np.diff(graph.indptr).max() > 10 * self.size**0.5
        self._order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(int)
        self._back = np.argsort(self._order)
        below = self._back[rows] - self._back[columns]
        self._band = band = max(1, int(abs(below).max()))
        self._is_banded = band <= _WIDEST_BAND or self.size <= _ALWAYS_BANDED
        self._in_band = self._back[columns] * (3 * band + 1) + 2 * band + below
        self._is_large = self.size > MOST_DIRECT.get(dimension, np.inf)

    def _factorised(self, values: Array, accuracy: float) -> Solve:
        if not np.isfinite(values).all():
            return _singular
        try:
            if self._is_banded:
                return self._banded(values)
            return self._iterated(values, accuracy) if self._is_large else self._direct(values)
        except RuntimeError:
            return _singular

    def _banded(self, values: Array) -> Solve:
        band, order, back = self._band, self._order, self._back
        stored = np.zeros((self.size, 3 * band + 1), values.dtype)
        stored.ravel()[self._in_band] = values
        if band == 1 and self.size > 2:
            factorise, substitute = get_lapack_funcs(("gttrf", "gttrs"), (stored,))
            *factors, failed = factorise(stored[:-1, 3], stored[:, 2], stored[1:, 1])
            solve = functools.partial(substitute, *factors)
        else:
            factorise, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (stored,))
            factors, pivots, failed = factorise(stored.T, band, band, overwrite_ab=True)
            solve = functools.partial(substitute, factors, band, band, ipiv=pivots)
        return _singular if failed else lambda right: solve(right[order])[0][back]

    def _direct(self, values: Array) -> Solve:
        matrix = self.matrix(values).tocsc()
        matrix.eliminate_zeros()
        # Pivots off the diagonal would undo a symmetric ordering.
        if not len(self.multipliers) and abs(values[self.diagonal]).min() < LEAST_PIVOT:
            return cast(Solve, splu(matrix).solve)
        ordering = "COLAMD" if self._has_dense else "MMD_AT_PLUS_A"
        pivoting = 0.0 if len(self.multipliers) else LEAST_PIVOT
        solve: Solve = splu(matrix, ordering, pivoting, options={"SymmetricMode": True}).solve
        return solve

    def _iterated(self, values: Array, accuracy: float) -> Solve:
        """BiCGStab. Multigrid takes each field's transport, and a solve in each cell the rest."""
        import pyamg  # slow to import, and rarely needed

        def part(groups: Array) -> Any:
            own = values.real * (groups[self.rows] == groups[self.columns])
            own[self.diagonal[own[self.diagonal] == 0]] = 1
            found = self.matrix(own).copy()
            found.eliminate_zeros()
            return found

        matrix, real = self.matrix(values), self.matrix(values.real.copy())
        cycle = pyamg.ruge_stuben_solver(
            part(self._fields), coarse_solver="splu"
        ).aspreconditioner()
        local = splu(part(self._cells).tocsc(), "NATURAL").solve

        def precondition(right: Array) -> Array:
            if np.iscomplexobj(right):
                return precondition(right.real.copy()) + 1j * precondition(right.imag.copy())
            found = cycle @ right
            return np.asarray(found + local(right - real @ found))

        operator = LinearOperator(matrix.shape, precondition, dtype=matrix.dtype)

        def solve(right: Array) -> Array:
            if not 0 < (size := abs(right).max()) < np.inf:
                return right
            found, failed = bicgstab(matrix, right / size, rtol=accuracy, maxiter=300, M=operator)
            return _singular(right) if failed > 0 else np.asarray(size * found)

        return solve


class _Shared(Pattern):
    """On several ranks. Each solves by itself if it can, as for the values on most walls."""

    def __init__(
        self, rows: Array, columns: Array, fields: Array, cells: Array, overlap: Overlap
    ) -> None:
        super().__init__(rows, columns, len(fields))
        self._overlap, self._kept = overlap, overlap.is_own[rows]
        dimension, own = len(overlap.window.points), overlap.own
        self._is_large = overlap.count > MOST_DIRECT[dimension]
        self._is_coupled, self._local = overlap.couples(rows, columns), None
        if self._kept.any() and not self._is_coupled:
            numbers = overlap.is_own.cumsum() - 1
            places = numbers[rows[self._kept]], numbers[columns[self._kept]]
            self._local = _Local(*places, fields[own], cells[own], dimension)

    def _factorised(self, values: Array, accuracy: float) -> Solve:
        overlap, own = self._overlap, values[self._kept]
        if not overlap.decomp.everywhere(np.isfinite(own).all()):
            return _singular
        if not self._is_coupled:
            return overlap.joined(
                self._local._factorised(own, accuracy) if self._local else np.asarray
            )
        is_iterated = self._is_large and not overlap.decomp.anywhere(len(self.multipliers))
        return overlap.solver(self.matrix(values), accuracy if is_iterated else None)


def pattern_of(
    rows: Array, columns: Array, fields: Array, cells: Array, overlap: Overlap
) -> Pattern:
    """For some unknowns on a rank's window, with the number of each one's field and cell."""
    if overlap.decomp.distributed:
        return _Shared(rows, columns, fields, cells, overlap)
    return _Local(rows, columns, fields, cells, len(overlap.window.points))
