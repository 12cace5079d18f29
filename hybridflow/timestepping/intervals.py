"""Intervals of time in which the data of the equations are smooth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

ROUND_OFF = 1e-12  # Times that differ by less than this share are the same.


class Interval(NamedTuple):
    """An interval of time in which the data are smooth."""

    start: float
    size: float

    def time(self, share: float) -> float:
        """Its ends are taken from just inside, since the data may jump there."""
        inset = min(4 * ROUND_OFF * max(abs(self.start), self.size), self.size / 4)
        return self.start + min(max(share * self.size, inset), self.size - inset)

    def halves(self) -> tuple["Interval", "Interval"]:
        return Interval(self.start, self.size / 2), Interval(
            self.start + self.size / 2, self.size / 2
        )


def spanning(intervals: Sequence[Interval]) -> Interval:
    if len(intervals) == 1:
        return intervals[0]
    return Interval(
        intervals[0].start, float(f"{sum(interval.size for interval in intervals):.12g}")
    )


class Timeline:
    """Says where steps must end. This one is that of equations that do not depend on time."""

    driven = False  # whether the equations depend on time
    data: Sequence[Any] = ()  # the SymPy expressions of the sources and coefficients that do

    def intervals(self, t: float, tau: float) -> tuple[Interval, ...]:
        """The step of length `tau` from `t`, cut into intervals in which the data are smooth."""
        return (Interval(t, tau),)

    def require(self, start: float, stop: float) -> None:
        """Raise `InputError` unless the data are defined from `start` to `stop`."""


AUTONOMOUS = Timeline()
