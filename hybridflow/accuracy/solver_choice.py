"""Climbs to an answer, with another solver if shocks, round-off or stiffness defeat the first."""

import contextlib

from hybridflow.accuracy.answer import Answer
from hybridflow.accuracy.climb import BlowUp, Climb
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.monitor import TooManySteps
from hybridflow.accuracy.stiffness import Stiff
from hybridflow.accuracy.trials import Setting, Trials
from hybridflow.backends.registry import other_solver
from hybridflow.errors import UnsupportedError
from hybridflow.simulation.shocks import REMEDY

_RUNS_OF_A_CLIMB = 5  # A climb takes at most about as long as so many of its last runs.
# The work that a run with stencils may take: some seconds, or so many of the series' last runs.
_LEAST_SECONDS, _RUNS_FOR_STENCILS = 5.0, 10


def _implicitly(trials: Trials) -> Answer | None:
    """Climb with the implicit solver, or return None if none can take the problem."""
    with contextlib.suppress(UnsupportedError):
        if trials.implicit_candidate and (prior := trials.implicit_candidate.prior):
            return Climb(trials.around(prior), Setting(prior.points)).run()
    return None


def _by_other_solver(trials: Trials, shock: bool, failed: Answer | None) -> Answer | None:
    """Climb with a solver that replaces the one that has `failed`. None if that fails too.

    After a `shock` it is a finite-volume solver, and otherwise finite differences. These run on the
    target grid alone, since a transfer between grids would bring the round-off back.
    """
    is_shared = trials.decomp.distributed and not trials.solver.varies_on_blocks
    if is_shared or not (prior := other_solver(trials.parts.prior, shock, trials.decomp)):
        return None
    other = trials.around(prior)
    if not shock:  # In chaos no solver does better, so the attempt with stencils is kept short.
        seconds = max(_LEAST_SECONDS, _RUNS_FOR_STENCILS * failed.fine.work if failed else 0)
        other.most_steps, other.resamples = seconds / other.work(prior.points, 1), False
    with contextlib.suppress(BlowUp, OutOfTime, TooManySteps):
        answer = Climb(other, Setting(other.target.points), near=not shock).run()
        return answer if shock or answer.worst <= 1 else None
    return None


def _explicitly(trials: Trials, first: Setting, near: bool) -> Answer:
    """Climb with the given solver, or with another after a shock, round-off or a blow-up."""
    climb, failure, answer = Climb(trials, first, near), None, None
    try:
        answer = climb.run()
    except BlowUp as error:
        failure = error
    shock = answer.obstacle == "shock" if answer else trials.target.can_steepen
    may_change = trials.goal.free or (shock and trials.solver.takes_shocks)
    if may_change and (shock or not answer or answer.obstacle in ("round-off", "stall")):
        variation = trials.tolerance.variation
        if other := _by_other_solver(climb.trials, shock, answer):
            return other
        trials.tolerance.variation = variation
    if answer is None:
        raise failure or BlowUp()
    if answer.obstacle == "shock" and answer.worst > 1:
        raise UnsupportedError(
            f"The solution steepens into a shock or a kink, which a series cannot hold. {REMEDY}"
        )
    if answer.obstacle == "round-off":
        with contextlib.suppress(BlowUp):  # The tolerance may yet hold for longer.
            return climb.run()
    return answer


def find_answer(trials: Trials, first: Setting, near: bool = False) -> Answer:
    """Refine the solver setting `first` until its run meets the tolerance, or gets no nearer.

    If the goal leaves the backend free, another solver is tried where the given one fails or proves
    stiff. The result then has other `trials`. With `near`, the climb starts from the grid of
    `first`, and not from a coarse one.
    """
    trials.implicit_candidate = trials.other_candidate()
    try:
        return _explicitly(trials, first, near)
    except Stiff as stiff:
        answer, steps = _implicitly(trials), stiff.args[0]
    except BlowUp:
        with contextlib.suppress(OutOfTime):
            if answer := _implicitly(trials):
                return answer
        raise
    finally:
        trials.implicit_candidate = None
    if answer is None:
        return _explicitly(trials, first, near)
    # A series may hold a tolerance that the implicit scheme's stencils cannot.
    has_time = _RUNS_OF_A_CLIMB * trials.work(trials.target.points, steps) < trials.limits.seconds
    if answer.worst > 1 and not trials.is_low_order and has_time:
        with contextlib.suppress(BlowUp, OutOfTime):
            return min(answer, _explicitly(trials, first, near), key=lambda run: run.worst)
    return answer
