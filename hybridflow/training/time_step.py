"""Chooses the number of time steps of a hybrid model, for a user who gives only an end time."""

import dataclasses
import math

import torch
from torch import Tensor

from hybridflow.method.step import Stepper
from hybridflow.problem.grid import refinements
from hybridflow.protocols import Prior
from hybridflow.simulation.guard import Guard
from hybridflow.simulation.loop import march
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.precision import dtype_for, in_dtype
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.diagnosis import diagnose
from hybridflow.training.probing import CONTRACTION, contraction

FEWEST_STEPS, MOST_STEPS = 100, 6400  # Between these, the count is a multiple of 50.
_STRIDE = 20  # Of a run of the fewest steps, one state in so many is examined.
_TIME_FLOOR = 0.1  # The residual's own error must be under this share of the prior's.


def _residual_sees_error(stepper: Stepper, state: Tensor, t: float) -> bool:
    """Test that the residual's quadrature error in time is small beside the prior's step error.

    The step starts from `state` at `t`. A step whose error is round-off passes too.
    """
    sizes = diagnose(dataclasses.replace(stepper, field_scales=stepper.scales_for(state)), state, t)
    return sizes.error <= sizes.round_off or sizes.time_floor < _TIME_FLOOR * sizes.error


@torch.no_grad()
def _count_steps(parts: ModelParts, until: float) -> int:
    """Return a number of steps over the time `until` that are short enough to train on.

    The number is raised from `FEWEST_STEPS` until, on states from an uncorrected run, the
    residual's Jacobian is near the identity and its quadrature error is small.
    """
    parts = in_dtype(parts, dtype_for(parts, parts.timed_states(), FEWEST_STEPS))
    stepper, start = parts.stepper, parts.timed_states()
    working = refinements(stepper.prior.points, stepper.space.points)[2]
    stepper = stepper.on(space := stepper.space.coarsened(working))
    start = TimedState(space.resample(start.values, working), start.time)
    stepper, initial = stepper.starting(start)
    space.timeline.require(start.time, start.time + until)
    guard = Guard(stepper.alone(), FEWEST_STEPS, stepper.scales_for(initial, FEWEST_STEPS))
    samples = [(initial, start.time)]  # not enough alone, since a flow may start from rest
    for frame in march(guard, guard.first_frame(initial), FEWEST_STEPS):
        if frame.step % _STRIDE == 0:
            samples.append((space.resample(frame.state, working), frame.time))
    states, steps = torch.cat([state for state, _ in samples]), FEWEST_STEPS
    while steps < MOST_STEPS:
        stepper = dataclasses.replace(stepper, tau=until / steps)
        stepper = dataclasses.replace(stepper, field_scales=stepper.scales_for(states))
        # Half of what the probes allow, so that they are free to choose a finer working grid.
        excess = max(contraction(stepper, *sample) for sample in samples) / (CONTRACTION / 2)
        if excess <= 1 and all(_residual_sees_error(stepper, *samples[k]) for k in (0, -1)):
            break
        factor = min(max(excess, 1.5), 4) if math.isfinite(excess) else 4
        steps = 50 * math.ceil(steps * factor / 50)
    return min(steps, MOST_STEPS)


def default_steps(prior: Prior, until: float) -> int:
    """Return how many steps a hybrid around `prior` should take over the time `until`.

    They are so many that the flow crosses under a cell of the working grid in each, and that the
    residual's own error is small beside the prior's.
    """
    parts = ModelParts(prior, until / FEWEST_STEPS, "cpu")
    return parts.group.run(lambda: _count_steps(parts, until))
