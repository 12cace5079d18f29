"""The time steps, or legs, into which a differentiable run (`Hybrid.simulate`) is divided.

Each is short enough for its autograd graph to be small, and they land on the output times.
"""

import dataclasses
import functools
import math
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridflow.method.step import Stepper
from hybridflow.simulation.loop import FixedSteps, Frame
from hybridflow.simulation.recording import STEPS_FOR_PEAKS
from hybridflow.simulation.schedule import Schedule

_SUBSTEPS = 16  # the most substeps in one leg: few enough for its autograd graph to be small
# A gradient is a perturbation, for which a solver's own steps were not chosen. So a run has so many
# substeps at least, and so many before each write.
_IN_A_RUN, _BEFORE_A_WRITE = 100, 16
_FOR_PEAKS = 0.25  # of an adaptive substep: a leg so short misses a crest by under 0.1%
_SAME_TIME = 1e-9  # Times within this share of a step are one, so round-off adds no tiny step.


class Leg(NamedTuple):
    """One time step of a differentiable run: its stepper, start time, and whether it is output."""

    stepper: Stepper
    start: float
    is_written: bool


class LegSteps(FixedSteps):
    """Feeds a fixed list of time steps, the `legs` of a differentiable run, to the time loop.

    `target` is the stepper of the grid on which states are output.
    """

    def __init__(self, legs: Sequence[Leg], target: Stepper) -> None:
        super().__init__(target)
        self._legs = legs

    def dt(self, step: int) -> float:
        return self._legs[step].stepper.tau

    def take(self, frame: Frame, dt: float) -> Frame:
        stepper, t, _ = self._legs[frame.step]
        return Frame(frame.step + 1, t + dt, stepper(frame.state, t), stepper, self.target)


def whole_legs(stepper: Stepper, schedule: Schedule, uncorrected: Container[int]) -> list[Leg]:
    """Return the steps of `schedule` as the legs of a differentiable run, without subdividing.

    A model with a corrector needs this, since the corrector is made for whole steps. The steps
    with the numbers `uncorrected`, counted from 1, go without it.
    """
    written, alone = set(schedule.written), stepper.using(None)
    times = enumerate(map(stepper.time, range(schedule.steps)), 1)
    return [Leg((alone if n in uncorrected else stepper).at(t), t, n in written) for n, t in times]


@torch.no_grad()
def _taken(stepper: Stepper, state: Tensor) -> int:
    """Count the substeps that an adaptive solver takes in one step from the first of `state`."""
    seen: list[None] = []
    stepper.observed(lambda _: seen.append(None))(state[:1], stepper.start)
    return len(seen)


def cut_legs(
    stepper: Stepper,
    schedule: Schedule,
    writes: Sequence[float],
    state: Tensor,
    is_perturbed: bool,
    fewest: int,
    has_peaks: bool,
) -> Iterator[Leg]:
    """Divide an uncorrected solver's differentiable run from `state` into short time steps.

    These legs have a few substeps each, and land on the output times `writes`. Substeps get no
    longer than they are in `schedule`. They get shorter if the run may differ from the one that
    they were chosen for (`is_perturbed`). There are at least `fewest` legs. If an output is a
    maximum over time (`has_peaks`), each is at most one substep, and they resolve any pulse.
    """
    prior, clock, end = stepper.prior, schedule.clock, writes[-1]
    configured = functools.cache(lambda substeps: prior.configured(prior.points, substeps))
    fewest, most = max(fewest, STEPS_FOR_PEAKS * has_peaks, 1), 1 if has_peaks else _SUBSTEPS
    longest, stable = end / fewest, math.inf  # of a leg, and of a substep
    if (prior.chooses_steps or prior.tolerance) and not prior.is_implicit:
        plan = schedule.parts.report.get("plan", {})
        pace = plan["steps"] / plan["until"] if "steps" in plan else 0
        pace = max(pace, _taken(stepper, state) / clock.size(0))
        share = _FOR_PEAKS if has_peaks else _SUBSTEPS
        longest = min(longest, 2.0 ** math.ceil(math.log2(share / max(pace, 1 / end))))
    if is_perturbed and not prior.is_implicit:  # A gradient holds modes that the state may lack.
        stable = min(longest, stepper.tau / prior.substeps(stepper.tau))
        stable /= prior.fewest_stable(stable)
    edges, t, step, timeline = iter(writes), 0.0, 0, stepper.space.timeline
    while t < end:
        write = next(edges)
        while t < write:
            stop = clock.time(step + 1)
            size = clock.size(step) / prior.substeps(stepper.tau)
            if is_perturbed and not prior.is_implicit:
                size = min(size, stable, end / _IN_A_RUN, write / _BEFORE_A_WRITE)
            step += stop < write + _SAME_TIME * clock.size(step)
            stop = write if stop > write - _SAME_TIME * size else stop
            count = math.ceil((stop - t) / min(longest, most * size) * (1 - 1e-9))
            tau = float(f"{(stop - t) / count:.13g}")
            fitted = configured(math.ceil(tau / size * (1 - 1e-9)))
            leg = dataclasses.replace(stepper, prior=fitted, tau=tau, ends=())
            for k in range(count):
                start, is_written = stepper.start + t + k * tau, stop == write and k == count - 1
                pieces = timeline.intervals(start, tau) if has_peaks else [(start, tau)]
                for n, (begin, length) in enumerate(pieces, 1):
                    yield Leg(leg.with_dt(length), begin, is_written and n == len(pieces))
            t = stop
