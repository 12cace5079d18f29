"""The times of a run's steps and of its outputs (`writes`), counted from its start."""

import bisect
import contextlib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hybridflow.errors import InputError, count, positive
from hybridflow.support.memory import available_bytes

Writes = int | str | Iterable[float]
_FORMS = 'Give a count, a list of times, or "log:30" for 30 that are spaced by logarithm.'
_FIRST_OF_LOG = 1e-4  # of the end time: logarithmic output times span four decades by default
_SAME_STEP = 1e-12  # of the time: the round-off in a step's length, a difference of two times
_SAME_WRITE = 1e-9  # of the end time: an output time so near it is the end, given inexactly
_ENTRY_BYTES = 600  # twice what the lists and tables of a run take for one step or write
_MOST_ENTRIES = 2**26  # A longer list of times is taken for a mistake, whatever the memory.


def listable(number: int, things: str, size: int = 0) -> int:
    """Return `number`, or raise `InputError` if so many `things` would fill the memory.

    They are steps, writes or samples, each with its time and with `size` more bytes.
    """
    if number > (limit := min(_MOST_ENTRIES, available_bytes() // (_ENTRY_BYTES + size))):
        raise InputError(
            f"This run has {number:,} {things}, and the memory has room for {limit:,}. Ask for "
            "fewer: end sooner, take longer steps, or write less often with `every` or `writes`."
        )
    return number


class Clock(NamedTuple):
    """The times of a run's steps, counted from its start.

    The first steps end at the times listed in `ends`, and all later ones have the length `tau`.
    """

    tau: float
    ends: Sequence[float] = ()

    def time(self, step: int) -> float:
        """The time since the start of the run, after `step` steps."""
        if not (given := min(step, len(self.ends))):
            return step * self.tau
        return self.ends[given - 1] + (step - given) * self.tau

    def times(self, steps: int) -> list[float]:
        """The times since the start of the run, after 0, 1, ..., `steps` steps."""
        return list(map(self.time, range(listable(steps, "steps") + 1)))

    def size(self, step: int) -> float:
        """The length of the time step with the index `step`, counted from 0.

        It is exactly `tau` if it differs from that only by round-off.
        """
        size = (end := self.time(step + 1)) - self.time(step)
        return self.tau if abs(size - self.tau) <= _SAME_STEP * end else size

    def nearest(self, time: float) -> int:
        """The number of steps after which the run is nearest `time`, up to `len(ends) + 1`."""
        step = bisect.bisect_left(self.ends, time)
        return step + (self.time(step + 1) - time < time - self.time(step))

    def divided(self, parts: int) -> "Clock":
        """A finer clock, in which each time step is divided into `parts` equal ones."""
        listable(parts * len(self.ends), "steps")
        edges = self.times(len(self.ends))
        finer = (np.linspace(a, b, parts + 1)[1:].tolist() for a, b in zip(edges, edges[1:]))
        return Clock(self.tau / parts, tuple(end for ends in finer for end in ends))


def _numbers(words: Iterable[str], writes: str) -> list[float]:
    """Parse `words` as floats, or raise an `InputError` that quotes the user's text `writes`."""
    with contextlib.suppress(ValueError):
        return [float(word) for word in words if word.strip()]
    raise InputError(f"Cannot read the writes {writes!r}. {_FORMS}")


def understood_writes(writes: Writes) -> int | str | list[float]:
    """Check a user's choice of output times, and return it in a standard form.

    That is a count of equally spaced outputs, the text "log:count[:first]" for outputs that are
    spaced by logarithm, or a sorted list of positive times.
    """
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
    """The output times that `writes` asks for after the start, in order and ending with `until`."""
    writes = understood_writes(writes)
    if isinstance(writes, int):
        writes = [until * write / writes for write in range(1, listable(writes, "writes"))]
    elif isinstance(writes, str):
        _, number, *given = writes.split(":")
        if (first := float(given[0]) if given else _FIRST_OF_LOG * until) >= until:
            raise InputError(f"The first of the writes, {first:g}, is not before t = {until:g}.")
        times = np.geomspace(first, until, listable(int(number), "writes"))
        writes = [float(f"{time:.12g}") for time in times]
    return [*(time for time in writes if time < until * (1 - _SAME_WRITE)), until]


def end_time(until: float | None, writes: Writes | None) -> float | None:
    """The time at which a run ends: `until`, or else the last output time that `writes` lists.

    It is None if neither gives one. Raises `InputError` if an output time is after `until`.
    """
    until = None if until is None else positive("until", until)
    times = None if writes is None else understood_writes(writes)
    if not isinstance(times, list):
        return until
    if times[-1] > (until or math.inf) * (1 + _SAME_WRITE):
        raise InputError(f"The write at {times[-1]:g} is after until = {until:g}. Drop one.")
    return until or times[-1]
