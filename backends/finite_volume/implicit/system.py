"""The implicit scheme's equations in the state alone, as the residual and the defect take them.

Near a state their whole Jacobian is the linear part, so no stiffness is left in F.
"""

import copy
import functools
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.dae import GridDae, on_host
from hybridflow.support.types import Array
from hybridflow.timestepping.dae import Jacobians
from hybridflow.timestepping.factorisations import Pattern, Solve
from hybridflow.timestepping.linear import LinearPart, Map
from hybridflow.timestepping.newton import NotConverged
from hybridflow.timestepping.system import System


def _each(maps: Sequence[Solve]) -> Map:
    return lambda rows: np.array([own(row) for own, row in zip(maps, rows)])


class _Tangent(LinearPart):
    """For each member, its Jacobians at one state. The algebraic unknowns follow a change."""

    def __init__(self, system: "ReducedSystem", slopes: Sequence[Jacobians]) -> None:
        super().__init__(2**21)
        self._balance, self.slopes = system.balance, slopes
        self._products = [system.eliminated(own.forcing) for own in slopes]

    def _padded(self, evolving: Array) -> Array:
        return np.pad(evolving, (0, self._balance.pattern.size - len(evolving)))

    def __call__(self, y: Array) -> Array:
        return np.asarray(-_each(self._products)(y))

    def _solver(self, size: complex) -> Map:
        def solver(own: Jacobians) -> Solve:
            solve = self._balance.pattern.solver(own.mass - size * own.forcing)
            return lambda right: solve(self._padded(right))[: len(right)]

        return _each(list(map(solver, self.slopes)))


class ReducedSystem(System):
    """`y` is `(batch, evolving unknown)`, on the host."""

    def __init__(self, balance: GridDae) -> None:
        self.balance, self.decomp = balance, balance.decomp
        self._centre: Array | None = None
        self._complete: Callable[[Array, float], Array] = balance.completed
        self._completed = functools.lru_cache(4)(self._solved)

    def encode_change(self, change: Tensor) -> Array:
        return self.balance.gathered(on_host(change))

    def decode_change(self, change: Array) -> Tensor:
        return self.balance.on_grid(change)

    @functools.cached_property
    def _blocks(self) -> list[tuple[Array, Pattern]]:
        """The entries among the evolving unknowns with a mass, and among the others."""
        pattern, first = self.balance.pattern, self.balance.evolving
        rows, columns = pattern.rows, pattern.columns
        local = (rows < first) & (columns < first) & self.balance.has_mass
        parts = [(local, 0, first), ((rows >= first) & (columns >= first), first, pattern.size)]
        return [
            (kept, self.balance.pattern_of((rows * pattern.size + columns)[kept], *ends))
            for kept, *ends in parts
            if self.decomp.anywhere(kept.any())
        ]

    def eliminated(self, values: Array) -> Solve:
        """The product with a Jacobian's Schur complement."""
        whole, first = self.balance.pattern, self.balance.evolving
        # A pressure is left at 0, since each solve takes up its gradient.
        values = np.where(self.balance.multipliers[whole.rows], whole.rows == whole.columns, values)
        matrix = whole.matrix(values)
        solves = [pattern.solver(values[kept]) for kept, pattern in self._blocks[1:]]

        def product(change: Array) -> Array:
            whole = np.pad(change, (0, matrix.shape[0] - first))
            for solve in solves:
                whole[first:] = -np.nan_to_num(solve((matrix @ whole)[first:]))
            return self.balance.evolving_overlap.refreshed((matrix @ whole)[:first])

        return product

    def completed(self, t: float, row: Array) -> Array:
        # All ranks must find it cached, or none. So the key has all of theirs.
        data = row.tobytes()
        return self._completed(t, data, int(self.decomp.total(hash(data) % 2**40)))

    def _solved(self, t: float, row: bytes, _: int) -> Array:
        try:
            return self._complete(np.frombuffer(row).copy(), t)
        except NotConverged:
            return np.full(self.balance.mesh.size, np.nan)

    @np.errstate(all="ignore")
    def forcing(self, t: float, y: Array) -> Array:
        """Beside a linear part, it has the mass of that."""
        balance, rates = self.balance, []
        for member, row in enumerate(y):
            rate = balance.forcing(t, whole := self.completed(t, row))[: len(row)]
            if balance.has_capacity:
                rate = self._with_mass(rate, balance.masses(t, whole), member)
            rates.append(rate)
        return np.asarray(np.array(rates) + self.linear(y))

    def _with_mass(self, rate: Array, own: Array, member: int) -> Array:
        """A row that stores nothing, as in saturated soil, stays as it is."""
        kept, pattern = self._blocks[0]
        own, tiny = own[kept], np.zeros(len(pattern.rows))
        overlap = self.balance.evolving_overlap
        tiny[pattern.diagonal] = 1e-12 * overlap.largest(abs(own[pattern.diagonal])) + 1e-300
        found = pattern.solver(own + tiny)(rate)
        if not isinstance(self.linear, _Tangent):
            return found
        return overlap.refreshed(
            pattern.matrix(self.linear.slopes[member].mass[kept] + tiny) @ found
        )

    def source(self, t: float, like: Array) -> Array:
        """Of a uniform state, at the level of that which it is near."""
        states = self.balance.on_grid(like if self._centre is None else self._centre)
        level = self.decomp.grid_mean(states).expand_as(states)
        return np.nan_to_num(self.forcing(t, self.encode_change(level)), posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def near(self, t: float, *states: Array) -> System:
        other, centre = copy.copy(self), np.mean(states, axis=0)
        slopes = [self.balance.slopes(t, self.completed(t, row)) for row in centre]
        other.linear, other._centre = _Tangent(self, slopes), centre
        other._blocks = self._blocks
        return other
