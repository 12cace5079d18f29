"""What a plan changes in a rollout: what is run, what its errors are, and what its user is told."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridflow.certifying.recheck import recheck
from hybridflow.certifying.tolerance import Tolerance
from hybridflow.errors import HybridflowWarning
from hybridflow.hybrid.assembly import Assembly
from hybridflow.hybrid.records import Plan
from hybridflow.running.planned import covers, diagnostics
from hybridflow.running.rollout import Options
from hybridflow.storage.rollout_reader import RolloutReader


@dataclass(frozen=True)
class PlannedRun:
    parts: Assembly
    steps: int
    options: Options
    warnings: list[str]


def planned_run(
    parts: Assembly,
    plan: Plan,
    steps: int,
    initial: Any,
    options: Options,
    certify: bool,
    shown: bool,
) -> PlannedRun:
    """The run that the plan has taken has its certificate. Any other is checked anew."""
    stride, fields = plan["stride"], parts.problem.state_fields
    as_planned = math.isclose(stride * parts.tau * len(plan["times"]), plan["until"])
    if "certificate" in plan and as_planned and covers(plan, initial is None, steps * parts.tau):
        known = diagnostics(plan["certificate"], fields, stride, steps)
        options = dataclasses.replace(options, estimate=False, rehearsed=True, diagnostics=known)
        return PlannedRun(parts, steps, options, plan["certificate"]["warnings"])
    if not (certify or options.estimate):
        unknown = "The plan has not seen this run, so its error is unknown. Leave certify on."
        return PlannedRun(parts, steps, options, [unknown])
    if parts.report["selected"] == "network" or not steps:  # Residuals judge it as it goes.
        return PlannedRun(parts, steps, dataclasses.replace(options, estimate=True), [])
    stride = math.gcd(steps, options.every) if stride > 1 else 1
    with (
        warnings.catch_warnings(action="ignore", category=HybridflowWarning),
        np.errstate(all="ignore"),
    ):
        checked = recheck(parts, plan, initial, stride, steps // stride, shown)
    if checked is None:
        unknown = "No finer run got to the end of this one, so its error is unknown."
        return PlannedRun(parts, steps, dataclasses.replace(options, estimate=False), [unknown])
    steps, every = (n // stride * checked.stride for n in (steps, options.every))
    options = dataclasses.replace(options, every=every, rehearsed=True)
    if checked.is_refined or not (options.estimate and "certificate" not in plan):
        known = diagnostics(checked.certificate, fields, checked.stride, steps)
        options = dataclasses.replace(options, estimate=False, diagnostics=known)
    return PlannedRun(checked.parts, steps, options, checked.certificate["warnings"])


def network_doubts(parts: Assembly, plan: Plan, run: RolloutReader) -> Iterator[str]:
    """A trained network cannot be refined, so its user is told if it falls short."""
    if run.field_errors is None or run.field_sizes is None:
        return
    tolerance = Tolerance(plan["tolerance"], parts.problem.state_fields)
    shape = (-1, run.members, len(tolerance.names))
    tolerance.variation = np.nanmax(run.field_sizes.reshape(shape), axis=(0, 1))
    worst = tolerance.shares(np.nan_to_num(run.field_errors[run.steps]).reshape(shape)).max()
    if worst > 1:
        yield (
            f"The estimated error is {worst:.2g} times above the tolerance of {tolerance}. Plan "
            "again with this initial state and end time."
        )
