"""The implicit scheme's equations in the state alone, as the residual and the defect take them.

Near a state their whole Jacobian is the linear part, so no stiffness is left in F.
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
    """The function that applies one of `maps` to each member of a batch."""
    return lambda rows: np.array([function(row) for function, row in zip(maps, rows)])


def _schur_complement(dae: GridDae, values: Array) -> Solve:
    """The product with a Jacobian's Schur complement, in which the algebraic unknowns follow."""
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
    """The linear part `L = -dF/dy` in the evolving unknowns, at time `t` and the state `centre`."""

    def __init__(self, system: "ReducedSystem", t: float, centre: Array) -> None:
        super().__init__(2**21)  # So many entries keep the fewest factorisations.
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
    """A DAE as a `System` in its evolving unknowns, whose `y` is an array `(batch, unknown)`.

    Each evaluation first solves for the algebraic unknowns.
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
        """All unknowns of one member, from its evolving ones. They are NaN if the solve fails."""
        # All ranks must find it cached, or none. So the key depends on the rows of all.
        data = row.tobytes()
        return self._completed(t, data, int(self.decomp.total(hash(data) % 2**40)))

    def _solved(self, t: float, row: bytes, _: int) -> Array:
        try:
            return self._complete(np.frombuffer(row).copy(), t)
        except NotConverged:
            return np.full(self.dae.mesh.size, np.nan)

    @np.errstate(all="ignore")
    def forcing(self, t: float, y: Array) -> Array:
        """`M dt(y) + L y`, where M and L are the Jacobians of the linear part, or else 1 and 0."""
        rates = []
        for member, row in enumerate(y):
            rate = self.dae.forcing(t, whole := self.completed(t, row))[: len(row)]
            rates.append(self._with_mass(rate, t, whole, member) if self.dae.has_capacity else rate)
        return np.asarray(np.array(rates) + self.linear(y))

    def _with_mass(self, rate: Array, t: float, whole: Array, member: int) -> Array:
        """`M dt(y)` from the `rate` of m. A row with no capacity, as in saturated soil, is kept."""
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
        """F of a uniform state, at the mean of the state that the system is near, or of `like`."""
        states = self.decode_change(self._tangent.centre if self._tangent else like)
        level = self.decomp.grid_mean(states).expand_as(states)
        return np.nan_to_num(self.forcing(t, self.encode_change(level)), posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def near(self, t: float, *states: Array) -> System:
        system = copy.copy(self)
        system.linear = system._tangent = _Tangent(self, t, np.mean(states, axis=0))
        return system


class Linearised(TwoGrid):
    """The two grids of a defect, whose equations are linearised at the midpoint of the step."""

    def near(self, system: System, t: float, y: Array) -> System:
        return system.near(t, y)
