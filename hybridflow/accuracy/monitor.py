"""The callback that counts the steps of a trial run, and ends one that has gone wrong."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from hybridflow.accuracy.limits import Limits, OutOfTime
from hybridflow.accuracy.stiffness import StiffnessDetector
from hybridflow.problem.grid import label
from hybridflow.simulation.checks import decoded
from hybridflow.simulation.loop import Callback, Frame
from hybridflow.timestepping.integrators import Step

_GROWTH_STRIDE = (
    64  # the substeps between two checks for growth. Checking each would cost too much.
)
_SWELLING = 30  # A run has diverged once its steps have shrunk and its state has grown so much.
_SETTLED_STEPS = 200  # Before so many, the pace of a run says little of its length.
_CHECK_SECONDS = 0.1  # between two checks of the time limit. A shorter time gives no steady pace.


class Diverged(Exception):
    """A trial run is not finite, or grows without bound while adaptive steps keep it finite."""


class TooManySteps(Exception):
    """A trial run has taken more steps than it was given."""


@dataclass
class Monitor(Callback):
    """Counts a trial run's substeps, and aborts the run if it is too slow, stiff or diverging.

    Attributes:
        end: The time at which the run ends, or None if a stop may end it at any time.
        most: The substeps after which it raises `TooManySteps`.
        may_swell: Whether the grid may be too coarse to dissipate what the solution sends it.
        wanted: Falling times, just after each of which a state is added to `between`.
        reached: The time that the run has got to, or NaN if it was given up before it blew up.
    """

    limits: Limits
    end: float | None
    detector: StiffnessDetector | None = None
    most: float = math.inf
    may_swell: bool = False
    wanted: Sequence[float] = ()
    taken = 0
    sees_substeps = True

    def initialize(self, frame: Frame) -> None:
        self._decomp, self._grid = frame.stepper.decomp, label(frame.stepper.space.points)
        self._is_plain = not frame.stepper.corrector
        self._members = len(frame.state)
        self.between: list[tuple[float, Tensor]] = []
        self.reached = self._checked_time = self._began = frame.time
        self.started = self._checked_clock = self._decomp.clock()
        self._calm = 0.0, 0.0  # the longest step that was looked at, and the variation then

    def handle_substep(self, step: Step) -> None:
        self.taken, self.reached = self.taken + 1, sum(step.interval)
        if self.taken > self.most:
            raise TooManySteps
        if self.taken % _GROWTH_STRIDE == 0 and self.may_swell:
            size, variation = step.interval.size, step.system.variation(step.state).max()
            if size >= self._calm[0]:
                self._calm = size, variation
            elif size < self._calm[0] / _SWELLING and variation > _SWELLING * self._calm[1] > 0:
                self.reached = math.nan
                raise Diverged
        if self.detector:
            self.detector.see(step, self.taken)
        if self._is_plain and self._is_wanted():
            self._keep(decoded(step)[0])
        if not self._decomp.distributed:
            self._check_time()

    def handle(self, frame: Frame, previous: Frame) -> None:
        if not self._decomp.is_finite(frame.state):
            raise Diverged
        self.reached = frame.time
        if self._is_wanted():
            self._keep(frame.state)
        self._check_time()

    def _is_wanted(self) -> bool:
        return bool(self.wanted) and self.wanted[-1] <= self.reached

    def _keep(self, state: Tensor) -> None:
        if len(state) == self._members:  # Some solvers show the members of a batch one by one.
            self.between.append((self.reached, self.limits.kept(state, len(self.wanted))))
            self.wanted = [t for t in self.wanted if t > self.reached]

    def _check_time(self) -> None:
        """Raise `OutOfTime` if the search's time limit has passed, or is sure to."""
        now = self._decomp.clock()
        if (elapsed := now - self._checked_clock) < _CHECK_SECONDS:
            return
        # Steps may lengthen or shorten, so the quicker of the recent and the mean pace is believed.
        recent = (self.reached - self._checked_time) / elapsed
        speed = max(recent, (self.reached - self._began) / (now - self.started))
        is_settled = self.end is not None and speed > 0 and self.taken >= _SETTLED_STEPS
        needed = ((self.end or 0) - self.reached) / speed if is_settled else 0
        self.limits.show(f"{self._grid} points, t = {self.reached:.3g}")
        if self.limits.forbids(now, now - self.started, needed):
            outlook = f" of {self.end or 0:g}, and would have needed about {needed:.2g} s more"
            got = f"A run on {self._grid} points got to t = {self.reached:.3g}"
            raise OutOfTime(f"{got}{outlook * bool(needed)}.")
        self._checked_time, self._checked_clock = self.reached, now
