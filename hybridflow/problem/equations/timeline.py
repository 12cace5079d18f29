"""Where steps must end so that none jumps over a break or a pulse in the data.

The expressions themselves say where to look. Each function in them is visited from the inside
out. Where its argument has an extremum or a zero, or passes a row of a table, something may
happen, however briefly. Those of a switch or a table are *breaks*, on which steps land. Between all
those times, cells are then halved until a parabola follows the function in each.
"""

import bisect
import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import (
    FUNCTIONS,
    TIME,
    Derivative,
    Expr,
    jets,
    where,
    written_out,
)
from hybridflow.problem.equations.evaluation import evaluate, hoist
from hybridflow.problem.equations.inputs import has_inputs, require_fixed
from hybridflow.problem.equations.tables import Table, lookups, require_within
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import ROUND_OFF, Interval, Timeline

_MISFIT = 1e-3  # of a parabola in a cell, as a share of the function's range
_MOST_HALVINGS, _MOST_CELLS = 40, 2**22
# A cell's ends, from inside, its middle, and probes that no period divides.
_SHARES = np.array([1e-9, 0.5, 1 - 1e-9, 0.2113249, 0.7071068, 0.9183156])
_TO_PROBES = np.vander(_SHARES[3:], 3) @ np.linalg.inv(np.vander(_SHARES[:3], 3))
_SWITCHES = (where, FUNCTIONS["sign"], FUNCTIONS["abs"])


def _has_breaks(node: Expr) -> bool:
    return node.func in _SWITCHES or hasattr(node, "table")


def _is_data(expr: Expr) -> bool:
    return bool(expr.has(TIME)) and not jets(expr)


