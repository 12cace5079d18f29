"""The interface of a differential-algebraic system (DAE), which an implicit integrator steps."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from hybridflow.parallel.overlap import Overlap
from hybridflow.support.types import Array
from hybridflow.timestepping.factorisations import Pattern
from hybridflow.timestepping.system import System


class Jacobians(NamedTuple):
    """The entries of `dm/dy` and `dF/dy` for `dt(m) = F`, in the order of the DAE's pattern."""

    mass: Array
    forcing: Array


class Dae(System):
    """The system `dt(m(y)) = F(t, y)` with its Jacobians, for one member of a batch.

    `y` is a flat array. Its first `evolving` rows have a conserved quantity m. The others are
    algebraic, `0 = F`: values on walls, fields with no dt, and integrals.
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
        """The Jacobians of m and of F at `(t, y)`."""

    @abstractmethod
    def spread(self, values: Array, others: float) -> Array:
        """An array like `y` in which each unknown has the entry of `values` for its channel.

        Unknowns that are measured in the units of no channel of the state get `others`.
        """

    @abstractmethod
    def ranges(self, y: Array) -> Array:
        """The largest value of `y` less the least, in each channel of the state, over all ranks."""

    @abstractmethod
    def local_growth(self, jacobians: Jacobians) -> complex:
        """The rate with the largest real part in a frozen-coefficient (von Neumann) analysis."""

    @abstractmethod
    def noise(self, random: np.random.Generator) -> Array:
        """A standard normal `y`, which does not depend on the number of ranks."""

    @abstractmethod
    def branches(self, t: float, y: Array) -> Array:
        """The number of the smooth piece that each table or switch on a wall or in a lump is on."""

    @abstractmethod
    def locate(self, sizes: Array) -> str:
        """Name the unknown whose entry of `sizes` is largest or NaN, as in "u near x = 0.5"."""

    def times(self, values: Array, y: Array) -> Array:
        """The product of `y` with the matrix that has the entries `values` in the DAE's pattern."""
        sums = np.bincount(self.pattern.rows, values * y[self.pattern.columns], self.pattern.size)
        return self.overlap.refreshed(1.0 * sums)
