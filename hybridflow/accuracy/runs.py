"""Prepares the rollouts of a model made by `plan`: their solver, error estimates and warnings."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybridflow.accuracy.climb import BlowUp
from hybridflow.accuracy.grids import is_within
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.recheck import batch_errors, covering, planned_tolerance, recheck
from hybridflow.backends.registry import plain_solver
from hybridflow.errors import InstabilityError, warn
from hybridflow.io.migrations.twin_estimate import TwinEstimate
from hybridflow.io.records import EstimatedErrors, Plan
from hybridflow.problem.problem import Problem
from hybridflow.simulation.loop import Callback, Frame
from hybridflow.simulation.members import Member
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import Certifier, PreparedRun, RolloutRequest, with_known_end
from hybridflow.simulation.rollout import Options
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.stops import STEADY
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.simulation.variants import outside
from hybridflow.support.types import Array
from hybridflow.timestepping.timed_state import TimedState

_SAME_TIME = 1e-9  # Times that differ by under this share differ by round-off.
_NEARLY = 1.01  # A plan's error estimate holds for a stop that comes so much later than it foresaw.


def _with_errors(
    options: Options, parts: ModelParts, errors: Any, sizes: Any, writes: Sequence[float]
) -> Options:
    """Rollout options that attach known RMS `errors` `(time, member, field)` to the output.

    The errors belong to the times `writes`, and are interpolated linearly between them. `sizes` is
    the RMS variation of each field.
    """
    known = np.pad(errors, [(1, 0), (0, 0), (0, 0)])  # The initial state has no error.
    channels = planned_tolerance(parts).channels

    def at(times: Sequence[float]) -> dict[str, Array]:
        by_field = np.apply_along_axis(lambda x: np.interp(times, [0, *writes], x), 0, known)
        return {
            "estimated_error": np.sqrt(np.average(by_field**2, 2, channels)),
            "field_error": by_field,
            "field_size": np.broadcast_to(sizes, by_field.shape),
        }

    return replace(options, is_trusted=True, estimate=False, known_errors=at)


def _with_estimate(
    schedule: Schedule, options: Options, known: EstimatedErrors, times: Sequence[float]
) -> PreparedRun:
    """Prepare a rollout of `schedule` that carries the error estimate `known`, made at `times`."""
    errors = known["field_errors"], known["field_sizes"]
    options = _with_errors(options, schedule.parts, *errors, times)
    return PreparedRun(schedule, options, tuple(known["warnings"]), known)


def _is_covered(schedule: Schedule, plan: Plan) -> bool:
    """Whether a rollout takes the time steps that the plan has tested, or the first of them.

    A stop condition may cut the last step short.
    """
    stride, whole = plan["stride"], schedule.steps - bool(schedule.stop)
    if schedule.end > plan["until"] * (_NEARLY if schedule.stop else 1 + _SAME_TIME):
        return False
    times = [schedule.clock.time(step) for step in range(stride, whole + 1, stride)]
    first = math.isclose(stride * schedule.clock.size(0), plan["times"][0]) or not whole
    fits = first and len(times) <= len(plan["times"])
    return fits and np.allclose(times, plan["times"][: len(times)], _SAME_TIME, 0)


def _is_in_range(parts: ModelParts) -> bool:
    """Whether a model's parameters differ from its plan's only within the planned ranges."""
    ranges, values = parts.report.get("ranges", {}), parts.problem.describe()["parameters"]
    inside = all(low <= values[name] <= high for name, (low, high) in ranges.items())
    return bool(ranges) and parts.varied <= ranges.keys() and inside


def _has_planned_values(parts: ModelParts) -> bool:
    """Whether the model's parameters have the very values with which its plan was tested."""
    return not parts.varied and parts.report["plan"].get("is_rehearsed", True)


