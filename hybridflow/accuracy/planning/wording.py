"""A plan in a few plain lines."""

import numpy as np

from hybridflow.accuracy.planning.search import Outcome
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.problem.grid import label


def _solver(outcome: Outcome, until: float) -> list[str]:
    setting, prior, steps = outcome.setting, outcome.prior, outcome.steps
    name = "implicit " * outcome.is_implicit
    name += f"{prior['backend']} solver on {label(prior['points'])} points"
    details = [f"{steps} steps of {until / steps:.3g}", "float64" if setting.wide else "float32"]
    if steps > 1.5 * setting.steps * len(outcome.certificate["field_errors"]):
        details[0] = f"about {steps} steps"
    if setting.tolerance:
        details[0] = "steps that follow their error"
    if setting.tuning.split:
        details.append("a centred split")
    if not setting.tuning.dealias:
        details.append("no dealiasing")
    if not setting.ratio:
        return [f"A plain {name}, with no correction.", f"It takes {', '.join(details)}."]
    parts = "the defect and a network" if outcome.report else "the defect"
    return [
        f"A hybrid: the {name}, corrected by {parts} on {label(setting.points)}.",
        f"It takes {', '.join(details)}.",
    ]


def lines(
    outcome: Outcome, until: float, tolerance: Tolerance, seconds: float, stop: str
) -> list[str]:
    errors = np.array(outcome.certificate["field_errors"])
    each = [f"{x:.1e} in {name}" for name, x in zip(tolerance.names, errors.max(axis=(0, 1)))]
    largest = f"{tolerance.joint(errors).max():.1e}" if tolerance.is_joint else ", ".join(each)
    verdict = ", and the tolerance is NOT assured." if outcome.certificate["shortfall"] else "."
    return [
        f"Plan for an RMSE of {tolerance} at {len(errors)} writes up to t = {until:g}"
        + f", about where it stops: {stop}" * bool(stop),
        *_solver(outcome, until),
        outcome.note,
        f"Estimated RMSE: at most {largest}{verdict}",
        f"The steps of a run take about {outcome.seconds:.2g} s. Planning took {seconds:.1f} s.",
    ]
