"""A Dedalus solver's own `M`, `L` and `F`, on this rank's modes as arrays `(mode, batch)`.

This is the only module that reads Dedalus's subproblems, which are not public API.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybridflow.backends.dedalus.values import fill, flat
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import LinearPart

Map = Callable[[Array], Array]


def _balance(mass: Any, linear: Any, equations: Array, variables: Array) -> tuple[Array, float]:
    """A unit for each column and one of time, in which the blocks of M and L are of order one.

    `equations` and `variables` say whose each row and column is. The fit is by least squares on
    logarithms, so a change of the user's units changes the result by just that.
    """
    first, unknowns = equations.max() + 1, equations.max() + variables.max() + 3
    design, sizes = [], []
    for timed, matrix in enumerate((mass.tocoo(), linear.tocoo())):
        largest = np.zeros((first, variables.max() + 1))
        np.maximum.at(largest, (equations[matrix.row], variables[matrix.col]), abs(matrix.data))
        for equation, variable in np.argwhere(largest):
            design.append(np.zeros(unknowns))
            design[-1][[equation, first + variable, -1]] = 1, 1, timed
            sizes.append(-np.log2(largest[equation, variable]))
    units = 2 ** np.linalg.lstsq(np.array(design), np.array(sizes), rcond=None)[0].round()
    return units[first:-1][variables], float(units[-1])


class _Stack(NamedTuple):
    """The subproblems that have so many `columns`, as the orders of a degree are in a shell."""

    rows: slice  # of all modes
    columns: int
    mass: Any
    linear: Any
    units: Array
    time: float

    def factorise(self, size: complex) -> Map:
        """With the rows and the columns brought to one scale."""
        matrix = (self.mass + size * self.linear) @ sparse.diags(self.units)
        rows = 1 / abs(matrix).max(axis=1).toarray()
        matrix = sparse.diags(rows.ravel()) @ matrix
        columns = 1 / abs(matrix).max(axis=0).toarray().ravel()
        # Wall conditions are dense rows. As columns of the transpose they cause far less fill.
        factors = splu((matrix @ sparse.diags(columns)).T.tocsc(), relax=1, panel_size=1)
        units = (columns * self.units)[:, None]
        return lambda right: units * factors.solve(rows * right, "T")


class Matrices(LinearPart):
    """`state` lists the variables whose coefficients `lift` takes and `lower` gives."""

    def __init__(self, solver: Any, state: Sequence[Any]) -> None:
        self.own, self.dtype = solver, np.dtype(solver.dtype)
        parts = sorted((p for p in solver.subproblems if p.size), key=lambda part: part.shape[1])

        def places(fields: Sequence[Any], gather: str) -> tuple[Array, Array]:
            """The gathers only select and reorder, so passing indices through them maps them."""
            fill(fields, np.arange(flat(fields).size, dtype=float))
            found = [getattr(part, gather)(fields).real.flatten() for part in parts]
            chosen = np.concatenate([np.zeros(0), *found]).astype(np.intp)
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
        self._stacks: list[_Stack] = []
        for columns in sorted({part.shape[1] for part in parts}):
            own = [part for part in parts if part.shape[1] == columns]
            mass, linear = (
                sparse.block_diag([getattr(p, name) for p in own], "csr")
                for name in ("M_min", "L_min")
            )
            mass.eliminate_zeros()
            linear.eliminate_zeros()
            start = self._stacks[-1].rows.stop if self._stacks else 0
            rows = slice(start, start + mass.shape[0] * columns)
            balance = _balance(mass, linear, equations[rows][::columns], variables[rows][::columns])
            self._stacks.append(_Stack(rows, columns, mass, linear, *balance))
        self.time = float(np.median([stack.time for stack in self._stacks] or [1]))
        self._mass = self._joined([stack.mass.dot for stack in self._stacks])
        self._linear = self._joined([stack.linear.dot for stack in self._stacks])
        super().__init__(sum(4 * stack.linear.nnz for stack in self._stacks))
        sizes = self._joined([abs(stack.mass).dot for stack in self._stacks])
        self.algebraic = sizes(np.ones((len(self._inputs), 1))) == 0  # the rows with no dt

    def _joined(self, maps: Sequence[Map]) -> Map:
        def apply(modes: Array) -> Array:
            batch = modes.shape[1]
            parts = [
                own(modes[stack.rows].reshape(-1, stack.columns * batch)).reshape(-1, batch)
                for stack, own in zip(self._stacks, maps)
            ]
            return parts[0] if len(parts) == 1 else np.concatenate([modes[:0], *parts])

        return apply

    def __call__(self, y: Array) -> Array:
        return self._linear(y)

    def mass(self, y: Array) -> Array:
        return self._mass(y)

    def _solver(self, size: complex) -> Map:
        return self._joined([stack.factorise(size) for stack in self._stacks])

    def lift(self, coefficients: Array) -> Array:
        """Pressures and tau terms are zero, so that nothing of an earlier call reaches this one."""
        modes = np.zeros((len(self._inputs), coefficients.shape[1]), self.dtype)
        modes[self._in_state] = coefficients[self._positions]
        return modes

    def lower(self, modes: Array) -> Array:
        coefficients = np.zeros((self._count, modes.shape[1]), self.dtype)
        coefficients[self._positions] = modes[self._in_state]
        return coefficients

    def read(self) -> Array:
        """One column, from the solver's own fields."""
        self.own.evaluator.require_coeff_space(self.own.state)
        modes: Array = flat(self.own.state)[self._inputs]
        return modes

    def write(self, column: Array) -> None:
        values = np.zeros(self._size, self.dtype)
        values[self._inputs] = column
        fill(self.own.state, values)

    def forcing(self, modes: Array) -> Array:
        found = np.empty_like(modes)
        for member, column in enumerate(modes.T):
            self.write(column)
            self.own.evaluator.evaluate_group("F")
            found[:, member] = flat(self.own.F)[self._outputs]
        return found
