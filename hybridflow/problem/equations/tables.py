"""Piecewise linear lookup tables, such as a conductivity `k(T)`, that equations can call."""

import copy
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import wrap_torch_function

from hybridflow.errors import InputError, PastTableError, choice
from hybridflow.io.measurements import read_rows
from hybridflow.problem.equations.algebra import Expr
from hybridflow.problem.equations.inputs import NO_INPUTS, Inputs
from hybridflow.support.tensors import CachedArray, library
from hybridflow.support.types import Array

_ROUND_OFF = 1e-12  # Slopes, or arguments, that differ by less than this share are equal.


class Table:
    """A piecewise linear function, for a parameter that is used as `power(t)` or `k(T)`.

        Table([[300, 52], [700, 40]])
        Table("heater.csv", beyond="hold")

    Args:
        table: Rows of an argument and a value, or a CSV file of them. The arguments rise or fall
            throughout. One that stands in two rows makes a jump.
        beyond: What happens past its ends: "error", "hold" the last value, or "repeat" the table.
        column: The heading or the number, from 1, of the file's column with the values, if it has
            more than two.
        argument: Those of the column with the arguments. By default it is the first that does not
            just number the rows.
        unit: The problem's unit of time, such as "s", "min", "h" or "d", if the arguments are dates
            or clock times.
        start: The date or clock time at which the time is 0. By default it is the earliest.
    """

    def __init__(
        self,
        table: Any,
        beyond: str = "error",
        *,
        column: str | int | None = None,
        argument: str | int | None = None,
        unit: str | None = None,
        start: object = None,
    ):
        self.beyond = choice("value for beyond", beyond, ("error", "hold", "repeat"))
        is_file = isinstance(table, (str, os.PathLike))
        if not is_file and any(x is not None for x in (column, argument, unit, start)):
            raise InputError("column, argument, unit and start are for a table from a file.")
        rows = read_rows(Path(table), column, argument, unit, start) if is_file else table
        self.rows = _checked(rows, f"The table in {table}" if is_file else "A table")
        self.tensor = table if isinstance(table, Tensor) else None  # which may ask for gradients
        self.__name__ = "table"  # Dedalus prints it.
        x, y = self.rows.T
        self.ends = float(x[0]), float(x[-1])
        widths, rises = np.diff(x), np.diff(y)
        self.jumps = bool(rises[widths == 0].any() or (self.beyond == "repeat" and y[0] != y[-1]))
        pieces = _pieces(torch.from_numpy(self.rows))
        self._pieces = [CachedArray(column.numpy()) for column in pieces]
        slopes = pieces[2][1:-1].numpy()
        bends = np.r_[True, ~np.isclose(slopes[1:], slopes[:-1], _ROUND_OFF, 0), True]
        self._breaks = np.unique(np.r_[x[bends], x[1:][widths == 0]])

    def __repr__(self) -> str:
        return "Table of {} rows from {:g} to {:g}".format(len(self.rows), *self.ends)

    def __call__(self, argument: Any, out: Array | None = None) -> Any:
        """Interpolate the table linearly at a number, an array or a tensor.

        Past its ends the table repeats if `beyond` says so, and else holds its last value. The
        result is also written to `out`, if that is given.
        """
        values = self._sample(argument, slope=False)
        if out is not None:
            out[...] = values
        return values

    @wrap_torch_function(lambda *given, **_: given)  # A recording sees it as one operation.
    def _sample(self, argument: Any, slope: bool, pieces: Sequence[Tensor] = ()) -> Any:
        """Evaluate the piecewise linear interpolant at `argument`, or its derivative if `slope`.

        `pieces`, if given, has the starts, values and slopes of segments to use instead of the
        table's.
        """
        if isinstance(argument, Tensor):
            x: Any = argument if argument.is_floating_point() else argument.double()
        else:
            x = np.asarray(np.real(argument))
            x = x if x.dtype.kind == "f" else x.astype(float)
        starts, values, rates = [p.to(x) for p in pieces] or (p.like(x) for p in self._pieces)
        arrays = library(x)
        if self.beyond == "repeat":
            x = starts[0] + (x - starts[0]) % (starts[-1] - starts[0])
        if arrays is np and x.dtype == float and not (slope or self.jumps or pieces):
            return np.interp(x, starts[1:], values[1:])  # Its search starts from the last result.
        sought = x.detach().contiguous() if isinstance(x, Tensor) else x
        index = arrays.searchsorted(starts[1:], sought, side="right")
        return rates[index] if slope else values[index] + rates[index] * (x - starts[index])

    def breaks(self, low: float, high: float) -> Array:
        """The sorted arguments at which the table bends or jumps: at least all in `[low, high]`."""
        if self.beyond != "repeat":
            return self._breaks
        first, period = self.ends[0], self.ends[1] - self.ends[0]
        rounds = np.arange((low - first) // period, (high - first) // period + 1)
        return np.unique(np.add.outer(period * rounds, self._breaks[:-1]))

    def function(self, name: str, inputs: Inputs = NO_INPUTS) -> Any:
        """The table as a SymPy function called `name`, whose attribute `table` holds the rows.

        If `name` is among `inputs`, the rows stay symbolic, so that gradients can flow to them.
        """
        table = self
        if name in inputs.reference:  # Its present rows may bend where these do not.
            table = copy.copy(self)
            table._breaks = np.unique(self.rows[:, 0])
        return table._function(name, inputs, derivative=table._function(name, inputs))

    def _function(self, name: str, inputs: Inputs, derivative: Any = None) -> Any:
        """Make the SymPy function for the table's interpolant, or for the interpolant's slope.

        Without `derivative` it makes the slope. Given that result, it makes the interpolant.
        """
        slope = derivative is None
        pieces = inputs.cached(lambda: _pieces(inputs.values[name]))
        members = {
            "table": self,
            "jumps": slope or self.jumps,
            "sample": staticmethod(functools.partial(self._sample, slope=slope)),
            "present": staticmethod(lambda x: self._sample(_as_tensor(x), slope, pieces())),
            "fdiff": lambda call, _=1: sympy.S.Zero if slope else derivative(call.args[0]),
        }
        return inputs.function(name + "'" * slope, name, **members)


def _pieces(rows: Tensor) -> list[Tensor]:
    """The segments of a piecewise linear table: their starts, their values there and slopes.

    `rows` is `(n, 2)`. A flat segment is added at both ends, so each result is `(n + 1,)`.
    """
    (widths, rises), starts = rows.diff(dim=0).T, torch.cat([rows[:1], rows]).T.contiguous()
    slopes = torch.where(widths > 0, rises / torch.where(widths > 0, widths, 1), 0)
    return [*starts, functional.pad(slopes, (1, 1))]


def _as_tensor(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)


def _checked(given: Any, what: str) -> Array:
    """Validate a lookup table's rows, and return them as `(n, 2)` with rising arguments.

    `what` names the table in error messages.
    """
    try:
        rows = np.array(given.detach().cpu().numpy() if isinstance(given, Tensor) else given, float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] != 2 or len(rows) < 2:
        raise InputError(
            f"{what} needs two or more rows, each of an argument and a value, such as "
            "[[0, 1], [10, 2.5]]. From two arrays, np.column_stack makes them."
        )
    if np.ma.is_masked(given) or not np.isfinite(rows).all():
        raise InputError(f"{what} holds NaN, infinity or a mask. Drop those rows, or fill them in.")
    rows = rows[::-1].copy() if rows[0, 0] > rows[-1, 0] else rows
    if (wrong := np.flatnonzero(np.diff(rows[:, 0]) < 0)).size or rows[0, 0] == rows[-1, 0]:
        before, after = rows[wrong[0] if wrong.size else 0 :][:2, 0]
        raise InputError(
            f"{what} must have its arguments in order, but {before:g} stands beside {after:g}."
        )
    return rows


def lookups(exprs: Any) -> list[Expr]:
    """The calls in `exprs` of tables that must not be read past their ends, sorted by text."""
    calls = sympy.Tuple(*exprs).atoms(sympy.Function)
    return sorted((c for c in calls if hasattr(c, "table") and c.table.beyond == "error"), key=str)


def require_within(call: Expr, least: float, most: float, slack: float, when: str) -> None:
    """Raise `PastTableError` if a lookup table is needed outside the range that it covers.

    `call` is the table's SymPy call, whose argument runs from `least` to `most`. That may pass the
    ends by the fraction `slack` of the table's span. `when` is a clause for the message.
    """
    low, high = call.table.ends
    margin = slack * (high - low) + _ROUND_OFF * max(abs(low), abs(high))
    if least < low - margin or most > high + margin:
        raise PastTableError(
            f"The table {type(call).__name__} runs from {low:.12g} to {high:.12g}, but is needed "
            f"at {least if least < low - margin else most:.8g}{when}. Extend it, or give it "
            'beyond = "hold" or "repeat".'
        )
