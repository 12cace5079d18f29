"""What a plan and a stop change in a rollout: what is run, its errors, and its warnings."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridflow.accuracy.recheck import recheck
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.errors import HybridflowWarning, InstabilityError, PastTableError
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.planned import diagnostics
from hybridflow.simulation.records import Certificate, Plan
from hybridflow.simulation.rollout import Options
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.stops import STEADY, Pilot, unmet
from hybridflow.support.types import Array

_NEARLY = 1.01  # A plan's certificate holds for a stop that comes so much later than it foresaw.


@dataclass(frozen=True)
class Run:
    schedule: Schedule
    options: Options
    warnings: tuple[str, ...] = ()
    certificate: Certificate | None = None
    certified: tuple[float, ...] = ()  # its times

    def with_diagnostics(self) -> "Run":
        if self.certificate is None:
            return self
        own = self.schedule
        fields, times = own.parts.problem.state_fields, own.clock.times(own.steps)
        known = diagnostics(self.certificate, fields, self.certified, times)
        options = dataclasses.replace(self.options, estimate=False, diagnostics=known)
        return dataclasses.replace(self, options=options)


def _is_covered(schedule: Schedule, plan: Plan) -> bool:
    """Whether the plan has taken these very steps. A stop may cut the last one short."""
    stride, whole = plan["stride"], schedule.steps - bool(schedule.stop)
    if schedule.end > plan["until"] * (_NEARLY if schedule.stop else 1 + 1e-9):
        return False
    own = [schedule.clock.time(step) for step in range(stride, whole + 1, stride)]
    first = math.isclose(stride * schedule.clock.size(0), plan["times"][0]) or not whole
    return (
        first
        and len(own) <= len(plan["times"])
        and np.allclose(own, plan["times"][: len(own)], 1e-9, 0)
    )


def _is_in_range(parts: ModelParts) -> bool:
    """Whether only parameters with a range differ from the plan's, and they lie in it."""
    ranges, own = parts.report.get("ranges", {}), parts.problem.describe()["parameters"]
    return (
        bool(ranges)
        and parts.varied <= ranges.keys()
        and all(low <= own[n] <= high for n, (low, high) in ranges.items())
    )


def _certified(run: Run, plan: Plan, initial: Any, certify: bool, shown: bool) -> Run:
    """The run that the plan has taken has its certificate. Any other is checked anew."""
    schedule, options, parts = run.schedule, run.options, run.schedule.parts
    rehearsed = dataclasses.replace(options, rehearsed=True)
    is_seen = "certificate" in plan and initial is None and _is_covered(schedule, plan)
    if is_seen and parts.varied and not certify and _is_in_range(parts):
        return Run(schedule, rehearsed)
    if is_seen and _is_own(parts, plan):
        known = plan["certificate"]
        return Run(schedule, rehearsed, tuple(known["warnings"]), known, tuple(plan["times"]))
    if not (certify or options.estimate):
        unknown = "The plan has not seen this run, so its error is unknown. Leave certify on."
        return Run(schedule, options, (unknown,))
    if (
        parts.report["selected"] == "network" or not schedule.steps
    ):  # Residuals judge it as it goes.
        return Run(schedule, dataclasses.replace(options, estimate=True))
    stride = math.gcd(*schedule.written) if plan["stride"] > 1 else 1
    with (
        warnings.catch_warnings(action="ignore", category=HybridflowWarning),
        np.errstate(all="ignore"),
    ):
        checked = recheck(parts, plan, initial, stride, schedule.steps // stride, shown)
    if checked is None:
        unknown = "No finer run got to the end of this one, so its error is unknown."
        return Run(schedule, dataclasses.replace(options, estimate=False), (unknown,))
    certified = tuple(schedule.clock.times(schedule.steps)[stride::stride])
    steps, every = (n // stride * checked.stride for n in (schedule.steps, schedule.every))
    chosen = schedule.chosen and [n // stride * checked.stride for n in schedule.chosen]
    schedule = Schedule(checked.parts, steps, max(every, 1), chosen, schedule.stop)
    is_carried = options.estimate and "certificate" not in plan and not checked.is_refined
    known = checked.certificate
    return Run(
        schedule, rehearsed, tuple(known["warnings"]), None if is_carried else known, certified
    )


def stopped(pilot: Pilot, stop: str, tolerance: Tolerance | None, exactly: bool = True) -> Schedule:
    if stop != STEADY:
        return pilot.until(stop, exactly)
    if tolerance is None:
        return pilot.until_steady()

    def judge(changes: Array, variation: Array) -> float:
        tolerance.variation = variation
        return float(tolerance.shares(changes[None, None])[0])

    return pilot.until_steady(judge)


def _is_own(parts: ModelParts, plan: Plan) -> bool:
    """Whether the plan has run with these parameters."""
    return not parts.varied and plan.get("is_rehearsed", True)


def _stopping(
    schedule: Schedule, initial: Any, options: Options, plan: Plan | None, stop: str
) -> Schedule:
    """If the run fails before its stop, it is left whole, to write what it can."""
    if (
        plan
        and stop == STEADY == plan.get("stop")
        and initial is None
        and _is_own(schedule.parts, plan)
    ):
        step = round(plan["stride"] * len(plan["times"]))
        if step <= schedule.steps and math.isclose(schedule.clock.time(step), plan["until"]):
            if plan["is_met"]:
                return dataclasses.replace(schedule, steps=step, stop=stop)
            if step == schedule.steps:
                return schedule
    tolerance = Tolerance(plan["tolerance"], schedule.parts.problem.state_fields) if plan else None
    options = dataclasses.replace(options, rehearsed=bool(plan))
    with contextlib.suppress(InstabilityError, PastTableError):
        return stopped(Pilot(schedule, initial, options), stop, tolerance)
    return schedule


def prepared_run(
    whole: Schedule,
    initial: Any,
    options: Options,
    plan: Plan | None,
    stop: str,
    certify: bool,
    shown: bool,
) -> Run:
    run = Run(_stopping(whole, initial, options, plan, stop) if stop else whole, options)
    if plan:
        own = run.schedule.parts
        run = _certified(run, plan, initial, certify, shown)
        if run.schedule.stop not in ("", STEADY) and run.schedule.parts is not own:
            run = dataclasses.replace(run, schedule=_stopping_again(run, whole.end, initial, plan))
    if stop and not run.schedule.stop:
        run = dataclasses.replace(run, warnings=(*run.warnings, unmet(stop, whole.end)))
    return run.with_diagnostics()


def _stopping_again(run: Run, latest: float, initial: Any, plan: Plan) -> Schedule:
    """A refined run meets its stop at a slightly different time."""
    own = run.schedule
    later = np.linspace(own.end, min(latest, 1.5 * own.end), own.steps + 1)[1:]
    ends = (*own.parts.ends, *later[later > own.end].tolist())
    longer = Schedule(own.parts.with_ends(ends), len(ends), 1, own.written[:-1])
    return _stopping(longer, initial, run.options, plan, own.stop)


def network_doubts(parts: ModelParts, plan: Plan, run: RolloutReader) -> Iterator[str]:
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
