"""A plan in a few plain lines."""

from hybridflow.planning.search import Outcome
from hybridflow.protocols import Points
from hybridflow.spaces.grid import label


def _solver(outcome: Outcome, until: float) -> list[str]:
    setting, prior = outcome.setting, outcome.prior
    name = f"{prior['backend']} solver on {label(prior['points'])} points"
    steps = setting.steps * outcome.writes[-1]
    details = [f"{steps} steps of {until / steps:.3g}", "float64" if setting.wide else "float32"]
    if setting.tolerance:
        details[0] = f"steps of up to {until / steps:.3g} that follow their error"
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


def shortfall(outcome: Outcome, until: float, tolerance: float, target: Points) -> str:
    """Why the tolerance cannot be met, and the best that can. Empty if it is met."""
    if not outcome.limit:
        return ""
    failing = next(k for k, error in enumerate(outcome.errors) if error > tolerance)
    held = until * outcome.writes[failing - 1] / outcome.writes[-1]
    holds = f" It holds up to t = {held:g}." * bool(failing)
    cause = {
        "grid": f"the target grid of {label(target)} points is too coarse. Add points",
        "chaos": "small errors grow until runs share nothing but their statistics, as in chaos. "
        "Stop sooner; more points only put that off",
        "round-off": "that is below the round-off of float64. Ask for less",
    }[outcome.limit]
    return (
        f"The tolerance of {tolerance:g} cannot be met: {cause}. The best that can be had is an "
        f"RMSE of about {max(outcome.errors):.1e}, which this plan gives.{holds}"
    )


def lines(outcome: Outcome, until: float, tolerance: float, seconds: float) -> list[str]:
    error = f"Estimated RMSE: at most {max(outcome.errors):.1e}"
    return [
        f"Plan for an RMSE of {tolerance:g} at {outcome.writes[-1]} writes up to t = {until:g}",
        *_solver(outcome, until),
        outcome.note,
        error + (", which MISSES the tolerance." if outcome.limit else "."),
        f"The steps of a run take about {outcome.seconds:.2g} s. Planning took {seconds:.1f} s.",
    ]
