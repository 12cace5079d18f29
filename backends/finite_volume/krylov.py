"""GMRES with algebraic multigrid, for large matrices that are indefinite or hold a constraint."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from hybridflow.support.types import Array
from hybridflow.timestepping.factorisations import Pattern, Solve

# A Reynolds number of some hundreds, or a box of some wavelengths, needs that many iterations.
_BASIS, _MOST_RESTARTS = 150, 4
_DOMINANCE = 1 + 1e-6  # keeps the preconditioner regular where no wall gives a value


def gmres_solver(
    pattern: Pattern,
    values: Array,
    fields: Array,
    accuracy: float,
    projected: Callable[[Array], Array] = np.asarray,
) -> Solve:
    """A solver of `P A y = P b` for `y = P y`, which gives NaN if it does not reach `accuracy`.

    A has the entries `values` on `pattern`, and P is the projection `projected`. `fields` numbers
    the field of each unknown. The preconditioner is multigrid on the couplings within each field,
    made diagonally dominant: advection is upwinded, and a term like Helmholtz's changes its sign.
    """
    import pyamg  # slow to import, and rarely needed

    matrix, signs = pattern.matrix(values), np.where(values[pattern.diagonal] < 0, -1.0, 1.0)
    is_own = fields[pattern.rows] == fields[pattern.columns]
    own = pattern.matrix(values * signs[pattern.rows] * is_own)
    couplings = (own - sparse.diags(own.diagonal())).minimum(0)
    diagonal = abs(np.ravel(own.sum(1))) - _DOMINANCE * np.ravel(couplings.sum(1))
    dominant = couplings + sparse.diags(np.where(diagonal, diagonal, 1))
    cycle = pyamg.ruge_stuben_solver(dominant.tocsr(), coarse_solver="splu").aspreconditioner()

    def approximate(right: Array) -> Array:
        return projected(cycle @ (signs * projected(right)))

    operator = LinearOperator(matrix.shape, lambda y: approximate(matrix @ y), dtype=float)

    def solve(right: Array) -> Array:
        if not np.isfinite(right).all():
            return right
        options = {"rtol": accuracy, "restart": _BASIS, "maxiter": _MOST_RESTARTS}
        y, failed = gmres(operator, approximate(right), **options)
        return np.asarray(y * (np.nan if failed else 1))

    return solve
