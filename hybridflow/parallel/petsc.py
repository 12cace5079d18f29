"""Sparse solves across ranks, by PETSc.

Their options have a prefix of their own, as in PETSC_OPTIONS=-hybridflow_ksp_view, so they neither
read nor change those of a script's own solvers.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import petsc4py.lib
from mpi4py import MPI
from scipy import sparse

from hybridflow.parallel.decomposition import LEAST_PIVOT
from hybridflow.support.types import Array

_PREFIX = "hybridflow_"
_MOST_ITERATIONS = 300  # With multigrid, an iteration that needs more than this has stalled.
_LAST_RESORT = 1e-12  # the accuracy of an iteration that stands in for a factorisation

PETSc = petsc4py.lib.ImportPETSc()  # Unlike the usual import, this does not start PETSc.


def _start(comm: Any) -> None:
    """Start PETSc on all ranks, as a script's own import would, unless that has been done.

    Starting waits for all ranks of PETSc's world. So if some are busy outside `comm`, or have
    started already, each of the others starts by itself.
    """
    is_whole = comm.size == MPI.COMM_WORLD.size
    is_whole = is_whole and not comm.allreduce(PETSc.Sys.isInitialized(), MPI.LOR)
    if not PETSc.Sys.isInitialized():
        petsc4py.init([], comm=MPI.COMM_WORLD if is_whole else MPI.COMM_SELF)


@contextlib.contextmanager
def _defaults(**values: object) -> Iterator[None]:
    """A context in which our solvers' options have these `values`, unless the user has set them."""
    options = PETSc.Options(_PREFIX)
    with contextlib.ExitStack() as stack:
        for name in (name for name in values if name not in options):
            options[name] = values[name]
            stack.callback(options.delValue, name)
        yield


def _first_of(*packages: str) -> str | None:
    """The first of the external `packages` that PETSc was built with, or None."""
    return next(filter(PETSc.Sys.hasExternalPackage, packages), None)


class _PetscSolver:
    """Solves a real sparse linear system across MPI ranks with PETSc.

    `rows` are this rank's rows in CSR form. With an `accuracy` it iterates, and otherwise it
    factorises where it can. If that fails, it falls back on a parallel LU, if PETSc has one.
    """

    def __init__(self, comm: Any, rows: Any, accuracy: float | None) -> None:
        _start(comm)
        PETSc.garbage_cleanup(comm)  # Ranks can free earlier factors only together.
        rows.sort_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        self._comm, self._package = comm, _first_of("mumps", "superlu_dist")
        self._matrix = PETSc.Mat().createAIJ([rows.shape] * 2, csr=csr, comm=comm)
        largest = abs(rows).max(1).toarray().ravel() if rows.nnz else 0
        is_safe = (abs(self._matrix.getDiagonal().array) >= LEAST_PIVOT * largest).all()
        self._needs_pivoting = not comm.allreduce(is_safe, MPI.LAND)
        self._solution, self._right = self._matrix.createVecs()
        self._choose(accuracy, is_small=not accuracy)

    def _choose(self, accuracy: float | None, is_small: bool) -> None:
        """Sets up an LU on one rank, BiCGStab with algebraic multigrid, or a parallel LU."""
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        is_on_one_rank = is_small and not self._needs_pivoting  # PETSc's own LU never pivots.
        self._may_factorise = bool((accuracy or is_on_one_rank) and self._package)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(self._matrix)
        if is_on_one_rank:
            # Shared out, such a factorisation is no faster, and its solves are many times slower.
            ksp.setType("preonly")
            ksp.getPC().setType("telescope")
        elif accuracy or not self._package:
            ksp.setType("bcgs")
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # the residual that SciPy's tests
            ksp.setTolerances(accuracy or _LAST_RESORT, 0.0, max_it=_MOST_ITERATIONS)
            ksp.getPC().setType(_first_of("hypre") or "gamg")
        else:
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType(self._package)
        with _defaults(
            pc_telescope_reduction_factor=self._comm.size,
            telescope_ksp_type="preonly",
            telescope_pc_type="lu",
            mat_mumps_icntl_14=1000,  # A constraint delays many pivots.
        ):
            ksp.setFromOptions()
            ksp.setUp()

    def __call__(self, right: Array) -> Array:
        self._right.array[:] = right
        if not 0 < self._right.norm(PETSc.NormType.INFINITY) < np.inf:
            return right
        self._ksp.solve(self._right, self._solution)
        solution = np.array(self._solution.array_r.real)
        is_solved = self._ksp.getConvergedReason() > 0 and np.isfinite(solution).all()
        if self._comm.allreduce(is_solved, MPI.LAND):  # Only one rank sees its own LU fail.
            return solution
        if not self._may_factorise:
            return right * np.nan
        self._choose(None, is_small=False)
        return self(right)


def solver(comm: Any, rows: Any, accuracy: float | None) -> Callable[[Array], Array]:
    """A function that solves with a sparse matrix, of which each rank in turn has some CSR `rows`.

    It maps this rank's part of the right side to its part of the solution, or to NaN on failure.
    With an `accuracy` it iterates until the residual has fallen by that factor. PETSc is often
    built for real numbers only, so each complex entry becomes a real 2 x 2 block.
    """
    if not np.iscomplexobj(rows):
        return _PetscSolver(comm, rows, accuracy)
    pairs = sparse.kron(rows.real, np.eye(2)) + sparse.kron(rows.imag, [[0, -1], [1, 0]])
    solve = _PetscSolver(comm, pairs.tocsr(), accuracy)
    return lambda right: solve(right.astype(complex).view(float)).view(complex)
