"""Detects stiffness by experiment: the implicit scheme is tried from a state of an explicit run."""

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

_LEAD = 6  # how many times faster the implicit solver must be, since it is of lower order in space
# The first test waits for so many seconds and steps, so that the explicit pace has settled.
_FIRST_SECONDS, _FIRST_STEPS = 0.25, 100
_FEWEST_STEPS = 1000  # that an explicit run must still need in 1-D, to repay the implicit set-up
# `proves_stiff` tests at these explicit substeps, if a hybrid's step would need over so many.
_TESTED_SUBSTEPS, _MOST_SUBSTEPS = (256, 1024), 30
# It finds stiffness if so many implicit steps get as far as so many explicit ones.
_IMPLICIT_STEPS, _EXPLICIT_STEPS = 30, 1000
_STEP_TOLERANCE = 1e-3  # relative, of both. It is loose so that stability limits the explicit ones.


class Stiff(Exception):
    """An explicit run has proved stiff. The argument is the seconds that it would have taken."""


class _Ended(Exception):
    """Ends a solver's run from within the function that observes its steps."""


class ImplicitCandidate:
    """The implicit solver that could replace an `explicit` one. It is built when first needed.

    `fewest_steps` is how many steps an explicit run must have left for a test of stiffness to be
    worth its cost. It triples with each axis, as factorisations grow dearer, and after each test
    that finds none.
    """

    def __init__(self, explicit: Prior, decomp: Decomposition) -> None:
        self._explicit, self.decomp = explicit, decomp
        self.fewest_steps = _FEWEST_STEPS * 3.0 ** (len(explicit.points) - 1)

    @functools.cached_property
    def prior(self) -> SteppedPrior | None:
        """The implicit solver, or None if the implicit scheme cannot take the problem."""
        return implicit_solver(self._explicit, self.decomp)

    def covers(
        self, step: Step, span: float, tolerance: StepTolerance | None, is_spent: Callable[[], bool]
    ) -> bool:
        """Whether the implicit solver can advance the result of an explicit `step` by `span`.

        It must do so within a budget: `is_spent` is called after each implicit step, and says
        whether the budget has run out.
        """
        t = sum(step.interval)
        state = torch.as_tensor(step.system.decode(step.state, t)).double().cpu()

        def observe(_: Step) -> None:
            if is_spent():
                raise _Ended

        with contextlib.suppress(_Ended, InputError):
            if self.prior:
                points = self.decomp.points(state)
                solver = tuned(self.prior.on(self.decomp), points, UNTUNED, tolerance)
                return self.decomp.is_finite(solver.observed(observe).advance(state, t, span))
        return False


class StiffnessDetector:
    """Detects stiffness by timing the implicit `candidate` against an explicit run to `end`.

    A test may take half as long as the run has so far. After one that the implicit solver fails,
    the next waits until the run has taken four times as long.
    """

    def __init__(
        self, candidate: ImplicitCandidate, tolerance: StepTolerance | None, end: float
    ) -> None:
        self._candidate, self._tolerance, self._end = candidate, tolerance, end
        self._clock = candidate.decomp.clock
        self._began, self._due = self._clock(), _FIRST_SECONDS
        self._seen = self._began, 0.0, 0  # the clock, the time and the steps at the last call

    def see(self, step: Step, taken: int) -> float:
        """Test for stiffness after `taken` steps if that is due, and return the seconds it took.

        Raises `Stiff` if the implicit solver is `_LEAD` times faster than the explicit one.
        """
        now, t = self._clock(), sum(step.interval)
        (before, earlier, counted), self._seen = self._seen, (now, t, taken)
        if (spent := now - self._began) < self._due or taken < _FIRST_STEPS:
            return 0.0
        stretches = (self._end - t) / (t - earlier) if t > earlier else math.inf
        needed, steps = stretches * (now - before), stretches * (taken - counted)
        if needed < _FIRST_SECONDS or steps < self._candidate.fewest_steps:
            return 0.0
        budget = min(spent / 2, needed / _LEAD)
        # The first implicit step holds the set-up, so the budget starts at its end.
        deadline = functools.cache(lambda: self._clock() + budget)
        span = (self._end - t) * _LEAD * budget / needed
        if span and self._candidate.covers(
            step, span, self._tolerance, lambda: deadline() < self._clock()
        ):
            raise Stiff(spent + needed)
        self._due = 4 * spent
        self._candidate.fewest_steps *= 3
        self._seen = self._clock(), t, taken
        self._began += (lost := self._seen[0] - now)
        return lost


@torch.no_grad()
def proves_stiff(parts: ModelParts, until: float, steps: int) -> bool:
    """Whether a problem is so stiff that a hybrid needs an implicit solver as its prior.

    The hybrid is to take `steps` steps to the time `until`. The problem is stiff if each would need
    many explicit substeps, and a few implicit steps get as far as a thousand of those. The test
    counts steps and not seconds, so its answer never varies.
    """
    problem, explicit = parts.problem, parts.stepper.prior
    candidate, taken = ImplicitCandidate(parts.prior, parts.decomp), itertools.count(1)
    initial = problem.timed_state()
    state = problem.space.resample(initial.values, explicit.points)
    tolerance = StepTolerance.for_state(parts.decomp, state, _STEP_TOLERANCE)

    def observe(step: Step) -> None:
        size, left = step.interval.size, initial.time + until - sum(step.interval)
        if (number := next(taken)) in _TESTED_SUBSTEPS and left > _MOST_SUBSTEPS * steps * size:
            span, tried = _EXPLICIT_STEPS * size, itertools.count()
            if candidate.covers(step, span, tolerance, lambda: next(tried) > _IMPLICIT_STEPS):
                raise Stiff
        if number == _TESTED_SUBSTEPS[-1]:
            raise _Ended

    solver = tuned(explicit, explicit.points, UNTUNED, tolerance)
    try:
        if not (solver.chooses_steps or solver.is_implicit):
            solver.observed(observe).advance(state, initial.time, until)
    except (Stiff, _Ended) as ending:
        return isinstance(ending, Stiff)
    return False
