"""Says in words what each part of a trained hybrid adds, from the report of its training."""

from hybridflow.io.records import Report
from hybridflow.problem.grid import label
from hybridflow.support.types import TINY, Points


def contributions(report: Report, target: Points, has_network: bool = True) -> list[str]:
    """Return sentences on the numerical correction, the network and the working grid of a hybrid.

    There are none if the `report` is not that of a trained correction. `target` is the problem's
    grid. Without `has_network`, they describe a run in which the network is switched off.
    """
    if (
        report.get("selected") not in ("numerical correction", "network")
        or "prior_score" not in report
    ):
        return []
    design, sentences = report.get("design") or {"points": target}, []
    grid, without = label(design["points"]), report.get("numerical_score") or report["prior_score"]
    gain = f"lowers the prior's residual {report['prior_score'] / without:,.1f} times"
    if design.get("defect"):
        count = "two evaluations" if design.get("two_evaluations") else "one evaluation"
        sentences.append(f"The defect, {count} of the equations on {grid} points, {gain}.")
    elif design.get("linear"):
        sentences.append(f"A fitted linear map on {grid} points {gain}.")
    if design.get("ignores_prior"):
        sentences.append("The prior did harm and is not used, so the defect is a plain solver.")
    if report["selected"] != "network":
        sentences.append("No network is used, since none added anything.")
    elif has_network:
        sentences.append(
            f"The network lowers the residual {without / max(report['score'], TINY):,.1f} times"
            + (" more." if sentences else ".")
        )
    else:
        sentences.append("The network is switched off.")
    if tuple(design["points"]) == tuple(target):
        sentences.append("The correction works on the target grid itself, so no grid is saved.")
    return sentences
