"""Foresees when a run will meet its stop, which sets the times of its writes."""

import math
from dataclasses import replace

import numpy as np
import torch

from hybridflow.accuracy.differences import sizes
from hybridflow.accuracy.goal import Goal, Timetable
from hybridflow.accuracy.grids import Ladder
from hybridflow.accuracy.limits import Limits, OutOfTime, searching
from hybridflow.accuracy.stiffness import Stiff
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import MOTION, UNIFORM_SCALE, Setting, Trial, Trials
from hybridflow.backends.registry import tuned
from hybridflow.errors import HybridflowError, InputError, InstabilityError
from hybridflow.problem.discretisation import UNTUNED
from hybridflow.protocols import Prior
from hybridflow.settings import TIME_LIMIT
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import Options, up_to_stop
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.stops import STEADY, unmet
from hybridflow.support.types import Points
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.control import StepTolerance

_MOST_POINTS = 1100  # of the rough run, which keeps it quick, unless the data need more
_STEP_TOLERANCE = 1e-4  # relative, of its substeps
_EQUAL_STEPS = 1000  # to the end time, for a user's prior, which has no substeps to adapt
_EARLIER = 0.95  # the share of the stop's time that a hybrid, with its own error, is sure to reach
_UNSETTLED = 0.5  # of the tolerance: the change over a run's second half that belies a steady state


def _open_ended(goal: Goal, is_configurable: bool) -> Timetable:
    """Steps to the goal's limit, each twice the last, since the stop's time may have any size."""
    latest = goal.latest
    ends = tuple((latest or 1) * 2.0**k for k in (range(-30, 1) if latest else range(-50, 60)))
    if is_configurable:
        return Timetable(Clock(ends[-1], ends), len(ends))
    return Timetable(Clock(ends[-1] / _EQUAL_STEPS), _EQUAL_STEPS)


def _rough_run(trials: Trials, points: Points | None = None) -> tuple[float, bool]:
    """Run until the goal's stop, and return the time at which that ended and whether it was met.

    The run has the grid of `points`, by default a small one.
    """
    goal, stop, parts = trials.goal, trials.goal.stop, trials.parts
    trials = trials.following(table := _open_ended(goal, trials.solver.is_configurable))
    setting, prior = Setting(parts.prior.points), parts.prior
    if trials.solver.is_configurable:
        ladder = Ladder(trials)
        level = ladder.holding_data()
        while level < 0 and math.prod(ladder.points(level + ladder.stride)) <= _MOST_POINTS:
            level += ladder.stride
        of_state = trials.decomp, trials.initial, _STEP_TOLERANCE, UNIFORM_SCALE
        tolerance = replace(
            StepTolerance.for_state(*of_state), motion=MOTION * bool(goal.condition)
        )
        setting = Setting(points or ladder.points(level), tolerance=tolerance)
        prior = tuned(trials.solver, setting.points, UNTUNED, tolerance)
    dtype = torch.float64 if trials.solver.is_configurable else None
    parts = ModelParts(prior, table.clock.tau, parts.device, dtype, group=parts.group)
    whole = Schedule(parts.with_ends(table.clock.ends), table.writes)
    monitor = replace(trials.monitor(setting), end=None, may_swell=False, wanted=())
    options = Options(stop=stop, is_trusted=True, change_measure=trials.tolerance.of_change)
    try:
        run = up_to_stop(whole, goal.initial, options, [monitor], is_rough=True)
    except OutOfTime as error:
        what = "No steady state was found" if stop == STEADY else f'"{stop}" was not met'
        raise HybridflowError(
            f"{what} within the time limit of {trials.limits.seconds:g} s. {error} The solution "
            "may never get there. Give an earlier until, or raise time_limit (--time-limit)."
        ) from None
    if not (run.stop or goal.latest):
        raise HybridflowError(
            f"{unmet(stop, run.end)} Give an end time, until, to see how it goes."
        )
    end = min(float(f"{run.end:.7g}"), goal.latest or math.inf) if run.stop else run.end
    return end, bool(run.stop)


def _foreseen(parts: ModelParts, goal: Goal, limits: Limits) -> tuple[Trials, float, bool]:
    """Find by a coarse run when a goal's stop comes, and whether it does.

    Also returns trials of the solver that found it, which is the implicit one if that took over.
    """
    is_configurable = parts.stepper.prior.is_configurable
    if goal.latest is None and (parts.problem.is_driven or not is_configurable):
        raise InputError("Give the stop an end time, until, as its limit.")
    trials = Trials(parts, goal, limits, _open_ended(goal, is_configurable))
    candidate = trials.implicit_candidate = trials.other_candidate()
    try:
        if not (goal.stop == STEADY and trials.is_low_order and candidate and candidate.prior):
            return trials, *_rough_run(trials)  # Else implicit steps are as accurate, and longer.
    except (Stiff, InstabilityError):
        if not (candidate and candidate.prior):
            raise
    assert candidate and candidate.prior
    return (trials := trials.around(candidate.prior)), *_rough_run(trials)


def first_trials(parts: ModelParts, goal: Goal, limits: Limits) -> Trials:
    """The trials with which a search begins, whose writes are laid out up to any stop."""
    if not goal.stop:
        return Trials(parts, goal, limits, goal.timetable(goal.latest or 0))
    trials, end, is_met = _foreseen(parts, goal, limits)
    return trials.following(goal.timetable(end, is_met))


def revised_timetable(trial: Trial) -> Timetable:
    """The timetable of a finished run, or another if its stop did not come where that foresaw."""
    trials, last = trial.trials, trial.frames[-1]
    table, goal, end = trials.timetable, trials.goal, last.time - trials.began
    if table.is_steady:
        half = min(trial.frames, key=lambda frame: abs(frame.time - trials.began - end / 2))
        if trials.tolerance.worst(sizes(trials, [last.state - half.state])) <= _UNSETTLED:
            return table
    elif not goal.condition or 1 - 2 * table.margin <= end / table.until <= 1 + 1e-9:
        return table
    elif last.stop or np.isclose(end, goal.latest or 0, atol=0):
        return goal.timetable(end if last.stop else goal.latest or 0, bool(last.stop))
    return goal.timetable(*_rough_run(trials, trial.setting.points))


def before_stop(prior: Prior, until: float | None, stop: str, free: bool) -> float:
    """A rounded time a little before the condition `stop` is met, or `until` if that comes first.

    It comes from a coarse run of the solver `prior`, and a case chooses its hybrid's step from it.
    `free` says whether an implicit solver may replace that one.
    """
    parts = ModelParts(prior, 1.0, "cpu")
    goal = Goal(Tolerance("0.1%", prior.problem.state_fields), until, stop=stop, free=free)

    def foresee() -> float:
        with searching(parts, "", False, TIME_LIMIT, None) as limits:
            return _foreseen(parts, goal, limits)[1]

    end = parts.group.run(foresee)
    return end if end == until else float(f"{_EARLIER * end:.2g}")
