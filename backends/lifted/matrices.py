"""The matrices M and L of a lifted `M dt(y) + L y = F`, as operators on tensors `(mode, batch)`.

The modes are this MPI rank's spectral coefficients of all variables, pressures and tau terms
included. They are real: a complex coefficient is a pair of modes.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.lifted.factors import Factors
from hybridflow.backends.lifted.sparse import Sparse
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import LinearPart

_FILL = 4  # about the entries of the LU factors for each of L's, which sets how many are cached


def _units(mass: Any, linear: Any, equations: Array, variables: Array) -> tuple[Array, float]:
    """Return column scales and a time scale that bring the blocks of M and L to order one.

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


@dataclass(eq=False)
class Stack:
    """Independent sets of coupled modes, with their M and L as block diagonal matrices.

    One block may serve several sets, as all orders of one degree share one in a shell. So the
    stack's modes are an array `(row, column)`, in which sets that a block lacks are zero.

    Attributes:
        units: The typical size of each unknown, beside the others.
        time_scale: The time in which M and L balance.
    """

    mass: Sparse
    linear: Sparse
    columns: int
    units: Array
    time_scale: float

    @classmethod
    def of(
        cls, mass: Any, linear: Any, columns: int, equations: Array, variables: Array
    ) -> "Stack":
        """Stack two CSR matrices, whose rows and columns are of `equations` and `variables`."""
        return cls(
            Sparse(mass), Sparse(linear), columns, *_units(mass, linear, equations, variables)
        )

    @property
    def size(self) -> int:
        """The number of its modes."""
        return len(self.units) * self.columns


@dataclass(eq=False)
class Matrices(LinearPart):
    """The left side of a lifted problem. Its modes are those of the `stacks`, one after another."""

    stacks: Sequence[Stack]

    def __post_init__(self) -> None:
        super().__init__(sum(_FILL * stack.linear.matrix.nnz for stack in self.stacks))
        self.size = sum(stack.size for stack in self.stacks)
        self.time_scale = float(np.median([stack.time_scale for stack in self.stacks] or [1]))

    @functools.cached_property
    def algebraic(self) -> CachedArray:
        """A mask `(mode, 1)` that is 1 for the equations with no time derivative, and else 0."""
        rows = [(np.diff(x.mass.matrix.indptr) == 0).repeat(x.columns) for x in self.stacks]
        return CachedArray(np.concatenate([np.zeros(0), *rows])[:, None])

    def _by_stack(self, maps: Sequence[Operator], modes: Tensor) -> Tensor:
        """Apply one of `maps` to the modes of each stack, as `(row, column*batch)`."""
        parts = [
            apply(part.reshape(len(stack.units), -1)).view(part.shape)
            for stack, apply, part in zip(
                self.stacks, maps, modes.split([x.size for x in self.stacks] or [0])
            )
        ]
        return parts[0] if len(parts) == 1 else torch.cat([modes[:0], *parts])

    def __call__(self, y: Tensor) -> Tensor:
        return self._by_stack([stack.linear for stack in self.stacks], y)

    def mass(self, y: Tensor) -> Tensor:
        return self._by_stack([stack.mass for stack in self.stacks], y)

    def _solver(self, size: complex) -> Operator:
        inverses = [
            Factors.of(x.mass.matrix + size * x.linear.matrix, x.units) for x in self.stacks
        ]
        return functools.partial(self._by_stack, inverses)
