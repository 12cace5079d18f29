"""The implicit integrator: Kennedy and Carpenter's ESDIRK4(3)6L[2]SA, which is L-stable.

It steps the stored quantity m, so it conserves that whatever the capacity. A one-step method of
our own keeps `Prior.step` a pure function, which a library's multistep solver with its history
would not, and lets Newton's method stop at a latent heat.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from hybridflow.support.types import Array
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.dae import Dae
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.newton import Newton, NotConverged
from hybridflow.timestepping.system import System

_DIAGONAL = 1 / 4
_ROWS = [
    np.array(row)
    for row in (
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    )
]
_EMBEDDED = [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912]
_EMBEDDED += [-3700637 / 11593932, 61727 / 225920]
_GAPS = np.r_[_ROWS[-1], _DIAGONAL] - _EMBEDDED
_NODES = np.array([0, *(row.sum() + _DIAGONAL for row in _ROWS)])
TABLEAU = np.array([np.zeros(6), *(np.r_[row, _DIAGONAL, np.zeros(5 - len(row))] for row in _ROWS)])
_AT_A_KINK = 100  # There the method is of no higher order than the embedded one.
_ROOM = 20  # Twice the step has sixteen times the error.


def _through(nodes: list[float], at: float) -> Array:
    """The weights of the polynomial through some nodes."""
    return np.array([math.prod((at - m) / (n - m) for m in nodes if m != n) for n in nodes])


def _guess(stage: int, earlier: list[int]) -> Array:
    weights = np.zeros(stage)
    weights[earlier] = _through(_NODES[earlier].tolist(), _NODES[stage])
    return weights


_GUESSES = [
    _guess(k + 1, own) for k, own in enumerate([[0], [0, 1], [0, 2, 1], [0, 2, 3], [0, 1, 4]])
]


class _Taken(NamedTuple):
    size: float
    stages: Array
    end: Array


class Esdirk:
    """An `Integrator` for one run of steps, between which it keeps Newton's matrix."""

    def __init__(self, system: Dae, tolerance: StepTolerance, is_exact: bool = False) -> None:
        """If it `is_exact`, Newton's method leaves next to nothing, as an adjoint assumes."""
        self._tolerance, self._newton = tolerance, Newton(system, tolerance.relative, is_exact)
        self._taken: list[_Taken] = []  # the last step that was kept, and any tried since
        self._growth, self._noise = 0.0, np.random.default_rng(0)
        self._trouble = "", 0.0, np.zeros(0)

    @property
    def failure(self) -> str:
        """Why the last step failed, when and where."""
        cause, t, sizes = self._trouble
        return f"{cause} at t = {t:.6g}, in {self._newton.system.where(sizes)}"

    @property
    def stages(self) -> Array:
        """Of the last step that was tried."""
        return self._taken[-1].stages

    def _measure(self, system: Dae, t: float, y: Array) -> None:
        """Sets what Newton's method may leave."""
        tolerance, newton = self._tolerance, self._newton
        allowed = tolerance.absolute + tolerance.relative * system.variation(y)
        if system.has_capacity:
            stored = system.ranges(system.stored(t, y))
            means = abs(system.moments(newton.capacity)[0, 0])
            usual = (stored + means * allowed) / (system.ranges(y) + allowed)
            newton.usual_capacity = system.spread(usual + 1e-300, 1)
        newton.allowed = system.spread(allowed, math.inf) + 1e-12 * abs(y)

    def _fastest_growth(self, system: Dae, size: float) -> float:
        """Long implicit steps damp a growing wave, and no error shows while it is small.

        Frozen coefficients raise the suspicion. Powers of the Cayley transform then test it.
        """
        slopes, units = self._newton.slopes, 1 / self._newton.allowed
        local = system.local_growth(slopes)
        if local.real * size < 0.01 or abs(local) * size < 0.05:
            return 0.0
        weight, factor = 0.5 / abs(local), 1.0
        solve = system.pattern.solver(slopes.mass - weight * slopes.forcing, 1e-3)
        wave = np.where(units > 0, system.noise(self._noise) / units, 0)
        wave = solve(system.times(slopes.mass, wave))
        for _ in range(10):
            wave = wave / np.float64(system.overlap.norm(wave * units))
            wave = 2 * solve(system.times(slopes.mass, wave)) - wave
            factor = system.overlap.norm(wave * units)
        rate = (factor - 1) / (factor + 1) / weight
        return abs(local) if rate > 0.3 * local.real else rate if factor > 1.05 else 0.0

    def _stages(self, system: Dae, interval: Interval, y: Array) -> tuple[Array, Array]:
        """The states, and the step's size times their rates."""
        stages, changes = np.zeros((2, len(_NODES), len(y)))
        stages[0], stored, guess = y, system.stored(interval.time(0), y), y
        self._taken = [taken for taken in self._taken if taken.end is y]
        rate = system.forcing(interval.time(0), y)
        changes[0, : system.evolving] = interval.size * rate[: system.evolving]
        if self._taken:
            ahead = 1 + _NODES[1] * interval.size / self._taken[0].size
            guess = _through([0, 0.5, 1], ahead) @ self._taken[0].stages[[0, 1, -1]]
        for stage, row in enumerate(_ROWS, 1):
            t, base = interval.time(_NODES[stage]), stored + row @ changes[:stage]
            guess = guess if stage == 1 else _GUESSES[stage - 1] @ stages[:stage]
            try:
                stages[stage], own = self._newton(t, base, guess, y)
            except NotConverged:  # A guess can overshoot to where the equations are not defined.
                self._newton.linearise(t, y, self._newton.weight)
                stages[stage], own = self._newton(t, base, y, y)
            changes[stage] = (own - base) / _DIAGONAL
        return stages, changes

    def __call__(self, system: System, interval: Interval, y: Array) -> Step:
        system, newton, (t, size) = cast(Dae, system), self._newton, interval
        is_longer = not _DIAGONAL * size <= newton.weight
        if newton.weight != _DIAGONAL * size:
            newton.linearise(interval.time(0), y, _DIAGONAL * size)
        newton.remainder = (
            newton.remainder if system.is_linear else max(newton.remainder, 1e-3) ** 0.7
        )
        self._measure(system, interval.time(0), y)
        if is_longer:
            self._growth = self._fastest_growth(system, size)
        most = min(0.7, 4 * (self._tolerance.relative or 1e-4) ** 0.25)
        if (excess := self._growth * size / most) > 1:
            return Step(system, interval, y, lambda: y * np.nan, math.ceil(math.log2(excess)))
        try:
            stages, changes = self._stages(system, interval, y)
        except NotConverged as error:
            self._trouble = "Newton's method fails", t, error.args[0]
            return Step(system, interval, y, lambda: y * np.nan, 2 if self._taken else 3)
        gap = newton.solve(_GAPS @ changes)
        if system.has_capacity:
            gap *= np.fmax(1, system.latent * newton.capacity / newton.usual_capacity)
        before, after = (
            system.branches(interval.time(0), y),
            system.branches(interval.time(1), stages[-1]),
        )
        if system.decomp.anywhere((before != after).any()):
            gap *= _AT_A_KINK
        step = Step(system, interval, stages[-1], lambda: gap, room=_ROOM)
        self._taken.append(_Taken(size, stages, step.state))
        if (share := min(self._tolerance.shares(step))) > 1:
            # At first the step may be far too long to show its order.
            order = 4 if len(self._taken) > 1 else 2
            step.halvings = math.ceil(min(math.log2(share) / order, 6))
        self._trouble = "The steps shrink to nothing", t, gap / newton.allowed
        return step
