"""From a number of steps, an end time or given writes to the steps that a rollout takes."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from hybridflow.errors import InputError, count
from hybridflow.method.snapshots import revive, snapshot
from hybridflow.simulation.parts import ModelParts
from hybridflow.timestepping.clock import Clock, Writes, end_time, understood_writes, write_times

Result = TypeVar("Result")
_APART = 0.1  # of a step. A write that a stop follows sooner is dropped.


def steps_or_until(function: Callable[..., Result]) -> Callable[..., Result]:
    """Lets `until` stand in for the second argument, `steps`, which is otherwise required."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        if len(arguments) < 2:
            options.setdefault("steps", None)
        return function(*arguments, **options)

    return call


def steps_to(until: float, tau: float) -> int:
    """The fewest steps of at most `tau`, but for round-off."""
    if not until / tau < 2**40:
        raise InputError(f"until = {until:g} is too many steps of tau = {tau:g}.")
    return max(1, math.ceil(until / tau * (1 - 1e-9)))


@dataclass(frozen=True)
class Schedule:
    """Step 0 and the last are written, and between them the `chosen` or every `every`-th."""

    parts: ModelParts
    steps: int
    every: int = 1
    chosen: Sequence[int] | None = None
    stop: str = ""  # the condition that ends it, if one does

    @property
    def clock(self) -> Clock:
        return Clock(self.parts.tau, self.parts.ends)

    @property
    def end(self) -> float:
        return self.clock.time(self.steps)

    @property
    def written(self) -> list[int]:
        steps = range(0, self.steps, self.every) if self.chosen is None else self.chosen
        return sorted({0, *(step for step in steps if step < self.steps), self.steps})

    def ending(self, step: int, size: float, stop: str) -> "Schedule":
        """Cut short, so that its last step is the one from `step` and has that size."""
        clock = self.clock
        ends = (*clock.times(step)[1:], clock.time(step) + size)
        is_close = size < _APART * clock.size(max(step - 1, 0))
        chosen = [own for own in self.written if own < step + 1 - is_close]
        return Schedule(self.parts.with_ends(ends), step + 1, 1, chosen, stop)


def _with_shorter_steps(parts: ModelParts, tau: float) -> ModelParts:
    other = copy.copy(parts)
    other.tau = tau

    def shorten() -> None:
        prior = parts.stepper.prior
        prior.adopt_substeps(tau, prior.substeps(parts.tau))
        stepper = dataclasses.replace(parts.stepper, tau=tau)
        other.stepper = revive(stepper, snapshot(parts.stepper), None, parts.states())

    parts.group.run(shorten)
    return other


def _through(parts: ModelParts, times: Sequence[float], every: int) -> Schedule:
    """Steps of `tau`, and a shorter one up to each of the `times` that needs it."""
    ends, chosen, tau = list[float](), [], parts.tau
    for before, time in zip([0.0, *times], times):
        ends += [before + step * tau for step in range(1, steps_to(time - before, tau))]
        ends.append(time)
        chosen.append(len(ends))
    clock = Clock(tau, tuple(ends))
    odd = next((step for step in range(len(ends)) if clock.size(step) != tau), None)
    if odd is not None and not parts.group.run(lambda: parts.stepper.takes_any_step):
        raise InputError(
            f"This corrector has no defect, so it takes only steps of {tau:g}, and t = "
            f"{ends[odd]:g} is not a whole number of them. Write at other times."
        )
    return Schedule(parts.with_ends(clock.ends), len(ends), 1, chosen[every - 1 :: every])


def as_planned(parts: ModelParts, times: Sequence[float], every: int = 1) -> Schedule:
    """A plan takes the same number of steps from each write to the next."""
    stride = parts.report["plan"]["stride"]
    ends = Clock(parts.tau, times).divided(stride).ends
    return Schedule(parts.with_ends(ends), len(ends), every * stride)


def towards_stop(
    parts: ModelParts, until: float | None, every: int, writes: Writes | None
) -> Schedule:
    """The steps in which a stop is sought. Those of a plan grow past its end, which is the stop."""
    plan = parts.report.get("plan")
    if not plan or parts.report.get("selected") == "network":
        if (until := end_time(until, writes)) is None:
            raise InputError("Give the stop a number of steps or an end time, until, as its limit.")
        if writes is not None:
            return schedule(parts, None, until, every, writes)
        steps = steps_to(until, parts.tau)
        return Schedule(parts, steps, count("every", every))
    until = end_time(until, writes) or plan.get("latest") or 2**20 * plan["until"]
    own = min(until, plan["until"])
    times = write_times(plan["times"] if writes is None else writes, own)
    later = [own * 1.25**k for k in range(1, math.ceil(math.log(until / own, 1.25)))]
    if writes is not None and isinstance(given := understood_writes(writes), list):
        times, later = given, []
    return as_planned(parts, write_times([*times, *later], until), count("every", every))


def schedule(
    parts: ModelParts,
    steps: int | None,
    until: float | None,
    every: int,
    writes: Writes | None = None,
) -> Schedule:
    """To end at `until`, a model with no network takes slightly shorter steps if it has to."""
    every, until, plan = count("every", every), end_time(until, writes), parts.report.get("plan")
    has_network = parts.own is not None or parts.report.get("selected") == "network"
    if (steps is None) == (until is None):
        raise InputError("Give either a number of steps or an end time, until.")
    if writes is not None:
        times = write_times(writes, until or count("steps", steps) * parts.tau)
        return (as_planned if plan and not has_network else _through)(parts, times, every)
    if plan and plan.get("uneven"):
        if until is None:
            return Schedule(as_planned(parts, plan["times"]).parts, count("steps", steps, 0), every)
        return as_planned(parts, write_times(plan["times"], until), every)
    if until is None:
        return Schedule(parts, count("steps", steps, 0), every)
    steps, every = steps_to(until, parts.tau), every * (plan["stride"] if plan else 1)
    if math.isclose(steps * parts.tau, until, rel_tol=1e-9):
        return Schedule(parts, steps, every)
    if has_network:
        raise InputError(
            f"The network was trained for steps of {parts.tau:g}, and until = {until:g} is not a "
            f"whole number of them. Go on until {steps * parts.tau:.10g}, or train with another "
            "tau."
        )
    return Schedule(_with_shorter_steps(parts, until / steps), steps, every)
