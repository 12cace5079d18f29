"""Plans that meet a tolerance over ranges of parameters, starting from the costliest corner."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hybridflow.accuracy.planning.search import with_errors
from hybridflow.accuracy.recheck import covering, planned_tolerance
from hybridflow.accuracy.runs import PlanCertifier
from hybridflow.errors import HybridflowWarning, InstabilityError, UnsupportedError
from hybridflow.io.records import EstimatedErrors
from hybridflow.model import Hybrid
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.grid import label
from hybridflow.problem.problem import Problem
from hybridflow.simulation.members import spelt
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import RolloutRequest
from hybridflow.simulation.variants import understood_ranges, variant, varied_problem
from hybridflow.support.ranges import corners, inside, placed

_INSIDE = 3  # samples within the box for each parameter, since the worst need not be a corner


def _envelope(
    estimates: list[EstimatedErrors | None], samples: list[dict[str, float]]
) -> EstimatedErrors:
    """Merge the error `estimates` at several `samples` of the parameters into their maximum.

    Of the warnings, it keeps the first about a failure and the first of any other kind.
    """
    known = [x for x in estimates if x]
    pairs = list(zip(estimates, map(spelt, samples)))
    failures = [f"No run gets to the end at {values}." for x, values in pairs if not x]
    failures += [f"At {values}: {x['shortfall']}" for x, values in pairs if x and x["shortfall"]]
    others = [message for x in known for message in x["warnings"] if message != x["shortfall"]]
    return EstimatedErrors(
        field_errors=np.max([x["field_errors"] for x in known], 0).tolist(),
        field_sizes=np.max([x["field_sizes"] for x in known], 0).tolist(),
        shortfall=failures[0] if failures else "",
        warnings=failures[:1] + others[:1],
    )


def _solver_lines(parts: ModelParts) -> list[str]:
    """The two lines of a plan's summary that describe a refined solver and its steps."""
    prior, plan = parts.stepper.prior, parts.report["plan"]
    settings, steps = prior.settings(parts.tau), len(plan["times"]) * plan["stride"]
    kind = "A hybrid with the defect, around the" if parts.stepper.corrector else "A plain"
    taken = f"{steps * prior.substeps(parts.tau)} steps" + " or more" * ("tolerance" in settings)
    solver = f"{kind} {settings['backend']} solver on {label(prior.points)} points."
    return [solver, f"It takes {taken}."]


def plan_for_ranges(
    problem: BaseProblem, given: Any, plan_corner: Callable[[Problem], Hybrid]
) -> Hybrid:
    """Plan a model that meets its tolerance for all parameter values in the `given` ranges.

    `plan_corner` plans the problem at one corner of their box. The slowest of those plans is then
    checked, and refined if need be, at the corners and at samples within the box. The model that is
    returned has the problem's own values.
    """
    if not isinstance(problem, Problem):
        raise UnsupportedError("Only the parameters of a hybridflow.Problem can have ranges.")
    ranges = understood_ranges(problem, given)
    usual = {name: problem.parameters[name] for name in ranges}
    is_inside = all(low <= usual[name] <= high for name, (low, high) in ranges.items())
    samples = [*corners(ranges), *inside(ranges, _INSIDE * len(ranges))]
    samples.append(usual if is_inside else placed(ranges, [0.5] * len(ranges)))
    with warnings.catch_warnings(action="ignore", category=HybridflowWarning):
        models = []
        for values in corners(ranges):
            try:
                models.append(plan_corner(problem.with_parameters(values, alike=False)))
            except InstabilityError as error:
                message = f"At {spelt(values)}: {error} Or narrow the range."
                raise InstabilityError(message) from None
        parts = slowest = max(models, key=lambda model: model.report["plan"]["work"]).parts
        plan = parts.report["plan"]
        estimate = plan["certificate"]
        if not plan["stop"]:  # With a stop, members end at other times, and are checked when run.
            request = RolloutRequest(None, plan["until"], certifier=PlanCertifier())
            parts, estimates = covering(parts, samples, request)
            if parts is not slowest:  # The first samples were run before the last refinement.
                parts, estimates = covering(parts, samples, request)
            estimate = _envelope(estimates, samples)
        final = variant(parts, varied_problem(parts, usual))
    where = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
    verdict = "The tolerance is NOT assured" if estimate["shortfall"] else "The tolerance holds"
    checked = f"{verdict} for {where}, where {len(samples)} sets of values were checked."
    plan = with_errors(final.report["plan"], planned_tolerance(final), estimate)
    plan["is_rehearsed"] = is_inside and not plan["stop"]
    plan["lines"] = [
        plan["lines"][0],
        *(plan["lines"][1:3] if parts is slowest else _solver_lines(final)),
        f"For {where}, each run is checked as it is made." if plan["stop"] else checked,
    ]
    model = Hybrid(final.prior, final.tau, device=final.device, dtype=final.dtype)
    model.parts.use_stepper(final.stepper)
    model.report = {**final.report, "plan": plan, "ranges": ranges}
    return model
