"""The search for the cheapest solver of one problem, and the record and summary of its choice."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from hybridflow.accuracy.limits import Limits, OutOfTime, TooSlow
from hybridflow.accuracy.planning.cost_search import CostSearch
from hybridflow.accuracy.planning.horizon import horizon
from hybridflow.accuracy.planning.payback import try_network
from hybridflow.accuracy.reference_run import ReferenceRun
from hybridflow.accuracy.solver_choice import find_reference_run
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.errors import HybridflowError, InputError, InstabilityError
from hybridflow.io.records import EstimatedErrors, Plan, Report
from hybridflow.method.snapshots import Snapshot, snapshot
from hybridflow.problem.grid import label
from hybridflow.protocols import Prior
from hybridflow.settings import Settings
from hybridflow.simulation.parts import ModelParts
from hybridflow.timestepping.clock import Clock, Writes, write_times

# So long after its start a plan may still look for a cheaper solver, however short its run.
FREE_SECONDS = 3.0
# A second search costs some ten runs and its set-up, and at best halves each run.
_SECOND_SEARCH_RUNS, _SECOND_SEARCH_SECONDS = 20, 10.0
_SLOWEST_HYBRID = 2.5  # times the best run. A cost search cannot make up for a slower first one.
_FLOAT32_NOISE = 1000 * torch.finfo(torch.float32).eps  # of a field's size, over a whole run
# A solver that takes over this factor times the steps asked of it has mostly set them itself, so
# the summary gives only their approximate number.
_MANY_ADDED = 1.5


@dataclass(frozen=True)
class PlanRequest:
    """The checked arguments of `plan`: end time, outputs, tolerance and the search's limits."""

    latest: float | None  # the end time, or with a `stop` the limit
    writes: Writes
    stop: str
    tolerance: Tolerance
    runs: int
    free: bool  # whether the backend is left to the plan
    training: Settings
    shown: bool
    time_limit: float
    memory_limit: float | None


class Outcome(NamedTuple):
    """The solver that a plan's search has chosen, as data from which any MPI rank can build it."""

    setting: Setting
    prior_settings: dict[str, Any]
    other_prior: Prior | None  # in place of the given one, which only happens in one process
    corrector: Snapshot | None
    report: Report


def _cheapest(trials: Trials, first: Setting, runs: int, free: bool) -> tuple[ReferenceRun, Trial]:
    """Refine the solver setting `first` to a reference run, and then look for a quicker one.

    Returns the reference run and the quickest run that meets the tolerance. If the reference run
    itself misses it, there is no search.
    """
    reference = find_reference_run(trials, first, free)
    trials.limit = math.inf
    if not reference.meets_tolerance:
        return reference, reference.fine
    soonest = trials.decomp.clock() + (FREE_SECONDS / 4 if free else FREE_SECONDS)
    deadline = max(trials.limits.started + FREE_SECONDS, soonest)
    return reference, CostSearch(reference, runs, deadline).run()


def _first_setting(trials: Trials) -> Setting:
    """The setting of the plain solver from which a plan's convergence study starts.

    It is in float64 if the study controls its steps, or if float32 is too inexact.
    """
    trials.tolerance.variation = trials.variation()
    is_noisy = trials.worst(_FLOAT32_NOISE * trials.sizes([trials.initial])) > 1
    is_ours = trials.solver.is_configurable and not trials.solver.chooses_steps
    is_float64 = is_ours or trials.parts.problem.exceeds_float32 or is_noisy
    return Setting(trials.parts.prior.points, is_float64=is_float64)


def _choose(trials: Trials, request: PlanRequest) -> tuple[ReferenceRun, Trial, Trial | None]:
    """Find the quickest accurate solver among plain ones, hybrids with no network, or both.

    Returns the reference run, the quickest trial, and the quickest accurate hybrid, if any.
    """
    plain, solver, runs = _first_setting(trials), trials.solver, request.runs
    # Where the defect is of a higher order than the prior, a hybrid converges far sooner.
    needs_defect = not solver.is_configurable or bool(solver.accuracy and not trials.is_low_order)
    try:
        first = replace(plain, ratio=1) if needs_defect else plain
        reference, best = _cheapest(trials, first, runs, request.free)
    except OutOfTime as error:
        raise HybridflowError(
            f"No plan was found within the time limit of {trials.limits.seconds:g} s. {error} Its "
            "steps are held short by stability or by fast changes. Stop sooner, or raise "
            "time_limit (--time-limit)."
        ) from None
    if not reference.meets_tolerance:
        return reference, best, None
    hybrid = best if best.setting.ratio else None
    repays = runs >= _SECOND_SEARCH_RUNS and runs * best.seconds > _SECOND_SEARCH_SECONDS
    may_gain = not (needs_defect or solver.chooses_steps or solver.is_implicit)
    if may_gain and reference.trials is trials and (repays or not request.free):
        trials.limit, variation = _SLOWEST_HYBRID * best.seconds, trials.tolerance.variation
        with contextlib.suppress(TooSlow, OutOfTime, InstabilityError, InputError):
            second, quickest = _cheapest(trials, replace(plain, ratio=2), runs, free=False)
            if second.meets_tolerance and second.trials is trials:
                hybrid = quickest
                if hybrid.seconds < best.seconds:
                    reference, best, variation = second, hybrid, trials.tolerance.variation
        trials.limit, trials.tolerance.variation = math.inf, variation
    return reference, best, hybrid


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


