"""The implicit integrator: Kennedy and Carpenter's ESDIRK4(3)6L[2]SA, which is L-stable.

It steps the quantity m of `dt(m(y)) = F`, so it conserves m even where that is nonlinear in y. A
one-step method keeps `Prior.step` a pure function, which a multistep solver with its history would
not. It also lets Newton's updates be shortened where m rises steeply, as at a latent heat.
"""

import functools
import math

import numpy as np

from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.dae import Dae
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import ROUND_OFF, Interval
from hybridflow.timestepping.newton import Newton, NotConverged
from hybridflow.timestepping.system import System

DIAGONAL = 1 / 4  # of the Butcher tableau, but for its first stage, which is explicit
_BELOW_DIAGONAL = [
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
]
TABLEAU = np.array([[0] * 6, *(row + [DIAGONAL] + [0] * (5 - len(row)) for row in _BELOW_DIAGONAL)])
NODES: list[float] = TABLEAU.sum(1).tolist()
_EMBEDDED = [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912]
_EMBEDDED += [-3700637 / 11593932, 61727 / 225920]
_ERROR_WEIGHTS = TABLEAU[-1] - _EMBEDDED
# Across a kink the embedded method is as accurate as the main one, so their difference understates
# the error. It is multiplied by this factor.
_AT_A_KINK = 100
_ROOM = 20  # Twice the step has sixteen times the error.
# A step does not damp a growing mode if its size times Re(rate), or times |rate|, is below these.
_SLOW_GROWTH, _RESOLVED = 0.01, 0.05
# Power iteration confirms growth if it finds this share of the frozen-coefficient rate, or else
# this amplification in one iteration.
_CONFIRMED, _AMPLIFIED = 0.3, 1.05
# The most e-foldings of a growing mode in a step (a doubling), and the relative accuracy to which
# it is followed if the tolerance has no relative part.
_MOST_GROWTH, _USUAL_TOLERANCE = 0.7, 1e-4
_LEAST_REMAINDER = 1e-3  # Newton's method is not trusted to converge faster in the next step.


def _lagrange(nodes: list[float], at: float) -> Array:
    """The Lagrange weights that interpolate values at `nodes` to the point `at`."""
    return np.array([math.prod((at - m) / (n - m) for m in nodes if m != n) for n in nodes])


# For each stage, the weights of the earlier stages in its first guess.
_GUESSES = np.zeros_like(TABLEAU)
for _stage, _used in enumerate([[0], [0, 1], [0, 2, 1], [0, 2, 3], [0, 1, 4]], 1):
    _GUESSES[_stage, _used] = _lagrange([NODES[k] for k in _used], NODES[_stage])


