"""Finds the times at which steps must end, so that none jumps over a break or a pulse in the data.

*Data* are the parts of the equations that hold the time and no field. A *break* is a time at which
they jump or bend, as `where(t > 1, a, b)` does at 1, or a table does at its rows. Steps land on
breaks. A pulse, such as `exp(-((t - 1)/0.001)^2)`, has no break, but steps must still resolve it.

The expressions themselves say where to look. Each function in them is visited from the inside out.
Where its argument has an extremum or a zero, or passes a row of a table, something may happen,
however briefly. The cells between all those times are halved until a parabola fits in each.
"""

import bisect
import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, jets, written_out
from hybridflow.problem.equations.evaluation import evaluate, hoist
from hybridflow.problem.equations.inputs import has_inputs, require_fixed
from hybridflow.problem.equations.tables import Table, lookups, require_within
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import ROUND_OFF, Interval, Timeline

_MISFIT = 1e-3  # the error that a parabola may have in a cell, as a share of the function's range
_NOISE = 1e-13  # A misfit below this share of the function's size is round-off.
_HUGE = 1e300  # Values are clipped here, so that sums stay finite beside an overflowing cosh.
_MOST_HALVINGS = 40  # which shrink a cell to `ROUND_OFF` of its length
_LEAST_CELL = 100 * ROUND_OFF  # as a share of the time, so that a cell's probes stay distinct
_MOST_CELLS = 2**22  # which bounds the memory
_BISECTIONS = 60  # which locate a crossing to the last bit
_CHUNK_STEPS = 32  # Time is surveyed in chunks of at least so many steps, which share the cost.
_TRACKED_POINTS = 17  # Crossings cost a bisection each, so they are sought at so few sample points.
_TABLE_TIMES = 257  # at which the arguments of tables are checked, evenly spread over a run
_TABLE_SLACK = 1e-9  # the share of a table's span by which round-off may pass its ends
# Places in a cell: its ends from inside and its middle, which define the parabola, and then three
# probes that no period divides.
_SHARES = np.array([1e-9, 0.5, 1 - 1e-9, 0.2113249, 0.7071068, 0.9183156])
# Maps the values at the first three places to the parabola's values at the probes.
_TO_PROBES = np.vander(_SHARES[3:], 3) @ np.linalg.inv(np.vander(_SHARES[:3], 3))
_SWITCHES = (algebra.where, algebra.FUNCTIONS["sign"], algebra.FUNCTIONS["abs"])
_PERIODIC = (algebra.FUNCTIONS["sin"], algebra.FUNCTIONS["cos"])


def _has_breaks(node: Expr) -> bool:
    return node.func in _SWITCHES or hasattr(node, "table")


def _is_data(expr: Expr) -> bool:
    return bool(expr.has(TIME)) and not jets(expr)


