"""The vector `y` of a Dedalus solver's modes: where they lie in its fields, and its matrices."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.backends.dedalus import internals
from hybridflow.backends.dedalus.fields import channels, fill, mode_count
from hybridflow.backends.dedalus.graph import GraphValue, OperationGraph
from hybridflow.backends.dedalus.spectra import Transforms
from hybridflow.backends.lifted.matrices import Matrices, Stack
from hybridflow.backends.lifted.sparse import selection
from hybridflow.parallel.mpi import all_ranks
from hybridflow.support.types import Array


def _starts(operands: Sequence[Any]) -> Array:
    """Where the coefficients of each field or expression begin among all of theirs, and the end."""
    return np.cumsum([0, *map(mode_count, operands)])


def _block_diagonal(blocks: Sequence[Any]) -> Any:
    matrix = sparse.block_diag(blocks, "csr")
    matrix.eliminate_zeros()
    return matrix


def _padded(places: Sequence[Array]) -> Array:
    """Stack arrays `(row, set)`, with -1 for the sets that some lack."""
    most = max(x.shape[1] for x in places)
    return np.concatenate(
        [np.pad(x, [(0, 0), (0, most - x.shape[1])], constant_values=-1) for x in places]
    )


def transforms_for(dist: Any) -> Transforms:
    """Return a builder of transforms for the fields of a Dedalus distributor."""
    return Transforms(
        all_ranks(dist.comm), (*map(int, dist.mesh), *[1] * (dist.dim - len(dist.mesh)))
    )


class Unknowns:
    """This rank's modes `y` of all variables of a Dedalus `solver`, in `M dt(y) + L y = F`.

    `prepare(t)` is called once the fields have been written, before Dedalus evaluates anything.

    Attributes:
        linear: M and L.
        sides: The right sides that are not zero.
    """

    def __init__(
        self, solver: Any, transforms: Transforms, prepare: Callable[[float], None] = lambda t: None
    ) -> None:
        problem, self._transforms, self._prepare = solver.problem, transforms, prepare
        self.dist, self.variables, self.time = solver.dist, problem.variables, problem.time
        self.ranks = all_ranks(self.dist.comm)
        sides = [equation["F"] for equation in problem.equations]
        self._starts, side_starts = _starts(self.variables), _starts(sides)
        parts, stacks = list(internals.subproblems(solver)), []
        rows, columns = [np.zeros(0, int)], [np.zeros(0, int)]
        # There are two stacks at most, so that a solve takes few operations.
        for is_shared in False, True:
            if alike := [x for x in parts if (x.variables.shape[1] > 1) == is_shared]:
                masses, linears, *places = zip(*alike)
                equations, variables = map(_padded, places)
                owners = (
                    side_starts.searchsorted(equations[:, 0], "right") - 1,
                    self._starts.searchsorted(variables[:, 0], "right") - 1,
                )
                mass, linear = map(_block_diagonal, (masses, linears))
                stacks.append(Stack.of(mass, linear, variables.shape[1], *owners))
                rows.append(equations.ravel())
                columns.append(variables.ravel())
        self.linear = Matrices(stacks)
        self.size = self.linear.size
        self._from_fields = selection(np.concatenate(columns), self._starts[-1])
        self._to_fields = self._from_fields.T.tocsr()
        from_sides = selection(np.concatenate(rows), side_starts[-1]).tocsc()
        kept = [k for k, x in enumerate(problem.equations) if x["RHS"]] or [0]
        self.sides = [sides[k] for k in kept]
        self._from_sides = [
            from_sides[:, side_starts[k] : side_starts[k + 1]].tocsr() for k in kept
        ]

    def graph(self) -> OperationGraph:
        """Return an empty graph for operations on the problem's fields."""
        return OperationGraph(self._transforms, self.ranks)

    def to_field(self, variable: Any) -> Any:
        """The sparse matrix from `y` to the flat channels of one variable's coefficients."""
        k = self.variables.index(variable)
        return self._to_fields[self._starts[k] : self._starts[k + 1]]

    def right_side(self, graph: OperationGraph, sides: Sequence[GraphValue]) -> list[GraphValue]:
        """Add to a graph the vector F that the coefficients of the `sides` make."""
        return [graph.linear(self._from_sides, sides)]

    def right_side_by_dedalus(self, handlers: Sequence[Any], **now: Any) -> Array:
        """Return F of the present fields, as Dedalus evaluates it along with `handlers`."""
        sides = internals.Evaluation(self.sides)(handlers, **now)
        return np.asarray(sum(matrix @ side for matrix, side in zip(self._from_sides, sides)))

    def read(self) -> Array:
        """Return the modes that Dedalus's variables hold at present."""
        for variable in self.variables:
            variable.change_layout("c")
        flat = np.concatenate([channels(x).ravel() for x in self.variables])
        return np.asarray(self._from_fields @ flat)

    def store(self, y: Array) -> None:
        """Set Dedalus's variables to the modes `y`."""
        fill(self.variables, self._to_fields @ y)

    def write(self, y: Array, t: float) -> None:
        """Make Dedalus's fields ready to be evaluated at the modes `y` and the time `t`."""
        self.store(y)
        self.time["g"] = t
        self._prepare(t)
