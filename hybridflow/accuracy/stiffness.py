"""Detects stiffness: explicit steps that stability holds far below those that accuracy asks."""

import contextlib
import functools
import itertools
import math

import numpy as np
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

# An implicit step must be so many times longer than an explicit one to pay in 1-D. Each further
# axis multiplies that, as factorisations grow dearer.
_LEAD, _DEARER = 15, 3
_IMPLICIT_STEPS = 20  # that a test may take
_STRIDE = 32  # the explicit steps from one look at their pace to the next
_FEWEST_LEFT = 30  # implicit steps' worth of explicit ones must remain, to repay the set-up
_ACCURATE_CHANGE = 0.3  # of a field's variation: the most that an accurate step can change it
_LENGTHENING = 3  # A step of so many times the recent mean is not held back by anything.
_BACKOFF = 4  # After a test that finds no stiffness, the next waits for so many times the steps.
# `proves_stiff` looks at so many explicit steps, at a tolerance so loose that stability sets them.
_LOOKED_AT, _STEP_TOLERANCE = 1024, 1e-3
_MOST_SUBSTEPS = 30  # that a hybrid's step may need before an implicit prior is worth a test


class Stiff(Exception):
    """An explicit run has proved stiff. The argument is the number of steps that it would need."""


class _Ended(Exception):
    """Ends a solver's run from within the function that observes its steps."""


class ImplicitCandidate:
    """The implicit solver that could replace an `explicit` one. It is built when first needed.

    It pays if its steps are `lead` times as long.
    """

    def __init__(self, explicit: Prior, decomp: Decomposition) -> None:
        self._explicit, self.decomp = explicit, decomp
        self.lead = _LEAD * _DEARER ** (len(explicit.points) - 1)

    @functools.cached_property
    def prior(self) -> SteppedPrior | None:
        """The implicit solver, or None if the implicit scheme cannot take the problem."""
        return implicit_solver(self._explicit, self.decomp)

    def covers(self, step: Step, span: float, tolerance: StepTolerance | None) -> bool:
        """Whether a few implicit steps advance the result of an explicit `step` by `span`."""
        t, taken = sum(step.interval), itertools.count(1)
        state = torch.as_tensor(step.system.decode(step.state, t)).double().cpu()

        def observe(_: Step) -> None:
            if next(taken) > _IMPLICIT_STEPS:
                raise _Ended

        with contextlib.suppress(_Ended, InputError):
            if self.prior:
                points = self.decomp.points(state)
                solver = tuned(self.prior.on(self.decomp), points, UNTUNED, tolerance)
                return self.decomp.is_finite(solver.observed(observe).advance(state, t, span))
        return False


class StiffnessDetector:
    """Looks at the steps of an explicit run from `start` to `end`, and raises `Stiff` if it is.

    The run is suspect while its steps change the state far less than accuracy would allow, since
    then the spectral radius sets them. The implicit `candidate` is tried from there, and decides.
    That is done only if it pays for a run with `growth` times the steps that this one has left.
    """

    def __init__(
        self,
        candidate: ImplicitCandidate,
        tolerance: StepTolerance | None,
        start: float,
        end: float,
        growth: float = 1,
    ) -> None:
        self._candidate, self._tolerance, self._end = candidate, tolerance, end
        self._fewest_left = _FEWEST_LEFT * candidate.lead / growth
        self._seen, self._due = start, _STRIDE  # the time of the last look, and the next test

    def see(self, step: Step, taken: int) -> None:
        """Look at the run's `step`, which is its `taken`-th."""
        if step.system.has_costly_flow and self._candidate.prior:
            raise Stiff(math.inf)
        if taken % _STRIDE or step.start is None:
            return
        t, lead = sum(step.interval), self._candidate.lead
        size, self._seen = (t - self._seen) / _STRIDE, t
        left = (self._end - t) / size if size else math.inf
        is_lengthening = step.interval.size > _LENGTHENING * size
        if taken < self._due or left < self._fewest_left or is_lengthening:
            return
        variation = step.system.variation(step.state)
        if np.all(lead * step.changes <= _ACCURATE_CHANGE * variation):
            span = _IMPLICIT_STEPS * lead * max(size, step.interval.size)
            if self._candidate.covers(step, min(span, self._end - t), self._tolerance):
                raise Stiff(taken + left)
            self._due = _BACKOFF * taken


@torch.no_grad()
def proves_stiff(parts: ModelParts, until: float, steps: int) -> bool:
    """Whether a problem is so stiff that a hybrid needs an implicit solver as its prior.

    The hybrid is to take `steps` steps to the time `until`. Each must need many explicit substeps.
    """
    explicit, initial = parts.stepper.prior, parts.problem.timed_state()
    state = parts.problem.space.resample(initial.values, explicit.points)
    tolerance = StepTolerance.for_state(parts.decomp, state, _STEP_TOLERANCE)
    candidate, taken = ImplicitCandidate(parts.prior, parts.decomp), itertools.count(1)
    span = initial.time, initial.time + until
    share = min(1, _FEWEST_LEFT * candidate.lead / (_MOST_SUBSTEPS * steps))
    detector = StiffnessDetector(candidate, tolerance, *span, share)

    def observe(step: Step) -> None:
        detector.see(step, number := next(taken))
        if number == _LOOKED_AT:
            raise _Ended

    solver = tuned(explicit, explicit.points, UNTUNED, tolerance)
    try:
        if not (solver.chooses_steps or solver.is_implicit):
            solver.observed(observe).advance(state, initial.time, until)
    except (Stiff, _Ended) as ending:
        return isinstance(ending, Stiff)
    return False
