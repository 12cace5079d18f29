"""The simplified Newton method for the stages of an implicit Runge-Kutta step."""

import math

import numpy as np

from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.dae import Dae

# The error that the iteration may leave, as a share of the tolerance: usually, and for an adjoint.
_SETTLED, _EXACT = 0.01, 1e-6
_SLOW = 0.3  # the ratio of two successive changes past which the matrix is renewed
_NOISE = 1e-3  # of the tolerance: the error in a change that an iterative linear solve may leave
_ROUND_OFF, _NEGLIGIBLE = 1e-14, 1e-10  # shares of m: its round-off, and too little to bisect for
_MOST_BISECTIONS = 60  # enough to reach round-off


class NotConverged(Exception):
    """Newton's method failed. The argument is its last residual or update, to locate the cause."""


class Newton:
    """The simplified Newton method for `m(y) - weight F(t, y) = base`, a stage of a DAE's step.

    It stops when `rate/(1 - rate)` times the last change is small, where `rate` is the ratio of two
    successive changes (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.8). A
    change is measured against `allowed`, plus `relative` times the change since the step began.
    If it `is_exact`, it goes on until next to no error is left.
    """

    allowed: Array
    usual_capacity: Array  # A change of m counts as the change of y that it makes at this dm/dy.

    def __init__(self, dae: Dae, relative: float, is_exact: bool = False) -> None:
        self.dae, self._relative, self._is_exact = dae, relative, is_exact
        self.weight = math.nan

    def linearise(self, t: float, y: Array, weight: float) -> None:
        """Factorise Newton's matrix `dm/dy - weight dF/dy` at `(t, y)`, for the next iterations."""
        self.weight, self.remainder = weight, 1.0  # The latter estimates rate/(1 - rate).
        matrix = self.dae.newton_matrix(t, y, weight)
        self.jacobians, self.solve, self._diagonal, self.capacity = matrix

    def _limited(self, t: float, y: Array, m: Array, change: Array, heat: Array) -> Array | None:
        """Shorten a Newton update `change` where it jumps over a steep rise of m, a latent heat.

        Returns None if no unknown needs that. `heat` is what the full update adds to `m`. Each such
        unknown's update is bisected until its own equation, with the true m, changes by what the
        linearisation predicts, to within a half.
        """
        expected = abs(self._diagonal * change)
        noise = _NEGLIGIBLE * abs(m) + _NOISE * abs(self._diagonal) * self.allowed
        slack = expected / 2 + _NEGLIGIBLE * abs(m) + TINY

        def excess(moved: Array, heat: Array) -> Array:
            return np.asarray(abs(heat + (self._diagonal - self.capacity) * moved) - expected)

        searching = self.dae.latent & ~(excess(change, heat) <= slack + noise)
        if not self.dae.overlap.anywhere(searching):
            return None
        share = np.where(searching, 0.5, 1.0)
        for step in 0.25 * 0.5 ** np.arange(_MOST_BISECTIONS):
            miss = excess(share * change, self.dae.conserved(t, y + share * change) - m)
            if not self.dae.overlap.anywhere(searching := searching & ~(abs(miss) <= slack)):
                break
            share += searching * np.where(miss < 0, step, -step)
        return np.asarray(share * change)

    def __call__(self, t: float, base: Array, y: Array, start: Array) -> tuple[Array, Array]:
        """Solve `m(y) - weight F(t, y) = base` from the guess `y`, and return `y` and `m(y)`.

        `start` is the state at the start of the time step. Raises `NotConverged` on failure.
        """
        dae, last = self.dae, math.inf
        renewals = 12 if dae.has_capacity else 2
        units = limited = None
        m = dae.conserved(t, y)
        for _ in range(4 + 3 * renewals + 8 * self._is_exact):
            residual = base + self.weight * dae.forcing(t, y) - m
            change = self.solve(residual)
            if units is None:
                units = 1 / (self.allowed + self._relative * abs(y + change - start))
            scaled, next_m = change * units, dae.conserved(t, y + change)
            if dae.has_capacity:  # In a latent heat, a small change of y hides much heat.
                heat = np.fmax(abs(next_m - m), abs(self.capacity * change))
                heat -= _ROUND_OFF * (abs(m) + abs(self.capacity * y))
                scaled = np.maximum(abs(scaled), dae.latent * heat / self.usual_capacity * units)
                limited = self._limited(t, y, m, change, next_m - m)
            size = dae.overlap.norm(scaled) / math.sqrt(dae.evolving_overlap.count)
            if not math.isfinite(size):
                raise NotConverged(residual)
            if last < math.inf:
                self.remainder = size / (last - size) if size < last / 2 else 1.0
            elif dae.has_capacity:  # The rate of an earlier solve says nothing about this one.
                self.remainder = 1.0
            if limited is not None:
                m = dae.conserved(t, y := y + limited)
            elif size < 2 * last or dae.has_capacity:
                y, m = y + change, next_m
            if self.remainder * size <= _SETTLED and limited is None:
                if not self._is_exact or size <= _EXACT or size > 2 * _SLOW * last:
                    return y, m
            elif size > _SLOW * last or limited is not None:
                if (renewals := renewals - 1) < 0:
                    break
                self.linearise(t, y, self.weight)
                size = math.inf
            last = size
        raise NotConverged(scaled)