class Esdirk:
    """The L-stable implicit Runge-Kutta method ESDIRK4(3)6L[2]SA, for `dt(m(y)) = F(t, y)`.

    An instance serves one sequence of steps, and reuses Newton's matrix from step to step. If it
    `is_exact`, each stage is solved almost to round-off, as the discrete adjoint assumes.
    """

    stages: Array  # of the last step that was tried, as `(stage, unknown)`

    def __init__(self, dae: Dae, tolerance: StepTolerance, is_exact: bool = False) -> None:
        self._dae, self._tolerance = dae, tolerance
        self._newton = Newton(dae, tolerance.relative, is_exact)
        # The last step that was kept, and any tried since, each with its stages.
        self._tried: list[tuple[Step, Array]] = []
        self._growth = 0.0
        self._trouble = "", 0.0, np.zeros(0)

    @functools.cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @property
    def failure(self) -> str:
        """A sentence that says why the last step failed, at what time, and in which unknown."""
        cause, t, sizes = self._trouble
        return f"{cause} at t = {t:.6g}, in {self._dae.locate(sizes)}"

    def _prepare_newton(self, t: float, y: Array, weight: float) -> None:
        """Set Newton's tolerances for a step from `y`, and refactorise if the step size changed.

        `weight` is the step size times the diagonal entry of the Butcher tableau.
        """
        dae, newton = self._dae, self._newton
        if newton.weight != weight:
            newton.linearise(t, y, weight)
        if not dae.is_linear:
            newton.remainder = max(newton.remainder, _LEAST_REMAINDER) ** 0.7
        allowed = self._tolerance.absolute + self._tolerance.relative * dae.variation(y)
        if dae.has_capacity:
            means = abs(dae.moments(newton.capacity)[0, 0])
            usual = (dae.ranges(dae.conserved(t, y)) + means * allowed) / (dae.ranges(y) + allowed)
            newton.usual_capacity = dae.spread(usual + TINY, 1)
        newton.allowed = dae.spread(allowed, math.inf) + ROUND_OFF * abs(y)

    def _fastest_growth(self, t: float, y: Array, size: float) -> float:
        """The rate of the fastest growing mode, or 0 if a step of `size` would damp no such mode.

        Long implicit steps damp a growing mode, and no error shows while it is small. Frozen
        coefficients suggest a rate. Power iteration with the Cayley transform then tests it.
        """
        dae, mass = self._dae, self._newton.jacobians.mass
        local = dae.local_growth(self._newton.jacobians)
        if local.real * size < _SLOW_GROWTH or abs(local) * size < _RESOLVED:
            return 0.0
        weight, units = 0.5 / abs(local), 1 / self._newton.allowed
        solve = dae.newton_matrix(t, y, weight).solve
        mode = solve(dae.times(mass, np.where(units > 0, dae.noise(self._random) / units, 0)))
        for _ in range(10):
            mode = mode / np.float64(dae.overlap.norm(mode * units))
            mode = 2 * solve(dae.times(mass, mode)) - mode
        factor = dae.overlap.norm(mode * units)
        rate = (factor - 1) / (factor + 1) / weight
        return abs(local) if rate > _CONFIRMED * local.real else rate if factor > _AMPLIFIED else 0

    def _solve_stages(self, interval: Interval, y: Array) -> tuple[Array, Array]:
        """Solve the ESDIRK stages of one step from `y`, each by Newton's method.

        Returns the stage values, and the step size times F at each, both as `(stage, unknown)`.
        """
        dae, newton, start = self._dae, self._newton, interval.time(0)
        stages, changes = np.zeros((2, len(NODES), len(y)))
        stages[0], m = y, dae.conserved(start, y)
        changes[0, : dae.evolving] = interval.size * dae.forcing(start, y)[: dae.evolving]
        self._tried = [(step, earlier) for step, earlier in self._tried if step.state is y]
        for stage in range(1, len(NODES)):
            t, base = interval.time(NODES[stage]), m + TABLEAU[stage, :stage] @ changes[:stage]
            guess = _GUESSES[stage, :stage] @ stages[:stage]
            if stage == 1 and self._tried:  # Extrapolate the parabola through the last step.
                step, earlier = self._tried[0]
                ahead = 1 + NODES[1] * interval.size / step.interval.size
                guess = _lagrange([0, 0.5, 1], ahead) @ earlier[[0, 1, -1]]
            try:
                stages[stage], stage_m = newton(t, base, guess, y)
            except NotConverged:  # A guess can overshoot to where the equations are not defined.
                newton.linearise(t, y, newton.weight)
                stages[stage], stage_m = newton(t, base, y, y)
            changes[stage] = (stage_m - base) / DIAGONAL
        return stages, changes

    def __call__(self, system: System, interval: Interval, y: Array) -> Step:
        """Try one ESDIRK step from `y` over `interval`, and estimate its local error.

        The error is NaN if Newton's method fails, or if the step is too long for a growing mode.
        """
        dae, newton, (t, size) = self._dae, self._newton, interval
        is_longer = not DIAGONAL * size <= newton.weight
        self._prepare_newton(interval.time(0), y, DIAGONAL * size)
        if is_longer:
            self._growth = self._fastest_growth(interval.time(0), y, size)
        # A step follows a growing mode to the tolerance up to this product of rate and size.
        most = min(_MOST_GROWTH, 4 * (self._tolerance.relative or _USUAL_TOLERANCE) ** 0.25)
        if (excess := self._growth * size / most) > 1:
            return Step(dae, interval, y, lambda: y * np.nan, math.ceil(math.log2(excess)))
        try:
            self.stages, changes = self._solve_stages(interval, y)
        except NotConverged as failure:
            self._trouble = "Newton's method fails", t, failure.args[0]
            return Step(dae, interval, y, lambda: y * np.nan, 2 if self._tried else 3)
        if dae.crosses_pole(interval.time(1), y, self.stages[-1]):
            self._trouble = "The solution meets a pole of its equation", t, self.stages[-1] - y
            return Step(dae, interval, y, lambda: y * np.nan, 1)
        end, error = self.stages[-1], newton.solve(_ERROR_WEIGHTS @ changes)
        if dae.has_capacity:
            error *= np.fmax(1, dae.latent * newton.capacity / newton.usual_capacity)
        switched = dae.branches(interval.time(0), y) != dae.branches(interval.time(1), end)
        if dae.decomp.anywhere(switched.any()):
            error *= _AT_A_KINK
        step = Step(dae, interval, end, lambda: error, room=_ROOM)
        if all((share := x) > 1 for x in self._tolerance.shares(step)):
            order = 4 if self._tried else 2  # A first step may be far too long to show its order.
            step.halvings = math.ceil(min(math.log2(share) / order, 6))
        self._tried.append((step, self.stages))
        self._trouble = "The steps shrink to nothing", t, error / newton.allowed
        return step
