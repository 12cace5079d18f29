"""Callbacks that end a run: where a condition first holds, or at a steady state."""

import collections
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.method.norms import field_rms, variation_scales
from hybridflow.simulation.checks import decoded
from hybridflow.simulation.dense import crest, follows_motion
from hybridflow.simulation.loop import Callback, FixedSteps, Frame, StopRun
from hybridflow.support.types import Array
from hybridflow.timestepping.integrators import Step

STEADY = "steady"
# Maps the RMS change of each field, and how much each field varies, to that change in tolerances.
ChangeMeasure = Callable[[Array, Array], float]
_DEFAULT_TOLERANCE = 1e-3  # of each field's variation, for a steady state without a plan
_SETTLED = 0.1  # of the tolerance: the change per doubling of t below which a state may be steady
_AT_REST = 1e-6  # of the tolerance. So small a change need not be seen to decay.
_NO_DRIFT = 1e-4  # of the tolerance. A slower drift cannot be told from round-off.
_LINEAR_DRIFT = 1.8  # A drift doubles with t, so a change that grows less than this has ended.
_DOUBLED = 0.99  # log2 of the ratio of two times that counts as a doubling, despite round-off
_LOOK_AHEAD = 40  # substeps of an implicit solver, in which t can grow a trillion times
_SHORTEST = 1e-9  # of the step in which a stop lies: the accuracy of its time
_WIDENINGS = 4  # of a bracket. After so many, the margin is not monotone, and its end is taken.


def understood_stop(stop: object) -> str:
    """Check a rollout's `stop` argument, and return the condition's text or `STEADY`."""
    if not isinstance(stop, str) or not stop.strip():
        raise InputError(
            f'stop must be "steady" or a condition such as "ave(T) < 600", not {stop!r}.'
        )
    return STEADY if stop.strip().lower() == STEADY else stop.strip()


def unmet(stop: str, end: float) -> str:
    """The warning for a run that has reached the time `end` without meeting its `stop`."""
    if stop == STEADY:
        return (
            f"There is no steady state by t = {end:g}, where the run ends: the solution still "
            "changes. It may oscillate, drift, or need longer."
        )
    return f'The stop "{stop}" is not met by t = {end:g}, where the run ends.'


class _Seen(NamedTuple):
    """A state on the grid of a run's steps, with its time and the margin of a condition then."""

    time: float
    margin: float
    state: Tensor


