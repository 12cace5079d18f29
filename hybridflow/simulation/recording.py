"""What a rollout takes from between its writes: peaks, and series at finer times."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.step import Stepper
from hybridflow.problem.base import BaseProblem
from hybridflow.support.types import Array
from hybridflow.timestepping.integrators import Step

_FOR_PEAKS = 400  # steps in a run, at least, where a solver could take fewer


class Recorder:
    """Sees each state of a run in turn, with a plain solver's substeps.

    `samples` is how often in each step the series are taken, by interpolation in time.
    """

    def __init__(
        self, problem: BaseProblem, target: Stepper, initial: Tensor, samples: int
    ) -> None:
        self._problem, self._target, self.samples = problem, target, samples
        self.peaks = problem.peaks_at(initial, target.start)
        self._last: tuple[float, Tensor] = target.start, initial
        self._taken: list[dict[str, Array]] = []
        self._next = 1  # the number of the next sample

    @property
    def is_needed(self) -> bool:
        return bool(self.samples) or self.peaks is not None

    def substeps(self, steps: int) -> int:
        """The fewest that a plain solver should take in each of so many steps."""
        return max(self.samples, math.ceil(_FOR_PEAKS / max(steps, 1)) * (self.peaks is not None))

    def resume(self, step: int, state: Tensor, peaks: Tensor | None) -> None:
        self._last, self._next = (self._target.time(step), state), step * self.samples + 1
        self.peaks = None if peaks is None else peaks.double()

    def see(self, state: Tensor, t: float) -> None:
        """`state` is on the target grid."""
        (before, earlier), self._last = self._last, (t, state)
        while self.samples and (time := self._time(self._next)) <= t + 1e-6 * (t - before):
            between = earlier.lerp(state, min(1.0, (time - before) / (t - before)))
            self._taken.append(self._problem.outputs_at(between, time, self.peaks))
            self._next += 1
        self.peaks = self._problem.peaks_at(state, t, self.peaks)

    def _time(self, sample: int) -> float:
        step, part = divmod(sample, self.samples)
        return self._target.time(step) + part / self.samples * self._target.clock.size(step)

    def observer(self, to_target: Callable[[Tensor, float], Tensor]) -> Callable[[Step], None]:
        def observe(step: Step) -> None:
            t = sum(step.interval)
            self.see(to_target(torch.as_tensor(step.system.decode(step.state, t)), t), t)

        return observe

    def drained(self, names: list[str]) -> dict[str, Array]:
        """The samples of some series since this was last asked, each `(sample, member, ...)`."""
        taken, self._taken = self._taken, []
        return {name: np.array([outputs[name] for outputs in taken]) for name in names if taken}
