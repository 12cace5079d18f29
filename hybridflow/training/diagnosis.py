"""Checks, before training, that the PDE residual can measure the coarse solver's error."""

import dataclasses

import torch
from torch import Tensor

from hybridflow.method.step import Stepper
from hybridflow.simulation.stability import instability

MAX_HALVINGS = 3  # Each halving of the residual's rule in time doubles its cost.
# The residual's own error, as a share of the prior's: it is negligible below the first, and above
# the second a training would learn it too.
_NEGLIGIBLE_FLOOR, _HARMFUL_FLOOR = 0.02, 0.2
# If this share of the error lies in a grid's top quarter of modes, more lies beyond the grid.
_UNRESOLVED = 0.4


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """The RMS error of one step of the prior (the coarse solver), and of what could mask it.

    The residual measures that error. Its own quadrature error, the limit of the target grid and
    round-off may each hide it.
    """

    error: float  # the residual
    time_floor: float  # what the residual's own quadrature in time gets wrong
    near_grid_limit: float  # the part of the residual in the target grid's top modes
    round_off: float  # of the state, in the model's precision
    halvings: int  # of the residual's rule in time, with which these were measured

    @property
    def time_points(self) -> int:
        """The number of times in a step at which the residual evaluates the equations."""
        return (2 << self.halvings) + 1

    def warnings(self, steps: int) -> list[str]:
        """Return warnings if round-off, a long step or a coarse grid would spoil training.

        `steps` is the length of the run that the model is trained for.
        """
        # Round-off adds up as a random walk, and so more slowly than a systematic error.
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
        messages = []
        if not self.time_floor < _HARMFUL_FLOOR * self.error:
            messages.append(
                f"tau is too long for the residual to see the prior's error: that is "
                f"{self.error:.1e}, and the residual's own is {self.time_floor:.1e}. Lower tau."
            )
        if self.near_grid_limit > _UNRESOLVED * self.error:
            messages.append(
                f"The target grid is too coarse: {self.near_grid_limit / self.error:.0%} of the "
                "prior's error is in its top modes, so more lies beyond it. Add points."
            )
        return messages


def diagnose(stepper: Stepper, state: Tensor, t: float) -> Diagnosis:
    """Measure the error of one uncorrected step from `state[0]` at `t`, and what could mask it.

    The residual's quadrature in time is refined while its own error matters. A finer rule is kept
    if it at least halves that error. No state that is computed here reaches training or a rollout.
    """
    best = _measure(stepper, state, t)
    for halvings in range(stepper.halvings + 1, MAX_HALVINGS + 1):
        if best.time_floor < max(_NEGLIGIBLE_FLOOR * best.error, best.round_off):
            break
        finer = _measure(dataclasses.replace(stepper, halvings=halvings), state, t)
        if finer.time_floor < best.time_floor / 2:
            best = finer
    return best


@torch.no_grad()
def _measure(stepper: Stepper, state: Tensor, t: float) -> Diagnosis:
    """Measure one uncorrected step's residual, and that residual's own errors, in float64.

    The step starts from `state[0]` at `t`, and the quadrature in time is that of `stepper`.
    """
    space, tau = stepper.space, stepper.tau
    before = state[:1].double()
    after = stepper.using(None)(before, t)
    if not stepper.decomp.is_finite(after):
        raise instability(stepper, after, 1, t + stepper.tau)
    whole, half = stepper.residual(), space.residual(tau / 2, stepper.halvings)
    error = whole(before, after, t)
    # Fixed-point iterations find the states at which the residuals of the whole step and of its
    # first half vanish. What the second half then still finds wrong is the quadrature's own error.
    end = after - error
    for _ in range(3):
        end = end - whole(before, end, t)
    middle = (before + end) / 2
    for _ in range(4):
        middle = middle - half(before, middle, t)
    lower = tuple(max(4, 4 * round(n * 3 / 16)) for n in space.points)  # three quarters
    smooth = space.resample(space.resample(error, lower, True), space.points, True)
    round_off = 4 * torch.finfo(state.dtype).eps * after
    parts = (error, half(middle, end, t + tau / 2), error - smooth, round_off)
    size, floor, top, least = (float(stepper.norm(x)) for x in parts)
    # At a low order the error estimate counts the grid's own error, so its top modes are no worry.
    return Diagnosis(size, floor, 0.0 if space.error_ratio else top, least, stepper.halvings)
