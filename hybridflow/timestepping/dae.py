"""The interface of a differential-algebraic system (DAE), which an implicit integrator steps."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybridflow.parallel.overlap import Overlap
from hybridflow.support.types import Array
from hybridflow.timestepping.factorisations import Pattern, Solve
from hybridflow.timestepping.system import System

# The solvers that a linear system keeps: as many as have so many unknowns in all, within limits.
_KEPT_UNKNOWNS, _FEWEST_KEPT, _MOST_KEPT = 2**19, 2, 64


class Jacobians(NamedTuple):
    """The Jacobians `dm/dy` and `dF/dy` of `dt(m(y)) = F`, as values on one sparsity pattern."""

    mass: Array
    forcing: Array


class NewtonMatrix(NamedTuple):
    """The matrix `dm/dy - weight dF/dy` of an implicit stage: its parts, solver and diagonal.

    `capacity` is the diagonal of `dm/dy`.
    """

    jacobians: Jacobians
    solve: Solve
    diagonal: Array
    capacity: Array


class Dae(System):
    """The differential-algebraic system `dt(m(y)) = F(t, y)`, with its sparse Jacobians.

    `y` is a flat array, for one member of a batch. Its first `evolving` rows have a conserved
    quantity m. The others are algebraic, `0 = F`: values on walls, fields with no time derivative,
    and integrals.
    """

    pattern: Pattern  # of both Jacobians
    overlap: Overlap  # which unknowns belong to this rank
    evolving: int
    evolving_overlap: Overlap  # of the evolving unknowns alone
    is_linear: bool  # whether the Jacobians are constant
    has_capacity: bool  # whether m is nonlinear
    latent: Array  # marks the rows whose m is a nonlinear function of their own unknown alone

    @abstractmethod
    def conserved(self, t: float, y: Array) -> Array:
        """The conserved quantity `m(y)`, shaped like `y`. It is 0 in the algebraic rows."""

    @abstractmethod
    def jacobians(self, t: float, y: Array) -> Jacobians:
        """The Jacobians `dm/dy` and `dF/dy` of the system `dt(m(y)) = F` at `(t, y)`."""

    @abstractmethod
    def spread(self, values: Array, others: float) -> Array:
        """Expand `values`, one for each scalar component of the state, to one for each unknown.

        An unknown that has the units of no component gets the value `others`.
        """

    @abstractmethod
    def ranges(self, y: Array) -> Array:
        """The range, maximum less minimum, of each scalar component of the state over the grid."""

    @abstractmethod
    def local_growth(self, jacobians: Jacobians) -> complex:
        """The complex growth rate of the least stable wave, by a frozen-coefficient analysis."""

    @abstractmethod
    def noise(self, random: np.random.Generator) -> Array:
        """A vector of standard normal unknowns, which is the same for any number of MPI ranks."""

    @abstractmethod
    def branches(self, t: float, y: Array) -> Array:
        """The index of the smooth piece on which each piecewise function is at `(t, y)`.

        These are the tables and switches in wall conditions and in the equations of lumped
        unknowns, where no mean over cells smooths a kink. A step over which an index changes has
        crossed a kink.
        """

    @abstractmethod
    def crosses_pole(self, t: float, start: Array, end: Array) -> bool:
        """Whether F is unbounded between the unknowns `start` and `end`, as `1/(K + u)` can be.

        No solution passes a pole, but a long step can land beyond one and show no error.
        """

    @abstractmethod
    def locate(self, sizes: Array) -> str:
        """Name the unknown whose entry of `sizes` is largest or NaN, as in "u near x = 0.5"."""

    def newton_matrix(
        self, t: float, y: Array, weight: float, accuracy: float | None = None
    ) -> NewtonMatrix:
        """Factorise `dm/dy - weight dF/dy` at `(t, y)`, or prepare to iterate to `accuracy`.

        A linear system does so once for each weight, which is rounded so that equal steps share it.
        The default accuracy suits a solve whose error Newton's method corrects.
        """
        accuracy = accuracy or self.pattern.rough_accuracy
        if self.is_linear:
            return self._linear_matrix(float(f"{weight:.13g}"), accuracy)
        return self._factorised(self.jacobians(t, y), weight, accuracy)

    def _factorised(self, jacobians: Jacobians, weight: float, accuracy: float) -> NewtonMatrix:
        pattern, values = self.pattern, jacobians.mass - weight * jacobians.forcing
        diagonals = (self.overlap.refreshed(x[pattern.diagonal]) for x in (values, jacobians.mass))
        return NewtonMatrix(jacobians, pattern.solver(values, accuracy), *diagonals)

    @functools.cached_property
    def _linear_matrix(self) -> Callable[[float, float], NewtonMatrix]:
        jacobians = self.jacobians(0.0, np.zeros(self.pattern.size))
        kept = min(max(_KEPT_UNKNOWNS // self.overlap.count, _FEWEST_KEPT), _MOST_KEPT)
        return functools.lru_cache(kept)(functools.partial(self._factorised, jacobians))

    def times(self, values: Array, y: Array) -> Array:
        """The product `A y`, where the sparse matrix A has the entries `values` on `pattern`."""
        return self.overlap.refreshed(self.pattern.matrix(values) @ y)
