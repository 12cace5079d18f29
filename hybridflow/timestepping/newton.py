"""Newton's method for the stages of an implicit step. It keeps its matrix while that converges."""

import math

import numpy as np

from hybridflow.support.types import Array
from hybridflow.timestepping.dae import Dae, Jacobians
from hybridflow.timestepping.factorisations import Solve

_SETTLED, _EXACT = 0.01, 1e-6  # of the step's tolerance
_SLOW = 0.3  # The ratio of two changes past which the matrix is made anew.
_ITERATED = 1e-3  # the accuracy of an iterative linear solve
_MOST_BISECTIONS = 60


class NotConverged(Exception):
    """Its argument has a size for each unknown, which is largest where the trouble is."""


class Newton:
    """Solves `m(y) - weight F(t, y) = base`. `allowed` and `relative` measure a change."""

    slopes: Jacobians
    solve: Solve
    allowed: Array
    usual_capacity: Array  # A change of m counts as that of y which it would make with this one.

    def __init__(self, system: Dae, relative: float, is_exact: bool = False) -> None:
        self.system, self.relative, self._is_exact = system, relative, is_exact
        self.weight, self.remainder = math.nan, 1.0  # What is left of an error, over its change.

    def linearise(self, t: float, y: Array, weight: float) -> None:
        system = self.system
        self.slopes, self.weight = system.slopes(t, y), weight
        values = self.slopes.mass - weight * self.slopes.forcing
        self.solve, self.remainder = system.pattern.solver(values, _ITERATED), 1.0
        self.capacity = system.overlap.refreshed(self.slopes.mass[system.pattern.diagonal])
        self._diagonal = system.overlap.refreshed(values[system.pattern.diagonal])

    def _limited(
        self, t: float, y: Array, stored: Array, change: Array, heat: Array
    ) -> Array | None:
        """None, unless a change jumps over a latent heat. `heat` is what it adds to m.

        Each such unknown then moves only as far as its own row asks, with its true m.
        """
        expected = self._diagonal * change
        noise = 1e-10 * abs(stored) + 1e-3 * abs(self._diagonal) * self.allowed

        def excess(moved: Array, heat: Array) -> Array:
            return np.asarray(abs(heat + (self._diagonal - self.capacity) * moved) - abs(expected))

        slack = abs(expected) / 2 + 1e-10 * abs(stored) + 1e-300
        searching = self.system.latent & ~(excess(change, heat) <= slack + noise)
        if not self.system.overlap.anywhere(searching):
            return None
        share, step = np.ones(len(y)), 0.5
        share[searching] = step
        for _ in range(_MOST_BISECTIONS):
            moved, step = share * change, step / 2
            found = excess(moved, self.system.stored(t, y + moved) - stored)
            if not self.system.overlap.anywhere(searching := searching & ~(abs(found) <= slack)):
                break
            share += searching * np.where(found < 0, step, -step)
        return np.asarray(share * change)

    def __call__(self, t: float, base: Array, y: Array, start: Array) -> tuple[Array, Array]:
        """The solution and its m, from the guess `y`. `start` is where the step began."""
        system, last, units = self.system, math.inf, None
        renewals = 12 if system.has_capacity else 2
        stored, limited = system.stored(t, y), None
        for _ in range(4 + 3 * renewals + 8 * self._is_exact):
            misfit = base + self.weight * system.forcing(t, y) - stored
            change = self.solve(misfit)
            if units is None:
                units = 1 / (self.allowed + self.relative * abs(y + change - start))
            scaled, later = change * units, system.stored(t, y + change)
            if system.has_capacity:  # In a latent heat, a small change of y hides much heat.
                heat = np.fmax(abs(later - stored), abs(self.capacity * change))
                heat -= 1e-14 * (abs(stored) + abs(self.capacity * y))
                scaled = np.maximum(abs(scaled), system.latent * heat / self.usual_capacity * units)
                limited = self._limited(t, y, stored, change, later - stored)
            size = system.overlap.norm(scaled) / math.sqrt(system.evolving_overlap.count)
            if not math.isfinite(size):
                raise NotConverged(misfit)
            if last < math.inf:
                self.remainder = size / (last - size) if size < last / 2 else 1.0
            elif system.has_capacity:  # How it converged elsewhere says nothing of this.
                self.remainder = 1.0
            if limited is not None:
                stored = system.stored(t, y := y + limited)
            elif size < 2 * last or system.has_capacity:
                y, stored = y + change, later
            if self.remainder * size <= _SETTLED and limited is None:
                if not self._is_exact or size <= _EXACT or size > 2 * _SLOW * last:
                    return y, stored
            elif size > _SLOW * last or limited is not None:
                if (renewals := renewals - 1) < 0:
                    break
                self.linearise(t, y, self.weight)
                size = math.inf
            last = size
        raise NotConverged(scaled)
