"""What is asked of one search for a solver, and the times at which its runs are compared."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.settings import WRITES
from hybridflow.simulation.stops import STEADY
from hybridflow.support.types import Array
from hybridflow.timestepping.clock import Clock, Writes, write_times

# Of many writes, runs are compared at the first ones, where much happens, and at so many more.
_FIRST_JUDGED, _LATER_JUDGED = 16, 48
# The last write is laid this share of the run after the foreseen stop: a share of the time between
# writes, within bounds that leave the stop room to move from one grid to the next.
_MARGIN_SHARE, _LEAST_MARGIN, _MOST_MARGIN = 0.4, 0.01, 0.04
_OVERTIME = 2.0  # A trial looks for its stop for up to so many times the foreseen length.


class Timetable(NamedTuple):
    """The writes of the trial runs. Write 0 is the initial state.

    Attributes:
        clock: Their times from the start. With a stop it goes on past the last one.
        margin: With a stop condition, the share of the run by which that should precede its end.
        is_steady: Whether a coarse run has found a steady state at the last write.
    """

    clock: Clock
    writes: int
    margin: float = 0.0
    is_steady: bool = False

    @property
    def until(self) -> float:
        """The time from the start to the last write."""
        return self.clock.time(self.writes)

    @property
    def last(self) -> int:
        """The most writes that a trial may reach while it waits for its stop."""
        return max(self.writes, len(self.clock.ends))

    @property
    def judged(self) -> list[int]:
        """The writes at which runs are compared. The last stands for the end of each run."""
        later = np.linspace(1, self.writes, _LATER_JUDGED).round().astype(int).tolist()
        chosen = {*range(1, min(self.writes, _FIRST_JUDGED)), *later} - {self.writes}
        surely_reached = (1 - 2 * self.margin) * self.until
        return [*(n for n in sorted(chosen) if self.clock.time(n) <= surely_reached), self.writes]

    def at_all_writes(self, errors: Array) -> Array:
        """Interpolate `errors` `(write, ...)` from the judged writes to all from the first on."""
        writes, judged = np.arange(1, self.writes + 1), self.judged
        return np.apply_along_axis(lambda x: np.interp(writes, judged, x), 0, errors)


@dataclass(frozen=True)
class Goal:
    """The checked arguments of `solve` or `plan` that say which run is wanted, and how well.

    Attributes:
        latest: The end time, or with a `stop` its limit, if there is one.
        free: Whether the choice of backend is left to the search.
        initial, fields, samples: The arguments of `Hybrid.rollout` with those names.
    """

    tolerance: Tolerance
    latest: float | None = None
    writes: Writes = WRITES
    stop: str = ""
    free: bool = False
    runs: int = 1
    initial: Any = None
    fields: tuple[str, ...] | None = None
    samples: int = 0

    @property
    def condition(self) -> str:
        """The stop, if it is a condition that a run meets at a definite time, and else ""."""
        return "" if self.stop == STEADY else self.stop

    def timetable(self, end: float, is_met: bool = False) -> Timetable:
        """Lay out the writes of a run that ends at the time `end`, by its stop if `is_met`."""
        margin, latest = 0.0, self.latest or math.inf
        if self.condition:
            margin = _MARGIN_SHARE / len(write_times(self.writes, end))
            margin = min(max(margin, _LEAST_MARGIN), _MOST_MARGIN)
            end = min(latest, float(f"{end / (1 - margin):.4g}")) if is_met else end
        times = write_times(self.writes, end)
        overtime = [min(latest, _OVERTIME * end)] if self.condition and end < latest else []
        ends = (*times, *overtime) if self.condition or not isinstance(self.writes, int) else ()
        clock = Clock(end / len(times), ends)
        return Timetable(clock, len(times), margin, is_met and not self.condition)
