"""The weak residual of one step (Eq. 15 and 16).

Write the equations as `M dt(y) + L y = F(t, y)`. The test functions are the target grid's basis
functions, evolved backwards over the step by the adjoint of `L`. Testing Eq. 15 against them gives

    r = u1 - exp(-L tau) u0 - integral over the step of exp(-L (tau - s)) F(s, v(s)) ds

where `v` is reconstructed from `u0` and `u1`. With these weights the sum in Eq. 16 is the dual norm
of Eq. 7, so `r` is the step's error in the units of the state, with nothing to tune.
"""

from collections.abc import Sequence

from hybridflow.support.tensors import Values
from hybridflow.timestepping.intervals import Interval, spanning
from hybridflow.timestepping.system import System


def weak_residual(
    system: System, intervals: Sequence[Interval], halvings: int, before: Values, after: Values
) -> Values:
    """By an exponential Simpson rule in each piece, whose intervals are halved so many times.

    It is differentiable in both states.
    """
    whole = system.encode(before, intervals[0].time(0))
    start, change = system.filtered(whole), system.encode_change(after - before)
    if start is not whole:  # All that `after` has of the other modes is error.
        change = change + (whole - start)
    system, total = system.near(intervals[0].time(0.5), start, start + change), None
    moved = _at_ends(system, intervals, start, change)
    for interval, early, late in zip(intervals, [None, *moved], moved):
        y, part = (start, late) if early is None else (start + early, late - early)
        ends = system.forcing(interval.time(0), y), system.forcing(interval.time(1), y + part)
        own = _between(system, interval, halvings, y, part, *ends)
        total = own if total is None else own + propagated(system, interval.size, total)
    return system.decode_change(total)


def propagated(system: System, size: float, change: Values) -> Values:
    """A change, moved by the linear part alone."""
    return change + system.linear.change(size, change)


def _at_ends(
    system: System, intervals: Sequence[Interval], start: Values, change: Values
) -> list[Values]:
    """How far `v` has moved by the end of each piece: F along the chord, with the misfit spread."""
    if len(intervals) == 1:
        return [change]
    t, tau = spanning(intervals)
    moved = [0 * change]
    for interval in intervals:
        times = map(interval.time, (0, 0.5, 1))
        forcing = [system.forcing(s, start + (s - t) / tau * change) for s in times]
        moved.append(moved[-1] + system.linear.change(interval.size, start + moved[-1], forcing))
    misfit = change - moved[-1]
    return [x + (sum(interval) - t) / tau * misfit for x, interval in zip(moved[1:], intervals)]


def _in_halves(
    system: System, size: float, start: Values, forcing: list[Values]
) -> tuple[Values, Values]:
    """The linear problem's change by the middle and by the end, for a forcing of 2 or 3 values."""
    first, last = forcing[0], forcing[-1]
    if len(forcing) == 2:
        early, late = [first, middle := (first + last) / 2], [middle, last]
    else:
        middle, slope = forcing[1], (last - first) / 4
        level = (first + last) / 8 + 0.75 * middle
        early, late = [first, level - slope, middle], [middle, level + slope, last]
    halfway = system.linear.change(size / 2, start, early)
    return halfway, halfway + system.linear.change(size / 2, start + halfway, late)


def _between(
    system: System,
    interval: Interval,
    halvings: int,
    start: Values,
    change: Values,
    first: Values,
    last: Values,
) -> Values:
    t = interval.time(0.5)
    halfway, whole = _in_halves(system, interval.size, start, [first, last])
    middle = system.forcing(t, start + halfway + (change - whole) / 2)
    halfway, whole = _in_halves(system, interval.size, start, [first, middle, last])
    if not halvings:
        return change - whole
    part, halves = halfway + (change - whole) / 2, interval.halves()
    middle = system.forcing(t, start + part)
    early = _between(system, halves[0], halvings - 1, start, part, first, middle)
    late = _between(system, halves[1], halvings - 1, start + part, change - part, middle, last)
    return late + propagated(system, interval.size / 2, early)
