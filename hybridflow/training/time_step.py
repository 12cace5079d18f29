"""A hybrid's number of steps, for a user who gives only an end time."""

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
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.diagnosis import diagnose
from hybridflow.training.probing import contraction

FEWEST_STEPS, MOST_STEPS, SAMPLES = 100, 6400, 5
# Half of what the probes allow, so that they are free to choose a finer working grid.
_CONTRACTION = 0.15


def _samples(stepper: Stepper, initial: Tensor) -> list[Tensor]:
    """Of the prior's own run, since a flow may start from rest."""
    guard = Guard(stepper.alone(), FEWEST_STEPS, stepper.scales_for(initial, FEWEST_STEPS))
    frames = march(guard, guard.first_frame(initial), FEWEST_STEPS)
    states = (frame.state for frame in frames if frame.step % (FEWEST_STEPS // SAMPLES) == 0)
    return [initial, *(stepper.space.resample(x, stepper.space.points) for x in states)]


def _residual_sees_error(stepper: Stepper, state: Tensor, t: float) -> bool:
    found = diagnose(dataclasses.replace(stepper, field_scales=stepper.scales_for(state)), state, t)
    return found.error <= found.round_off or found.time_floor < 0.1 * found.error


def default_steps(prior: Prior, until: float) -> int:
    """So many that the flow crosses under a working cell in each, and the residual holds."""
    parts = ModelParts(prior, until / FEWEST_STEPS, "cpu")

    @torch.no_grad()
    def work() -> int:
        stepper, steps = parts.stepper, FEWEST_STEPS
        working = refinements(prior.points, stepper.space.points)[2]
        stepper = stepper.on(stepper.space.coarsened(working))
        start = parts.timed_states()
        on_working_grid = stepper.space.resample(start.values, working)
        stepper, initial = stepper.starting(TimedState(on_working_grid, start.time))
        stepper.space.timeline.require(stepper.start, stepper.start + until)
        states = _samples(stepper, initial)
        timed = [(x, stepper.start + until * k / SAMPLES) for k, x in enumerate(states)]
        while steps < MOST_STEPS:
            stepper = dataclasses.replace(stepper, tau=until / steps)
            stepper = dataclasses.replace(
                stepper, field_scales=stepper.scales_for(torch.cat(states))
            )
            excess = max(contraction(stepper, *pair) for pair in timed) / _CONTRACTION
            if excess <= 1 and all(
                _residual_sees_error(stepper, *pair) for pair in timed[::SAMPLES]
            ):
                break
            steps = 50 * math.ceil(
                steps * (min(max(excess, 1.5), 4) if excess < math.inf else 4) / 50
            )
        return min(steps, MOST_STEPS)

    return parts.group.run(work)
