"""Finds when a run meets its stop, by taking its steps once without writing.

A file is laid out before its first step, so the end has to be known by then.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.method.norms import field_rms, own_scales
from hybridflow.simulation.rollout import Options, Position, Rollout, on_target
from hybridflow.simulation.schedule import Schedule
from hybridflow.support.types import Array
from hybridflow.timestepping.integrators import Step

STEADY = "steady"
# From the RMS change of each field, and how much each varies, to that change in tolerances.
Judge = Callable[[Array, Array], float]
_SETTLED = 0.1  # of the tolerance
_LOOK_AHEAD = 40  # substeps, in which t can grow a trillion times


def understood_stop(stop: object) -> str:
    if not isinstance(stop, str) or not stop.strip():
        raise InputError(
            f'stop must be "steady" or a condition such as "ave(T) < 600", not {stop!r}.'
        )
    return STEADY if stop.strip().lower() == STEADY else stop.strip()


def _by_variation(changes: Array, variation: Array) -> float:
    """Without a plan, the tolerance is a thousandth of each field's variation."""
    return float((changes / (1e-3 * variation + 1e-300)).max())


class _Crossed(Exception):
    pass


class _Costly(Exception):
    pass


class Pilot:
    """`observe` is shown each substep of a plain solver, which must be `rehearsed` then."""

    def __init__(
        self,
        schedule: Schedule,
        initial: Any,
        options: Options,
        observe: Callable[[Step], None] = lambda _: None,
    ) -> None:
        self._schedule, self._observe = schedule, observe
        self._see: Callable[[Tensor, float], None] | None = None
        self._count, self._taken, self._most = itertools.count(1), 0, math.inf  # substeps
        options = dataclasses.replace(options, estimate=False, samples=0)
        self._run = Rollout.of(schedule, initial, options, self._substep)
        if len(self._run.initial) > 1:
            raise InputError("Each member would stop at another time. Give one initial state.")

    def _substep(self, step: Step) -> None:
        self._observe(step)
        if (taken := next(self._count)) > self._most:
            raise _Costly
        self._taken = taken
        if self._see:
            t = sum(step.interval)
            self._see(torch.as_tensor(step.system.decode(step.state, t)), t)

    def _positions(self) -> Iterator[Position]:
        return self._run.positions(self._run.start(), self._schedule.steps)

    @torch.inference_mode()
    def until(self, stop: str, exactly: bool = True) -> Schedule:
        """The schedule up to where a condition first holds. If it never does, all of it.

        Unless `exactly`, its time is that of these substeps, and not of the schedule's own.
        """
        target, now = self._run.target, self._run.start()
        of_target = self._schedule.parts.problem.margin(stop)
        seen = [(target.start, now.state)]

        def margin(state: Tensor, t: float) -> float:
            return of_target(on_target(target, state, t), t)

        def see(state: Tensor, t: float) -> None:
            seen[:] = seen[-1], (t, state)
            if margin(state, t) > 0:
                raise _Crossed

        if of_target(self._run.initial, target.start) > 0:
            raise InputError(f'The stop "{stop}" holds at the start already. Check its direction.')
        self._see = see
        try:
            for after in self._positions():
                see(after.state, target.time(after.step))
                now = after
            return self._schedule
        except _Crossed:
            self._see = None
        t, stepper = target.time(now.step), self._run.guard.stepper
        if not stepper.takes_any_step:
            return self._schedule.ending(now.step, target.clock.size(now.step), stop)
        (early, state), (late, _) = seen
        first, state = (t, now.state) if exactly else (early, state)

        def reached(size: float) -> float:
            return margin(stepper.with_dt(size)(state, first) if size else state, first + size)

        size = first - t + _root(reached, max(early - first, 0), late - first)
        return self._schedule.ending(now.step, max(size, 1e-9 * (late - t)), stop)

    @torch.inference_mode()
    def until_steady(self, judge: Judge = _by_variation) -> Schedule:
        """The schedule up to a steady state. If it reaches none, all of it.

        The state is looked at each time that t has doubled. It is steady if it has hardly changed,
        and by less than half of the change before. Driven equations must keep it so up to the end,
        and an implicit solver while its steps go on growing. Any other must show no slow drift.
        """
        run, clock, last = self._run, self._schedule.clock, self._schedule.steps
        is_driven, is_cheap = (
            run.target.space.timeline.driven,
            run.target.prior.is_implicit and run.rehearsed,
        )
        before, step, change, found = run.initial, 0, 0.0, 0
        variation = np.zeros(len(run.target.space.state_fields))
        with contextlib.suppress(_Costly):
            for now in self._positions():
                doublings = math.log2(clock.time(now.step) / clock.time(step)) if step else 1
                if doublings < 0.99 and now.step < last:
                    continue
                state = run.on_target(now)
                variation = np.maximum(variation, self._variation(state))
                earlier, change = change, judge(self._sizes(state - before), variation)
                change /= 1 if found else min(doublings, 1)
                has_decayed = change < earlier / 2 or (now.step == last and change < 1e-6)
                if not change <= _SETTLED * (1 + bool(found)):
                    found, self._most = 0, math.inf
                elif has_decayed and not found:
                    found, before, change = now.step, state, 0
                    self._most = (
                        self._taken + _LOOK_AHEAD if is_cheap and not is_driven else math.inf
                    )
                elif found and not (is_driven or is_cheap) and change < max(1.8 * earlier, 1e-4):
                    break
                before, step = before if found else state, now.step
        if not found:
            return self._schedule
        return self._schedule.ending(found - 1, clock.size(found - 1), STEADY)

    def _sizes(self, fields: Tensor) -> Array:
        found = field_rms(self._run.decomp, fields, self._run.target.space.state_fields)
        return np.asarray(found[0].cpu())

    def _variation(self, state: Tensor) -> Array:
        both, fields = torch.cat([self._run.initial, state]), self._run.target.space.state_fields
        scales = own_scales(self._run.decomp, both, fields)
        return self._sizes(scales.expand_as(state[0])[None])


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """By Brent's method. The bracket comes from other substeps, and may have to be widened."""
    from scipy.optimize import brentq  # slow to import

    @functools.cache
    def finite(size: float) -> float:
        return float(np.nan_to_num(function(size), nan=1e30))

    guess = high
    for _ in range(4):
        if finite(low) > 0:
            low = max(0, 2 * low - high)
        elif finite(high) <= 0:
            high = 2 * high - low
        else:
            return float(brentq(finite, low, high, xtol=1e-9 * high, maxiter=80, disp=False))
    return guess


def unmet(stop: str, end: float) -> str:
    if stop == STEADY:
        return (
            f"There is no steady state by t = {end:g}, where the run ends: the solution still "
            "changes. It may oscillate, drift, or need longer."
        )
    return f'The stop "{stop}" is not met by t = {end:g}, where the run ends.'
