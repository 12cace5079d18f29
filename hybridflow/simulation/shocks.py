"""Notices a solution that steepens into a shock, in a space that cannot hold one."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybridflow.backends.registry import for_shocks
from hybridflow.method.step import Stepper
from hybridflow.simulation.parts import ModelParts

REMEDY = (
    'Use the finite-difference backend with discretisation = "flux", and write the equations as '
    "divergences of fluxes."
)
ADVICE = (
    "The solution steepens into a shock by step {step}, where a series rings and may move it at "
    f"the wrong speed. {REMEDY}"
)


class ShockWatch:
    """A quarter of the slopes have come to lie in the prior's short waves, from far fewer."""

    def __init__(self, stepper: Stepper, initial: Tensor, scales: Tensor) -> None:
        self._stepper, self._scales = stepper, scales
        self._first = self._roughness(initial)

    def _roughness(self, state: Tensor) -> float:
        if not (space := self._stepper.space).can_steepen:
            return 0.0
        coarse = space.resample(state, self._stepper.prior.points)
        return space.roughness(coarse.double(), self._scales)

    def sees(self, state: Tensor) -> bool:
        return self._roughness(state) > max(5 * self._first, 0.25)


@torch.no_grad()
def prepare_for_shocks(parts: ModelParts, initial: Callable[[], Tensor], steps: int) -> None:
    """Moves a prior to flux form if it can take one, and forms a shock within `steps` steps."""
    stepper = parts.stepper.using(None)
    if not (stepper.prior.takes_shocks and stepper.space.can_steepen):
        return
    stepper, states = stepper.starting(initial())
    watch = ShockWatch(stepper, states, stepper.scales_for(states, steps))
    state = stepper.transfer.restrict(states)
    for step in range(steps):
        t = stepper.time(step)
        state = stepper.prior.advance(state, t, stepper.at(t).tau)
        if watch.sees(state):
            if prior := for_shocks(parts.prior, parts.decomp):
                parts.use_prior(prior)
            return
