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

_Pair = tuple[Values, Values]


def weak_residual(
    system: System, intervals: Sequence[Interval], halvings: int, before: Values, after: Values
) -> Values:
    """Return the weak residual (Eq. 16) of a step from `before` to `after`: its local error.

    All three are `(batch, channel, *space)`, and the residual is differentiable in both states.
    The data are smooth within each of the step's `intervals`. Each of these is halved `halvings`
    times, and F is integrated over each part by an exponential Simpson rule.
    """
    unfiltered = system.encode(before, intervals[0].time(0))
    start = system.filtered(unfiltered)
    change = system.encode_change(after - before)
    if start is not unfiltered:  # All that `after` has of the filtered modes is error.
        change = change + (unfiltered - start)
    system = system.near(intervals[0].time(0.5), start, start + change)
    moved = _changes_by_ends(system, intervals, start, change)
    total = None
    for interval, early, late in zip(intervals, [None, *moved], moved):
        y, part = (start, late) if early is None else (start + early, late - early)
        ends = system.forcing(interval.time(0), y), system.forcing(interval.time(1), y + part)
        local = _simpson_residual(system, interval, halvings, y, part, ends)
        total = local if total is None else local + propagated(system, interval.size, total)
    return system.decode_change(total)


def propagated(system: System, size: float, change: Values) -> Values:
    """Return `exp(-L size) change`: a perturbation evolved over `size` by `dt(y) + L y = 0`.

    `change` and the result are in the unknowns of `system`, such as spectral coefficients.
    """
    return change + system.linear.change(size, change)


def _changes_by_ends(
    system: System, intervals: Sequence[Interval], start: Values, change: Values
) -> list[Values]:
    """Reconstruct the solution within a step that goes from `start` to `start + change`.

    Returns its difference from `start` at the end of each of the step's `intervals`. The equations
    `dt(y) + L y = F` are integrated with F taken on the chord between the two states. What that
    misses of `change` is then spread evenly in time.
    """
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


def _in_halves(system: System, size: float, start: Values, forcing: list[Values]) -> _Pair:
    """Return the change of `dt(y) + L y = f` from `start`, after half of `size` and after all.

    `f` is the line or the parabola through 2 or 3 evenly spaced values of `forcing`.
    """
    first, last = forcing[0], forcing[-1]
    if len(forcing) == 2:
        middle = (first + last) / 2
        early, late = [first, middle], [middle, last]
    else:
        # At a quarter and at three quarters, the parabola is `level - slope` and `level + slope`.
        middle, slope = forcing[1], (last - first) / 4
        level = (first + last) / 8 + 0.75 * middle
        early, late = [first, level - slope, middle], [middle, level + slope, last]
    halfway = system.linear.change(size / 2, start, early)
    return halfway, halfway + system.linear.change(size / 2, start + halfway, late)


def _simpson_residual(
    system: System, interval: Interval, halvings: int, start: Values, change: Values, ends: _Pair
) -> Values:
    """Return the local error of a step from `start` to `start + change` over a smooth `interval`.

    It is `change` less the integral of `dt(y) + L y = F` by an exponential Simpson rule, applied on
    `2**halvings` parts. `ends` are F at the two states. The state in the middle is predicted with F
    linear in time, and moved by half of what that prediction misses at the end.
    """
    first, last = ends
    t = interval.time(0.5)
    halfway, whole = _in_halves(system, interval.size, start, [first, last])
    middle = system.forcing(t, start + halfway + (change - whole) / 2)
    halfway, whole = _in_halves(system, interval.size, start, [first, middle, last])
    if not halvings:
        return change - whole
    part = halfway + (change - whole) / 2
    centre = start + part
    middle = system.forcing(t, centre)
    left, right = interval.halves()
    early = _simpson_residual(system, left, halvings - 1, start, part, (first, middle))
    late = _simpson_residual(system, right, halvings - 1, centre, change - part, (middle, last))
    return late + propagated(system, interval.size / 2, early)
