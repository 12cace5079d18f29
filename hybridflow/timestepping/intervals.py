"""Intervals of time in which the data of the equations are smooth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

ROUND_OFF = 1e-12  # Times that differ by less than this share are the same.


class Interval(NamedTuple):
    """The times from `start` to `start + size`, in which the equations' data are smooth."""

    start: float
    size: float

    def time(self, share: float) -> float:
        """The time `start + share*size`, kept just inside the ends, where the data may jump."""
        inset = min(4 * ROUND_OFF * max(abs(self.start), self.size), self.size / 4)
        return self.start + min(max(share * self.size, inset), self.size - inset)

    def halves(self) -> tuple["Interval", "Interval"]:
        """The first and the second half of the interval."""
        half = self.size / 2
        return Interval(self.start, half), Interval(self.start + half, half)


def spanning(intervals: Sequence[Interval]) -> Interval:
    """The one time interval that covers several consecutive ones.

    A sum of sizes is rounded to 12 digits, so that equal steps share what is cached by size.
    """
    if len(intervals) == 1:
        return intervals[0]
    size = sum(interval.size for interval in intervals)
    return Interval(intervals[0].start, float(f"{size:.12g}"))


class Timeline:
    """Cuts a time step at the times where sources or coefficients have a jump or a kink.

    This base class serves equations that do not depend on time, and never cuts.
    """

    driven = False  # whether the equations depend on time
    data: Sequence[Any] = ()  # the SymPy expressions of the sources and coefficients that do

    def intervals(self, t: float, tau: float) -> tuple[Interval, ...]:
        """Cut the step `[t, t + tau]` into intervals with smooth sources and coefficients."""
        return (Interval(t, tau),)

    def require(self, start: float, stop: float) -> None:
        """Raise `InputError` unless sources and coefficients are defined from `start` to `stop`."""


AUTONOMOUS = Timeline()
