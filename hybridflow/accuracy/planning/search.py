"""The search for the solver of one problem, and the record and the summary of its choice."""

from typing import Any, NamedTuple

import numpy as np

from hybridflow.accuracy.goal import Goal
from hybridflow.accuracy.horizon import first_trials
from hybridflow.accuracy.limits import Limits, OutOfTime
from hybridflow.accuracy.planning.savings import cheapest
from hybridflow.accuracy.solver_choice import find_answer
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Setting, Trial
from hybridflow.errors import HybridflowError
from hybridflow.io.records import EstimatedErrors, Plan, Report
from hybridflow.method.snapshots import Snapshot, snapshot
from hybridflow.problem.grid import label
from hybridflow.protocols import Prior
from hybridflow.simulation.parts import ModelParts

# A solver that takes over this factor times the steps asked of it has mostly set them itself, so
# the summary gives only their approximate number.
_MANY_ADDED = 1.5


class Outcome(NamedTuple):
    """The solver that a search has chosen, as data from which any MPI rank can build it."""

    setting: Setting
    prior_settings: dict[str, Any]
    other_prior: Prior | None  # in place of the given one, if every rank took part in the search
    corrector: Snapshot | None
    report: Report


def with_errors(plan: Plan, tolerance: Tolerance, estimate: EstimatedErrors) -> Plan:
    """Copy the record of a `plan`, with its errors and warnings filled in from `estimate`."""
    errors = np.array(estimate["field_errors"])[:, 0]
    return {
        **plan,
        "errors": tolerance.joint(errors).tolist(),
        "field_errors": dict(zip(tolerance.names, errors.T.tolist())),
        "shortfall": estimate["shortfall"],
        "certificate": estimate,
    }


def _summary(best: Trial, prior: dict[str, Any], plan: Plan) -> list[str]:
    """The lines of a plan's printed summary: the request, the solver, its steps and its error."""
    trials, setting, until = best.trials, best.setting, plan["until"]
    tolerance, problem, writes = trials.tolerance, trials.parts.problem, len(plan["times"])
    name = "implicit " * trials.solver.is_implicit
    name += f"{prior['backend']} solver on {label(prior['points'])} points"
    solver = f"A plain {name}, with no correction."
    if setting.is_hybrid:
        solver = f"A hybrid: the {name}, corrected by the defect on {label(setting.points)}."
    if problem.points != problem.as_written.points:
        solver += f" It writes on the {label(problem.as_written.points)} that were asked for."
    taken = f"{plan['steps']} steps of {until / plan['steps']:.3g}"
    if setting.tolerance or plan["steps"] > _MANY_ADDED * setting.steps * writes:
        taken = f"about {plan['steps']} steps" + " that follow their error" * bool(
            setting.tolerance
        )
    asked = f"at {writes} writes up to t = {until:g}"
    asked += f", about where it stops: {plan['stop']}" * plan["is_met"]
    if problem.is_steady:
        asked, taken = "in the steady state", "steps of Newton's method"
    errors = np.array(plan["certificate"]["field_errors"])
    each = [f"{x:.1e} in {field}" for field, x in zip(tolerance.names, errors.max(axis=(0, 1)))]
    largest = f"{tolerance.joint(errors).max():.1e}" if tolerance.is_joint else ", ".join(each)
    return [
        f"Plan for an RMSE of {tolerance} {asked}",
        solver,
        f"It takes {taken}, in {'float64' if setting.is_float64 else 'float32'}"
        + (", with a centred split." if setting.tuning.split else "."),
        f"Estimated RMSE: {largest}"
        + (", and the tolerance is NOT assured." if plan["shortfall"] else "."),
    ]


def search(parts: ModelParts, goal: Goal, limits: Limits) -> tuple[Outcome, Trial]:
    """Find a solver for the problem of `parts` that meets the goal. Returns it, and its run."""
    trials = first_trials(parts, goal, limits)
    # Where the defect is of a higher order than the prior, a hybrid converges far sooner.
    solver = trials.solver
    is_hybrid = not solver.is_configurable or bool(solver.accuracy and not trials.is_low_order)
    try:
        answer = find_answer(trials, Setting(solver.points, is_hybrid=is_hybrid))
    except OutOfTime as error:
        raise HybridflowError(
            f"No plan was found within the time limit of {limits.seconds:g} s. {error} Its steps "
            "are held short by stability or by fast changes. Stop sooner, or raise time_limit "
            "(--time-limit)."
        ) from None
    best = cheapest(answer)
    trials, setting, table = best.trials, best.setting, best.trials.timetable
    plan = Plan(
        until=table.until,
        tolerance=goal.tolerance.given,
        runs=goal.runs,
        stride=trials.stride(setting),
        steps=setting.steps * table.writes if setting.is_hybrid else best.taken,
        times=[*table.clock.times(table.writes)[1:-1], table.until],
        seconds=best.seconds,
        work=best.work,
        samples=best.samples,
        fields=goal.fields,
        free=goal.free,
        uneven=not isinstance(goal.writes, int),
        stop=goal.stop,
        latest=goal.latest,
        is_met=table.is_steady or bool(best.frames[-1].stop),
        errors=[],
        shortfall="",
        lines=[],
        planning_seconds=0.0,  # The caller adds the time to build the model.
    )
    plan = with_errors(plan, goal.tolerance, answer.estimate(answer.errors(best)))
    settings = trials.prior(setting).settings(trials.tau(setting))
    plan["lines"] = _summary(best, settings, plan)
    selected = "numerical correction" if setting.is_hybrid else "plain solver"
    corrector = snapshot(trials.stepper(setting)) if setting.is_hybrid else None
    other = None if trials.parts is parts else trials.parts.prior
    return Outcome(setting, settings, other, corrector, Report(selected=selected, plan=plan)), best
