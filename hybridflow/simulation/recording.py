"""The callback that tracks running maxima and time series between a rollout's output times."""

import collections
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.io.rollouts.contents import Tasks
from hybridflow.method.step import Stepper
from hybridflow.problem.base import BaseProblem
from hybridflow.simulation.checks import decoded
from hybridflow.simulation.dense import crest, follows_motion, interpolated
from hybridflow.simulation.loop import Callback, Frame
from hybridflow.support.types import Array
from hybridflow.timestepping.integrators import Step

STEPS_FOR_PEAKS = 400  # the fewest in a run, so that no smooth maximum falls between two steps
_NEARLY = 1e-6  # of a substep. A sample that is due so soon after its end is taken there.
_LONGER = 2.1  # A substep is under so many times as long as the one before.


def shows_batch(stepper: Stepper, members: int) -> bool:
    """Whether a solver's substeps show all `members` of a batch, and not each by itself."""
    return members == 1 or not (stepper.prior.chooses_steps or stepper.prior.is_implicit)


class Recorder(Callback):
    """Tracks the maxima over time of a run's `peak(...)` outputs, and samples its scalar outputs.

    The maxima are kept in `frame.carried["peaks"]`, as `(batch, peak, *space)`. Each scalar output
    gets `samples` evenly spaced values in a step. If the substeps follow the motion, these come
    from cubics through its values there, and a maximum between substeps is that of a parabola.
    Otherwise they come from states that are interpolated linearly in time.
    """

    def __init__(
        self, problem: BaseProblem, tasks: Tasks, samples: int, sees_substeps: bool
    ) -> None:
        self._problem, self._tasks, self._samples = problem, tasks, samples
        self.sees_substeps = sees_substeps

    def initialize(self, frame: Frame) -> None:
        if frame.step:
            return
        self._peaks = self._problem.peaks_at(frame.target_state, frame.time)
        first = self._series(frame.target_state, frame.time)
        self._hand_over(frame, {name: values[None] for name, values in first.items()})

    def begin_step(self, frame: Frame, dt: float) -> None:
        self._target, self._start, self._dt = frame.target, frame.time, dt
        self._is_dense = self.sees_substeps and follows_motion(frame.stepper)
        peaks = frame.carried.get("peaks")
        self._peaks = None if peaks is None else peaks.cpu().double()
        self._due = np.linspace(frame.time, frame.time + dt, self._samples + 1)[1:]
        self._last = frame.target_state, frame.time
        self._known: dict[float, dict[str, Array]] = {}  # the series at each time that was seen
        self._operands = collections.deque[tuple[float, Array]](maxlen=3)  # of the peaks
        self._see(frame.target_state, frame.time)

    def handle_substep(self, substep: Step) -> None:
        (start, size), each = substep.interval, self._dt / max(self._samples, 1)
        if start + size > self._start + self._dt - _NEARLY * size:
            return  # The frame has that state.
        next_due = self._start + each * (1 + (start - self._start) // each)
        if self._peaks is not None or next_due < start + (1 + _LONGER) * size:
            state, t = decoded(substep)
            self._see(self._target.to_grid(state, t), t)

    def handle_between(self, state: Tensor, t: float) -> None:
        if not self._is_dense:  # These states follow the motion, from the step's start on.
            self._is_dense = True
            self._see(*self._last)
        self._see(self._target.to_grid(state, t), t)

    def handle(self, frame: Frame, previous: Frame) -> None:
        self._see(frame.target_state, frame.time)
        rows, names = self._known.values(), self._tasks.series if self._samples else ()
        series = {name: np.array([row[name] for row in rows]) for name in names}
        if self._is_dense:
            series = {n: interpolated([*self._known], x, self._due, 3) for n, x in series.items()}
        self._hand_over(frame, series)

    def _series(self, state: Tensor, t: float) -> dict[str, Array]:
        return self._tasks.values(
            state, t, self._peaks, self._tasks.series if self._samples else ()
        )

    def _see(self, state: Tensor, t: float) -> None:
        """Update the running maxima and note the series, from a `state` on the target grid."""
        (earlier, before), self._last = self._last, (state, t)
        is_due = (self._due <= t + _NEARLY * (t - before)) & (not self._is_dense)
        for due in self._due[is_due][len(self._known) :].tolist():
            between = earlier.to(state).lerp(state, min(1.0, (due - before) / (t - before)))
            self._known[due] = self._series(between, due)
        if self._peaks is not None:
            self._raise_peaks(state, t)
        if self._is_dense:
            self._known[t] = self._series(state, t)

    def _raise_peaks(self, state: Tensor, t: float) -> None:
        assert self._peaks is not None
        may_nest = self._peaks.shape[1] > 1  # One peak may be that of another.
        operands = cast(Tensor, self._problem.peaks_at(state, t, self._peaks if may_nest else None))
        self._peaks = self._peaks.maximum(operands)
        if self._is_dense:
            operands = cast(Tensor, self._problem.peaks_at(state, t)) if may_nest else operands
            self._operands.append((t, operands.numpy()))
            if len(self._operands) == 3:
                heights = crest(*zip(*self._operands))[1]
                self._peaks = self._peaks.maximum(torch.from_numpy(heights))

    def _hand_over(self, frame: Frame, series: dict[str, Array]) -> None:
        if self._peaks is not None:
            frame.carried["peaks"] = self._peaks
        frame.records |= {f"sampled {name}": values for name, values in series.items()}
