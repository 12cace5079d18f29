"""Solvers for sparse matrices that share a pattern: banded LU, sparse LU, BiCGStab and PETSc."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from hybridflow.parallel.decomposition import LEAST_PIVOT
from hybridflow.parallel.overlap import Overlap
from hybridflow.support.types import Array

Solve = Callable[[Array], Array]  # from a right side to the solution, which is NaN if singular

_PENALTY = 1e-9  # the share of the Schur complement that a constraint's diagonal gets
_WIDEST_BAND, _ALWAYS_BANDED = 40, 600  # Up to this band or this size, LAPACK beats SuperLU.
_DENSE_ROW = 10  # times sqrt(size): a row with more entries makes a minimum-degree ordering slow
_MOST_ITERATIONS, _MOST_RESTARTS = 300, 3  # of BiCGStab. Past them a shorter step does better.
MOST_DIRECT = {2: 500_000, 3: 8_000}  # unknowns, by dimension, past which iteration beats LU


def _singular(right: Array) -> Array:
    """The solver of a singular matrix, which returns NaN for any right side."""
    return right * np.nan


class Pattern(ABC):
    """The sparsity pattern of square matrices, with what their solvers can set up beforehand.

    The entries are at `rows` and `columns`, sorted by row, and include the whole diagonal.
    """

    multipliers: Array = np.zeros(0, int)  # the rows of a constraint, whose diagonal is 0
    rough_accuracy = 1e-3  # that of an iterative solve whose error Newton's method corrects

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        self.diagonal = np.flatnonzero(rows == columns)
        self._starts = np.searchsorted(rows, np.arange(size + 1))

    def matrix(self, values: Array) -> Any:
        """The SciPy CSR matrix that has this sparsity pattern, and the entries `values`."""
        return sparse.csr_matrix((values, self.columns, self._starts), (self.size, self.size))

    def solver(self, values: Array, accuracy: float = 1e-9) -> Solve:
        """Factorise the matrix with the entries `values`, and return its solver.

        Each row is first scaled by its largest entry. A matrix that is too large to factorise is
        solved by iteration, until the residual has fallen by the factor `accuracy`.
        """
        if len(self.multipliers):
            values = self._penalised(values)
        largest = np.maximum.reduceat(abs(values), self._starts[:-1])
        largest[largest == 0] = np.nan
        scales = np.copysign(1 / largest, values[self.diagonal].real)
        solve = self._factorised(values * scales[self.rows], accuracy)
        return lambda right: solve(scales * right)

    @abstractmethod
    def _factorised(self, values: Array, accuracy: float) -> Solve: ...

    def _penalised(self, values: Array) -> Array:
        """The entries of a saddle-point matrix, with a penalty on the constraints' zero diagonal.

        The penalty is a small multiple of the diagonal of an approximate Schur complement. The
        factorisation then needs no pivoting, and the pressure has no free constant.
        """
        matrix, places = self.matrix(values), self.diagonal[self.multipliers]
        diagonal = matrix.diagonal()
        loops = matrix[self.multipliers].multiply(matrix.T.tocsr()[self.multipliers])
        values = values.copy()
        values[places] -= _PENALTY * (loops @ (1 / np.where(diagonal, diagonal, np.inf)))
        return values


class SerialPattern(Pattern):
    """A sparsity pattern whose matrices are solved in one process, by LU or by BiCGStab.

    The method depends on the bandwidth, the size and the grid's `dimension`. `groups`,
    `(2, unknown)`, numbers each unknown's field and grid cell, for the preconditioner.
    """

    def __init__(self, rows: Array, columns: Array, groups: Array, dimension: int) -> None:
        super().__init__(rows, columns, groups.shape[1])
        self._fields, self._cells = groups
        self._is_large = self.size > MOST_DIRECT.get(dimension, np.inf)

    @functools.cached_property
    def _banding(self) -> tuple[int, Array, Array, Array]:
        """The half-width of the band in the reverse Cuthill-McKee order, and how to get there.

        These are the order, its inverse, and the entries' places in LAPACK's storage.
        """
        graph = self.matrix(np.ones(len(self.rows)))
        order = reverse_cuthill_mckee((graph + graph.T).tocsr(), symmetric_mode=True).astype(int)
        back = np.argsort(order)
        below = back[self.rows] - back[self.columns]
        band = max(1, int(abs(below).max()))
        return band, order, back, back[self.columns] * (3 * band + 1) + 2 * band + below

    def _factorised(self, values: Array, accuracy: float) -> Solve:
        if not np.isfinite(values).all():
            return _singular
        try:
            if self._banding[0] <= _WIDEST_BAND or self.size <= _ALWAYS_BANDED:
                return self._banded(values)
            return self._iterated(values, accuracy) if self._is_large else self._direct(values)
        except RuntimeError:
            return _singular

    def _banded(self, values: Array) -> Solve:
        """Factorise a matrix by LAPACK's banded or tridiagonal LU, and return its solver.

        The unknowns are taken in the reverse Cuthill-McKee order.
        """
        band, order, back, places = self._banding
        bands = np.zeros((self.size, 3 * band + 1), values.dtype)
        bands.ravel()[places] = values
        if band == 1 and self.size > 2:
            factorise, substitute = get_lapack_funcs(("gttrf", "gttrs"), (bands,))
            *factors, failed = factorise(bands[:-1, 3], bands[:, 2], bands[1:, 1])
            solve = functools.partial(substitute, *factors)
        else:
            factorise, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (bands,))
            factors, pivots, failed = factorise(bands.T, band, band, overwrite_ab=True)
            solve = functools.partial(substitute, factors, band, band, ipiv=pivots)
        return _singular if failed else lambda right: solve(right[order])[0][back]

    def _direct(self, values: Array) -> Solve:
        """Factorise a matrix by SuperLU, and return its solver.

        The ordering is symmetric unless a small diagonal entry calls for pivoting.
        """
        matrix = self.matrix(values).tocsc()
        matrix.eliminate_zeros()
        # Pivots off the diagonal would undo a symmetric ordering.
        if not len(self.multipliers) and abs(values[self.diagonal]).min() < LEAST_PIVOT:
            return cast(Solve, splu(matrix).solve)
        most = max(np.diff(self._starts).max(), np.diff(matrix.indptr).max())
        ordering = "COLAMD" if most > _DENSE_ROW * self.size**0.5 else "MMD_AT_PLUS_A"
        pivoting = 0.0 if len(self.multipliers) else LEAST_PIVOT
        return cast(Solve, splu(matrix, ordering, pivoting, options={"SymmetricMode": True}).solve)

    def _iterated(self, values: Array, accuracy: float) -> Solve:
        """A solver by BiCGStab, to the relative residual `accuracy`, for a matrix too large for LU.

        The preconditioner is algebraic multigrid within each field, and then LU within each cell.
        """
        import pyamg  # slow to import, and rarely needed

        def within(groups: Array) -> Any:
            entries = values.real * (groups[self.rows] == groups[self.columns])
            entries[self.diagonal[entries[self.diagonal] == 0]] = 1
            blocks = self.matrix(entries).copy()
            blocks.eliminate_zeros()
            return blocks

        matrix, real = self.matrix(values), self.matrix(values.real.copy())
        multigrid = pyamg.ruge_stuben_solver(within(self._fields), coarse_solver="splu")
        cycle = multigrid.aspreconditioner()
        local = splu(within(self._cells).tocsc(), "NATURAL").solve

        def precondition(right: Array) -> Array:
            if np.iscomplexobj(right):
                return precondition(right.real.copy()) + 1j * precondition(right.imag.copy())
            guess = cycle @ right
            return np.asarray(guess + local(right - real @ guess))

        operator = LinearOperator(matrix.shape, precondition, dtype=matrix.dtype)
        options = {"rtol": accuracy, "maxiter": _MOST_ITERATIONS, "M": operator}

        def solve(right: Array) -> Array:
            if not 0 < (size := abs(right).max()) < np.inf:
                return right
            scaled = None
            for _ in range(_MOST_RESTARTS):  # A restart may cure a breakdown, whose code is < 0.
                scaled, code = bicgstab(matrix, right / size, scaled, **options)
                if code >= 0:
                    break
            return _singular(right) if code else np.asarray(size * scaled)

        return solve


class _DistributedPattern(Pattern):
    """A sparsity pattern whose rows are shared out among MPI ranks, and solved by PETSc.

    If no entry couples two ranks, as for the values on most walls, each rank solves by itself.
    """

    def __init__(self, rows: Array, columns: Array, groups: Array, overlap: Overlap) -> None:
        super().__init__(rows, columns, groups.shape[1])
        self._overlap, self._kept = overlap, overlap.is_owned[rows]
        dimension = len(overlap.window.points)
        self._is_large = overlap.count > MOST_DIRECT[dimension]
        self._is_coupled, self._local = overlap.couples(rows, columns), None
        if self._kept.any() and not self._is_coupled:
            numbers = overlap.is_owned.cumsum() - 1
            places = numbers[rows[self._kept]], numbers[columns[self._kept]]
            self._local = SerialPattern(*places, groups[:, overlap.owned], dimension)

    def _factorised(self, values: Array, accuracy: float) -> Solve:
        overlap, entries = self._overlap, values[self._kept]
        if not overlap.decomp.everywhere(np.isfinite(entries).all()):
            return _singular
        if not self._is_coupled:
            solve = self._local._factorised(entries, accuracy) if self._local else np.asarray
            return overlap.joined(solve)
        is_iterated = self._is_large and not overlap.decomp.anywhere(len(self.multipliers))
        return overlap.solver(self.matrix(values), accuracy if is_iterated else None)


def pattern_of(rows: Array, columns: Array, groups: Array, overlap: Overlap) -> Pattern:
    """The sparsity pattern with entries at `rows` and `columns`, with serial or MPI solvers.

    `groups`, `(2, unknown)`, numbers each unknown's field and grid cell. `overlap` says which
    unknowns belong to this rank.
    """
    if overlap.decomp.distributed:
        return _DistributedPattern(rows, columns, groups, overlap)
    return SerialPattern(rows, columns, groups, len(overlap.window.points))
