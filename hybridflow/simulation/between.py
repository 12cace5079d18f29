"""Shows stops, peaks and gauges the states within a step that is too long to interpolate."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hybridflow.method.norms import largest_values, variation
from hybridflow.method.step import Stepper
from hybridflow.simulation.loop import Callback, Frame

# A span is cut in the golden ratio. No period divides both parts, and all parts of parts are powers
# of that ratio, so a solver meets few step sizes.
_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_POWER = 16  # The shortest part is a 2000th of the step.
# Shares of a field's amplitude by which the state at the cut may lie off the line between the ends.
# Within the first, that line has a wave's crest to 0.1%. Within the second, a parabola has.
_STRAIGHT, _CURVED = 0.001, 0.02
_SLIGHT = 0.03  # A step that moves a wave by less, up to the cut, is straight without a test.
_ROUND_OFF = 100  # machine epsilons of the state, which say nothing of its path


class WithinSteps(Callback):
    """Takes each step again in parts with the prior, and shows the states between to `watchers`.

    The parts get shorter until the solution is nearly linear in time in each. The run's own steps
    are not changed. What a corrector adds in a step is spread evenly over it. The run starts from
    the states `initial`, on the grid of `target`.
    """

    def __init__(self, watchers: Sequence[Callback], target: Stepper, initial: Tensor) -> None:
        self._watchers, self._scales = watchers, target.scales_for(initial)
        # A step may change little because it spans whole periods, of the data or of a wave.
        first, start = target.at(target.start), target.transfer.restrict(initial)
        middle, end = (_advanced(first, start, first.start, x * first.tau) for x in (_GOLDEN, 1))
        bend = self._bend(first, start, middle, end)
        self._may_swing = target.space.timeline.driven or bend > _STRAIGHT

    def handle(self, frame: Frame, previous: Frame) -> None:
        stepper, t, dt = frame.stepper.using(None), previous.time, frame.stepper.tau
        transfer, intervals = stepper.transfer, stepper.space.timeline.intervals(t, dt)
        state, end = transfer.restrict(previous.state), transfer.restrict(frame.state)
        if not (self._may_swing or self._bend(stepper, state, state, end) > _SLIGHT):
            return
        end = stepper.prior.advance(state, t, dt) if frame.stepper.corrector else end
        lacking = previous.state - transfer.prolong(state), frame.state - transfer.prolong(end)
        for start, size in intervals:
            path = self._path(stepper, state, start, size, 0, end if len(intervals) == 1 else None)
            for state, time in path:
                if (share := (time - t) / dt) < 1 - _GOLDEN ** (2 * _MOST_POWER):
                    between = transfer.prolong(state) + torch.lerp(*lacking, share)
                    between = stepper.project(between, previous.state, time)
                    for watcher in self._watchers:
                        watcher.handle_between(between, time)

    def _path(
        self, stepper: Stepper, start: Tensor, t: float, span: float, power: int, end: Tensor | None
    ) -> Iterator[tuple[Tensor, float]]:
        """Yield the prior's states and their times in the part `_GOLDEN**power` of a `span`.

        The part begins with the state `start` at `t`. The last is its `end`, which may be known.
        """
        first, second = span * _GOLDEN ** (power + 1), span * _GOLDEN ** (power + 2)
        middle = _advanced(stepper, start, t, first)
        end = _advanced(stepper, middle, t + first, second) if end is None else end
        bend = self._bend(stepper, start, middle, end)
        if power + 2 >= _MOST_POWER or not bend > _CURVED:
            yield from [(middle, t + first)] if power or bend > _STRAIGHT else ()
            yield end, t + first + second
            return
        for state, time in self._path(stepper, start, t, span, power + 1, middle):
            yield state, time
        yield from self._path(stepper, state, time, span, power + 2, None)

    def _bend(self, stepper: Stepper, start: Tensor, middle: Tensor, end: Tensor) -> float:
        """How far the `middle` of three states lies off the line of the others, in amplitudes."""
        decomp, states = stepper.decomp, torch.cat([start, middle, end])
        bend = largest_values(decomp, middle - start.lerp(end, _GOLDEN))
        amplitude = largest_values(decomp, variation(decomp, states)).maximum(self._scales.to(bend))
        noise = _ROUND_OFF * torch.finfo(start.dtype).eps * largest_values(decomp, states)
        return float(((bend - noise) / amplitude).max())


def _advanced(stepper: Stepper, state: Tensor, t: float, dt: float) -> Tensor:
    """Take the prior's step of `dt`, in substeps that are no longer than those of `stepper`."""
    substeps = math.ceil(stepper.prior.substeps(stepper.tau) * dt / stepper.tau)
    return stepper.prior.with_substeps(dt, substeps).advance(state, t, dt)