class DataTimeline(Timeline):
    """For some expressions. `samples` has the coordinates of some points all over the domain."""

    def __init__(self, exprs: Iterable[Expr] = (), samples: Mapping[Expr, Array] = {}) -> None:
        exprs = list(exprs)
        self._samples, self._lookups = dict(samples), [c for c in lookups(exprs) if not jets(c)]
        timed = [expr for expr in exprs if expr.has(TIME)]
        self.driven = bool(timed)
        self.data = [written_out(e) for e in hoist(timed)[1].values() if e.has(TIME)]
        nodes = dict.fromkeys(n for expr in timed for n in sympy.postorder_traversal(expr))
        self._functions = [
            written_out(node) if _is_data(node) else node
            for node in nodes
            if (node.is_Function or node.is_Pow) and node.func is not Derivative and node.has(TIME)
        ]
        # Steps land on the breaks that the reference has.
        switches = (node.args[0] for node in nodes if _has_breaks(node))
        require_fixed(*(x for x in switches if x.free_symbols == {TIME}))
        self.holds_inputs = any(map(has_inputs, self._functions))
        self._chunk = functools.lru_cache(64)(self._survey)
        self._cached_intervals = functools.lru_cache(64)(self._intervals)

    def intervals(self, t: float, tau: float) -> tuple[Interval, ...]:
        return self._cached_intervals(t, tau)

    def require(self, start: float, stop: float) -> None:
        """Refuses a run that passes the end of a table, or starts on infinite data."""
        for call in self._lookups:
            values = self._values(call.args[0], np.linspace(start, stop, 257)[:, None])
            when = f", in a run from t = {start:g} to {stop:g}" * call.has(TIME)
            require_within(call, values.min(), values.max(), 1e-9, when)
        if any(np.isinf(self._values(expr, np.full((1, 1), start))).any() for expr in self.data):
            raise InputError(
                f"A source, coefficient or wall value is infinite at t = {start:g}. Shift its time "
                "a little, or start later."
            )

    def _intervals(self, t: float, tau: float) -> tuple[Interval, ...]:
        """The step from `t`, cut at each break, and then halved as far as the data need."""
        if not self._functions:
            return (Interval(t, tau),)
        length = 2.0 ** math.ceil(math.log2(32 * tau))
        chunks = range(math.floor(t / length), math.floor((t + tau) / length) + 1)
        breaks, edges = (
            [x for part in parts for x in part[part.searchsorted(t) : part.searchsorted(t + tau)]]
            for parts in zip(*(self._chunk(k * length, length) for k in chunks))
        )
        ends, near = [t], ROUND_OFF * max(abs(t), tau)
        for time in breaks:
            if ends[-1] + near < time < t + tau - near:
                ends.append(float(time))
        # Sizes that differ by round-off would each need their own matrices.
        sizes = [float(f"{size:.13g}") for size in np.diff([*ends, t + tau])]
        waiting = list(map(Interval, ends, sizes if len(ends) > 1 else [tau]))[::-1]
        found = []
        while waiting:
            start, size = interval = waiting.pop()
            if bisect.bisect(edges, start + size) - bisect.bisect(edges, start) > 1 and size > near:
                waiting += interval.halves()[::-1]
            else:
                found.append(interval)
        return tuple(found)

    def _values(self, expr: Expr, times: Array, sample: Array | slice = slice(None)) -> Array:
        """The samples lie along the last axis."""
        values = {symbol: x[sample] for symbol, x in self._samples.items()}
        return np.asarray(evaluate(expr, values | {TIME: times}) + 0 * times)

    def _survey(self, start: float, length: float) -> tuple[Array, Array]:
        """The breaks in a stretch of time, and the edges that halving its cells has made."""
        times = start + length * np.linspace(0, 1, 5)
        breaks, edges = np.zeros(0), np.zeros(0)
        for node in self._functions:
            argument = node.args[0] if node.args else node
            if _is_data(argument) and node.func not in (FUNCTIONS["sin"], FUNCTIONS["cos"]):
                argument = written_out(argument)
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
        """When `expr` passes zero, or the breaks of a table. It is monotone between `times`."""
        if not expr.has(TIME):
            return np.zeros(0)
        few = np.linspace(0, max(map(len, self._samples.values()), default=1) - 1, 17).astype(int)
        values = np.nan_to_num(self._values(expr, times[:, None], few))
        levels = table.breaks(values.min(), values.max()) if table else np.zeros(1)
        before, after = values[:-1], values[1:]
        first = levels.searchsorted(np.minimum(before, after))
        counts = (levels.searchsorted(np.maximum(before, after), "right") - first) * (
            before != after
        )
        counts = counts.ravel()
        if not counts.any():
            return np.zeros(0)
        cell, sample = np.unravel_index(np.arange(counts.size).repeat(counts), before.shape)
        level = levels[
            first[cell, sample] + np.arange(len(cell)) - (counts.cumsum() - counts).repeat(counts)
        ]
        low, high = times[cell], times[cell + 1]
        begins, rise = before[cell, sample], (after - before)[cell, sample]
        if not expr.diff(TIME).has(TIME):
            return np.asarray(low + (high - low) * ((level - begins) / rise))
        for _ in range(60):
            middle = (low + high) / 2
            early = (self._values(expr, middle, few[sample]) - level) * np.sign(rise) < 0
            low, high = np.where(early, middle, low), np.where(early, high, middle)
        return np.asarray(high)

    def _halvings(self, expr: Expr, times: Array) -> Array:
        low, size = times[:-1], np.diff(times)
        made, least, most = [np.zeros(0)], np.inf, -np.inf
        for _ in range(_MOST_HALVINGS):
            wide = size > 100 * ROUND_OFF * abs(low)
            low, size = low[wide], size[wide]
            inset = np.minimum(4 * ROUND_OFF * abs(low), size / 8)
            at = low + np.clip(np.outer(_SHARES, size), inset, size - inset)
            values = np.nan_to_num(self._values(expr, at[..., None]), posinf=0, neginf=0)
            values = values.clip(-1e300, 1e300)  # as a cosh is, just before it overflows
            least, most = values.min(initial=least), values.max(initial=most)
            misfit = abs(values[3:] - np.tensordot(_TO_PROBES, values[:3], 1)).max(axis=(0, 2))
            rough = misfit > _MISFIT * (most - least) + 1e-13 * max(most, -least) + 1e-300
            if not rough.any():
                break
            if rough.sum() > _MOST_CELLS:
                raise InputError("The data change millions of times in a step. Take shorter steps.")
            made.append(low[rough] + size[rough] / 2)
            low, size = np.r_[low[rough], made[-1]], np.tile(size[rough] / 2, 2)
        return np.concatenate(made)
