"""Estimates when a run will meet its stop condition, which sets the end time of a plan."""

import math

import numpy as np
import torch

from hybridflow.accuracy.grids import ladder, level_holding_data
from hybridflow.accuracy.limits import Limits, OutOfTime
from hybridflow.accuracy.solver_choice import implicit_candidate
from hybridflow.accuracy.stiffness import Stiff
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Setting, TimeBudget, Trials
from hybridflow.backends.registry import tuned
from hybridflow.errors import HybridflowError, InputError, InstabilityError
from hybridflow.problem.discretisation import UNTUNED
from hybridflow.protocols import Prior
from hybridflow.settings import TIME_LIMIT
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import Options, up_to_stop
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.stops import STEADY, unmet
from hybridflow.support.memory import available_bytes
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.control import StepTolerance

_MOST_POINTS = 20_000  # of the rough run, which keeps it quick, unless the data need more
_STEP_TOLERANCE = 1e-5  # relative, of its substeps
_EQUAL_STEPS = 1000  # to the end time, for a user's prior, which has no substeps to adapt
_EARLIER = 0.95  # the share of the stop's time that a hybrid, with its own error, is sure to reach


def _rough_run(trials: Trials, stop: str) -> Schedule:
    """Run a small grid with adaptive steps until the condition `stop`, and return its schedule."""
    parts, points = trials.parts, trials.parts.prior.points
    if trials.solver.is_configurable:
        grids = ladder(trials)
        small = [k for k, grid in enumerate(grids) if math.prod(grid) <= _MOST_POINTS]
        points = grids[max([level_holding_data(trials, grids), *small])]
        tolerance = None
        if not trials.solver.chooses_steps:
            tolerance = StepTolerance.for_state(trials.decomp, trials.initial, _STEP_TOLERANCE)
        prior = tuned(trials.solver, points, UNTUNED, tolerance)
        parts = ModelParts(prior, trials.clock.tau, parts.device, torch.float64, group=parts.group)
    whole = Schedule(parts.with_ends(trials.clock.ends), trials.writes)
    budget = TimeBudget(trials, Setting(points), is_open_ended=True)
    options = Options(stop=stop, is_trusted=True, change_measure=trials.tolerance.of_change)
    return up_to_stop(whole, None, options, [budget], is_rough=True)


def horizon(
    parts: ModelParts,
    until: float | None,
    stop: str,
    tolerance: Tolerance,
    limits: Limits,
    free: bool,
) -> tuple[float, bool, Prior | None]:
    """Estimate from a coarse run when the condition `stop` is met, by the time `until` if given.

    Returns the time at which that run ended, whether it met the condition, and the implicit solver
    if that took over. The time's order of magnitude is unknown, so each step is twice the last.
    """
    is_configurable = parts.stepper.prior.is_configurable
    if until is None and (parts.problem.is_driven or not is_configurable):
        raise InputError("Give the stop an end time, until, as its limit.")
    ends = tuple((until or 1) * 2.0**k for k in (range(-30, 1) if until else range(-50, 60)))
    clock = Clock(ends[-1], ends) if is_configurable else Clock(ends[-1] / _EQUAL_STEPS)
    parts = ModelParts(parts.prior, clock.tau, parts.device, group=parts.group)
    steps = len(clock.ends) or _EQUAL_STEPS
    trials, implicit = Trials(parts, parts.read_states(), clock, steps, tolerance, limits), None
    trials.implicit_candidate = candidate = implicit_candidate(trials, free)
    if stop == STEADY and trials.is_low_order and candidate and (implicit := candidate.prior):
        trials, candidate = trials.around(implicit), None  # As accurate in space, in longer steps.
    try:
        try:
            run = _rough_run(trials, stop)
        except (Stiff, InstabilityError):
            if not (candidate and (implicit := candidate.prior)):
                raise
            run = _rough_run(trials.around(implicit), stop)
    except OutOfTime as error:
        what = "No steady state was found" if stop == STEADY else f'"{stop}" was not met'
        raise HybridflowError(
            f"{what} within the time limit of {limits.seconds:g} s. {error} The solution may never "
            "get there. Give an earlier until, or raise time_limit (--time-limit)."
        ) from None
    if not (run.stop or until):
        raise HybridflowError(
            f"{unmet(stop, run.end)} Give an end time, until, to see how it goes."
        )
    end = min(float(f"{run.end:.7g}"), until or math.inf) if run.stop else run.end
    return end, bool(run.stop), implicit


def before_stop(prior: Prior, until: float | None, stop: str, free: bool) -> float:
    """A rounded time a little before the condition `stop` is met, or `until` if that comes first.

    It comes from a coarse run of the solver `prior`, and a case chooses its hybrid's step from it.
    `free` says whether an implicit solver may replace that one.
    """
    parts, tolerance = ModelParts(prior, 1.0, "cpu"), Tolerance("0.1%", prior.problem.state_fields)
    limits = Limits(TIME_LIMIT, available_bytes() / 2, str)
    with np.errstate(all="ignore"):
        end, *_ = parts.group.run(lambda: horizon(parts, until, stop, tolerance, limits, free))
    return end if end == until else float(f"{_EARLIER * end:.2g}")
