"""Error estimates for a planned model's runs from new states, to new times or at new parameters."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from hybridflow.accuracy.differences import RunDifferences, variation, variations
from hybridflow.accuracy.goal import Goal, Timetable
from hybridflow.accuracy.grids import is_within, scaled
from hybridflow.accuracy.limits import searching
from hybridflow.accuracy.monitor import TooManySteps
from hybridflow.accuracy.solver_choice import find_answer
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.errors import InputError, InstabilityError
from hybridflow.io.records import EstimatedErrors
from hybridflow.method.transfer import SpaceTransfer
from hybridflow.problem.discretisation import UNTUNED
from hybridflow.problem.equations.algebra import TIME
from hybridflow.problem.equations.evaluation import hoist
from hybridflow.problem.equations.inputs import has_inputs
from hybridflow.problem.problem import Problem
from hybridflow.settings import TIME_LIMIT
from hybridflow.simulation.members import Member
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import RolloutRequest
from hybridflow.simulation.rollout import Options
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.stops import STEADY
from hybridflow.simulation.variants import parametrised, variant, varied_problem
from hybridflow.support.types import Array
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.timed_state import TimedState

_AS_GOOD = 1.2  # A solver within this factor of the answer's error is not worth refining.
# The ratios of the points and of the steps of the run that checks a batch to those of the batch.
_FINER, _SHORTER_STEPS = 1.5, 2.5
# A batch's error over its distance from that run, which keeps more error of its own with stencils.
_STENCIL_FACTOR, _SPECTRAL_FACTOR = 1.8, 1.05
_MOST_STEPS = 100  # times a plan's: with more in a run of a batch, its members had best run alone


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


def _up_to_stop(run: Trial, whole: Schedule) -> Schedule:
    """The steps of a trial `run` that sought a stop, of which those in `whole` are written."""
    table, stride, last = run.trials.timetable, run.trials.stride(run.setting), run.frames[-1]
    parts, wanted = _parts_of(run, whole.parts), set(map(whole.clock.time, whole.written))
    chosen = [stride * n for n in range(len(run.frames)) if table.clock.time(n) in wanted]
    schedule = Schedule(parts, last.step, 1, chosen, STEADY * table.is_steady)
    return schedule.ending(last.step - 1, last.stepper.tau, last.stop) if last.stop else schedule


def recheck(
    request: RolloutRequest, whole: Schedule, foreseen: Schedule | None = None
) -> tuple[Schedule, EstimatedErrors, Sequence[float]]:
    """Estimate the errors of a planned model's run of the steps `whole`, by a climb from there.

    If the run has a stop, `foreseen` is where the model itself meets it, and the climb judges that
    time too. Returns the steps to take, their errors, and the times of those. The steps are `whole`
    if that is accurate enough, and else those of the climb's answer. Raises `BlowUp` or `OutOfTime`
    if no run gets to the end.
    """
    parts, plan, options = whole.parts, whole.parts.report["plan"], request.options
    stride = math.gcd(*whole.written) if plan["stride"] > 1 else 1
    clock = Clock(stride * parts.tau, parts.ends[stride - 1 : whole.steps : stride])
    table, planned = Timetable(clock, whole.steps // stride), _setting_of(parts, stride)
    goal = Goal(planned_tolerance(parts), free=plan.get("free", False), initial=request.initial)
    # A plan of version 2 is checked even for its own run, and vouched only for the fields.
    fields = options.fields if "certificate" in plan else tuple(parts.problem.state_fields)
    goal = replace(goal, fields=fields, samples=options.samples or plan.get("samples", 0))
    first = replace(planned, tuning=planned.tuning._replace(dealias=True))
    if foreseen:
        writes = [whole.clock.time(step) for step in range(stride, whole.steps + 1, stride)]
        goal = replace(goal, latest=whole.end, writes=writes, stop=options.stop)
        table = goal.timetable(foreseen.end, bool(foreseen.stop))
        first = replace(first, tolerance=None)  # The plan's steps need not follow the motion.
    if request.needs_all_scales and parts.stepper.prior.is_configurable:
        first = first.on(tuple(map(max, first.points, parts.problem.as_written.points)))
    seconds = max(1, table.until / plan["until"]) * plan.get("time_limit", TIME_LIMIT)
    with searching(parts, "checking", request.shown, seconds, plan.get("memory_limit")) as limits:
        trials = Trials(parts, goal, limits, table)
        limits.seconds = seconds = seconds * len(trials.initial)
        answer = find_answer(trials, first, near=True)
        fine, errors, table = answer.fine, answer.errors(), answer.trials.timetable
        times = table.clock.times(table.writes)[1:]
        if foreseen:
            return _up_to_stop(fine, whole), answer.estimate(errors), times
        is_coarser = answer.trials is trials and is_within(planned.points, fine.setting.points)
        if is_coarser and first.points == planned.points:
            limits.seconds = math.inf  # This is the run that the user has asked for.
            stepper = trials.on_target.on(trials.target.coarsened(planned.points))
            is_known = fine.setting == planned and not planned.is_hybrid
            own = answer.errors(fine if is_known else trials.run_with(planned, stepper))
            limits.seconds = seconds
            if goal.tolerance.worst(own) <= max(1, _AS_GOOD * answer.worst):
                return whole, answer.estimate(own), times
        finer = fine.trials.stride(fine.setting)
        steps, every = (n // stride * finer for n in (whole.steps, whole.every))
        chosen = whole.chosen and [n // stride * finer for n in whole.chosen]
        refined = Schedule(_parts_of(fine, parts), steps, max(every, 1), chosen)
        return refined, answer.estimate(errors), times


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


def _has_shaped_inputs(problem: Problem) -> bool:
    """Whether a parameter that is kept symbolic shapes a coefficient or the initial state."""
    data = hoist(problem.expressions_from())[1].values()
    return any(has_inputs(x) and x.free_symbols - {TIME} for x in data)


def batch_errors(
    schedule: Schedule, options: Options, initial: Callable[[Problem], TimedState]
) -> tuple[Array, Array, Array]:
    """Estimate a batch's errors from a run of it on a finer grid, with shorter steps.

    `initial` gives the members' states on the grid of a problem, which may be a refined one.
    Returns the RMSE `(step, member, field)` from step 1 on, the fields' variation
    `(member, field)`, and a mask of the members whose fields and outputs meet the tolerance.
    """
    parts, plan = schedule.parts, schedule.parts.report["plan"]
    problem, tolerance = parametrised(parts.problem), planned_tolerance(parts)
    goal = Goal(tolerance, initial=initial(problem), fields=options.fields)
    goal = replace(goal, samples=options.samples or plan.get("samples", 0))
    table, planned = Timetable(schedule.clock, schedule.steps), _setting_of(parts, 1)
    with searching(parts, "", False, math.inf, plan.get("memory_limit")) as limits:
        trials = Trials(parts, goal, limits, table)
        trials.samples = goal.samples  # With none, the rollout writes no history either.
        pace = plan.get("steps", schedule.steps) / plan["until"]
        trials.most_steps = _MOST_STEPS * pace * max(plan["until"], schedule.end)
        points = scaled(trials, planned.points, _FINER, _FINER)
        if _has_shaped_inputs(problem):  # Both grids could lack one member's narrow source.
            points = tuple(map(max, points, problem.as_written.points))
        finer = planned.on(points).finer(_SHORTER_STEPS)
        finer = replace(finer, tuning=finer.tuning._replace(dealias=True), is_float64=True)
        with problem.inputs.having({}):
            owner = trials.holding(points)
        owner.on_target, owner.initial = owner.parts.stepper.starting(
            initial(parametrised(owner.parts.problem)).to(parts.device, torch.float64)
        )
        try:
            runs = trials.run(finer), trials.run(planned)
        except TooManySteps:
            raise InstabilityError("One member holds the steps of the whole batch back.") from None
        if not all(run.finished for run in runs):
            raise InstabilityError("One member blows up.")
        differences, sizes = RunDifferences(trials), variations(trials, runs[0])
        tolerance.variation = variation(trials, runs[0])
        differences.outputs.calibrate(runs[0])
        factor = _STENCIL_FACTOR if trials.solver.accuracy else _SPECTRAL_FACTOR
        errors = factor * differences.between(*runs)
        each = [copy.copy(tolerance) for _ in sizes]
        for one, size in zip(each, sizes):
            one.variation = size
        shares = np.array([one.share for one in each])
        for column, (name, allowed) in enumerate(
            differences.outputs.allowances(runs[0], shares).items(), len(tolerance.names)
        ):
            if (least := differences.outputs.allowed[name]) < math.inf:
                errors[..., column] *= least / allowed
    holds = np.array([one.worst(errors[:, [k]]) <= 1 for k, one in enumerate(each)])
    return table.at_all_writes(errors[..., : len(tolerance.names)]), sizes, holds
