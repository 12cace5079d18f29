"""A Dedalus solver's own `M`, `L` and `F` on flat vectors of this rank's modes.

This is the only module that reads Dedalus's subproblems, which are not public API.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from hybridflow.protocols import Array

_ROOT6 = 6**0.5
_RADAU_NODES = np.array([(4 - _ROOT6) / 10, (4 + _ROOT6) / 10, 1])


def _flat(fields: Sequence[Any]) -> Array:
    return np.concatenate([field.data.ravel() for field in fields])


def _fill(fields: Sequence[Any], values: Array) -> None:
    start = 0
    for field in fields:
        field.preset_layout("c")
        field.data[...] = values[start : start + field.data.size].reshape(field.data.shape)
        start += field.data.size


def _balance(mass: Any, linear: Any, equations: Array, variables: Array) -> tuple[Array, float]:
    """A unit for each column and one of time, in which the blocks of M and L are of order one.

    `equations` and `variables` say whose each row and column is. The fit is by least squares on
    logarithms, so a change of the user's units changes the result by just that.
    """
    if not len(variables):
        return np.ones(0), 1.0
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


class Matrices:
    def __init__(self, solver: Any) -> None:
        self.solver = solver
        parts = [part for part in solver.subproblems if part.size]

        def diagonal(name: str) -> Any:
            blocks = [getattr(part, name) for part in parts for _ in range(part.shape[1])]
            return sparse.block_diag(blocks, format="csr") if blocks else sparse.csr_matrix((0, 0))

        def places(fields: Sequence[Any], gather: str) -> Array:
            """The gathers only select and reorder, so passing indices through them maps them."""
            _fill(fields, np.arange(_flat(fields).size, dtype=float))
            found = [getattr(part, gather)(fields).flatten(order="F") for part in parts]
            return np.concatenate([np.zeros(0), *found]).astype(np.intp)

        self.mass, self.linear = diagonal("M_min"), diagonal("L_min")
        solver.evaluator.evaluate_group("F")
        solver.evaluator.require_coeff_space(solver.state)
        self._inputs = places(solver.state, "gather_inputs")
        self._outputs = places(solver.F, "gather_outputs")
        self._size = _flat(solver.state).size
        owners = [
            np.repeat(np.arange(len(fields)), [field.data.size for field in fields])[chosen]
            for fields, chosen in ((solver.F, self._outputs), (solver.state, self._inputs))
        ]
        self._units, self.time = _balance(self.mass, self.linear, *owners)

    def read(self) -> Array:
        self.solver.evaluator.require_coeff_space(self.solver.state)
        modes: Array = _flat(self.solver.state)[self._inputs]
        return modes

    def write(self, modes: Array) -> None:
        values = np.zeros(self._size)
        values[self._inputs] = modes
        _fill(self.solver.state, values)

    def forcing(self, modes: Array) -> Array:
        self.write(modes)
        self.solver.evaluator.evaluate_group("F")
        forcing: Array = _flat(self.solver.F)[self._outputs]
        return forcing

    def factorise(self, size: complex) -> Callable[[Array], Array]:
        """Solves `(M + size L) x = b`, with the rows and the columns brought to one scale."""
        if not self.mass.shape[0]:
            return lambda right: right
        matrix = (self.mass + size * self.linear) @ sparse.diags(self._units)
        rows = 1 / abs(matrix).max(axis=1).toarray().ravel()
        matrix = sparse.diags(rows) @ matrix
        columns = 1 / abs(matrix).max(axis=0).toarray().ravel()
        # Wall conditions are dense rows. As columns of the transpose they cause far less fill.
        factors = splu((matrix @ sparse.diags(columns)).T.tocsc(), relax=1, panel_size=1)
        units = columns * self._units
        return lambda right: units * factors.solve(rows * right, "T")


class Projector:
    """A backward Euler step of nearly no length, which only imposes walls and constraints."""

    def __init__(self, matrices: Matrices) -> None:
        self.matrices = matrices
        self._algebraic = np.asarray(abs(matrices.mass).sum(axis=1)).ravel() == 0
        self._size = 1e-14 * matrices.time
        self._solve = matrices.factorise(self._size)

    def __call__(self, modes: Array, forcing: Array) -> Array:
        miss = self._algebraic * (forcing - self.matrices.linear @ modes)
        projected: Array = modes + self._solve(self._size * miss)
        return projected


class RadauStep:
    """One step of three-stage Radau IIA for the forced linear problem, factorised once."""

    def __init__(self, matrices: Matrices, size: float) -> None:
        self.linear = matrices.linear
        powers = np.vander(_RADAU_NODES, 4, increasing=True)
        tableau = (powers[:, 1:] / [1, 2, 3]) @ np.linalg.inv(powers[:, :3])
        values, vectors = np.linalg.eig(tableau)
        real, pair = np.argmin(abs(values.imag)), np.argmax(values.imag)
        # In the tableau's eigenbasis the stages decouple: a real solve and a conjugate pair.
        mixes = (size * values * vectors[-1])[:, None] * np.linalg.inv(vectors)
        self._solves = [
            (mixes[real].real, matrices.factorise(size * values[real].real)),
            (2 * mixes[pair], matrices.factorise(size * values[pair])),
        ]

    def change(self, start: Array, forcing: Array) -> Array:
        """`forcing` is one vector, or one for each of the three stages."""
        rates = np.broadcast_to(forcing - self.linear @ start, (3, len(start)))
        first, second = (solve(mix @ rates).real for mix, solve in self._solves)
        change: Array = first + second
        return change


class RadauFlow:
    """The `LinearFlow` of the weak residual, in two half steps."""

    def __init__(self, matrices: Matrices, tau: float) -> None:
        self.matrices, self._half = matrices, RadauStep(matrices, tau / 2)

    def forcing(self, modes: Tensor) -> Tensor:
        return torch.from_numpy(self.matrices.forcing(modes.numpy()))

    def change(self, start: Tensor, forcing: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        values = np.stack([value.numpy() for value in forcing])
        fit = np.linalg.inv(np.vander(np.linspace(0, 1, len(values))))
        early, late = (np.vander((k + _RADAU_NODES) / 2, len(values)) @ fit for k in (0, 1))
        halfway = self._half.change(start.numpy(), early @ values)
        whole = halfway + self._half.change(start.numpy() + halfway, late @ values)
        return torch.from_numpy(halfway), torch.from_numpy(whole)
