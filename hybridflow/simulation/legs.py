"""The steps of a simulation. They are short enough to checkpoint, and land on its writes."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridflow.method.step import Stepper
from hybridflow.simulation.schedule import Schedule

_SUBSTEPS = 16  # in one step
# A gradient is a perturbation, for which a solver's own steps were not chosen. So a run has so many
# substeps at least, and so many before each write.
_IN_A_RUN, _BEFORE_A_WRITE = 100, 16
_FOR_PEAKS = 400


class Leg(NamedTuple):
    stepper: Stepper
    start: float
    is_written: bool


def whole_legs(stepper: Stepper, schedule: Schedule) -> list[Leg]:
    """A corrector's steps cannot be cut."""
    written = set(schedule.written)
    times = map(stepper.time, range(schedule.steps))
    return [Leg(stepper.at(t), t, step + 1 in written) for step, t in enumerate(times)]


@torch.no_grad()
def _taken(stepper: Stepper, state: Tensor) -> int:
    """How many substeps a solver that chooses them takes in its first step."""
    seen: list[None] = []
    prior = stepper.prior.observed(lambda _: seen.append(None))
    dataclasses.replace(stepper, prior=prior)(state[:1], stepper.start)
    return len(seen)


def cut_legs(
    stepper: Stepper,
    schedule: Schedule,
    writes: Sequence[float],
    state: Tensor,
    is_perturbed: bool,
    has_peaks: bool,
) -> Iterator[Leg]:
    """For a plain solver, whose substeps get no longer than they are in `schedule`."""
    prior, clock, end = stepper.prior, schedule.clock, writes[-1]
    configured = functools.cache(lambda substeps: prior.configured(prior.points, substeps))
    longest = end / _FOR_PEAKS if has_peaks else math.inf  # of a step
    if (prior.chooses_steps or getattr(prior, "tolerance", None)) and not prior.is_implicit:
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
            own = dataclasses.replace(stepper, prior=fitted, tau=tau, ends=())
            for k in range(count):
                yield Leg(own, stepper.start + t + k * tau, stop == write and k == count - 1)
            t = stop
