"""The terms of `M dt(y) + L y = F` in a Dedalus solver, as operators on arrays `(mode, batch)`.

The modes are this MPI rank's spectral coefficients of all variables. This is the only module that
reads Dedalus's subproblems (the independent blocks of M and L), which are not public API.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybridflow.backends.dedalus.values import fill, flat
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import LinearPart, Map

_FILL = 4  # about the entries of the LU factors for each of L's, which sets how many are cached


def _units(mass: Any, linear: Any, equations: Array, variables: Array) -> tuple[Array, float]:
    """Return column scales and a time scale that bring the blocks of M and L to order one.

    M and L are the sparse `mass` and `linear` matrices of `M dt(y) + L y = F`. `equations` numbers
    the equation of each row, and `variables` the variable of each column. The fit is by least
    squares on logarithms, so the result follows any change of the user's units.
    """
    # The unknowns are the equations' units, then the variables' from `first` on, and then time's.
    first = equations.max() + 1
    design, sizes = [], []
    for timed, matrix in enumerate((mass.tocoo(), linear.tocoo())):
        largest = np.zeros((first, variables.max() + 1))
        np.maximum.at(largest, (equations[matrix.row], variables[matrix.col]), abs(matrix.data))
        for equation, variable in np.argwhere(largest):
            design.append(np.zeros(sum(largest.shape) + 1))
            design[-1][[equation, first + variable, -1]] = 1, 1, timed
            sizes.append(-np.log2(largest[equation, variable]))
    units = 2 ** np.linalg.lstsq(np.array(design), np.array(sizes), rcond=None)[0].round()
    return units[first:-1][variables], float(units[-1])


class _Subproblems:
    """The matrices of `M dt(y) + L y = F` for several Dedalus subproblems, as block diagonals.

    A subproblem is a set of coupled modes. Its matrix may serve several right sides, as all orders
    of one degree do in a shell, and all `parts` have the same number of those, `columns`. Their
    modes begin at the index `start` of the solver's vector. `equations` and `variables` give the
    equation and the variable of each entry of that vector.
    """

    def __init__(self, parts: list[Any], start: int, equations: Array, variables: Array) -> None:
        self.columns = parts[0].shape[1]
        self.mass = sparse.block_diag([part.M_min for part in parts], "csr")
        self.linear = sparse.block_diag([part.L_min for part in parts], "csr")
        self.mass.eliminate_zeros()
        self.linear.eliminate_zeros()
        self.rows = slice(start, start + self.mass.shape[0] * self.columns)
        owners = (x[self.rows][:: self.columns] for x in (equations, variables))
        self.units, self.time_scale = _units(self.mass, self.linear, *owners)

    def factorise(self, size: complex) -> Map:
        """The solver of `(M + size L) y = b`, by a sparse LU with equilibrated rows and columns."""
        matrix = (self.mass + size * self.linear) @ sparse.diags(self.units)
        rows = 1 / abs(matrix).max(axis=1).toarray()
        matrix = sparse.diags(rows.ravel()) @ matrix
        columns = 1 / abs(matrix).max(axis=0).toarray().ravel()
        # Wall conditions are dense rows. As columns of the transpose they cause far less fill.
        factors = splu((matrix @ sparse.diags(columns)).T.tocsc(), relax=1, panel_size=1)
        units = (columns * self.units)[:, None]
        return lambda right: units * factors.solve(rows * right, "T")


class Matrices(LinearPart):
    """The matrices M and L and the right side F of a Dedalus solver's `M dt(y) + L y = F`.

    They act on `y`, `(mode, batch)`: this rank's spectral coefficients of all variables. `state`
    lists the variables that a step reads. The others are pressures and tau terms.
    """

    def __init__(self, solver: Any, state: Sequence[Any]) -> None:
        self.ivp_solver, self.dtype = solver, np.dtype(solver.dtype)
        parts = sorted((p for p in solver.subproblems if p.size), key=lambda part: part.shape[1])

        def places(fields: Sequence[Any], gather: str) -> tuple[Array, Array]:
            """Return each solver mode's index in `flat(fields)`, and the index of its field."""
            # Dedalus's gathers only select and reorder, so passing indices through them maps them.
            fill(fields, np.arange(flat(fields).size, dtype=float))
            gathered = [getattr(part, gather)(fields).real.flatten() for part in parts]
            chosen = np.concatenate([np.zeros(0), *gathered]).astype(np.intp)
            return chosen, np.repeat(np.arange(len(fields)), [f.data.size for f in fields])[chosen]

        solver.evaluator.evaluate_group("F")
        solver.evaluator.require_coeff_space(solver.state)
        self._inputs, variables = places(solver.state, "gather_inputs")
        self._outputs, equations = places(solver.F, "gather_outputs")
        self._size, self._count = flat(solver.state).size, flat(state).size
        fill(solver.state, np.full(self._size, -1.0))
        fill(state, np.arange(self._count, dtype=float))
        positions = self.read().real.astype(np.intp)
        self._in_state, self._positions = np.flatnonzero(positions >= 0), positions[positions >= 0]
        self._stacks: list[_Subproblems] = []
        for columns in sorted({part.shape[1] for part in parts}):
            alike = [part for part in parts if part.shape[1] == columns]
            start = self._stacks[-1].rows.stop if self._stacks else 0
            self._stacks.append(_Subproblems(alike, start, equations, variables))
        self.time_scale = float(np.median([stack.time_scale for stack in self._stacks] or [1]))
        super().__init__(sum(_FILL * stack.linear.nnz for stack in self._stacks))
        ones = np.ones((len(self._inputs), 1))
        sizes = self._by_stack([abs(stack.mass).dot for stack in self._stacks], ones)
        self.algebraic = sizes == 0  # the rows with no dt

    def _by_stack(self, maps: Sequence[Map], modes: Array) -> Array:
        """Apply a block diagonal operator to `modes`, `(mode, batch)`.

        `maps` has one block for each `_Subproblems`, which gets its right sides as columns.
        """
        batch = modes.shape[1]
        parts = [
            apply(modes[stack.rows].reshape(-1, stack.columns * batch)).reshape(-1, batch)
            for stack, apply in zip(self._stacks, maps)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate([modes[:0], *parts])

    def __call__(self, y: Array) -> Array:
        return self._by_stack([stack.linear.dot for stack in self._stacks], y)

    def mass(self, y: Array) -> Array:
        return self._by_stack([stack.mass.dot for stack in self._stacks], y)

    def _solver(self, size: complex) -> Map:
        solvers = [stack.factorise(size) for stack in self._stacks]
        return lambda right: self._by_stack(solvers, right)

    def lift(self, coefficients: Array) -> Array:
        """Embed the state's spectral coefficients in the solver's vector `y`, `(mode, batch)`.

        `coefficients` is `(coefficient, batch)`. Pressures and tau terms are set to zero.
        """
        modes = np.zeros((len(self._inputs), coefficients.shape[1]), self.dtype)
        modes[self._in_state] = coefficients[self._positions]
        return modes

    def lower(self, modes: Array) -> Array:
        """Extract the state's spectral `(coefficient, batch)` from the solver's `(mode, batch)`."""
        coefficients = np.zeros((self._count, modes.shape[1]), self.dtype)
        coefficients[self._positions] = modes[self._in_state]
        return coefficients

    def read(self) -> Array:
        """Return the spectral coefficients `(mode,)` that Dedalus's variables hold at present."""
        self.ivp_solver.evaluator.require_coeff_space(self.ivp_solver.state)
        return np.take(flat(self.ivp_solver.state), self._inputs)

    def write(self, column: Array) -> None:
        """Set Dedalus's variables to the spectral coefficients `(mode,)` of one batch member."""
        values = np.zeros(self._size, self.dtype)
        values[self._inputs] = column
        fill(self.ivp_solver.state, values)

    def forcing(self, t: float, modes: Array) -> Array:
        """The right side `F(t, y)` as `(mode, batch)`. Dedalus evaluates one member at a time."""
        self.ivp_solver.sim_time = t
        result = np.empty_like(modes)
        for member, column in enumerate(modes.T):
            self.write(column)
            self.ivp_solver.evaluator.evaluate_group("F")
            result[:, member] = flat(self.ivp_solver.F)[self._outputs]
        return result
