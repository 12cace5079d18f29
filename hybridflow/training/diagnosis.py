"""Checks, before any training, whether the residual can see the prior's error."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from hybridflow.method.step import Stepper
from hybridflow.simulation.stability import instability

MAX_HALVINGS = 3


@dataclass(frozen=True)
class Diagnosis:
    """RMS values for one step of the prior."""

    error: float  # the residual
    time_floor: float  # what the residual's own quadrature gets wrong
    near_grid_limit: float  # the part of the residual in the target grid's top modes
    round_off: float
    halvings: int  # of the residual's rule in time

    @property
    def time_points(self) -> int:
        return (2 << self.halvings) + 1

    def warnings(self, steps: int) -> list[str]:
        """For a run of `steps` steps, over which round-off adds up more slowly than an error."""
        if self.round_off / steps**0.5 < self.error <= self.round_off:
            return [
                f"The prior's one-step error ({self.error:.1e}) is hidden by round-off, yet over "
                f"{steps} steps it can add up to {steps * self.error:.0e}. Use dtype float64."
            ]
        if self.error <= self.round_off:
            return [
                f"The prior's one-step error ({self.error:.1e}) is round-off already, so there is "
                "nothing to learn. Use the prior alone, a coarser one, or dtype float64."
            ]
        found = []
        if not self.time_floor < 0.2 * self.error:
            found.append(
                f"tau is too long for the residual to see the prior's error: that is "
                f"{self.error:.1e}, and the residual's own is {self.time_floor:.1e}. Lower tau."
            )
        if self.near_grid_limit > 0.4 * self.error:
            found.append(
                f"The target grid is too coarse: {self.near_grid_limit / self.error:.0%} of the "
                "prior's error is in its top modes, so more lies beyond it. Add points."
            )
        return found


def diagnose(stepper: Stepper, state: Tensor, t: float) -> Diagnosis:
    """Adds points in time while the residual's own error matters, and they lower it.

    No state that is computed here reaches training or a rollout.
    """
    best = _measure(stepper, state, t)
    for halvings in range(stepper.halvings + 1, MAX_HALVINGS + 1):
        if best.time_floor < max(0.02 * best.error, best.round_off):
            break
        found = _measure(dataclasses.replace(stepper, halvings=halvings), state, t)
        if found.time_floor < 0.5 * best.time_floor:
            best = found
    return best


@torch.no_grad()
def _measure(stepper: Stepper, state: Tensor, t: float) -> Diagnosis:
    space, tau, epsilon = stepper.space, stepper.tau, torch.finfo(state.dtype).eps
    before = state[:1].double()
    after = stepper.using(None)(before, t)
    if not stepper.decomp.is_finite(after):
        raise instability(stepper, after, 1)
    whole, half = stepper.residual(), space.residual(tau / 2, stepper.halvings)
    error = whole(before, after, t)
    # The floor is what two half steps still find wrong with a step that has no residual left.
    end = after - error
    for _ in range(3):
        end = end - whole(before, end, t)
    middle = (before + end) / 2
    for _ in range(4):
        middle = middle - half(before, middle, t)
    lower = tuple(max(4, 4 * round(n * 3 / 16)) for n in space.points)
    smooth = space.resample(space.resample(error, lower, True), space.points, True)
    sizes = (error, half(middle, end, t + tau / 2), error - smooth, 4 * epsilon * after)
    size, floor, top, round_off = (float(stepper.norm(x)) for x in sizes)
    top *= space.error_ratio is None  # There the error estimate counts the grid's own error.
    return Diagnosis(size, floor, top, round_off, stepper.halvings)
