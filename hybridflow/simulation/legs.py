"""The steps of a simulation. They are short enough to checkpoint, and land on its writes."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridflow.method.step import Stepper
from hybridflow.simulation.loop import FixedSteps, Frame
from hybridflow.simulation.recording import STEPS_FOR_PEAKS
from hybridflow.simulation.schedule import Schedule

_SUBSTEPS = 16  # in one leg, at most: few enough for its graph to be small
# A gradient is a perturbation, for which a solver's own steps were not chosen. So a run has so many
# substeps at least, and so many before each write.
_IN_A_RUN, _BEFORE_A_WRITE = 100, 16


class Leg(NamedTuple):
    """One step of `stepper` from the time `start`, and whether its result is written."""

    stepper: Stepper
    start: float
    is_written: bool


class LegSteps(FixedSteps):
    """Takes the `legs` in turn, as steps 1, 2 and so on. `target` has the grid of the output."""

    def __init__(self, legs: Sequence[Leg], target: Stepper) -> None:
        super().__init__(target)
        self._legs = legs

    def dt(self, step: int) -> float:
        return self._legs[step].stepper.tau

    def take(self, frame: Frame, dt: float) -> Frame:
        stepper, t, _ = self._legs[frame.step]
        return Frame(frame.step + 1, t + dt, stepper(frame.state, t), stepper, self.target)


def whole_legs(stepper: Stepper, schedule: Schedule) -> list[Leg]:
    """One leg for each step of `schedule`, as a corrector needs, whose steps cannot be cut."""
    written = set(schedule.written)
    times = map(stepper.time, range(schedule.steps))
    return [Leg(stepper.at(t), t, step + 1 in written) for step, t in enumerate(times)]


@torch.no_grad()
def _taken(stepper: Stepper, state: Tensor) -> int:
    """How many substeps a solver that chooses them takes in its first step."""
    seen: list[None] = []
    stepper.observed(lambda _: seen.append(None))(state[:1], stepper.start)
    return len(seen)


def cut_legs(
    stepper: Stepper,
    schedule: Schedule,
    writes: Sequence[float],
    state: Tensor,
    is_perturbed: bool,
    has_peaks: bool,
) -> Iterator[Leg]:
    """The legs of a plain solver from `state`, which land on the times of the `writes`.

    Substeps get no longer than they are in `schedule`. A run that `is_perturbed`, or that
    `has_peaks` among its outputs, gets more of them.
    """
    prior, clock, end = stepper.prior, schedule.clock, writes[-1]
    configured = functools.cache(lambda substeps: prior.configured(prior.points, substeps))
    longest = end / STEPS_FOR_PEAKS if has_peaks else math.inf  # of a step
    if (prior.chooses_steps or prior.tolerance) and not prior.is_implicit:
        plan = schedule.parts.report.get("plan", {})
        pace = plan["steps"] / plan["until"] if "steps" in plan else 0
        pace = pace or _taken(stepper, state) / clock.size(0)
        longest = min(longest, 2.0 ** math.ceil(math.log2(_SUBSTEPS / max(pace, 1 / end))))
    edges, t, step = iter(writes), 0.0, 0
    while t < end:
        write = next(edges)
        while t < write:
            stop = clock.time(step + 1)
            size = clock.size(step) / prior.substeps(stepper.tau)
            if is_perturbed and not prior.is_implicit:
                size = min(size, end / _IN_A_RUN, write / _BEFORE_A_WRITE)
            step += stop < write + 1e-9 * clock.size(step)
            stop = write if stop > write - 1e-9 * size else stop
            count = math.ceil((stop - t) / min(longest, _SUBSTEPS * size) * (1 - 1e-9))
            tau = float(f"{(stop - t) / count:.13g}")
            fitted = configured(math.ceil(tau / size * (1 - 1e-9)))
            leg = dataclasses.replace(stepper, prior=fitted, tau=tau, ends=())
            for k in range(count):
                yield Leg(leg, stepper.start + t + k * tau, stop == write and k == count - 1)
            t = stop
