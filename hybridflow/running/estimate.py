"""An estimate of a rollout's accumulated error from residuals (Eq. 5 and 7). It only watches.

Eq. 5 sums the norms of the residuals, which ignores that errors cancel, decay and grow. Here the
error field `e` itself is carried. With `w = u[n] - e[n]` as the best guess of the true state,

    e[n+1] = u[n+1] - S(w) + r(w, S(w))

where `S` is the model's step. The modes of `e` that `S` does not hold are left out of `w`, and
moved by the linear part of the equations. This is an estimate, not a bound.
"""

from torch import Tensor

from hybridflow.hybrid.stepper import Stepper
from hybridflow.protocols import Space


class ErrorTransport:
    """`carrier` is the trained step on its working grid, whichever rollout is being judged."""

    def __init__(self, target: Space, carrier: Stepper) -> None:
        self.target, self.carrier = target, carrier
        self._residual = target.residual(carrier.tau, carrier.halvings)
        self._propagate = target.propagator(carrier.tau)

    def __call__(self, error: Tensor, before: Tensor, after: Tensor, fell_back: bool) -> Tensor:
        """The error of `after`, from that of `before`. Both states are on the target grid."""
        target, carrier = self.target, self.carrier
        held = carrier.prior.points if carrier.corrector is None else carrier.space.points
        kept = target.resample(target.resample(error, held, True), target.points, True)
        guess = before - kept
        start = target.resample(guess, carrier.space.points)
        stepped = None if fell_back else carrier(start)
        if stepped is None or not stepped.isfinite().all():
            stepped = carrier.using(None)(start)
        stepped = target.resample(stepped, target.points)
        return after - stepped + self._residual(guess, stepped) + self._propagate(error - kept)
