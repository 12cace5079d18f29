"""The times of a run's steps and writes, counted from its start."""

import bisect
import contextlib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hybridflow.errors import InputError, count, positive

Writes = int | str | Iterable[float]
_FORMS = 'Give a count, a list of times, or "log:30" for 30 that are spaced by logarithm.'
_FIRST_OF_LOG = 1e-4  # of the end time


class Clock(NamedTuple):
    """The first steps have the given `ends`, and all others the length `tau`."""

    tau: float
    ends: Sequence[float] = ()

    def time(self, step: int) -> float:
        if not (given := min(step, len(self.ends))):
            return step * self.tau
        return self.ends[given - 1] + (step - given) * self.tau

    def times(self, steps: int) -> list[float]:
        """Of steps 0 to `steps`."""
        return list(map(self.time, range(steps + 1)))

    def size(self, step: int) -> float:
        """Of the step from `step`. It is `tau` itself if only round-off sets them apart."""
        size = (end := self.time(step + 1)) - self.time(step)
        return self.tau if abs(size - self.tau) <= 1e-12 * end else size

    def nearest(self, time: float) -> int:
        """The step. Those past the given ones all count as the last of them."""
        step = bisect.bisect_left(self.ends, time)
        return step + (self.time(step + 1) - time < time - self.time(step))

    def divided(self, parts: int) -> "Clock":
        """With each step in so many equal ones."""
        edges = self.times(len(self.ends))
        pieces = (np.linspace(a, b, parts + 1)[1:].tolist() for a, b in zip(edges, edges[1:]))
        return Clock(self.tau / parts, tuple(end for piece in pieces for end in piece))


def _numbers(words: Iterable[str], writes: str) -> list[float]:
    with contextlib.suppress(ValueError):
        return [float(word) for word in words if word.strip()]
    raise InputError(f"Cannot read the writes {writes!r}. {_FORMS}")


def understood_writes(writes: Writes) -> int | str | list[float]:
    """Checked, and in one spelling: a count, "log:count[:first]" or times in order."""
    if isinstance(writes, str):
        kind, *rest = writes.strip().lower().split(":")
        if kind.strip() == "log" and len(given := _numbers(rest, writes)) in (1, 2):
            first = [positive("The first of the writes", time) for time in given[1:]]
            return ":".join(map(str, ["log", count("writes", given[0], 2), *first]))
        if writes.strip().isdecimal():
            return count("writes", int(writes))
        writes = _numbers(writes.replace(",", " ").split(), writes)
    if isinstance(writes, numbers.Real):
        return count("writes", writes)
    if not isinstance(writes, Iterable):
        raise InputError(f"Cannot read the writes {writes!r}. {_FORMS}")
    if not (times := {positive("The time of a write", time) for time in writes if time != 0}):
        raise InputError(f"writes names no time after the start. {_FORMS}")
    return sorted(times)


def write_times(writes: Writes, until: float) -> list[float]:
    """Those before `until`, and that."""
    writes = understood_writes(writes)
    if isinstance(writes, int):
        writes = [until * write / writes for write in range(1, writes)]
    elif isinstance(writes, str):
        _, number, *given = writes.split(":")
        if (first := float(given[0]) if given else _FIRST_OF_LOG * until) >= until:
            raise InputError(f"The first of the writes, {first:g}, is not before t = {until:g}.")
        writes = [float(f"{time:.12g}") for time in np.geomspace(first, until, int(number))]
    return [*(time for time in writes if time < until * (1 - 1e-9)), until]


def end_time(until: float | None, writes: Writes | None) -> float | None:
    """`until`, for which the last of some given times can stand."""
    until = None if until is None else positive("until", until)
    times = None if writes is None else understood_writes(writes)
    if not isinstance(times, list):
        return until
    if times[-1] > (until or math.inf) * (1 + 1e-9):
        raise InputError(f"The write at {times[-1]:g} is after until = {until:g}. Drop one.")
    return until or times[-1]