class DataTimeline(Timeline):
    """Subdivides time steps so that they resolve the jumps, kinks and pulses of the forcing.

    The forcing is any part of `exprs` that depends on time and on no field: a source, a coefficient
    or a boundary value. `samples` maps each coordinate's symbol to its values, `(sample,)`, at
    points all over the domain. `holds_inputs` is true if a symbolic parameter stands inside a
    function of the time.
    """

    def __init__(self, exprs: Iterable[Expr] = (), samples: Mapping[Expr, Array] = {}) -> None:
        exprs = list(exprs)
        self._samples = dict(samples)
        self._lookups = [call for call in lookups(exprs) if not jets(call)]
        timed = [expr for expr in exprs if expr.has(TIME)]
        self.driven = bool(timed)
        self.data = [written_out(e) for e in hoist(timed)[1].values() if e.has(TIME)]
        nodes = dict.fromkeys(n for expr in timed for n in sympy.postorder_traversal(expr))
        calls = (n for n in nodes if (n.is_Pow or n.is_Function) and n.func is not Derivative)
        self._functions = [written_out(n) if _is_data(n) else n for n in calls if n.has(TIME)]
        # Steps land on the breaks of the inputs' reference values, so no input may move a break.
        switches = (node.args[0] for node in nodes if _has_breaks(node))
        require_fixed(*(x for x in switches if x.free_symbols == {TIME}))
        self.holds_inputs = any(map(has_inputs, self._functions))
        self._chunk = functools.lru_cache(64)(self._survey)
        self.intervals = functools.lru_cache(64)(self._intervals)  # type: ignore[method-assign]

    def require(self, start: float, stop: float) -> None:
        """Check that the forcing is defined for a run from the time `start` to `stop`.

        Raises an error if a lookup table is needed past its ends, or if a source, a coefficient or
        a boundary value is infinite at `start`.
        """
        for call in self._lookups:
            values = self._values(call.args[0], np.linspace(start, stop, _TABLE_TIMES)[:, None])
            when = f", in a run from t = {start:g} to {stop:g}" * call.has(TIME)
            require_within(call, values.min(), values.max(), _TABLE_SLACK, when)
        if any(
            np.isinf(self._values(expr, np.full((1, 1), start, float))).any() for expr in self.data
        ):
            raise InputError(
                f"A source, coefficient or wall value is infinite at t = {start:g}. Shift its time "
                "a little, or start later."
            )

    def _intervals(self, t: float, tau: float) -> tuple[Interval, ...]:
        """Divide the time step of size `tau` from `t` into substeps that resolve the forcing.

        It is cut at each jump or kink. Each substep is then halved until it holds at most one node
        of the adaptive time mesh on which the forcing is close to piecewise quadratic.
        """
        if not self._functions:
            return (Interval(t, tau),)
        length = 2.0 ** math.ceil(math.log2(_CHUNK_STEPS * tau))
        chunks = range(math.floor(t / length), math.floor((t + tau) / length) + 1)
        breaks, edges = (
            [x for part in parts for x in part[part.searchsorted(t) : part.searchsorted(t + tau)]]
            for parts in zip(*(self._chunk(k * length, length) for k in chunks))
        )
        starts, near = [t], ROUND_OFF * max(abs(t), tau)
        for time in breaks:
            if starts[-1] + near < time < t + tau - near:
                starts.append(float(time))
        # Sizes that differ by round-off would each need their own matrices.
        sizes = [float(f"{size:.13g}") for size in np.diff([*starts, t + tau])]
        waiting = list(map(Interval, starts, sizes if len(starts) > 1 else [tau]))[::-1]
        intervals = []
        while waiting:
            start, size = interval = waiting.pop()
            if bisect.bisect(edges, start + size) - bisect.bisect(edges, start) > 1 and size > near:
                waiting += interval.halves()[::-1]
            else:
                intervals.append(interval)
        return tuple(intervals)

    def _values(self, expr: Expr, times: Array, sample: Array | slice = slice(None)) -> Array:
        """Evaluate a function of position and time at `times`, at the stored points `sample`.

        The points lie along the last axis, and `times` must broadcast against them.
        """
        values = {symbol: x[sample] for symbol, x in self._samples.items()}
        return np.asarray(evaluate(expr, values | {TIME: times}) + 0 * times)

    def _survey(self, start: float, length: float) -> tuple[Array, Array]:
        """Scan the forcing over a span of time for the features that steps must resolve.

        Returns two sorted arrays of times: where it jumps or has a kink, and the nodes that
        bisection added to make it close to piecewise quadratic.
        """
        times = start + length * np.linspace(0, 1, 5)
        breaks, edges = np.zeros(0), np.zeros(0)
        for node in self._functions:
            if _is_data(node.args[0]) and node.func not in _PERIODIC:
                argument = written_out(node.args[0])
                times = np.union1d(times, self._crossings(argument.diff(TIME), times))
                crossed = self._crossings(argument, times, getattr(node, "table", None))
                times = np.union1d(times, crossed)
                if _has_breaks(node) and argument.free_symbols == {TIME}:
                    breaks = np.union1d(breaks, crossed)
            # A kink that moves through the domain is met at another time in each place.
            kinks = (f.args[0] for f in node.atoms(sympy.Function) if _has_breaks(f))
            if _is_data(node) and not any(k.has(TIME) and len(k.free_symbols) > 1 for k in kinks):
                made = self._halvings(node, times)
                times, edges = np.union1d(times, made), np.union1d(edges, made)
        return breaks, edges

    def _crossings(self, expr: Expr, times: Array, table: Table | None = None) -> Array:
        """The times at which `expr` crosses zero or, if `table` is given, one of its breakpoints.

        `expr` is a function of position and time, and must be monotone between the sorted `times`.
        Crossings are found by bisection, at a few points of the domain.
        """
        if not expr.has(TIME):
            return np.zeros(0)
        last = max(map(len, self._samples.values()), default=1) - 1
        few = np.linspace(0, last, _TRACKED_POINTS).astype(int)
        values = np.nan_to_num(self._values(expr, times[:, None], few))
        levels = table.breaks(values.min(), values.max()) if table else np.zeros(1)
        before, after = values[:-1], values[1:]
        first = levels.searchsorted(np.minimum(before, after))
        past = levels.searchsorted(np.maximum(before, after), "right")
        counts = np.where(before != after, past - first, 0).ravel()
        if not counts.any():
            return np.zeros(0)
        # From here on, each array has one entry for each crossing.
        cell, sample = np.unravel_index(np.arange(counts.size).repeat(counts), before.shape)
        level = levels[past[cell, sample] + np.arange(len(cell)) - counts.cumsum().repeat(counts)]
        low, high = times[cell], times[cell + 1]
        begins, rise = before[cell, sample], (after - before)[cell, sample]
        if not expr.diff(TIME).has(TIME):
            return np.asarray(low + (high - low) * ((level - begins) / rise))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            early = (self._values(expr, middle, few[sample]) - level) * np.sign(rise) < 0
            low, high = np.where(early, middle, low), np.where(early, high, middle)
        return np.asarray(high)

    def _halvings(self, expr: Expr, times: Array) -> Array:
        """Bisect the intervals between `times` until a parabola in time fits `expr` on each.

        The tolerance is `_MISFIT` times the range of `expr`. Returns the times that were inserted.
        """
        low, size = times[:-1], np.diff(times)
        made, least, most = [np.zeros(0)], np.inf, -np.inf
        for _ in range(_MOST_HALVINGS):
            divisible = size > _LEAST_CELL * abs(low)
            low, size = low[divisible], size[divisible]
            # The ends are taken from just inside, as `Interval.time` takes them.
            inset = np.minimum(4 * ROUND_OFF * abs(low), size / 8)
            at = low + np.clip(np.outer(_SHARES, size), inset, size - inset)
            values = np.nan_to_num(self._values(expr, at[..., None]), posinf=0, neginf=0)
            values = values.clip(-_HUGE, _HUGE)
            least, most = values.min(initial=least), values.max(initial=most)
            misfit = abs(values[3:] - np.tensordot(_TO_PROBES, values[:3], 1)).max(axis=(0, 2))
            rough = misfit > _MISFIT * (most - least) + _NOISE * max(most, -least) + 1 / _HUGE
            if not rough.any():
                break
            if rough.sum() > _MOST_CELLS:
                raise InputError("The data change millions of times in a step. Take shorter steps.")
            made.append(low[rough] + size[rough] / 2)
            low, size = np.r_[low[rough], made[-1]], np.tile(size[rough] / 2, 2)
        return np.concatenate(made)
