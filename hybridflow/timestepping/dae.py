"""Equations of the form `dt(m(y)) = F(t, y)`, with their Jacobians: what an implicit step needs."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from hybridflow.parallel.overlap import Overlap
from hybridflow.support.types import Array
from hybridflow.timestepping.factorisations import Pattern
from hybridflow.timestepping.system import System


class Jacobians(NamedTuple):
    """The entries of the Jacobians of m and of F."""

    mass: Array
    forcing: Array


class Dae(System):
    """`y` is a flat array for one member. Only its first `evolving` rows have an m.

    The others are algebraic: values on walls, fields with no dt, and integrals.
    """

    pattern: Pattern
    overlap: Overlap
    evolving: int
    evolving_overlap: Overlap  # of those rows alone
    is_linear: bool  # whether its Jacobians are constant
    has_capacity: bool  # whether m is nonlinear
    latent: Array  # marks the rows whose m is a nonlinear function of their own unknown alone

    @abstractmethod
    def stored(self, t: float, y: Array) -> Array:
        """m."""

    @abstractmethod
    def slopes(self, t: float, y: Array) -> Jacobians: ...

    @abstractmethod
    def spread(self, values: Array, others: float) -> Array:
        """From a number for each channel of the state to one for each unknown."""

    @abstractmethod
    def ranges(self, y: Array) -> Array:
        """From the least to the largest, in each channel of the state."""

    @abstractmethod
    def local_growth(self, slopes: Jacobians) -> complex:
        """The rate of the wave that would grow fastest, were the coefficients frozen somewhere."""

    @abstractmethod
    def noise(self, random: np.random.Generator) -> Array:
        """A random `y`, which is the same for any ranks."""

    @abstractmethod
    def branches(self, t: float, y: Array) -> Array:
        """Which smooth piece of its table or switch each wall and each lump is on."""

    @abstractmethod
    def where(self, sizes: Array) -> str:
        """The field and the place of the unknown with the largest size, or of one with none."""

    def times(self, values: Array, y: Array) -> Array:
        """The product of a Jacobian and `y`."""
        products = values * y[self.pattern.columns]
        return self.overlap.refreshed(
            1.0 * np.bincount(self.pattern.rows, products, self.pattern.size)
        )
