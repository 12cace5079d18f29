"""Brings an array that carries its own axes, as xarray's do, to the points of a grid."""

import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridflow.errors import InputError
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Array

_REACH = 30  # rows, past which a spline feels the data only as round-off
_TILE = 32  # rows
_SLAB = 2**17  # values


def is_labelled(value: Any) -> bool:
    """Made-up names, which xarray gives to plain arrays, say nothing."""
    dims = getattr(value, "dims", ()) if hasattr(value, "coords") else ()
    return any(not re.fullmatch(r"(phony_)?dim_\d+", str(dim)) for dim in dims)


def _interpolated(x: Array, values: Array, wanted: Array, is_smooth: bool) -> Array:
    """Along the first axis: by a cubic spline, or else with no overshoot."""
    from scipy.interpolate import CubicSpline, PchipInterpolator  # slow to import

    if values.dtype.kind == "c":
        real, imag = (_interpolated(x, v, wanted, is_smooth) for v in (values.real, values.imag))
        return real + 1j * imag
    gaps, right = ~np.isfinite(values), x.searchsorted(wanted).clip(1, len(x) - 1)
    # A gap takes the nearest value along the line. That reaches only points which stay gaps.
    rows = np.arange(len(x)).reshape(-1, *[1] * (values.ndim - 1))
    before = np.maximum.accumulate(np.where(gaps, gaps.argmin(axis=0), rows), axis=0)
    values = np.nan_to_num(np.take_along_axis(values + 0.0, before, 0), posinf=0, neginf=0)
    found = (CubicSpline if is_smooth else PchipInterpolator)(x, values)(wanted)
    return np.where(gaps[right - 1] | gaps[right], np.nan, found)


class _Line(NamedTuple):
    """Some `rows` of the data lie at `x`, and the grid at `wanted`. With no `x`, they agree."""

    rows: Array
    x: Array | None = None
    wanted: Array = np.zeros(0)

    def tiles(self, chosen: Array) -> Iterator[tuple[Array, Array]]:
        """For each that holds some chosen points of the grid: marks on those, and its own rows.

        A point's value comes from its tile alone, so it has the same bits whatever else is read.
        """
        assert self.x is not None
        tiles = self.x.searchsorted(self.wanted[chosen]) // _TILE
        for tile in np.unique(tiles):
            start, stop = tile * _TILE - _REACH, (tile + 1) * _TILE + _REACH
            yield tiles == tile, np.arange(max(start, 0), min(stop, len(self.x)))

    def needed(self, chosen: Array) -> Array:
        """Which of its rows some points of the grid need."""
        if self.x is None:
            return chosen
        return np.unique(np.concatenate([rows for _, rows in self.tiles(chosen)]))

    def resampled(self, values: Array, chosen: Array, is_smooth: bool) -> Array:
        """From the `needed` rows, along the first axis."""
        assert self.x is not None
        found = np.zeros((len(chosen), *values.shape[1:]), np.result_type(values, float))
        held = self.needed(chosen)
        for marks, rows in self.tiles(chosen):
            own = values[held.searchsorted(rows)]
            found[marks] = _interpolated(self.x[rows], own, self.wanted[chosen[marks]], is_smooth)
        return found


def _line(x: Array, wanted: Array, periodic: bool, where: str) -> _Line:
    order = np.argsort(x)
    x, cell = x[order].astype(float), np.diff(wanted).min()
    if not (np.diff(x) > 0).all():
        raise InputError(f"{where} has a coordinate twice, or one that is NaN.")
    ends = np.diff(x)[[0, -1]]
    period = len(wanted) * cell
    if periodic and np.ptp(x) + 1.01 * ends.max() >= period:
        once = x < x[0] + period - 1e-3 * ends.min()
        if not (x[0] <= wanted[0] and wanted[-1] <= x[-1]):
            rows = np.arange(-4, once.sum() + 4)
            x, order = x[rows % once.sum()] + rows // once.sum() * period, order[rows % once.sum()]
            wanted = x[4] + (wanted - x[4]) % period
    if wanted.min() < x[0] - 1.01 * ends[0] or wanted.max() > x[-1] + 1.01 * ends[1]:
        raise InputError(
            f"{where} runs from {x[0]:g} to {x[-1]:g}, but the grid from {wanted.min():g} to "
            f"{wanted.max():g}. Check their units, or narrow the domain."
        )
    nearest = ((x[1:] + x[:-1]) / 2).searchsorted(wanted)
    if abs(x[nearest] - wanted).max() < 1e-4 * cell:
        return _Line(order[nearest])
    return _Line(order, x, wanted)


