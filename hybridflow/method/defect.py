"""The defect: one evaluation of the equations in the middle of the prior's step.

With `E(y, m)` the change of the exponential midpoint rule from `y` with F taken at `m`, `R` and `P`
the transfers, and `d` the prior's change on its own grid,

    u + E_fine(u, u + P d/2) + P (d - E_coarse(R u, R u + d/2))

is the corrected step, and the defect is that less the prediction. So the prior's step is kept for
all that the midpoint rule misses. A prior of unknown make has no `E_coarse`, and gives only `d`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hybridflow.support.tensors import Values, library
from hybridflow.support.types import Points
from hybridflow.timestepping.intervals import Interval, spanning
from hybridflow.timestepping.system import System


class Motion(NamedTuple):
    """A state and the prior's change to it, as `y` on both grids."""

    start: Values
    change: Values
    coarse_start: Values
    coarse_change: Values
    drift: Values = None  # the coarse change on the fine grid, if prolonging it will not do


@dataclass
class TwoGrid:
    """The equations on a fine grid and on the prior's, which a subclass may join more directly."""

    fine: System
    coarse: System
    points: tuple[Points, Points]  # of the fine grid, and of the coarse one
    resample: Callable[..., Values]  # as a space's

    def prolong(self, change: Values) -> Values:
        found = self.resample(self.coarse.decode_change(change), self.points[0], True)
        return self.fine.encode_change(found)

    def motion(self, state: Values, predicted: Values, t: float, later: float) -> Motion:
        fine, coarse = self.fine, self.coarse
        both = self.resample(library(state).concatenate([state, predicted]), self.points[1])
        start, end = both[: len(state)], both[len(state) :]
        return Motion(
            fine.encode(state, t),
            fine.encode_change(predicted - state),
            coarse.encode(start, t),
            coarse.encode_change(end - start),
            fine.encode_change(self.drift(state, start, end, (t + later) / 2)),
        )

    def drift(self, state: Values, start: Values, end: Values, t: float) -> Values:
        """How far the fine state should move, if the coarse one goes from `start` to `end`."""
        return self.resample(end - start, self.points[0], True)

    def near(self, system: System, t: float, y: Values) -> System:
        """One of the two, with an L that suits `y`."""
        return system


@dataclass
class Defect:
    """For one step. `imitates` says that `grids.coarse` has the prior's own derivatives.

    Linear waves turn on the way to the midpoint, unless it is a `plain_midpoint`, which suits short
    waves that F holds in place, as in a soliton. Damping is left out there, because F sustains the
    strongly damped modes.
    """

    grids: TwoGrid
    intervals: Sequence[Interval]
    driven: bool
    imitates: bool
    plain_midpoint: bool = False

    def __post_init__(self) -> None:
        self._whole = spanning(self.intervals)

    def __call__(self, state: Values, predicted: Values) -> Values:
        return self.of(
            self.grids.motion(state, predicted, self._whole.time(0), self._whole.time(1))
        )

    def of(self, motion: Motion) -> Values:
        fine, coarse, drift = self.grids.fine, self.grids.coarse, motion.coarse_change
        if coarse.waves is not None and not self.plain_midpoint:
            drift = drift - coarse.waves.change(self._whole.size, motion.coarse_start)
        fine_drift = self.grids.prolong(drift) if motion.drift is None else motion.drift
        defect = self._midpoint_rule(fine, motion.start, fine_drift) - motion.change
        if self.imitates:
            missed = motion.coarse_change - self._midpoint_rule(coarse, motion.coarse_start, drift)
            defect = defect + self.grids.prolong(missed)
        return fine.decode_change(fine.filtered(defect))

    def _midpoint_rule(self, system: System, start: Values, drift: Values) -> Values:
        tau, t, middle = self._whole.size, self._whole.time(0.5), start + drift / 2
        if system.waves is not None and not self.plain_midpoint:
            middle = middle + system.waves.change(tau / 2, start)
        system = self.grids.near(system, t, middle)
        change = system.linear.change(tau, start, [system.forcing(t, middle)])
        return change + self._driven(system, t, start) if self.driven else change

    def _driven(self, system: System, middle: float, like: Values) -> Values:
        """The response to how sources and wall values depart from those at the midpoint."""
        level, y = system.source(middle, like), None
        for interval in self.intervals:
            times = map(interval.time, (0, 0.5, 1))
            forcing = [0 * level if t == middle else system.source(t, level) - level for t in times]
            change = system.linear.change(interval.size, y, forcing)
            y = change if y is None else y + change
        return y
