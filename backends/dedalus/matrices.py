"""A Dedalus solver's `M`, `L` and `F`, on this rank's modes as arrays `(mode, batch)`.

This is the only module that reads Dedalus's subproblems, which are not public API.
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
    """A unit for each column and one of time, in which the blocks of M and L are of order one.

    `equations` numbers the equation of each row, and `variables` the variable of each column. The
    fit is by least squares on logarithms, so the result follows any change of the user's units.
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
    """The block diagonal M and L of all subproblems with one number of right sides, `columns`.

    In a shell, for example, all orders of a degree share a matrix. The modes of these `parts` lie
    from `start` on, and `equations` and `variables` number the owner of each of all modes.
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
    """The left side of a Dedalus IVP solver, on the modes `(mode, batch)` of all its variables.

    `state` lists the variables that make up our state. The others are pressures and tau terms.
    """

    def __init__(self, solver: Any, state: Sequence[Any]) -> None:
        self.ivp_solver, self.dtype = solver, np.dtype(solver.dtype)
        parts = sorted((p for p in solver.subproblems if p.size), key=lambda part: part.shape[1])

        def places(fields: Sequence[Any], gather: str) -> tuple[Array, Array]:
            """Where each mode lies in `flat(fields)`, and the number of its field."""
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
        """Applies one map to each stack's modes, as a matrix with its right sides as columns."""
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
        """The solver's modes from the state's `(coefficient, batch)`. Other variables are zero."""
        modes = np.zeros((len(self._inputs), coefficients.shape[1]), self.dtype)
        modes[self._in_state] = coefficients[self._positions]
        return modes

    def lower(self, modes: Array) -> Array:
        """The state's `(coefficient, batch)` from the solver's modes `(mode, batch)`."""
        coefficients = np.zeros((self._count, modes.shape[1]), self.dtype)
        coefficients[self._positions] = modes[self._in_state]
        return coefficients

    def read(self) -> Array:
        """The modes `(mode,)` that the solver's fields hold at present."""
        self.ivp_solver.evaluator.require_coeff_space(self.ivp_solver.state)
        return np.take(flat(self.ivp_solver.state), self._inputs)

    def write(self, column: Array) -> None:
        """Sets the solver's fields from the modes `(mode,)` of one member of a batch."""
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
