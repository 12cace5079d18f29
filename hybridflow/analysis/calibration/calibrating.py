"""`calibrate`, the front door."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from hybridflow.accuracy.planning.planner import plan
from hybridflow.accuracy.tolerance import Given
from hybridflow.analysis.calibration.optimiser import Fit
from hybridflow.analysis.calibration.result import Calibration, summarised
from hybridflow.errors import (
    HybridflowWarning,
    InputError,
    positive,
    suggest,
    warn,
)
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import echo
from hybridflow.parallel.progress import status_line
from hybridflow.problem.problem import Problem
from hybridflow.simulation.variants import parametrised, understood_ranges

TOLERANCE = "0.1%"
_MOST_PLANS = 4


def _names(problem: Problem, fit: str | Sequence[str]) -> list[str]:
    names = list(dict.fromkeys(fit.replace(",", " ").split() if isinstance(fit, str) else fit))
    if not names:
        raise InputError('fit names no parameter. Give some, as in fit=["k", "h"].')
    problem.named.require_known(names)
    for name in names:
        if not isinstance(problem.parameters.get(name), float):
            raise InputError(
                f"calibrate fits real numbers, and {name} is none. Use model.simulate for it."
            )
    return names


def calibrate(
    model: Problem | Hybrid,
    data: Any,
    fit: str | Sequence[str],
    *,
    ranges: Mapping[str, Sequence[float]] | None = None,
    noise: float | Mapping[str, float] | None = None,
    tolerance: Given = TOLERANCE,
    progress: bool = True,
    **planning: Any,
) -> Calibration:
    """Fit some parameters to measured outputs, starting from the problem's own values.

        found = calibrate(problem, "gauges.csv", fit=["k", "h"])
        found.values["k"], found.errors["k"], found.plot()

    Args:
        model: A `Problem`, which is planned anew as the values move, or a model to use as it is.
        data: A CSV file, or a dict of its columns: the times, and outputs that are one number.
        ranges: Bounds for some of the values. Any other keeps its sign, unless it starts at 0.
        noise: The standard deviation of the measurements, or of each output's. Default: estimated.
        tolerance, planning: Those of `plan`, for a `Problem`.
    """
    problem = model if isinstance(model, Problem) else parametrised(model.parts)
    names, bounds = _names(problem, fit), understood_ranges(problem, ranges) if ranges else {}
    with status_line("calibrating", progress) as show:
        work = Fit(problem, data, names, bounds, show)
        if work.count <= len(names):
            raise InputError(f"{len(names)} parameters need more measurements than that.")
        each = (
            noise
            if isinstance(noise, Mapping)
            else dict.fromkeys(work.measured if noise else (), noise)
        )
        for name in each.keys() - work.measured.keys():
            raise InputError(
                f"noise names no measured output {name!r}. {suggest(name, work.measured)}"
            )
        given, doubts = {name: positive("noise", x) for name, x in each.items()}, list[str]()
        for _ in range(_MOST_PLANS):
            before = work.x
            with warnings.catch_warnings(action="ignore", category=HybridflowWarning):
                if isinstance(model, Problem):
                    own = model.with_parameters(work.values(work.x), alike=False)
                    work.use(plan(own, work.until, tolerance, progress=False, **planning))
                    doubts = work.model.report["plan"]["certificate"]["warnings"]
                else:
                    work.use(model)
                estimated, has_converged = work.solve(given)
            if is_settled := not isinstance(model, Problem) or abs(work.x - before).max() < 0.05:
                break
        with warnings.catch_warnings(action="ignore", category=HybridflowWarning):
            found = summarised(work, estimated, given)
    unsettled = ["The fit has not settled. Start nearer, or give the parameters ranges."]
    found = dataclasses.replace(
        found,
        warnings=[
            *found.warnings,
            *doubts,
            *unsettled * (not (has_converged and (is_settled or found.warnings))),
        ],
    )
    if progress:
        echo(found)
    for message in found.warnings:
        warn(message)
    return found
