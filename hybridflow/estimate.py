"""An estimate of a rollout's accumulated error from its residuals (Eq. 5 and 7).

Eq. 5 sums the norms of the residuals, which ignores that errors cancel and decay. Here the error
field itself is carried: `e[n+1] = S(u[n]) - S(u[n] - e[n]) + r[n]`. `S` is the model's own step,
and the linear part of the equations moves the modes that `S` drops. It is not a bound.
"""

import torch
from torch import Tensor

from hybridflow.constants import rms
from hybridflow.protocols import Space
from hybridflow.stepper import Stepper


class ErrorTransport:
    """`carrier` is the trained step on its working grid, whichever rollout is being judged."""

    def __init__(self, target: Space, carrier: Stepper) -> None:
        self.target, self.carrier = target, carrier
        self._residual, self._propagate = (
            target.residual(carrier.tau),
            target.propagator(carrier.tau),
        )

    def _moved(self, stepper: Stepper, state: Tensor, error: Tensor) -> Tensor:
        target, grid = self.target, stepper.space.points
        kept = target.resample(
            error, stepper.prior.points if stepper.corrector is None else grid, True
        )
        dropped = error - target.resample(kept, target.points, True)
        state, kept = target.resample(state, grid), target.resample(kept, grid, True)
        # A tiny error is scaled up, or the difference of two steps would be all round-off.
        least = torch.finfo(state.dtype).eps ** 0.5 * rms(state)
        gain = (least / rms(kept)).nan_to_num(1, 1).clamp(min=1).view(-1, *[1] * (state.ndim - 1))
        plain, shifted = stepper(torch.cat([state, state - gain * kept])).chunk(2)
        return target.resample((plain - shifted) / gain, target.points, True) + self._propagate(
            dropped
        )

    def __call__(self, error: Tensor, before: Tensor, after: Tensor, fell_back: bool) -> Tensor:
        """The error of `after`, from that of `before`. Both states are on the target grid."""
        moved = None if fell_back else self._moved(self.carrier, before, error)
        if moved is None or not (rms(moved) <= 3 * rms(error)).all():
            moved = self._moved(self.carrier.using(None), before, error)
        return moved + self._residual(before, after)