def _without_trials(
    request: RolloutRequest, schedule: Schedule, options: Options
) -> PreparedRun | None:
    """Prepare a planned model's rollout without a new climb, or else return None.

    No climb is needed if the plan has tested this run, if the user wants no estimate, or if the
    model has a network, whose residuals estimate its error.
    """
    parts, plan = schedule.parts, schedule.parts.report["plan"]
    is_seen = "certificate" in plan and request.initial is None and _is_covered(schedule, plan)
    is_seen &= request.options.stop in ("", STEADY, plan.get("stop"))
    if request.needs_all_scales and parts.stepper.prior.is_configurable:
        is_seen &= is_within(parts.problem.as_written.points, parts.stepper.prior.points)
    if judged := plan.get("fields"):
        is_seen &= bool(options.fields and set(options.fields) <= set(judged))
    if is_seen and parts.varied and not request.certify and _is_in_range(parts):
        return PreparedRun(schedule, replace(options, is_trusted=True))
    if is_seen and _has_planned_values(parts):
        return _with_estimate(schedule, options, plan["certificate"], plan["times"])
    if not (request.certify or options.estimate):
        unknown = "The plan has not seen this run, so its error is unknown. Leave certify on."
        return PreparedRun(schedule, options, (unknown,))
    # A network cannot be refined, so residuals estimate its error as it goes.
    if parts.report["selected"] == "network" or not schedule.steps:
        return PreparedRun(schedule, replace(options, estimate=True))
    return None


class _RefusedEnd(Callback):
    """Fails a run that gets to its end only because it is too coarse to blow up."""

    def __init__(self, cause: BlowUp) -> None:
        self._cause = cause

    def finalize(self, frame: Frame) -> None:
        raise InstabilityError(f"Finer runs blow up, so this one is wrong too. {self._cause}")


def _by_trials(
    request: RolloutRequest, whole: Schedule, options: Options, foreseen: Schedule | None
) -> PreparedRun:
    """Prepare a rollout that the plan has not tested, with errors from a new climb.

    If the planned solver is not accurate enough, the rollout uses a refined one. With a stop,
    `foreseen` is `whole` cut where the planned solver meets it.
    """
    unchecked = replace(options, estimate=False)
    try:
        schedule, estimate, times = recheck(request, whole, foreseen)
    except BlowUp as error:  # The run writes what it can.
        callbacks = [*options.callbacks, _RefusedEnd(error)]
        return PreparedRun(foreseen or whole, replace(unchecked, callbacks=callbacks))
    except OutOfTime:
        unknown = "The time limit ended the check of this run, so its error is unknown."
        return PreparedRun(foreseen or whole, unchecked, (f"{unknown} Raise time_limit.",))
    if options.estimate and "certificate" not in whole.parts.report["plan"] and schedule is whole:
        # A plan of version 2 carries its own estimate along the run.
        return PreparedRun(schedule, replace(options, is_trusted=True), tuple(estimate["warnings"]))
    return _with_estimate(schedule, options, estimate, times)


def _planned_steady_state(request: RolloutRequest, whole: Schedule) -> Schedule | None:
    """Cut the schedule `whole` at the steady state, if planning has sought it for this very run.

    Returns `whole` if planning found none within it, and None if the plan cannot tell.
    """
    plan = whole.parts.report["plan"]
    step, is_same = plan["stride"] * len(plan["times"]), request.options.stop == plan.get("stop")
    if not (is_same and plan["stop"] == STEADY and request.initial is None):
        return None
    is_reached = step <= whole.steps and math.isclose(whole.clock.time(step), plan["until"])
    if not (_has_planned_values(whole.parts) and is_reached):
        return None
    if plan["is_met"]:
        return replace(whole, steps=step, stop=STEADY)
    return whole if step == whole.steps else None


def _rehearsed(request: RolloutRequest, whole: Schedule) -> PreparedRun:
    """Prepare the rollout that the search for its model has just made, to be written from memory.

    It is run again only if something must see the steps between its writes.
    """
    parts, options = whole.parts, request.options
    plan, frames, last = parts.report["plan"], parts.rehearsal, parts.rehearsal[-1]
    schedule = replace(whole, steps=last.step, stop=STEADY * plan["is_met"])
    if last.stop:
        schedule = whole.ending(last.step - 1, last.stepper.tau, last.stop)
    sees_steps = parts.problem.table_check or any(x.sees_substeps for x in options.callbacks)
    options = replace(options, stop="", replay=() if sees_steps or plan["stride"] > 1 else frames)
    return _with_estimate(schedule, options, plan["certificate"], plan["times"])


