"""Finds when a run meets its stop, by taking its steps once without writing.

A file is laid out before its first step, so the end has to be known by then.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.core.integrators import Step
from hybridflow.errors import InputError
from hybridflow.running.rollout import Options, Position, Rollout, on_target
from hybridflow.running.schedule import Schedule
from hybridflow.support.channels import field_rms, own_scales
from hybridflow.support.layout import Array

STEADY = "steady"
# From the RMS change of each field, and how much each varies, to that change in tolerances.
Judge = Callable[[Array, Array], float]
_SETTLED = 0.1  # of the tolerance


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
    """Its arguments are two times, between which the condition starts to hold."""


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
        options = dataclasses.replace(options, estimate=False, samples=0)
        self._run = Rollout.of(schedule, initial, options, self._substep)
        if len(self._run.initial) > 1:
            raise InputError("Each member would stop at another time. Give one initial state.")

    def _substep(self, step: Step) -> None:
        self._observe(step)
        if self._see:
            t = sum(step.piece)
            self._see(torch.as_tensor(step.system.decode(step.state, t)), t)

    def _positions(self) -> Iterator[Position]:
        return self._run.positions(self._run.start(), self._schedule.steps)

    @torch.inference_mode()
    def until(self, stop: str, exactly: bool = True) -> Schedule:
        """The schedule up to where a condition first holds. If it never does, all of it."""
        target, now = self._run.target, self._run.start()
        of_target = self._schedule.parts.problem.margin(stop)
        seen = [(target.start, of_target(self._run.initial, target.start))]

        def margin(state: Tensor, t: float) -> float:
            return of_target(on_target(target, state, t), t)

        def see(state: Tensor, t: float) -> None:
            seen[:] = seen[-1], (t, margin(state, t))
            if seen[-1][1] > 0:
                raise _Crossed

        if seen[0][1] > 0:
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
        (early, below), (late, above) = seen
        size = early - t + (late - early) * below / (below - above)
        if exactly:

            def reached(size: float) -> float:
                return margin(stepper.lasting(size)(now.state, t) if size else now.state, t + size)

            size = _root(reached, max(early - t, 0), late - t, size)
        return self._schedule.ending(now.step, max(size, 1e-9 * (late - t)), stop)

    @torch.inference_mode()
    def until_steady(self, judge: Judge = _by_variation, least_time: float = 0) -> Schedule:
        """The schedule up to a steady state. If it reaches none, all of it.

        The state is looked at each time that t has doubled. It is steady if it has hardly changed,
        and by less than half of the change before. Where steps are cheap or the equations are
        driven, it must also stay so up to the end, or to `least_time`.
        """
        run, clock, last = self._run, self._schedule.clock, self._schedule.steps
        layout, fields = run.layout, run.target.space.state_fields
        looks_ahead = run.target.prior.is_implicit or run.target.space.timeline.driven
        before, step, change, found = run.initial, 0, 0.0, 0
        variation = np.zeros(len(fields))
        for now in self._positions():
            if clock.time(now.step) < 1.99 * clock.time(step) and now.step < last:
                continue
            state = run.on_target(now)
            scales = own_scales(layout, torch.cat([run.initial, state]), fields)
            variation = np.maximum(variation, field_rms(layout, scales[None], fields)[0].tolist())
            moved = field_rms(layout, state - before, fields)[0].cpu().numpy()
            # A last interval may be short, so its change counts as if t had doubled.
            doublings = math.log2(clock.time(now.step) / clock.time(step)) if step else 1
            earlier, change = change, judge(moved, variation) / min(doublings, 1)
            if not change <= _SETTLED * (1 + bool(found)):
                found = 0
            elif not found and (
                change < earlier / 2 or (now.step == last and change <= max(earlier, 1e-6))
            ):
                found = now.step
            if found and not (
                looks_ahead and clock.time(now.step) < max(least_time, 2**12 * clock.time(found))
            ):
                break
            before, step = before if found and found < now.step else state, now.step
        return (
            self._schedule.ending(found - 1, clock.size(found - 1), STEADY)
            if found
            else self._schedule
        )


def _root(function: Callable[[float], float], low: float, high: float, guess: float) -> float:
    """By Brent's method. The bracket comes from other substeps, and may have to be widened."""
    from scipy.optimize import brentq  # slow to import

    @functools.cache
    def finite(size: float) -> float:
        return float(np.nan_to_num(function(size), nan=1e30))

    for _ in range(4):
        if finite(low) > 0:
            low = max(0, 2 * low - high)
        elif finite(high) <= 0:
            high = 2 * high - low
        else:
            return float(brentq(finite, low, high, xtol=1e-9 * high, maxiter=12, disp=False))
    return guess


def unmet(stop: str, end: float) -> str:
    if stop == STEADY:
        return (
            f"There is no steady state by t = {end:g}, where the run ends: the solution still "
            "changes. It may oscillate, drift, or need longer."
        )
    return f'The stop "{stop}" is not met by t = {end:g}, where the run ends.'
