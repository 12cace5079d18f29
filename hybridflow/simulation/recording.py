"""The callback that tracks running maxima and time series between a rollout's output times."""

import numpy as np
from torch import Tensor

from hybridflow.io.rollouts.contents import Tasks
from hybridflow.problem.base import BaseProblem
from hybridflow.simulation.checks import decoded
from hybridflow.simulation.loop import Callback, Frame
from hybridflow.support.types import Array
from hybridflow.timestepping.integrators import Step

STEPS_FOR_PEAKS = 400  # the fewest in a run, so that no smooth maximum falls between two steps
_NEARLY = 1e-6  # of a substep. A sample that is due so soon after its end is taken there.


class Recorder(Callback):
    """Tracks the maxima over time of a run's `peak(...)` outputs, and samples its scalar outputs.

    The maxima are kept in `frame.carried["peaks"]`, as `(batch, peak, *space)`. Each scalar output
    gets `samples` evenly spaced values in a step, from states that are interpolated linearly in
    time.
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
        self._taken = [self._sample(frame.target_state, frame.time)] if self._samples else []
        self._hand_over(frame)

    def begin_step(self, frame: Frame, dt: float) -> None:
        self._target, self._last = frame.target, (frame.target_state, frame.time)
        peaks = frame.carried.get("peaks")
        self._peaks, self._taken = None if peaks is None else peaks.cpu().double(), []
        self._due = [frame.time + k / self._samples * dt for k in range(self._samples, 0, -1)]

    def handle_substep(self, substep: Step) -> None:
        state, t = decoded(substep)
        self._see(self._target.to_grid(state, t), t)

    def handle(self, frame: Frame, previous: Frame) -> None:
        self._see(frame.target_state, frame.time)
        self._hand_over(frame)

    def _sample(self, state: Tensor, t: float) -> dict[str, Array]:
        return self._tasks.values(state, t, self._peaks, self._tasks.series)

    def _see(self, state: Tensor, t: float) -> None:
        """Update the running maxima with the `state` at `t`, and take the samples due by then.

        `state` is on the target grid. Samples interpolate between it and the state seen before.
        """
        (earlier, before), self._last = self._last, (state, t)
        while self._due and self._due[-1] <= t + _NEARLY * (t - before):
            due = self._due.pop()
            between = earlier.lerp(state.to(earlier), min(1.0, (due - before) / (t - before)))
            self._taken.append(self._sample(between, due))
        self._peaks = self._problem.peaks_at(state, t, self._peaks)

    def _hand_over(self, frame: Frame) -> None:
        if self._peaks is not None:
            frame.carried["peaks"] = self._peaks
        for name in self._tasks.series if self._taken else ():
            frame.records[f"sampled {name}"] = np.array([sample[name] for sample in self._taken])
