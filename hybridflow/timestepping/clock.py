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
_FIRST_OF_LOG = 1e-4  # of the end time: writes by logarithm span four decades by default
_SAME_STEP = (
    1e-12  # of the time: a step's length is the difference of two times, with their round-off
)
_SAME_WRITE = 1e-9  # of the end time: a write so near it is the last one, typed or summed inexactly


class Clock(NamedTuple):
    """The times of a run's steps. The first end at the times `ends`, and the others last `tau`."""

    tau: float
    ends: Sequence[float] = ()

    def time(self, step: int) -> float:
        """The time after `step` steps."""
        if not (given := min(step, len(self.ends))):
            return step * self.tau
        return self.ends[given - 1] + (step - given) * self.tau

    def times(self, steps: int) -> list[float]:
        """The times after 0, 1, ..., `steps` steps."""
        return list(map(self.time, range(steps + 1)))

    def size(self, step: int) -> float:
        """The length of the step after `step` steps: exactly `tau` if only round-off differs."""
        size = (end := self.time(step + 1)) - self.time(step)
        return self.tau if abs(size - self.tau) <= _SAME_STEP * end else size

    def nearest(self, time: float) -> int:
        """The number of steps whose time is nearest `time`. It is at most `len(ends) + 1`."""
        step = bisect.bisect_left(self.ends, time)
        return step + (self.time(step + 1) - time < time - self.time(step))

    def divided(self, parts: int) -> "Clock":
        """The clock in which each of these steps is divided into `parts` equal ones."""
        edges = self.times(len(self.ends))
        finer = (np.linspace(a, b, parts + 1)[1:].tolist() for a, b in zip(edges, edges[1:]))
        return Clock(self.tau / parts, tuple(end for ends in finer for end in ends))


def _numbers(words: Iterable[str], writes: str) -> list[float]:
    with contextlib.suppress(ValueError):
        return [float(word) for word in words if word.strip()]
    raise InputError(f"Cannot read the writes {writes!r}. {_FORMS}")


def understood_writes(writes: Writes) -> int | str | list[float]:
    """A user's `writes`, checked: a count, the text "log:count[:first]", or times in order."""
    if isinstance(writes, str):
        kind, *words = writes.strip().lower().split(":")
        if kind.strip() == "log" and len(given := _numbers(words, writes)) in (1, 2):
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
    """The times of the `writes` after the start and before `until`, followed by `until` itself."""
    writes = understood_writes(writes)
    if isinstance(writes, int):
        writes = [until * write / writes for write in range(1, writes)]
    elif isinstance(writes, str):
        _, number, *given = writes.split(":")
        if (first := float(given[0]) if given else _FIRST_OF_LOG * until) >= until:
            raise InputError(f"The first of the writes, {first:g}, is not before t = {until:g}.")
        writes = [float(f"{time:.12g}") for time in np.geomspace(first, until, int(number))]
    return [*(time for time in writes if time < until * (1 - _SAME_WRITE)), until]


def end_time(until: float | None, writes: Writes | None) -> float | None:
    """A run's end time, checked: `until`, or else the last of a list of `writes`, or else None."""
    until = None if until is None else positive("until", until)
    times = None if writes is None else understood_writes(writes)
    if not isinstance(times, list):
        return until
    if times[-1] > (until or math.inf) * (1 + _SAME_WRITE):
        raise InputError(f"The write at {times[-1]:g} is after until = {until:g}. Drop one.")
    return until or times[-1]
