"""The implicit scheme's DAE with its algebraic unknowns eliminated, for residuals and defects.

The result has the form `M dt(y) + L y = F`. When it is linearised near a state, L takes the whole
Jacobian, so no stiffness is left in F.
"""

import copy
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.dae import GridDae
from hybridflow.method.defect import TwoGrid
from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.dae import Jacobians
from hybridflow.timestepping.factorisations import Solve
from hybridflow.timestepping.linear import LinearPart, Map
from hybridflow.timestepping.newton import NotConverged
from hybridflow.timestepping.system import System

_LEAST_MASS = 1e-12  # of the largest, so that a row with no capacity can be divided by its mass


def _each(maps: Sequence[Solve]) -> Map:
    """The function on arrays `(batch, unknown)` that applies `maps[k]` to row k."""
    return lambda rows: np.array([function(row) for function, row in zip(maps, rows)])


def _schur_complement(dae: GridDae, values: Array) -> Solve:
    """The function `x -> (A - B D^-1 C) x`, for the DAE Jacobian `[[A, B], [C, D]]`.

    `values` has the Jacobian's entries. A is the block of the evolving unknowns, and D that of the
    algebraic ones, which are eliminated.
    """
    pattern, first = dae.pattern, dae.evolving
    # A pressure is left at 0, since each solve takes up its gradient.
    values = np.where(dae.multipliers[pattern.rows], pattern.rows == pattern.columns, values)
    matrix, block = pattern.matrix(values), dae.algebraic_block if dae.has_algebraic else None
    solve = block.pattern.solver(block.values(values)) if block else None

    def product(change: Array) -> Array:
        y = dae.padded(change)
        if solve:
            y[first:] = -np.nan_to_num(solve((matrix @ y)[first:]))
        return dae.evolving_overlap.refreshed((matrix @ y)[:first])

    return product


class _Tangent(LinearPart):
    """The linearisation `L = -dF/dy` of a DAE in its evolving unknowns, at `(t, centre)`.

    `centre` is `(batch, unknown)`, and each member has its own Jacobian.
    """

    def __init__(self, system: "ReducedSystem", t: float, centre: Array) -> None:
        super().__init__(2**21)  # This large nominal size keeps the cache of factorisations small.
        self._dae, self.centre = system.dae, centre
        self.jacobians = [self._dae.jacobians(t, system.completed(t, row)) for row in centre]
        self._product = _each([_schur_complement(self._dae, x.forcing) for x in self.jacobians])

    def __call__(self, y: Array) -> Array:
        return np.asarray(-self._product(y))

    def _solver(self, size: complex) -> Map:
        def solver(jacobians: Jacobians) -> Solve:
            solve = self._dae.pattern.solver(jacobians.mass - size * jacobians.forcing)
            return lambda right: solve(self._dae.padded(right))[: len(right)]

        return _each(list(map(solver, self.jacobians)))


class ReducedSystem(System):
    """The implicit scheme's DAE as an ODE system in its evolving unknowns `y`, `(batch, unknown)`.

    Each evaluation first solves for the algebraic unknowns, such as the values on walls.
    """

    _tangent: _Tangent | None = None  # the linear part, if the system is `near` a state

    def __init__(self, dae: GridDae) -> None:
        self.dae, self.decomp = dae, dae.decomp
        self._complete: Callable[[Array, float], Array] = dae.completed
        self._completed = functools.lru_cache(4)(self._solved)

    def encode_change(self, change: Tensor) -> Array:
        return self.dae.gathered(change)

    def decode_change(self, change: Array) -> Tensor:
        return torch.from_numpy(self.dae.numbering.on_grid(change))

    def completed(self, t: float, row: Array) -> Array:
        """All the DAE's unknowns, solved from the evolving ones `row` of one state, with caching.

        They are NaN if the algebraic equations cannot be solved.
        """
        # The solve is collective, so all ranks must hit the cache or none. The key covers them all.
        data = row.tobytes()
        return self._completed(t, data, int(self.decomp.total(hash(data) % 2**40)))

    def _solved(self, t: float, row: bytes, _: int) -> Array:
        try:
            return self._complete(np.frombuffer(row).copy(), t)
        except NotConverged:
            return np.full(self.dae.mesh.size, np.nan)

    @np.errstate(all="ignore")
    def forcing(self, t: float, y: Array) -> Array:
        """The right side F of `M dt(y) + L y = F`, for the evolving unknowns `y`.

        After `near`, M is `dm/dy` and L is minus the DAE's Jacobian at that state. Otherwise M is
        the identity and L is 0, so the result is `dt(y)`.
        """
        rates = []
        for member, row in enumerate(y):
            rate = self.dae.forcing(t, whole := self.completed(t, row))[: len(row)]
            rates.append(self._with_mass(rate, t, whole, member) if self.dae.has_capacity else rate)
        return np.asarray(np.array(rates) + self.linear(y))

    def _with_mass(self, rate: Array, t: float, whole: Array, member: int) -> Array:
        """Convert `rate`, the time derivative of the conserved quantity `m(y)`, to `M dt(y)`.

        `dt(y)` solves `(dm/dy) dt(y) = rate` at the unknowns `whole`. M is `dm/dy` where the system
        was linearised, or else the identity. Both get a tiny diagonal, so that an equation with no
        capacity, as in saturated soil, is not lost.
        """
        dae, block = self.dae, self.dae.mass_block
        mass, diagonal = block.values(dae.storage.jacobian(t, whole)), block.pattern.diagonal
        least = _LEAST_MASS * block.overlap.largest(abs(mass[diagonal])) + TINY
        mass[diagonal] += least
        change = block.pattern.solver(mass)(rate)
        if not self._tangent:
            return change
        times_mass = dae.times(self._tangent.jacobians[member].mass, dae.padded(change))
        return np.asarray(times_mass[: len(change)] + least * change)

    def source(self, t: float, like: Array) -> Array:
        """The right side F at a spatially uniform state, with non-finite values set to 0.

        That state is the mean of the one about which the system is linearised, or else of `like`.
        """
        states = self.decode_change(self._tangent.centre if self._tangent else like)
        level = self.decomp.grid_mean(states).expand_as(states)
        return np.nan_to_num(self.forcing(t, self.encode_change(level)), posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def near(self, t: float, *states: Array) -> System:
        system = copy.copy(self)
        system.linear = system._tangent = _Tangent(self, t, np.mean(states, axis=0))
        return system


class Linearised(TwoGrid):
    """The fine and coarse systems whose difference gives the defect, for the implicit scheme.

    Each is linearised about the state at the midpoint of the step.
    """

    def near(self, system: System, t: float, y: Array) -> System:
        return system.near(t, y)
