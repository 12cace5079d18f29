"""A plan for a range of parameters: that of its hardest corner, refined until it holds for all."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hybridflow.accuracy.covering import covering
from hybridflow.accuracy.runs import PlanCertifier
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.errors import HybridflowWarning, InstabilityError, UnsupportedError
from hybridflow.io.records import Certificate, Plan
from hybridflow.model import Hybrid
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.grid import label
from hybridflow.problem.problem import Problem
from hybridflow.simulation.members import spelt
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import PreparedRun, RolloutRequest
from hybridflow.simulation.variants import understood_ranges, variant, varied_problem
from hybridflow.support.ranges import corners, inside, placed

_INSIDE = 3  # samples for each parameter


def _worst(runs: list[PreparedRun | None], samples: list[dict[str, float]]) -> Certificate:
    """One that holds for each of the runs."""
    found = [
        (run.certificate, values) for run, values in zip(runs, samples) if run and run.certificate
    ]
    lost = [f"No run gets to the end at {spelt(x)}." for run, x in zip(runs, samples) if not run]
    short = [f"At {spelt(values)}: {own['shortfall']}" for own, values in found if own["shortfall"]]
    doubts = dict.fromkeys(x for own, _ in found for x in own["warnings"] if x != own["shortfall"])
    shortfall = next(iter([*lost, *short]), "")
    return Certificate(
        field_errors=np.max([own["field_errors"] for own, _ in found], 0).tolist(),
        field_sizes=np.max([own["field_sizes"] for own, _ in found], 0).tolist(),
        shortfall=shortfall,
        warnings=[*filter(None, [shortfall]), *list(doubts)[:1]],
    )


def _solver(parts: ModelParts, plan: Plan) -> list[str]:
    prior = parts.stepper.prior
    settings, steps = prior.settings(parts.tau), len(plan["times"]) * plan["stride"]
    kind = "A hybrid with the defect, around the" if parts.stepper.corrector else "A plain"
    taken = f"{steps * prior.substeps(parts.tau)} steps" + " or more" * ("tolerance" in settings)
    return [
        f"{kind} {settings['backend']} solver on {label(prior.points)} points.",
        f"It takes {taken}.",
    ]


def plan_for_ranges(
    problem: BaseProblem, given: Any, plan_at: Callable[[Problem], Hybrid]
) -> Hybrid:
    """`plan_at` makes a plan for one set of values."""
    if not isinstance(problem, Problem):
        raise UnsupportedError("Only the parameters of a hybridflow.Problem can have ranges.")
    ranges = understood_ranges(problem, given)
    own = {name: problem.parameters[name] for name in ranges}
    is_inside = all(low <= own[name] <= high for name, (low, high) in ranges.items())
    with warnings.catch_warnings(action="ignore", category=HybridflowWarning):
        models = []
        for values in corners(ranges):
            try:
                models.append(plan_at(problem.with_parameters(values, alike=False)))
            except InstabilityError as error:
                raise InstabilityError(
                    f"At {spelt(values)}: {error} Or narrow the range."
                ) from None
        parts = max(models, key=lambda model: model.report["plan"]["seconds"]).parts
        plan = parts.report["plan"]
        request = RolloutRequest(None, plan["until"], certifier=PlanCertifier())
        samples = [*corners(ranges), *inside(ranges, _INSIDE * len(ranges))]
        samples.append(own if is_inside else placed(ranges, [0.5] * len(ranges)))

        if plan["stop"]:  # Its members end at other times, so each is certified when it is run.
            certificate, is_refined = plan["certificate"], False
        else:
            parts, runs, is_refined = covering(parts, samples, request)
            if is_refined:
                parts, runs, _ = covering(parts, samples, request)
            certificate = _worst(runs, samples)
        found = variant(parts, varied_problem(parts, own))
    plan = found.report["plan"].copy()
    tolerance, errors = (
        Tolerance(plan["tolerance"], problem.state_fields),
        np.array(certificate["field_errors"])[:, 0],
    )
    where = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
    verdict = "The tolerance is NOT assured" if certificate["shortfall"] else "The tolerance holds"
    checked = f"{verdict} for {where}, where {len(samples)} sets of values were checked."
    plan |= {
        "errors": tolerance.joint(errors).tolist(),
        "field_errors": dict(zip(tolerance.names, errors.T.tolist())),
        "shortfall": certificate["shortfall"],
        "certificate": certificate,
        "is_rehearsed": is_inside and not plan["stop"],
        "lines": [
            plan["lines"][0],
            *(_solver(found, plan) if is_refined else plan["lines"][1:3]),
            f"For {where}, each run is checked as it is made." if plan["stop"] else checked,
        ],
    }
    model = Hybrid(found.prior, found.tau, device=found.device, dtype=found.dtype)
    model.parts.use_stepper(found.stepper)
    model.report = {**found.report, "plan": plan, "ranges": ranges}
    return model