class _Aligned(LazyArray):
    def __init__(self, data: Any, lines: Mapping[str, _Line]) -> None:
        self._data, self._dims, self._lines = data, list(lines), list(lines.values())
        self.shape = tuple(len(x.rows if x.x is None else x.wanted) for x in self._lines)
        is_exact = all(line.x is None for line in self._lines)
        self.dtype = data.dtype if is_exact else np.result_type(data.dtype, float)
        self._is_smooth = functools.cache(self._has_smooth_lines)

    def _rows(self, chosen: Sequence[Array]) -> list[Array]:
        return [line.rows[line.needed(own)] for line, own in zip(self._lines, chosen)]

    def _source(self, rows: Sequence[Array]) -> Array:
        """A file gives its rows in order, and each once."""
        unique, places = zip(*(np.unique(own, return_inverse=True) for own in rows))
        spans = (slice(x[0], x[-1] + 1) if x[-1] - x[0] < len(x) else x for x in unique)
        part = self._data.isel(dict(zip(self._dims, spans)), missing_dims="ignore").load()
        part = part.expand_dims([dim for dim in self._dims if dim not in part.dims])
        return np.asarray(np.asarray(part.transpose(*self._dims))[np.ix_(*places)])

    def _has_smooth_lines(self, axis: int) -> bool:
        """Whether a spline along an axis stays near the interpolant that cannot overshoot."""
        everywhere = list(map(np.arange, self.shape))
        line, rows = self._lines[axis], self._rows(everywhere)
        across = max(set(range(self.ndim)) - {axis}, key=lambda k: len(rows[k]), default=None)
        parts, gap, low, high = [rows], 0.0, np.inf, -np.inf
        if across is not None:
            count = min(len(rows[across]), 1 + math.prod(map(len, rows)) // _SLAB)
            parts = [
                [*rows[:across], own, *rows[across + 1 :]]
                for own in np.array_split(rows[across], count)
            ]
        for own in parts:
            values = np.moveaxis(self._source(own), axis, 0)
            smooth, safe = (line.resampled(values, everywhere[axis], x) for x in (True, False))
            gap = max(gap, np.nan_to_num(abs(smooth - safe)).max())
            finite = np.r_[values.real, values.imag] if np.iscomplexobj(values) else values + 0.0
            finite = finite[np.isfinite(finite)]
            low, high = finite.min(initial=low), finite.max(initial=high)
        return bool(gap <= 0.02 * (high - low))

    def read(self, lines: Sequence[Array]) -> Array:
        values = self._source(self._rows(lines))
        for axis, (line, chosen) in enumerate(zip(self._lines, lines)):
            if line.x is not None:
                found = line.resampled(np.moveaxis(values, axis, 0), chosen, self._is_smooth(axis))
                values = np.moveaxis(found, 0, axis)
        return values


def aligned(
    data: Any, grid: Mapping[str, Array], periodic: Sequence[bool], label: str
) -> LazyArray:
    """With the grid's axes last and in order. It is uniform along those that it lacks."""
    spelt = {axis.lower(): axis for axis in grid}
    data = data.squeeze([dim for dim in data.dims if data.sizes[dim] == 1])
    data = data.rename(
        {d: spelt[d.lower()] for d in data.dims if d not in grid and d.lower() in spelt}
    )
    others = [dim for dim in data.dims if dim not in grid]
    missing = [axis for axis in grid if axis not in data.dims]
    if strange := [dim for dim in others if missing and dim not in ("member", "component")]:
        raise InputError(
            f"The axes of {label} are {', '.join(data.dims)}, and not {', '.join(grid)}. Rename "
            f'them, or beside its file write axes = {{ {missing[0]} = "{strange[-1]}" }}.'
        )
    if timed := {"t", "time"} & set(others):
        raise InputError(
            f"There are several times in {label}. Choose one: .isel({timed.pop()}=-1)."
        )
    others.sort(key=lambda dim: dim != "member")
    lines = {dim: _Line(np.arange(data.sizes[dim])) for dim in others}
    for (axis, wanted), ring in zip(grid.items(), periodic):
        if axis in missing:
            lines[axis] = _Line(np.zeros(len(wanted), int))
        elif axis not in data.coords:
            lines[axis] = _Line(np.arange(data.sizes[axis]))
        elif (x := np.asarray(data.coords[axis])).dtype.kind in "iuf":
            lines[axis] = _line(x, wanted, ring, f"Along {axis}, {label}")
        else:
            raise InputError(f"The {axis} of {label} must be numbers, not {x.dtype}.")
    return _Aligned(data, lines)
