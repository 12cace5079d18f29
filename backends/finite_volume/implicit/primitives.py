"""The integral of a capacity, as piecewise polynomials that resolve its narrowest peak."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import PPoly

from hybridflow.problem.equations.algebra import TIME, Expr
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.inputs import Data
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.support.types import Array

_NODES = (1 - (1 - 1e-9) * np.cos(np.pi * np.arange(7) / 6)) / 2  # of a piece, from just inside
_PROBES = np.array([0.16, 0.38, 0.62, 0.84])
_FIT = np.linalg.inv(polynomial.polyvander(_NODES, 6))
_MISFIT, _MOST_HALVINGS, _MOST_STRETCHES = 1e-9, 40, 60


class _Integral:
    """From `origin`. It is made in stretches that double in length, as far as it is asked for."""

    def __init__(self, capacity: Expr, origin: float, length: float) -> None:
        self._capacity, self._origin, self._length = capacity, origin, length
        # The survey that finds a pulse in time finds a peak here.
        self._survey = DataTimeline([capacity])
        self._stretches: dict[int, tuple[Array, Array]] = {}
        self._reach = 0
        self._extend(np.array([origin]))

    def _edge(self, number: int) -> float:
        return self._origin + self._length * float(np.sign(number) * (2.0 ** abs(number) - 1))

    def _pieces(self, low: float, high: float) -> tuple[Array, Array]:
        """Their starts, and the capacity's coefficients in the distance from those."""
        starts, sizes = np.array(self._survey.intervals(low, high - low)).T
        found = []
        for round_ in range(_MOST_HALVINGS + 1):
            at = starts + np.outer(np.r_[_NODES, _PROBES], sizes)
            values = np.nan_to_num(
                evaluate(self._capacity, {TIME: at}) + 0 * at, posinf=0, neginf=0
            )
            series = _FIT @ values[: len(_NODES)]
            misfit = abs(polynomial.polyval(_PROBES, series).T - values[len(_NODES) :]).max(0)
            rough = misfit > _MISFIT * abs(values).max(0) + 1e-14 * abs(values).max()
            rough &= (
                (sizes > 1e-10 * abs(starts)) & (round_ < _MOST_HALVINGS) & (len(starts) < 2**14)
            )
            scaled = series / sizes ** np.arange(len(_NODES))[:, None]
            found.append((starts[~rough], scaled[::-1, ~rough]))
            starts, sizes = (
                np.r_[starts[rough], (starts + sizes / 2)[rough]],
                np.tile(sizes[rough] / 2, 2),
            )
            if not rough.any():
                break
        starts, series = map(np.hstack, zip(*found))
        return np.sort(starts), series[:, np.argsort(starts)]

    def _extend(self, values: Array) -> None:
        distance = np.nan_to_num(abs(values - self._origin), posinf=0).max()
        reach = min(int(np.log2(1 + distance / self._length)) + 1, _MOST_STRETCHES)
        if reach <= self._reach:
            return
        for number in set(range(-reach, reach)) - set(self._stretches):
            self._stretches[number] = self._pieces(self._edge(number), self._edge(number + 1))
        starts, series = map(np.hstack, zip(*(self._stretches[k] for k in range(-reach, reach))))
        self._reach, self._table = (
            reach,
            PPoly(series, np.r_[starts, self._edge(reach)]).antiderivative(),
        )
        # Summed outwards, so that its values do not depend on how far it has been made.
        gains = (self._table.c[:-1] * np.diff(self._table.x) ** np.arange(7, 0, -1)[:, None]).sum(0)
        middle = np.searchsorted(starts, self._origin)
        below, above = -gains[:middle][::-1].cumsum()[::-1], gains[middle:-1].cumsum()
        self._table.c[-1] = np.r_[below, 0, above]

    def __call__(self, values: Array) -> Array:
        low, high = self._table.x[[0, -1]]
        if values.size and not low < values.min() <= values.max() < high:
            self._extend(values)
        return np.asarray(self._table(values))


def tabulated(capacity: Expr, value: Expr, origin: float, size: float) -> Any:
    """The integral over `value` as an expression. That starts near `origin`, with some `size`."""
    members = {
        "sample": staticmethod(_Integral(capacity.xreplace({value: TIME}), origin, size)),
        "fdiff": lambda self, _=1: capacity.xreplace({value: self.args[0]}),
    }
    return type("stored", (Data,), members)(value)
