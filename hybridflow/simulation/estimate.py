"""An estimate of a rollout's accumulated error from residuals (Eq. 5 and 7). It only watches.

Eq. 5 sums the norms of the residuals, which ignores that errors cancel, decay and grow. Here the
error field `e` itself is carried. With `w = u[n] - e[n]` as the best guess of the true state,

    e[n+1] = u[n+1] - S(w) + r(w, S(w))

where `S` is the model's step. The modes of `e` that `S` does not hold are left out of `w`, and
moved by the linear part of the equations. This is an estimate, not a bound.

Residuals cannot see the error of the target grid itself, which counts in a space of low order.
There a plain solve on half the cells is carried too, and Richardson's rule gives that error from
its distance to `w`. It is kept in further channels of the carried tensor.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from hybridflow.method.norms import field_rms
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Space
from hybridflow.method.step import Stepper
from hybridflow.parallel.blocks import corner


class Estimate(abc.ABC):
    """A tensor on the target grid that is carried beside a rollout, and gives its error."""

    def __init__(self, target: Space, initial: Tensor, scales: Tensor) -> None:
        self.decomp = target.decomp
        self.target, self._level = target, self.decomp.grid_mean(initial)
        self._scales = field_rms(self.decomp, scales[None], target.state_fields)

    def sizes(self, state: Tensor) -> Tensor:
        """What each field's error is to be compared with: its departure from a uniform state."""
        return torch.maximum(
            field_rms(self.decomp, state - self._level, self.target.state_fields), self._scales
        )

    @abc.abstractmethod
    def start(self, initial: Tensor) -> Tensor:
        """What is carried, at step 0."""

    @abc.abstractmethod
    def total(self, carried: Tensor, state: Callable[[], Tensor]) -> Tensor:
        """The error field of a state on the target grid."""

    @abc.abstractmethod
    def __call__(
        self,
        error: Tensor,
        before: Tensor,
        after: Tensor,
        t: float,
        prior: BasePrior,
        fell_back: bool,
    ) -> Tensor:
        """What is carried, one step on from the time `t`."""


class ErrorTransport(Estimate):
    """`carrier` is the trained step on its working grid, whichever rollout is being judged."""

    def __init__(self, target: Space, carrier: Stepper, initial: Tensor, scales: Tensor) -> None:
        super().__init__(target, initial, scales)
        self.carrier = carrier
        self._coarser, self._low = functools.lru_cache(2)(target.coarser_solver), None
        if coarser := self._coarser(carrier.tau):
            self._low, self._half = target.error_ratio, coarser[0]
        self._initial_sizes = torch.maximum(
            field_rms(self.decomp, initial, target.state_fields), self._scales
        )

    def start(self, initial: Tensor) -> Tensor:
        if self._low is None:
            return torch.zeros_like(initial)
        return self._packed(torch.zeros_like(initial), self.target.resample(initial, self._half))

    def _packed(self, error: Tensor, coarse: Tensor) -> Tensor:
        return torch.cat([error, corner(self.decomp, coarse, self.target.points)], 1)

    def total(self, carried: Tensor, state: Callable[[], Tensor]) -> Tensor:
        if self._low is None:
            return carried
        error, coarse = carried.chunk(2, 1)
        gap = corner(self.decomp, coarse, self._half) - self.target.resample(
            state() - error, self._half
        )
        return error + self.target.resample(gap, self.target.points, True) / (self._low - 1)

    def __call__(
        self,
        error: Tensor,
        before: Tensor,
        after: Tensor,
        t: float,
        prior: BasePrior,
        fell_back: bool,
    ) -> Tensor:
        """The error of `after`, from that of `before`. Both states are on the target grid.

        An error far above the field itself shows that the estimate has broken down. It is NaN
        for that member from then on.
        """
        fields = self.target.state_fields
        lost = self.decomp.grid_mean(error).flatten(1).isnan().any(1)
        if lost.all():
            return error
        carrier = dataclasses.replace(self.carrier, prior=prior).at(t)
        own, coarse = error[:, : after.shape[1]].nan_to_num(), error[:, after.shape[1] :]
        error = self._carried(carrier, own, before, after, t, fell_back)
        limit = 2.5 * torch.maximum(field_rms(self.decomp, after, fields), self._initial_sizes)
        lost |= ~(field_rms(self.decomp, error, fields) <= limit).all(1)
        if coarser := self._coarser(carrier.tau):
            error = self._packed(error, coarser[1](corner(self.decomp, coarse, self._half), t))
        return error.masked_fill(lost.view(-1, *[1] * (error.ndim - 1)), torch.nan)

    def _carried(
        self,
        carrier: Stepper,
        error: Tensor,
        before: Tensor,
        after: Tensor,
        t: float,
        fell_back: bool,
    ) -> Tensor:
        target = self.target
        held = carrier.prior.points if carrier.corrector is None else carrier.space.points
        kept = error  # At a low order, waves are not linear terms, so the residual must move them.
        if target.error_ratio is None:
            kept = target.resample(target.resample(error, held, True), target.points, True)
        guess = before - kept
        start = target.resample(guess, carrier.space.points)
        stepped = None if fell_back else carrier(start, t)
        if stepped is None or not self.decomp.is_finite(stepped):
            stepped = carrier.using(None)(start, t)
        stepped = target.resample(stepped, target.points)
        moved = after - stepped + target.residual(carrier.tau, carrier.halvings)(guess, stepped, t)
        return moved if kept is error else moved + target.propagator(carrier.tau, t)(error - kept)
