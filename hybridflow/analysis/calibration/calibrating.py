"""`calibrate`: a least-squares fit of a problem's parameters to measured outputs."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from hybridflow.accuracy.planning.planner import plan
from hybridflow.accuracy.tolerance import GivenTolerance
from hybridflow.analysis.calibration.optimiser import Fit
from hybridflow.analysis.calibration.result import Calibration, assess
from hybridflow.analysis.calibration.starts import explains, gives_level, search
from hybridflow.errors import (
    HybridflowError,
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
from hybridflow.simulation.members import spelt
from hybridflow.simulation.variants import parametrised, understood_ranges

_MOST_PLANS = 5  # Each plan is followed by a fit, which may move the values away from it.
_SETTLED = 0.05  # A plan still serves for values that differ from its own by less than this share.


def _names(problem: Problem, fit: str | Sequence[str]) -> list[str]:
    """The distinct names in `fit`, each checked to be a real parameter of the problem."""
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
    tolerance: GivenTolerance = "0.1%",
    progress: bool = True,
    unit: str | None = None,
    start: object = None,
    **planning: Any,
) -> Calibration:
    """Fit some parameters to measured outputs, starting from the problem's own values.

        result = calibrate(problem, "gauges.csv", fit=["k", "h"])
        result.values["k"], result.errors["k"], result.plot()

    If that fit is not close, it tries other starts. It raises `HybridflowError` if the best is no
    better than the data's mean.

    Args:
        model: A `Problem`, which is planned anew as the values move, or a model.
        data: A CSV file, or a dict of its columns: the times, and outputs that are one number.
        ranges: Bounds for some of the values. Any other keeps its sign, unless it starts at 0.
        noise: The standard deviation of the measurements, or of each output's. Default: estimated.
        unit, start: How dates or clock times in the data are counted, as for a `Table`.
        tolerance, planning: The arguments of `plan`, if `model` is a `Problem`.
    """
    problem = model if isinstance(model, Problem) else parametrised(model.problem)
    names, bounds = _names(problem, fit), understood_ranges(problem, ranges) if ranges else {}
    with status_line("calibrating", progress) as show:
        work = Fit(problem, data, names, bounds, show, unit=unit, start=start)
        if work.count <= len(names):
            raise InputError(f"{len(names)} parameters need more measurements than that.")
        if not isinstance(noise, Mapping):
            noise = dict.fromkeys(work.measured, noise) if noise else {}
        for name in noise.keys() - work.measured.keys():
            hint = suggest(name, work.measured)
            raise InputError(f"noise names no measured output {name!r}. {hint}")
        given = {name: positive("noise", x) for name, x in noise.items()}
        with warnings.catch_warnings(action="ignore", category=HybridflowWarning):
            first, has_searched = work.x, False
            for _ in range(_MOST_PLANS):
                before = work.x
                if isinstance(model, Problem):
                    current = model.with_parameters(work.values(work.x), alike=False)
                    work.use(plan(current, work.until, tolerance, progress=False, **planning))
                else:
                    work.use(model)
                estimated, has_converged = work.solve(given)
                if not has_searched:
                    solved, has_searched = work.x, True
                    search(work, first, given)
                    if work.x is not solved:
                        estimated, has_converged = work.solve(given)
                if is_settled := abs(work.x - before).max() < _SETTLED:
                    break
            result = assess(work, estimated, given)
    if not (explains(work, given) or (gives_level(work) and not result.warnings)):
        raise HybridflowError(
            "The fit is no better than the data's mean, from any start that was tried. Its best "
            f"is at {spelt(result.values)}. Check the equations, the columns and their units. Or "
            "give the parameters ranges: without one, a parameter keeps its sign."
        )
    # A fit that wanders because the data do not determine it has a warning of its own.
    is_settled = has_converged and (is_settled or bool(result.warnings))
    result.warnings.extend(work.simulator.warnings)
    if not is_settled:
        result.warnings.append(
            "The fit has not settled. Start nearer, or give the parameters ranges."
        )
    if progress:
        echo(result)
    for message in result.warnings:
        warn(message)
    return result