def _summary(trials: Trials, outcome: Outcome, note: str) -> list[str]:
    """The lines of a plan's printed summary: the request, the solver, its steps and its error.

    `note` is the line that says whether a network was trained, and why.
    """
    setting, prior, plan = outcome.setting, outcome.prior_settings, outcome.report["plan"]
    tolerance, steps, until = trials.tolerance, plan["steps"], plan["until"]
    name = "implicit " * trials.solver.is_implicit
    name += f"{prior['backend']} solver on {label(prior['points'])} points"
    solver = f"A plain {name}, with no correction."
    if setting.ratio:
        network = " and a network" * (outcome.report["selected"] == "network")
        solver = (
            f"A hybrid: the {name}, corrected by the defect{network} on {label(setting.points)}."
        )
    taken = f"{steps} steps of {until / steps:.3g}"
    if setting.tolerance:
        taken = "steps that follow their error"
    elif steps > _MANY_ADDED * setting.steps * trials.writes:
        taken = f"about {steps} steps"
    tuning = ", a centred split" * bool(setting.tuning.split)
    tuning += ", no dealiasing" * (not setting.tuning.dealias)
    errors = np.array(plan["certificate"]["field_errors"])
    each = [f"{x:.1e} in {field}" for field, x in zip(tolerance.names, errors.max(axis=(0, 1)))]
    largest = f"{tolerance.joint(errors).max():.1e}" if tolerance.is_joint else ", ".join(each)
    return [
        f"Plan for an RMSE of {tolerance} at {trials.writes} writes up to t = {until:g}"
        + f", about where it stops: {plan['stop']}" * plan["is_met"],
        solver,
        f"It takes {taken}, {'float64' if setting.is_float64 else 'float32'}{tuning}.",
        note,
        f"Estimated RMSE: at most {largest}"
        + (", and the tolerance is NOT assured." if plan["shortfall"] else "."),
    ]


@torch.no_grad()
def search(given: ModelParts, request: PlanRequest, limits: Limits) -> Outcome:
    """Find the cheapest solver for the problem of the model `given` that meets the tolerance."""
    tolerance, stop = request.tolerance, request.stop
    end, is_met, implicit = request.latest or 0.0, False, None
    if stop:
        end, is_met, implicit = horizon(
            given, request.latest, stop, tolerance, limits, request.free
        )
    times, is_uneven = write_times(request.writes, end), not isinstance(request.writes, int)
    clock = Clock(end / len(times), tuple(times) if is_uneven else ())
    group = None if implicit else given.group
    parts = ModelParts(implicit or given.prior, clock.tau, given.device, group=group)
    trials = Trials(parts, parts.read_states(), clock, len(times), tolerance, limits)
    reference, best, hybrid = _choose(trials, request)
    trials = reference.trials
    trained, note = None, "No network: it could not make up for its cost here."
    if hybrid and not is_uneven:  # A network needs even steps.
        trained, note = try_network(
            reference, hybrid.setting, best.seconds, request.runs, request.training, request.shown
        )
    corrector, report = None, Report(selected="plain solver")
    if trained:
        best, report = trained.trial, trained.parts.report
        corrector = snapshot(trained.parts.stepper)
    elif best.setting.ratio:
        corrector = snapshot(trials.stepper(best.setting))
        report["selected"] = "numerical correction"
    setting, errors = best.setting, trained.errors if trained else reference.errors(best)
    plan = Plan(
        until=end,
        tolerance=tolerance.given,
        runs=request.runs,
        stride=trials.stride(setting),
        steps=max(0 if setting.ratio else best.taken, setting.steps * trials.writes),
        times=times,
        seconds=best.seconds,
        free=request.free,
        time_limit=request.time_limit,
        memory_limit=request.memory_limit,
        uneven=is_uneven,
        stop=stop,
        latest=request.latest,
        is_met=is_met,
        errors=[],
        shortfall="",
        lines=[],
        planning_seconds=0.0,  # The caller adds the time to build the model.
    )
    report["plan"] = with_errors(plan, tolerance, reference.estimate(errors))
    other = implicit if trials.parts is parts else trials.parts.prior
    settings = trials.prior(setting).settings(trials.tau(setting))
    outcome = Outcome(setting, settings, other, corrector, report)
    report["plan"]["lines"] = _summary(trials, outcome, note)
    return outcome
