"""Error estimates for a planned model's runs from new states, to new times or at new parameters."""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from hybridflow.accuracy import differences
from hybridflow.accuracy.climb import BlowUp
from hybridflow.accuracy.goal import Goal, Timetable
from hybridflow.accuracy.grids import is_within, scaled
from hybridflow.accuracy.limits import Limits, OutOfTime, searching
from hybridflow.accuracy.solver_choice import find_answer
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.errors import InputError, InstabilityError
from hybridflow.io.records import EstimatedErrors
from hybridflow.method.transfer import SpaceTransfer
from hybridflow.problem.discretisation import UNTUNED
from hybridflow.settings import TIME_LIMIT
from hybridflow.simulation.loop import frames_from
from hybridflow.simulation.members import Member
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import RolloutRequest
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.variants import variant, varied_problem
from hybridflow.support.types import Array
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.timed_state import TimedState

_AS_GOOD = 1.2  # A solver within this factor of the answer's error is not worth refining.
# The ratios of the points and of the steps of the run that checks a batch to those of the batch.
_FINER, _SHORTER_STEPS = 1.5, 2.5
# A batch's error over its distance from that run, which keeps more error of its own with stencils.
_STENCIL_FACTOR, _SPECTRAL_FACTOR = 1.8, 1.05
_MOST_STEPS = 200  # times a plan's: with more in a batch and its check, members had best run alone
_BLOWN_UP = 1e100  # A member that varies by more has overflowed, and so would allow any error.


def planned_tolerance(parts: ModelParts) -> Tolerance:
    """The tolerance that a planned model was made for."""
    return Tolerance(parts.report["plan"]["tolerance"], parts.problem.state_fields)


def _setting_of(parts: ModelParts, stride: int) -> Setting:
    """Describe a model as a candidate `Setting`, with `stride` steps in each output interval."""
    prior, is_float64 = parts.stepper.prior, parts.dtype == torch.float64
    tuning = prior.tuning or UNTUNED
    if design := parts.stepper.corrector and parts.stepper.corrector.design:
        return Setting(design.points, stride, is_float64, tuning, is_hybrid=True)
    steps = prior.substeps(parts.tau) if prior.is_configurable else stride
    return Setting(prior.points, steps, is_float64, tuning, tolerance=prior.tolerance)


def _parts_of(run: Trial, planned: ModelParts) -> ModelParts:
    """Build a model like the `planned` one that takes the steps of the trial `run`."""
    trials = run.trials
    parts, stepper = copy.copy(trials.parts), trials.stepper(run.setting)
    parts.tau, parts.dtype = stepper.tau, run.setting.dtype
    parts.report, parts.initial, parts.varied = planned.report, planned.initial, planned.varied
    transfer = SpaceTransfer(trials.target, stepper.prior.points)
    on_target = replace(parts.stepper, prior=stepper.prior, transfer=transfer)
    parts.stepper = replace(on_target, tau=stepper.tau, corrector=stepper.corrector)
    return parts.with_ends(stepper.ends)