class PlanCertifier(Certifier):
    """Attaches error estimates to the rollouts of a model made by `plan`.

    A run that the plan has tested gets the plan's estimates. Any other gets a new climb, and
    a refined solver if it would miss the tolerance.
    """

    def prepare(self, request: RolloutRequest, whole: Schedule, is_one_pass: bool) -> PreparedRun:
        if whole.parts.rehearsal:
            return _rehearsed(request, whole)
        twin, stop = whole.parts.report["plan"].get("twin"), request.options.stop
        options = replace(
            request.options,
            change_measure=planned_tolerance(whole.parts).of_change,
            estimator=functools.partial(TwinEstimate, twin, plain_solver) if twin else None,
        )
        seeking = replace(options, is_trusted=True)
        schedule = _planned_steady_state(request, whole) if stop else whole
        if schedule is None and is_one_pass and (run := self._in_one_pass(request, whole, options)):
            return run
        schedule = schedule or with_known_end(PreparedRun(whole, seeking), request.initial).schedule
        options = replace(options, stop="")
        run = _without_trials(request, schedule, options)
        return run or _by_trials(request, whole, options, schedule if stop else None)

    def _in_one_pass(
        self, request: RolloutRequest, whole: Schedule, options: Options
    ) -> PreparedRun | None:
        """Prepare a rollout that looks for its stop condition as it goes, with no run beforehand.

        Returns None if its steps up to the plan's end time would need a new climb.
        """
        plan = whole.parts.report["plan"]
        steps = min(whole.steps, plan["stride"] * len(plan["times"]))
        if not (run := _without_trials(request, replace(whole, steps=steps), options)):
            return None
        valid_until = _NEARLY * plan["until"] if run.options.is_trusted else math.inf
        # Only an unguarded solver shows its substeps, between which the stop may come and go.
        is_trusted = run.options.is_trusted or not whole.parts.stepper.corrector
        options = replace(run.options, is_trusted=is_trusted)
        return replace(run, schedule=whole, options=options, valid_until=valid_until)

    def warnings(self, request: RolloutRequest, parts: ModelParts, run: Trajectory) -> list[str]:
        # A trained network cannot be refined, so its user is told if it falls short.
        if parts.report["selected"] != "network":
            return []
        messages = super().warnings(request, parts, run)
        if run.field_errors is None or run.field_sizes is None:
            return messages
        tolerance = planned_tolerance(parts)
        shape = (-1, run.members, len(tolerance.names))
        tolerance.variation = np.nanmax(run.field_sizes.reshape(shape), axis=(0, 1))
        worst = tolerance.shares(np.nan_to_num(run.field_errors[run.steps]).reshape(shape)).max()
        if worst > 1:
            messages.append(
                f"The estimated error is {worst:.2g} times above the tolerance of {tolerance}. "
                "Plan again with this initial state and end time."
            )
        return messages

    def takes_batches(self, parts: ModelParts) -> bool:
        return not parts.stepper.corrector

    def for_extremes(
        self, request: RolloutRequest, parts: ModelParts, members: Sequence[Member], initial: Any
    ) -> ModelParts:
        is_seen = not any(phrase for member in members for phrase in outside(parts, member))
        if not (request.certify or is_seen):
            warn("The plan has not seen these values, so their error is unknown. Leave certify on.")
        if not request.certify:
            return parts
        may_be_known = is_seen and request.initial is None
        if may_be_known and (run := request.prepared(request.schedule(parts))).certificate:
            estimates: Sequence[EstimatedErrors | None] = [run.certificate]
            parts = run.schedule.parts
        else:
            parts, estimates = covering(parts, members, replace(request, initial=initial))
        if not all(estimates):
            raise InstabilityError("A member gets to no end, so each runs by itself.")
        for message in dict.fromkeys(x for known in estimates if known for x in known["warnings"]):
            warn(message)
        return parts

    def for_batch(
        self, request: RolloutRequest, steps: Schedule, initial: Callable[[Problem], TimedState]
    ) -> tuple[Options, Array | bool]:
        if not (request.certify and steps.steps):
            return replace(request.options, is_trusted=True, estimate=False), True
        errors, sizes, holds = batch_errors(steps, request.options, initial)
        known = errors[:, holds], sizes[holds], steps.clock.times(steps.steps)[1:]
        return _with_errors(request.options, steps.parts, *known), holds
