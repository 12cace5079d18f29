"""An estimate of a rollout's accumulated error from residuals (Eq. 5 and 7). It only watches.

Eq. 5 sums the norms of the residuals, which ignores that errors cancel, decay and grow. Here the
error field `e` itself is carried. With `w = u[n] - e[n]` as the best guess of the true state,

    e[n+1] = u[n+1] - S(w) + r(w, S(w))

where `S` is the model's step and `r` the residual. The modes of `e` that `S` does not hold are left
out of `w`, and moved by the linear part of the equations. This is an estimate, not a bound.

Residuals cannot see the error of the target grid itself, which counts in a scheme of low order.
There a plain solve on half the cells is carried too, and Richardson's rule gives that error from
its distance to `w`. That solve is kept in further channels of the carried tensor.
"""

import dataclasses
import functools
from typing import Protocol

import torch
from torch import Tensor

from hybridflow.method.norms import field_rms
from hybridflow.method.space import Space
from hybridflow.method.step import Stepper
from hybridflow.parallel.blocks import corner
from hybridflow.simulation.loop import Callback, Frame

_BREAKDOWN = 2.5  # times a field's size. Two unrelated fields differ by at most twice that size.


class Estimator(Protocol):
    """The interface of an error estimator that is advanced in time alongside a rollout.

    Its own state is one tensor on the target grid, called `carried`, from which it computes the
    rollout's error at each step.
    """

    def start(self, initial: Tensor) -> Tensor:
        """Return the estimator's own state at step 0, for a rollout from the `initial` states."""

    def advance(self, carried: Tensor, previous: Frame, frame: Frame) -> Tensor:
        """Advance the estimator's state `carried` over the step from `previous` to `frame`."""

    def error(self, carried: Tensor, frame: Frame) -> Tensor:
        """Return the estimated error of the state in `frame`, from the estimator's state there.

        The error is `(batch, channel, *space)` on the target grid.
        """


class ErrorEstimate(Callback):
    """The callback that advances an error `Estimator` with a rollout, and records RMS errors.

    Each step records `estimated_error` `(batch,)`, and `field_error` and `field_size` `(batch,
    field)`. A field's size is the RMS of its departure from its `initial` mean, and at least its
    entry in `scales`. The estimator's state is kept in `frame.carried["error"]`.
    """

    def __init__(self, estimator: Estimator, space: Space, initial: Tensor, scales: Tensor) -> None:
        self._estimator, self._space = estimator, space
        self._level = space.decomp.grid_mean(initial)
        self._least_sizes = field_rms(space.decomp, scales[None], space.state_fields)

    def initialize(self, frame: Frame) -> None:
        if not frame.step:
            self._record(frame, self._estimator.start(frame.target_state))

    def handle(self, frame: Frame, previous: Frame) -> None:
        self._record(frame, self._estimator.advance(previous.carried["error"], previous, frame))

    def _record(self, frame: Frame, carried: Tensor) -> None:
        decomp, fields = self._space.decomp, self._space.state_fields
        frame.carried["error"] = carried
        error = self._estimator.error(carried, frame) / self._space.fluid_share**0.5
        sizes = field_rms(decomp, frame.state - self._level, fields)
        measured = {
            "estimated_error": decomp.rms(error.double()),
            "field_error": field_rms(decomp, error, fields),
            "field_size": torch.maximum(sizes, self._least_sizes),
        }
        frame.records |= {name: x[None].cpu().numpy() for name, x in measured.items()}


class ErrorTransport:
    """Estimates a rollout's error field `e` on the `target` grid by evolving it in time.

    With `u` the rollout, `w = u[n] - e[n]` and `r` the residual of a step, the recurrence is
    `e[n+1] = u[n+1] - S(w) + r(w, S(w))`. `S` is `carrier`: the trained step on its working grid,
    whichever rollout is being judged. Once a member's error is far above its field, the estimate
    has broken down, and is NaN from then on.
    """

    def __init__(self, target: Space, carrier: Stepper, initial: Tensor, scales: Tensor) -> None:
        self._target, self._carrier, self._decomp = target, carrier, target.decomp
        self._coarser = functools.lru_cache(2)(target.coarser_solver)
        self._half = coarser[0] if (coarser := self._coarser(carrier.tau)) else None
        self._least_sizes = torch.maximum(self._sizes(initial), self._sizes(scales[None]))

    def _sizes(self, state: Tensor) -> Tensor:
        return field_rms(self._decomp, state, self._target.state_fields)

    def _packed(self, error: Tensor, coarse: Tensor) -> Tensor:
        return torch.cat([error, corner(self._decomp, coarse, self._target.points)], 1)

    def start(self, initial: Tensor) -> Tensor:
        if self._half is None:
            return torch.zeros_like(initial)
        return self._packed(torch.zeros_like(initial), self._target.resample(initial, self._half))

    def error(self, carried: Tensor, frame: Frame) -> Tensor:
        target = self._target
        if self._half is None or target.error_ratio is None:
            return carried
        error, coarse = carried.chunk(2, 1)
        best_guess = target.resample(frame.target_state - error, self._half)
        distance = corner(self._decomp, coarse, self._half) - best_guess
        return error + target.resample(distance, target.points, True) / (target.error_ratio - 1)

    def advance(self, carried: Tensor, previous: Frame, frame: Frame) -> Tensor:
        is_lost = self._decomp.grid_mean(carried).flatten(1).isnan().any(1)
        if is_lost.all():
            return carried
        dt, channels = frame.stepper.tau, frame.state.shape[1]
        prior = frame.stepper.prior.observed(None)  # It has any substeps that the run has added.
        carrier = dataclasses.replace(self._carrier.with_dt(dt), prior=prior)
        error = self._carried(carrier, carried[:, :channels].nan_to_num(), previous, frame)
        limit = _BREAKDOWN * torch.maximum(self._sizes(frame.target_state), self._least_sizes)
        is_lost |= ~(self._sizes(error) <= limit).all(1)
        if coarser := self._coarser(dt):
            half, step = coarser
            coarse = corner(self._decomp, carried[:, channels:], half)
            error = self._packed(error, step(coarse, previous.time))
        return error.masked_fill(is_lost.view(-1, *[1] * (error.ndim - 1)), torch.nan)

    def _carried(self, carrier: Stepper, error: Tensor, previous: Frame, frame: Frame) -> Tensor:
        """Advance the estimated `error` field, on the target grid, from `previous` to `frame`.

        It is `e[n+1] = u[n+1] - S(w) + r(w, S(w))`, where `w = u[n] - e[n]`, `S` is the step
        `carrier` and `r` is the residual.
        """
        target, t = self._target, previous.time
        held = carrier.prior.points if carrier.corrector is None else carrier.space.points
        kept = error  # At a low order, waves are not linear terms, so the residual must move them.
        if target.error_ratio is None:
            kept = target.resample(target.resample(error, held, True), target.points, True)
        guess = previous.target_state - kept
        start = target.resample(guess, carrier.space.points)
        stepped = None if frame.fell_back else carrier(start, t)
        if stepped is None or not self._decomp.is_finite(stepped):
            stepped = carrier.using(None)(start, t)
        stepped = target.resample(stepped, target.points)
        residual = target.residual(carrier.tau, carrier.halvings)(guess, stepped, t)
        moved = frame.target_state - stepped + residual
        return moved if kept is error else moved + target.propagator(carrier.tau, t)(error - kept)
