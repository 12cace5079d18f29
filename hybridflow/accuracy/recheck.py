"""Error estimates for a planned model's runs from new states, to new times or at new parameters."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from hybridflow.accuracy.convergence import BlowUp
from hybridflow.accuracy.grids import FINER, is_within, scaled
from hybridflow.accuracy.limits import Limits, OutOfTime, searching
from hybridflow.accuracy.solver_choice import find_reference_run
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Setting, Trials
from hybridflow.errors import InputError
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
from hybridflow.timestepping.timed_state import TimedState

_AS_GOOD = 1.2  # A solver within this factor of the reference run's error is not worth refining.
_SHORTER_STEPS = 2.5  # the ratio of the steps of the run that checks a batch to the batch's
# A batch's error over its distance from that run, which keeps more error of its own with stencils.
_STENCIL_FACTOR, _SPECTRAL_FACTOR = 1.8, 1.05
_BLOWN_UP = 1e100  # A member that varies by more has overflowed, and so would allow any error.


def planned_tolerance(parts: ModelParts) -> Tolerance:
    """The tolerance that a planned model was made for."""
    return Tolerance(parts.report["plan"]["tolerance"], parts.problem.state_fields)


def _setting_of(parts: ModelParts, stride: int) -> Setting:
    """Describe a model as a candidate `Setting`, with `stride` steps in each output interval."""
    prior, is_float64 = parts.stepper.prior, parts.dtype == torch.float64
    tuning = prior.tuning or UNTUNED
    substeps = prior.substeps(parts.tau)
    if design := parts.stepper.corrector and parts.stepper.corrector.design:
        ratio = max(n / m for n, m in zip(design.points, prior.points))
        hybrid = Setting(design.points, stride, is_float64, tuning, ratio, substeps)
        return replace(hybrid, damping=design.damping, plain_midpoint=design.plain_midpoint)
    steps = substeps if prior.is_configurable else stride
    return Setting(prior.points, steps, is_float64, tuning, tolerance=prior.tolerance)


def _parts_of(trials: Trials, setting: Setting) -> ModelParts:
    """Build a model that steps as the candidate `setting` does, with states on the target grid."""
    parts, stepper = copy.copy(trials.parts), trials.stepper(setting)
    parts.tau, parts.dtype = stepper.tau, setting.dtype
    transfer = SpaceTransfer(trials.target, stepper.prior.points)
    on_target = replace(parts.stepper, prior=stepper.prior, transfer=transfer)
    parts.stepper = replace(on_target, tau=stepper.tau, corrector=stepper.corrector)
    return parts.with_ends(stepper.ends)


@torch.no_grad()
def recheck(
    request: RolloutRequest, schedule: Schedule, stride: int
) -> tuple[ModelParts, int, EstimatedErrors] | None:
    """Estimate a planned run's errors at every `stride`-th step by a new convergence study.

    Returns the model to run, its number of steps between two estimates, and the estimates. The
    model is the schedule's if that is accurate enough, and otherwise the study's finest solver.
    Returns None if no run gets to the end.
    """
    parts, plan, writes = schedule.parts, schedule.parts.report["plan"], schedule.steps // stride
    clock = Clock(stride * parts.tau, parts.ends[stride - 1 :: stride])
    seconds = max(1, clock.time(writes) / plan["until"]) * plan.get("time_limit", TIME_LIMIT)
    with searching("checking", request.shown, seconds, plan.get("memory_limit")) as limits:
        states, planned = parts.read_states(request.initial), _setting_of(parts, stride)
        limits.seconds = seconds = seconds * len(states.values)
        trials = Trials(parts, states, clock, writes, planned_tolerance(parts), limits)
        is_float64 = trials.solver.is_configurable or planned.is_float64
        first = replace(planned.tuned(dealias=True), tolerance=None, is_float64=is_float64)
        trials.given_initial = request.initial
        try:
            reference = find_reference_run(trials, first, plan.get("free", False), near=True)
        except (BlowUp, OutOfTime):
            return None
        if reference.trials is trials and is_within(planned.points, reference.points):
            stepper = parts.stepper.starting(states)[0].on(trials.target.coarsened(planned.points))
            limits.seconds = math.inf  # This is the run that the user has asked for.
            errors = reference.errors(trials.timed(planned, stepper, writes))
            limits.seconds = seconds
            if trials.worst(errors) <= max(1, _AS_GOOD * reference.worst):
                return parts, stride, reference.estimate(errors)
        trials, fine = reference.trials, reference.fine
        refined = _parts_of(trials, fine.setting)
        refined.report, refined.initial, refined.varied = parts.report, parts.initial, parts.varied
        return refined, trials.stride(fine.setting), reference.estimate(reference.errors(fine))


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
    trials = Trials(parts, initial, schedule.clock, steps, tolerance, Limits(np.inf, np.inf, print))
    planned = _setting_of(parts, 1)
    finer = planned.on(scaled(trials, planned.points, FINER)).finer(_SHORTER_STEPS)
    finer = replace(finer.tuned(dealias=True), is_float64=True)
    # The variation is summed as the run goes, about the first mean and less the drift from it.
    mean = trials.decomp.grid_mean(start := trials.start(finer))
    distances, squares, drift = [], [trials.sizes([start - mean])[0] ** 2], 0 * mean
    runs = [frames_from(trials.stepper(x), trials.start(x), steps) for x in (planned, finer)]
    for coarse, fine in zip(*runs):
        difference = trials.target.resample(coarse.state.double(), finer.points) - fine.state
        distances.append(trials.sizes([difference])[0])
        squares.append(trials.sizes([fine.state - mean])[0] ** 2)
        drift += (trials.decomp.grid_mean(fine.state) - mean) / (steps + 1)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.maximum(np.mean(squares, 0) - trials.sizes([drift])[0] ** 2, 0))
    errors = np.array(distances) * (_STENCIL_FACTOR if trials.solver.accuracy else _SPECTRAL_FACTOR)
    if any(n == limit for n, limit in zip(planned.points, trials.target.points)):
        errors = np.maximum(errors, known)
    holds = sizes.max(axis=1) < _BLOWN_UP
    for member, variation in enumerate(sizes):
        tolerance.variation = variation
        holds[member] &= trials.worst(errors[:, member, None]) <= 1
    return errors, sizes, holds
