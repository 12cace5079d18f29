"""What the discretisations in a Fourier series and in Legendre polynomials have in common."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from torch import Tensor

from hybridflow.backends.spectral.advection import in_fewest_transforms
from hybridflow.backends.spectral.terms import OfModes
from hybridflow.problem.discretisation import Blueprint, Discretisation, Statement, stiff_parts
from hybridflow.problem.equations.algebra import Jet
from hybridflow.problem.equations.freezing import StiffFactors
from hybridflow.problem.equations.pde import Pde, Term
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array, Points

BREACH = 1e-3  # of a field's size: a smaller miss of a constraint is taken for a sampling error
_DAMPER_ORDER = 12  # so high that the lower half of the modes is all but untouched


class SpectralBasis(Protocol):
    """The interface of a Fourier or Legendre basis on one grid.

    Coefficients are `(batch, channel, *modes)`. `heights` has an array for each axis, with each
    mode's wavenumber or degree as a fraction of the grid's limit.
    """

    heights: list[Array]

    def encode(self, state: Values) -> Values:
        """The spectral coefficients of a state `(batch, channel, *points)` on the grid."""

    def backward(self, modes: Values) -> Values:
        """Sum a spectral series `modes` on the grid, as `(batch, channel, *points)`."""

    def jet(self, modes: Tensor, jet: Jet) -> Values:
        """The grid values `(batch, *points)` of the partial derivative `jet` of one field.

        `modes` are the spectral coefficients of all fields.
        """


class SpectralSpace(Discretisation):
    """The base class of the Fourier and the Legendre discretisation of the equations `pde`.

    A subclass sets two functions of a grid. `basis` gives its spectral basis, and `_derived` the
    function that appends the fields with no time derivative to a state's coefficients. They take
    the grid, so that `coarsened` copies can share their caches.
    """

    basis: Callable[[Points], SpectralBasis]
    _derived: Callable[[Points], OfModes]

    def __init__(self, statement: Statement, pde: Pde) -> None:
        super().__init__(statement)
        self.pde = pde
        stiff = (term.expr for term in stiff_parts(pde.terms))
        self._factors = StiffFactors(stiff, self.local_lines(), self.decomp)
        self._quickest = functools.cache(self._in_fewest_transforms)

    def _in_fewest_transforms(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """The quickest form of the explicit `terms`, for states that meet the constraints."""
        levels = self.decomp.mean_from(self.statement.initial.detach(), 2)[0].tolist()
        for channel in range(len(levels) if self.pde.walls else 0):
            if min(map(min, self.pde.signs(channel))) < 0:  # A series of sines holds no constant.
                levels[channel] = 0.0
        return in_fewest_transforms(self.pde, terms, levels)

    @abstractmethod
    def _multipliers(self, state: Tensor, t: float) -> Values:
        """The spectral coefficients of a state's Lagrange multipliers, such as the pressure."""

    @abstractmethod
    def _even_blueprint(self, points: Points) -> Blueprint:
        """The problem as an outside spectral solver, such as Dedalus, must build it on `points`.

        The number of points on each periodic axis must be even.
        """

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        basis, first = self.basis(self.points), self.pde.size
        last = first + len(self.pde.multipliers)
        if not any(jet.channel >= first or any(jet.order) for jet in wanted):
            return [state[:, jet.channel] for jet in wanted]
        modes = basis.encode(state)
        if any(jet.channel >= first for jet in wanted):
            modes = self._derived(self.points)(modes, t)
        if any(first <= jet.channel < last for jet in wanted):
            modes[:, first:last] = self._multipliers(state, t)
        return [basis.jet(modes, jet) for jet in wanted]

    def _filter(self, weights: Array, encode: Operator | None = None) -> Operator:
        """The spectral filter that multiplies each coefficient of a field by one of `weights`.

        It maps grid values to grid values. `encode` replaces the basis's forward transform.
        """
        basis, factors = self.basis(self.points), CachedArray(weights)
        to_modes = encode or basis.encode
        return lambda state: basis.backward((modes := to_modes(state)) * factors.like(modes))

    def damper(self, strength: float) -> Operator:
        exponent = sum(height**_DAMPER_ORDER for height in self.basis(self.points).heights)
        return self._filter(np.expm1(-strength * exponent))

    def blueprints(self) -> Callable[[Points], Blueprint]:
        return functools.cache(self._blueprint)

    def _blueprint(self, points: Points) -> Blueprint:
        """The problem for an outside spectral solver, with odd periodic axes resampled to even."""
        # A real Fourier basis has an even size. The next one up holds an odd grid's modes.
        even = tuple(n + n % 2 * axis.periodic for n, axis in zip(points, self.axes))
        plan = self._even_blueprint(even)
        return dataclasses.replace(
            plan,
            embed=lambda state: plan.embed(self.resample(state.double(), even)),
            extract=lambda values: self.resample(plan.extract(values), points),
        )
