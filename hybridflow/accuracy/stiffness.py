"""Tells a stiff problem by trying: from where an explicit run is, an implicit one races it."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable

import torch

from hybridflow.backends.base import SteppedPrior
from hybridflow.backends.registry import implicit_solver, tuned
from hybridflow.errors import InputError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.discretisation import UNTUNED
from hybridflow.protocols import Prior
from hybridflow.simulation.parts import ModelParts
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.integrators import Step

_LEAD = 6  # by which the implicit solver must win
_FIRST_RACE = 0.25  # seconds into a run. The next is after four times as long.
_FEWEST_STEPS = 1000  # that an explicit run must still need, in 1-D
_MOST_SUBSTEPS = 30  # in each step of a hybrid's explicit prior


class Stiff(Exception):
    """Its argument is how many seconds the explicit run would have taken."""


class _Ended(Exception):
    pass


class Rival:
    """The implicit solver for the problem of an explicit one. It is made when first needed."""

    def __init__(self, explicit: Prior, decomp: Decomposition) -> None:
        self._explicit, self.decomp = explicit, decomp
        self.fewest_steps = _FEWEST_STEPS * 3.0 ** (len(explicit.points) - 1)

    @functools.cached_property
    def prior(self) -> SteppedPrior | None:
        return implicit_solver(self._explicit, self.decomp)

    def covers(
        self, step: Step, span: float, tolerance: StepTolerance | None, is_spent: Callable[[], bool]
    ) -> bool:
        """Whether it gets `span` past an explicit step. It asks `is_spent` after each step."""
        t = sum(step.interval)
        state = torch.as_tensor(step.system.decode(step.state, t)).double().cpu()

        def observe(_: Step) -> None:
            if is_spent():
                raise _Ended

        with contextlib.suppress(_Ended, InputError):
            if self.prior:
                points = self.decomp.points(state)
                own = tuned(self.prior.on(self.decomp), points, UNTUNED, tolerance)
                return self.decomp.is_finite(own.observed(observe).advance(state, t, span))
        return False


class Race:
    """Watches one explicit run to the time `end`. Each lost race makes the next one rarer."""

    def __init__(self, rival: Rival, tolerance: StepTolerance | None, end: float) -> None:
        self._rival, self._tolerance, self._end = rival, tolerance, end
        self._clock = rival.decomp.clock
        self._began, self._due = self._clock(), _FIRST_RACE
        self._seen = self._began, 0.0, 0

    def see(self, step: Step, taken: int) -> float:
        """Raises `Stiff`, or returns the seconds that it has cost."""
        now, t = self._clock(), sum(step.interval)
        (before, earlier, counted), self._seen = self._seen, (now, t, taken)
        if (spent := now - self._began) < self._due or taken < 100:
            return 0.0
        stretches = (self._end - t) / (t - earlier) if t > earlier else math.inf
        needed, steps = stretches * (now - before), stretches * (taken - counted)
        if needed < _FIRST_RACE or steps < self._rival.fewest_steps:
            return 0.0
        budget, deadlines = min(spent / 2, needed / _LEAD), list[float]()

        def is_spent() -> bool:
            """The first step holds the set-up, and is free."""
            deadlines.append(self._clock() + budget)
            return self._clock() > deadlines[0]

        span = (self._end - t) * _LEAD * budget / needed
        if span and self._rival.covers(step, span, self._tolerance, is_spent):
            raise Stiff(spent + needed)
        self._due, self._rival.fewest_steps = 4 * spent, 3 * self._rival.fewest_steps
        self._seen = self._clock(), t, taken
        self._began += (lost := self._seen[0] - now)
        return lost


@torch.no_grad()
def proves_stiff(parts: ModelParts, until: float, steps: int) -> bool:
    """For a hybrid of so many steps. It counts steps, not seconds, so its answer never varies."""
    problem, explicit, rival = parts.problem, parts.stepper.prior, Rival(parts.prior, parts.decomp)
    taken, won = itertools.count(1), list[bool]()
    initial = problem.timed_state()
    state, start = problem.space.resample(initial.values, explicit.points), initial.time
    tolerance = StepTolerance.for_state(parts.decomp, state, 1e-3)

    def observe(step: Step) -> None:
        size, left = step.interval.size, start + until - sum(step.interval)
        if (number := next(taken)) in (256, 1024) and left > _MOST_SUBSTEPS * steps * size:
            own = itertools.count()
            won.append(rival.covers(step, 1000 * size, tolerance, lambda: next(own) > 30))
        if any(won) or number == 1024:
            raise _Ended

    with contextlib.suppress(_Ended):
        own = tuned(explicit, explicit.points, UNTUNED, tolerance)
        if not (own.chooses_steps or own.is_implicit):
            own.observed(observe).advance(state, start, until)
    return any(won)