class EventLocator(Callback):
    """Ends a run when the condition `stop` first holds, which it checks at every substep.

    A parabola through three substeps shows where it may have held briefly between them.
    Brent's method finds the length of the last step, by taking that step again at other lengths.
    A network that knows only whole steps ends at the first one after which the condition holds.

    Args:
        margin: A function of a state on the target grid and its time, which is positive once the
            condition holds.
        steps: Takes the run's steps.
        is_rough: Whether to search from the last substep only. That is quicker, but gives only
            the time, and the step that ends then does not quite meet the condition.
    """

    sees_substeps = True

    def __init__(
        self,
        stop: str,
        margin: Callable[[Tensor, float], float],
        steps: FixedSteps,
        is_rough: bool = False,
    ) -> None:
        self._stop, self._margin, self._steps, self._is_rough = stop, margin, steps, is_rough
        self._is_found = False

    def initialize(self, frame: Frame) -> None:
        if not frame.step and self._margin(frame.target_state, frame.time) > 0:
            raise InputError(
                f'The stop "{self._stop}" holds at the start already. Check its direction.'
            )

    def begin_step(self, frame: Frame, dt: float) -> None:
        self._start, self._dt, self._is_dense = frame, dt, follows_motion(self._steps.stepper)
        self._seen = collections.deque[_Seen](maxlen=3)
        self._see(frame.state, frame.target_state, frame.time)

    def handle_substep(self, substep: Step) -> None:
        end = self._start.time + self._dt - _SHORTEST * self._dt  # There the frame has the state.
        if not self._is_found and sum(substep.interval) < end:
            self._see_on_own_grid(*decoded(substep))

    def handle_between(self, state: Tensor, t: float) -> None:
        self._is_dense = self._steps.stepper.takes_any_step
        self._see_on_own_grid(state, t)

    def _see_on_own_grid(self, state: Tensor, t: float) -> None:
        self._see(state, self._steps.target.to_grid(state, t), t)

    def handle(self, frame: Frame, previous: Frame) -> None:
        self._see(frame.state, frame.target_state, frame.time)

    def _see(self, state: Tensor, on_target: Tensor, t: float) -> None:
        """Raise `StopRun` if the condition holds at `t`, or has held since two substeps before."""
        if self._is_found:
            return
        self._seen.append(_Seen(t, self._margin(on_target, t), state))
        times, margins, _ = zip(*self._seen)
        if len(times) == 3 and self._is_dense:
            top, height = map(float, crest(times, list(np.array(margins))))
            before = self._seen[int(top > times[1])]
            if height > 0 and self._margin_after(before, top - before.time) > 0:
                self._end(before, top)
        if margins[-1] > 0 and len(times) > 1:
            self._end(self._seen[-2], t)

    def _margin_after(self, seen: _Seen, dt: float) -> float:
        """The condition's margin after a step of `dt` from a state that was `seen`."""
        stepper, t = self._steps.stepper.observed(None), seen.time + dt
        stepped = stepper.with_dt(dt)(seen.state, seen.time) if dt else seen.state
        return self._margin(self._steps.target.to_grid(stepped, t), t)

    def _end(self, early: _Seen, late: float) -> NoReturn:
        """End the run just where its condition is met, between `early` and the time `late`."""
        self._is_found, start, dt = True, self._start, self._dt
        if self._steps.stepper.takes_any_step:
            base = early if self._is_rough else _Seen(start.time, 0, start.state)
            margin_after = functools.partial(self._margin_after, base)
            found = _root(margin_after, early.time - base.time, late - base.time)
            dt = max(base.time - start.time + found, _SHORTEST * (late - start.time))
        raise StopRun(self._stop, start, dt)


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Return where `function` rises through zero near `[low, high]`, by Brent's method.

    The bracket is only approximate, and is widened if need be. If that fails, `high` is returned.
    """
    from scipy.optimize import brentq  # slow to import

    @functools.cache
    def finite(dt: float) -> float:
        return float(np.nan_to_num(function(dt), nan=1e30))

    guess = high
    for _ in range(_WIDENINGS):
        if finite(low) > 0:
            low = max(0, 2 * low - high)
        elif finite(high) <= 0:
            high = 2 * high - low
        else:
            return float(brentq(finite, low, high, xtol=_SHORTEST * high, maxiter=80, disp=False))
    return guess


def change_by_variation(changes: Array, variation: Array) -> float:
    """Return the largest of the fields' RMS `changes`, in units of the steady-state tolerance.

    Both arrays are `(field,)`. This default tolerance is a fixed share of each field's `variation`.
    """
    return float((changes / (_DEFAULT_TOLERANCE * variation + 1e-300)).max())


class SteadyState(Callback):
    """Ends a run of at most `last` steps from the `initial` states at a steady state.

    The state is looked at each time that t has doubled. It is a candidate if it has hardly changed,
    and by less than half of the change before. The run then goes on to confirm that, and ends back
    at the candidate. Equations that depend on time must stay near it up to `last`. A solver whose
    steps keep growing (`is_implicit`) must do so for 40 substeps. Any other must show no drift.
    """

    sees_substeps = True

    def __init__(
        self, initial: Tensor, last: int, measure: ChangeMeasure, is_implicit: bool
    ) -> None:
        self._initial, self._last, self._measure = initial, last, measure
        self._is_implicit = is_implicit
        self._candidate: Frame | None = None
        self._substeps_left = math.inf

    def initialize(self, frame: Frame) -> None:
        self._space, self._clock = frame.target.space, frame.target.clock
        # The state to compare with, the step of the last look, and the change that was seen then.
        self._reference, self._looked, self._change = self._initial, 0, 0.0
        self._variation = np.zeros(len(self._space.state_fields))
        if frame.step:
            self._reference = frame.carried["steady state"]
            looked, candidate, self._change, *variation = frame.carried["steady values"].tolist()
            self._looked, self._variation = int(looked), np.array(variation)
            self._choose(frame if candidate == frame.step else None)
        self._carry(frame)

    def handle_substep(self, substep: Step) -> None:
        self._substeps_left -= 1
        if self._candidate and self._substeps_left < 0:
            raise StopRun(STEADY, self._candidate)

    def handle(self, frame: Frame, previous: Frame) -> None:
        time, is_last = self._clock.time, frame.step == self._last
        doublings = math.log2(time(frame.step) / time(self._looked)) if self._looked else 1
        if doublings >= _DOUBLED or is_last:
            self._look(frame, doublings)
        if is_last and self._candidate is frame:
            frame.stop = STEADY
        elif is_last and self._candidate:
            raise StopRun(STEADY, self._candidate)
        self._carry(frame)

    def _look(self, frame: Frame, doublings: float) -> None:
        """Test `frame` for a steady state, by its change since the state that was last kept.

        A small, decaying change makes it a candidate. A later test drops the candidate, or confirms
        it and ends the run. Since the last test, the time has doubled `doublings` times.
        """
        state, candidate = frame.target_state, self._candidate
        both = torch.cat([self._initial, state])
        scales = variation_scales(self._space.decomp, both, self._space.state_fields)
        self._variation = np.maximum(self._variation, self._sizes(scales.expand_as(state[0])[None]))
        change = self._measure(self._sizes(state - self._reference), self._variation)
        change /= 1 if candidate else min(doublings, 1)
        has_decayed = change < self._change / 2 or (frame.step == self._last and change < _AT_REST)
        must_go_on = self._space.timeline.driven or self._is_implicit
        if not change <= _SETTLED * (2 if candidate else 1):
            self._choose(None)
        elif not candidate and has_decayed:
            self._choose(frame)
            change = 0
        elif candidate and not must_go_on and change < max(_LINEAR_DRIFT * self._change, _NO_DRIFT):
            raise StopRun(STEADY, candidate)
        if self._candidate is None or self._candidate is frame:
            self._reference = state
        self._looked, self._change = frame.step, change

    def _choose(self, candidate: Frame | None) -> None:
        is_limited = candidate and self._is_implicit and not self._space.timeline.driven
        self._candidate, self._substeps_left = candidate, _LOOK_AHEAD if is_limited else math.inf

    def _carry(self, frame: Frame) -> None:
        candidate = self._candidate.step if self._candidate else 0
        frame.is_provisional = 0 < candidate < frame.step
        values = [self._looked, candidate, self._change, *self._variation]
        frame.carried["steady state"] = self._reference
        frame.carried["steady values"] = torch.tensor(values, dtype=torch.float64)

    def _sizes(self, state: Tensor) -> Array:
        """Return the RMS of each field, `(field,)`, of a `state` that is a batch of one."""
        return field_rms(self._space.decomp, state, self._space.state_fields)[0].cpu().numpy()
