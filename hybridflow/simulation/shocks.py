"""Notices a solution that steepens into a shock, in a spectral basis that cannot hold one."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError, UnsupportedError
from hybridflow.method.prior import adapted
from hybridflow.method.step import Stepper
from hybridflow.problem.grid import label
from hybridflow.simulation.guard import BLOCK
from hybridflow.simulation.loop import Callback, FixedSteps, Frame, march
from hybridflow.simulation.parts import ModelParts
from hybridflow.timestepping.timed_state import TimedState

REMEDY = (
    'Use the finite-difference backend with discretisation = "flux" on uniform axes, and write the '
    "equations as divergences of fluxes."
)
# A shock has formed once this share of the squared slopes lies in the prior's short waves, and that
# is so many times their share at the start. A smooth solution keeps far less there.
_ROUGH, _STEEPENED = 0.25, 5


class ShockCheck(Callback):
    """Ends a run from `initial` that forms a shock. `scales` has the size of each channel."""

    def __init__(self, stepper: Stepper, initial: Tensor, scales: Tensor) -> None:
        self._space, self._scales, self._points = stepper.space, scales, stepper.prior.points
        self._limit = max(_STEEPENED * self._roughness(initial), _ROUGH)

    def _roughness(self, state: Tensor) -> float:
        if not self._space.can_steepen:
            return 0.0
        coarse = self._space.resample(state, self._points)
        return self._space.roughness(coarse.double(), self._scales)

    def sees_shock(self, state: Tensor) -> bool:
        """Whether `state`, on any grid, holds a shock that the initial state did not."""
        return self._roughness(state) > self._limit

    def initialize(self, frame: Frame) -> None:
        if not frame.step and self._space.cannot_carry(frame.target_state):
            raise UnsupportedError(f"The initial state jumps, and a series would ring. {REMEDY}")

    def handle(self, frame: Frame, previous: Frame) -> None:
        if frame.step % BLOCK == 0:
            self.finalize(frame)

    def finalize(self, frame: Frame) -> None:
        if self.sees_shock(frame.state):
            raise InstabilityError(
                f"The solution steepens into a shock by step {frame.step} (t = {frame.time:g}), "
                f"which a series of {label(self._points)} points cannot hold. {REMEDY} If it is "
                "only a steep front, add points."
            )


class _PriorSteps(FixedSteps):
    """The prior's steps on its own grid, with no transfer and no projection."""

    def _step(self, stepper: Stepper, frame: Frame) -> Tensor:
        return stepper.prior.advance(frame.state, frame.time, stepper.tau)


def may_need_flux_form(stepper: Stepper) -> bool:
    """Whether the equations can form a shock that the prior could hold only in flux form."""
    return stepper.prior.takes_shocks and stepper.space.can_steepen


@torch.no_grad()
def prepare_for_shocks(parts: ModelParts, initial: Callable[[], TimedState], steps: int) -> None:
    """Move a model's prior to flux form if its own run from `initial` forms a shock in `steps`."""
    if not may_need_flux_form(parts.stepper):
        return
    stepper, states = parts.stepper.using(None).starting(initial())
    detector = ShockCheck(stepper, states, stepper.scales_for(states, steps))
    prior_steps = _PriorSteps(stepper)
    frames = march(prior_steps, prior_steps.frame_at(0, stepper.transfer.restrict(states)), steps)
    has_shock = stepper.space.cannot_carry(states) or any(
        detector.sees_shock(frame.state) for frame in frames
    )
    if has_shock and (prior := adapted(parts.prior).for_shocks(parts.decomp)):
        parts.use_prior(prior)
