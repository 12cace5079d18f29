"""Tabulates the integral of a nonlinear capacity, such as an enthalpy, as piecewise polynomials."""

import functools

import numpy as np
from numpy.polynomial import polynomial

from hybridflow.method.norms import median
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import TIME, Expr, Primitive, jets
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.inputs import Data
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.support.types import Array

# A piece is fitted at Chebyshev points, which end just inside it, and is tested at the probes.
_NODES = (1 - (1 - 1e-9) * np.cos(np.pi * np.arange(7) / 6)) / 2
_PROBES = np.array([0.16, 0.38, 0.62, 0.84])
_FIT = np.linalg.inv(polynomial.polyvander(_NODES, 6))
_MISFIT, _ROUND_OFF = 1e-9, 1e-14  # misfits to accept, as shares of the piece's and of all values
_SHORTEST = 1e-10  # of a piece, as a share of its position, so that its nodes stay distinct
_MOST_HALVINGS, _MOST_PIECES, _MOST_STRETCHES = 40, 2**14, 60  # These end a fit of any capacity.


class _CapacityIntegral:
    """The function `u -> integral of capacity from origin to u`, as a piecewise polynomial.

    `capacity` is written with the symbol `TIME` for u. The table grows on demand, on both sides of
    `origin`, by intervals whose widths start at `length` and double.
    """

    def __init__(self, capacity: Expr, origin: float, length: float) -> None:
        self._capacity, self._origin, self._length = capacity, origin, length
        self._timeline = DataTimeline([capacity])  # It finds a peak as it finds a pulse in time.
        self._stretch = functools.cache(self._fitted)
        self._reach = 0
        self._extend(np.array([origin]))

    def _edge(self, number: int) -> float:
        return self._origin + self._length * float(np.sign(number) * (2.0 ** abs(number) - 1))

    def _fitted(self, number: int) -> tuple[Array, Array]:
        """Fit piecewise polynomials of degree 6 to the capacity, on interval `number` of its table.

        A piece is halved until its polynomial matches the capacity at four test points. Returns the
        pieces' left ends, and their coefficients `(power, piece)`, the highest power first.
        """
        low, high = self._edge(number), self._edge(number + 1)
        pieces: list[tuple[Array, Array]] = []
        starts, sizes = np.array(self._timeline.intervals(low, high - low)).T
        while len(starts):
            at = starts + np.outer(np.r_[_NODES, _PROBES], sizes)
            values = evaluate(self._capacity, {TIME: at}) + 0 * at
            values = np.nan_to_num(values, posinf=0, neginf=0)
            series = _FIT @ values[: len(_NODES)]
            misfit = abs(polynomial.polyval(_PROBES, series).T - values[len(_NODES) :]).max(0)
            rough = misfit > _MISFIT * abs(values).max(0) + _ROUND_OFF * abs(values).max()
            rough &= sizes > _SHORTEST * abs(starts)
            rough &= len(pieces) < _MOST_HALVINGS and len(starts) < _MOST_PIECES
            scaled = series / sizes ** np.arange(len(_NODES))[:, None]
            pieces.append((starts[~rough], scaled[::-1, ~rough]))
            starts = np.r_[starts[rough], (starts + sizes / 2)[rough]]
            sizes = np.tile(sizes[rough] / 2, 2)
        starts, series = map(np.hstack, zip(*pieces))
        return np.sort(starts), series[:, np.argsort(starts)]

    def _extend(self, values: Array) -> None:
        """Extend the table of the capacity's integral, on both sides, until it covers `values`."""
        distance = np.nan_to_num(abs(values - self._origin), posinf=0).max()
        reach = min(int(np.log2(1 + distance / self._length)) + 1, _MOST_STRETCHES)
        if reach <= self._reach:
            return
        starts, series = map(np.hstack, zip(*map(self._stretch, range(-reach, reach))))
        self._reach = reach
        self._starts, self._end = starts, self._edge(reach)
        # The coefficients `(power, piece)` of the integral, from the seventh power to the zeroth.
        series = series / np.arange(7, 0, -1)[:, None]
        gains = (series * np.diff(np.r_[starts, self._end]) ** np.arange(7, 0, -1)[:, None]).sum(0)
        # The integral is summed outwards, so that extending the table changes none of its values.
        middle = np.searchsorted(starts, self._origin)
        below, above = -gains[:middle][::-1].cumsum()[::-1], gains[middle:-1].cumsum()
        self._series = np.vstack([series, np.r_[below, 0, above]])

    def __call__(self, values: Array) -> Array:
        if not abs(values - self._origin).max(initial=0) < self._end - self._origin:
            self._extend(values)
        pieces = self._starts[1:].searchsorted(values, "right")
        distances, (total, *others) = values - self._starts[pieces], self._series.take(pieces, 1)
        for coefficient in others:  # Horner's rule
            total *= distances
            total += coefficient
        return np.asarray(total)


def tabulated(expr: Expr, statement: Statement) -> Expr:
    """Replace each symbolic integral of a capacity in `expr` with a tabulated function.

    The function's symbolic derivative is the capacity itself, and it is zero at the median of its
    field's initial state.
    """

    def table(capacity: Expr, value: Expr) -> Expr:
        initial = statement.initial[:, [jets(value)[value].channel]]
        size = float(statement.decomp.largest(initial.abs())) or 1.0
        origin = median(statement.decomp, initial.numpy().ravel())
        integral = _CapacityIntegral(capacity.xreplace({value: TIME}), origin, size)
        members = {
            "sample": staticmethod(integral),
            "fdiff": lambda self, _=1: capacity.xreplace({value: self.args[0]}),
        }
        return type("stored", (Data,), members)(value)

    return expr.replace(Primitive, table)
