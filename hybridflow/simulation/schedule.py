"""Turns a number of steps, an end time or output times into the steps that a rollout takes."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from hybridflow.errors import InputError, count
from hybridflow.io.rollouts.contents import Contents, Tasks
from hybridflow.method.snapshots import revive, snapshot
from hybridflow.simulation.parts import ModelParts
from hybridflow.timestepping.clock import (
    Clock,
    Writes,
    end_time,
    listable,
    understood_writes,
    write_times,
)

_MOST_STEPS = 2**40  # more than any run could take
_GROWTH = 1.25  # of the time from one write to the next, past a plan's own end
_NO_LIMIT = 2**20  # times a plan's own end: how far a stop is sought if no limit is given
_APART = 0.1  # of a step. A write that a stop follows sooner is dropped.


def steps_to(until: float, tau: float) -> int:
    """The fewest steps of at most `tau` that reach the time `until`, but for round-off."""
    if not until / tau < _MOST_STEPS:
        raise InputError(f"until = {until:g} is too many steps of tau = {tau:g}.")
    return max(1, math.ceil(until / tau * (1 - 1e-9)))


@dataclass(frozen=True)
class Schedule:
    """The steps that a model takes in one run, and those of them that are written.

    Step 0 and the last are written, and between them the `chosen` steps or every `every`-th.
    `stop` is the condition that holds at the last step, if one has ended the run.
    """

    parts: ModelParts
    steps: int
    every: int = 1
    chosen: Sequence[int] | None = None
    stop: str = ""

    @property
    def clock(self) -> Clock:
        """The times and the lengths of the steps, counted from the start."""
        return Clock(self.parts.tau, self.parts.ends)

    @property
    def end(self) -> float:
        """The time from the start to the last step."""
        return self.clock.time(self.steps)

    @property
    def written(self) -> list[int]:
        """The numbers of the steps whose states are output, in order, including 0 and the last."""
        return sorted({*self.written_before(self.steps), self.steps})

    def written_before(self, limit: int) -> list[int]:
        """Return the numbers of the output steps below `limit`, for a run that goes beyond it."""
        steps = range(0, limit, self.every) if self.chosen is None else self.chosen
        listable(len(steps), "writes")
        return sorted({0, *(step for step in steps if step < limit)})

    def contents(self, tasks: Tasks) -> Contents:
        """Return the layout of this run's output file, which stores the quantities in `tasks`."""
        times = self.clock.times(self.steps) if self.parts.ends else []
        step_times = [tasks.start + time for time in times]
        return Contents(tasks, self.parts.tau, self.steps, self.written, step_times, self.stop)

    def ending(self, step: int, size: float, stop: str) -> "Schedule":
        """Return this schedule ended early by the condition `stop`.

        After `step` whole steps comes a last one of length `size`.
        """
        clock = self.clock
        ends = (*clock.times(step)[1:], clock.time(step) + size)
        is_close = size < _APART * clock.size(max(step - 1, 0))
        chosen = self.written_before(step + 1 - is_close)
        return Schedule(self.parts.with_ends(ends), step + 1, 1, chosen, stop)


def _with_shorter_steps(parts: ModelParts, tau: float) -> ModelParts:
    """Copy a model that has no network, with the shorter step `tau` and as many substeps."""
    shortened = copy.copy(parts)
    shortened.tau = tau

    def shorten() -> None:
        substeps = parts.stepper.prior.substeps(parts.tau)
        stepper = dataclasses.replace(parts.stepper, tau=tau).with_substeps(substeps)
        shortened.use_stepper(revive(stepper, snapshot(parts.stepper), None, parts.states()))

    parts.group.run(shorten)
    return shortened


def _through(parts: ModelParts, times: Sequence[float], every: int) -> Schedule:
    """Return a schedule that lands on the output `times`, of which every `every`-th is written.

    Its steps have the model's length `tau`, but for a shorter one before each time that needs it.
    """
    ends, chosen, tau = list[float](), [], parts.tau
    listable(steps_to(times[-1], tau), "steps")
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
    """Return the schedule by which a model made by `plan` reaches the output `times`.

    Each interval between them gets the plan's number of equal steps. Every `every`-th is written.
    """
    stride = parts.report["plan"]["stride"]
    ends = Clock(parts.tau, times).divided(stride).ends
    return Schedule(parts.with_ends(ends), len(ends), every * stride)


def towards_stop(
    parts: ModelParts, until: float | None, every: int, writes: Writes | None
) -> Schedule:
    """Return the longest schedule that a run may take while it waits for its stop condition.

    Beyond the end time that a model was planned for, the steps grow geometrically.
    """
    plan = parts.report.get("plan")
    if not plan or parts.report.get("selected") == "network":
        if (until := end_time(until, writes)) is None:
            raise InputError("Give the stop a number of steps or an end time, until, as its limit.")
        if writes is not None:
            return schedule(parts, None, until, every, writes)
        steps = steps_to(until, parts.tau)
        return Schedule(parts, steps, count("every", every))
    until = end_time(until, writes) or plan.get("latest") or _NO_LIMIT * plan["until"]
    planned = min(until, plan["until"])
    times = write_times(plan["times"] if writes is None else writes, planned)
    later = [planned * _GROWTH**k for k in range(1, math.ceil(math.log(until / planned, _GROWTH)))]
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
    """Check a rollout's `steps`, `until`, `every` and output times, and return its `Schedule`.

    To end at `until`, a model with no network takes slightly shorter steps if it has to.
    """
    every, until, plan = count("every", every), end_time(until, writes), parts.report.get("plan")
    has_network = parts.users_corrector is not None or parts.report.get("selected") == "network"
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
