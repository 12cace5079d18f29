"""Sparse solves across ranks, by PETSc. Its options, such as -ksp_view, may be in PETSC_OPTIONS."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI
from scipy import sparse

from hybridflow.parallel.decomposition import LEAST_PIVOT
from hybridflow.support.types import Array

# It must not read the script's arguments, nor wait for ranks that have other work.
petsc4py.init([], comm=MPI.COMM_SELF)
from petsc4py import PETSc  # noqa: E402

PETSc.Options().insertString("-telescope_ksp_type preonly -telescope_pc_type lu")
PETSc.Options().insertString("-mat_mumps_icntl_14 1000")  # A constraint delays many pivots.

_MOST_ITERATIONS = 300
_LAST_RESORT = 1e-12  # the accuracy of an iteration that stands in for a factorisation


def _first_of(*packages: str) -> str | None:
    return next(filter(PETSc.Sys.hasExternalPackage, packages), None)


class _Solver:
    """For a real matrix. An iteration that fails gives way to a factorisation, if PETSc has one."""

    def __init__(self, comm: Any, rows: Any, accuracy: float | None) -> None:
        PETSc.garbage_cleanup(comm)  # Ranks can free earlier factors only together.
        rows.sort_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        self._comm, self._package = comm, _first_of("mumps", "superlu_dist")
        self._matrix = PETSc.Mat().createAIJ([rows.shape] * 2, csr=csr, comm=comm)
        largest = abs(rows).max(1).toarray().ravel() if rows.nnz else 0
        is_safe = (abs(self._matrix.getDiagonal().array) >= LEAST_PIVOT * largest).all()
        self._needs_pivoting = not comm.allreduce(is_safe, MPI.LAND)
        self._found, self._right = self._matrix.createVecs()
        self._choose(accuracy, is_small=not accuracy)

    def _choose(self, accuracy: float | None, is_small: bool) -> None:
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        self._may_factorise = bool(accuracy and self._package)
        ksp.setOperators(self._matrix)
        if is_small and not self._needs_pivoting:
            # Shared out, such a factorisation is no faster, and its solves are many times slower.
            ksp.setType("preonly")
            ksp.getPC().setType("telescope")
            PETSc.Options()["pc_telescope_reduction_factor"] = self._comm.size
        elif accuracy or not self._package:
            ksp.setType("bcgs")
            ksp.setTolerances(accuracy or _LAST_RESORT, 0.0, max_it=_MOST_ITERATIONS)
            ksp.getPC().setType(_first_of("hypre") or "gamg")
        else:
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType(self._package)
        ksp.setFromOptions()

    def __call__(self, right: Array) -> Array:
        self._right.array[:] = right
        if not 0 < self._right.norm(PETSc.NormType.INFINITY) < np.inf:
            return right
        self._ksp.solve(self._right, self._found)
        if self._ksp.getConvergedReason() > 0:
            return np.array(self._found.array_r.real)
        if not self._may_factorise:
            return right * np.nan
        self._choose(None, is_small=False)
        return self(right)


def _as_complex(solve: Callable[[Array], Array], right: Array) -> Array:
    return solve(right.astype(complex).view(float)).view(complex)


def solver(comm: Any, rows: Any, accuracy: float | None) -> Callable[[Array], Array]:
    """As `Link.solver`. PETSc is often built for real numbers, so a complex one is two of those."""
    if not np.iscomplexobj(rows):
        return _Solver(comm, rows, accuracy)
    pairs = sparse.kron(rows.real, np.eye(2)) + sparse.kron(rows.imag, [[0, -1], [1, 0]])
    return functools.partial(_as_complex, _Solver(comm, pairs.tocsr(), accuracy))