def recheck(
    request: RolloutRequest, schedule: Schedule, stride: int
) -> tuple[ModelParts, int, EstimatedErrors] | None:
    """Estimate a planned run's errors at every `stride`-th step, by a climb from its solver.

    Returns the model to run, its number of steps between two estimates, and the estimates. The
    model is the schedule's if that is accurate enough, and otherwise that of the climb's answer.
    Returns None if no run gets to the end.
    """
    parts, plan, options = schedule.parts, schedule.parts.report["plan"], request.options
    clock = Clock(stride * parts.tau, parts.ends[stride - 1 : schedule.steps : stride])
    table, planned = Timetable(clock, schedule.steps // stride), _setting_of(parts, stride)
    goal = Goal(planned_tolerance(parts), free=plan.get("free", False), initial=request.initial)
    # A plan of version 2 is checked even for its own run, and vouched only for the fields.
    fields = options.fields if "certificate" in plan else tuple(parts.problem.state_fields)
    goal = replace(goal, fields=fields, samples=options.samples or plan.get("samples", 0))
    seconds = max(1, table.until / plan["until"]) * plan.get("time_limit", TIME_LIMIT)
    with searching(parts, "checking", request.shown, seconds, plan.get("memory_limit")) as limits:
        trials = Trials(parts, goal, limits, table)
        limits.seconds = seconds = seconds * len(trials.initial)
        first = replace(planned, tuning=planned.tuning._replace(dealias=True))
        try:
            answer = find_answer(trials, first, near=True)
        except (BlowUp, OutOfTime):
            return None
        fine = answer.fine
        if answer.trials is trials and is_within(planned.points, fine.setting.points):
            limits.seconds = math.inf  # This is the run that the user has asked for.
            stepper = trials.on_target.on(trials.target.coarsened(planned.points))
            is_known = fine.setting == planned and not planned.is_hybrid
            errors = answer.errors(fine if is_known else trials.run_with(planned, stepper))
            limits.seconds = seconds
            if goal.tolerance.worst(errors) <= max(1, _AS_GOOD * answer.worst):
                return parts, stride, answer.estimate(errors)
        return (
            _parts_of(fine, parts),
            fine.trials.stride(fine.setting),
            answer.estimate(answer.errors()),
        )


def covering(
    parts: ModelParts, members: Sequence[Member], request: RolloutRequest
) -> tuple[ModelParts, list[EstimatedErrors | None]]:
    """Check a planned model at each set of parameter values in `members`, and refine it if needed.

    A refinement carries over to the later members. Returns the final model, which is `parts` itself
    if none was needed, and each member's estimated errors, or None where they are unknown.
    """
    estimates: list[EstimatedErrors | None] = []
    for member in members:
        try:
            schedule = request.schedule(variant(parts, varied_problem(parts, member)))
            run = request.prepared(schedule)
        except InputError:
            estimates.append(None)
            continue
        estimates.append(run.certificate)
        if run.certificate and run.schedule.parts is not schedule.parts:
            parts = run.schedule.parts.with_ends(())
            plan = parts.report["plan"].copy()
            plan["stride"] = plan["stride"] * run.schedule.steps // schedule.steps
            parts.report = {**parts.report, "plan": plan}
    return parts, estimates


@torch.inference_mode()
def batch_errors(
    schedule: Schedule, initial: TimedState, known: Array
) -> tuple[Array, Array, Array]:
    """Estimate a batch's errors from a run of it on a finer grid, with shorter steps.

    Returns the RMSE `(step, member, field)` from step 1 on, the fields' variation
    `(member, field)`, and a mask of the members that meet the tolerance. An axis with the target's
    points has no finer grid, and the RMSE is then taken to be at least the `known` one.
    """
    parts, steps, tolerance = schedule.parts, schedule.steps, planned_tolerance(schedule.parts)
    goal, table = Goal(tolerance, initial=initial), Timetable(schedule.clock, steps)
    trials, planned = Trials(parts, goal, Limits(np.inf, np.inf), table), _setting_of(parts, 1)
    finer = planned.on(scaled(trials, planned.points, _FINER)).finer(_SHORTER_STEPS)
    finer = replace(finer, tuning=finer.tuning._replace(dealias=True), is_float64=True)
    rms = functools.partial(differences.sizes, trials)
    # The variation is summed as the run goes, about the first mean and less the drift from it.
    mean = trials.decomp.grid_mean(start := trials.start(finer))
    distances, squares, drift = [], [rms([start - mean])[0] ** 2], 0 * mean
    plan, taken = parts.report["plan"], itertools.count()
    most = _MOST_STEPS * plan.get("steps", steps) * max(1, schedule.end / plan["until"])

    def count(_: Step) -> None:
        if next(taken) > most:
            raise InstabilityError("One member holds the steps of the whole batch back.")

    steppers = {x: trials.stepper(x).observed(count) for x in (planned, finer)}
    runs = [frames_from(stepper, trials.start(x), steps) for x, stepper in steppers.items()]
    for coarse, fine in zip(*runs):
        difference = trials.target.resample(coarse.state.double(), finer.points) - fine.state
        distances.append(rms([difference])[0])
        squares.append(rms([fine.state - mean])[0] ** 2)
        drift += (trials.decomp.grid_mean(fine.state) - mean) / (steps + 1)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.maximum(np.mean(squares, 0) - rms([drift])[0] ** 2, 0))
    errors = np.array(distances) * (_STENCIL_FACTOR if trials.solver.accuracy else _SPECTRAL_FACTOR)
    if any(n == limit for n, limit in zip(planned.points, trials.target.points)):
        errors = np.maximum(errors, known)
    holds = sizes.max(axis=1) < _BLOWN_UP
    for member, variation in enumerate(sizes):
        tolerance.variation = variation
        holds[member] &= tolerance.worst(errors[:, member, None]) <= 1
    return errors, sizes, holds
