"""Interpolates an xarray, which has coordinates of its own, to the points of a problem's grid."""

import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridflow.errors import InputError
from hybridflow.io.formats import along_coordinates
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Array

_REACH = 30  # rows, past which a spline feels the data only as round-off
_TILE = 32  # rows of the data whose points of the grid share one spline
_SLAB = 2**17  # values that are read at once in a scan of all the data
_WRAPPED = 4  # rows that are repeated past each end of a periodic axis, for the spline's sake
_OVERHANG = 1.01  # The grid may pass the data's end by one of their cells, and a little round-off.
_SAME_POINT = 1e-4  # of a cell: coordinates this close are equal, as those in float32 may be
_SAME_END = 1e-3  # of a cell: a last point this close to one period from the first repeats it
_PAST_END = 0.5  # of a cell: data that pass one period by more have another period, or none
_OVERSHOOT = 0.02  # of the data's range: a spline that strays further from PCHIP is ringing
_UNWRITTEN = 9.969209968386869e36  # NetCDF's default fill value, which xarray does not mask
_TURN = 360  # degrees


def is_labelled(value: Any) -> bool:
    """Whether `value` is an xarray with named axes. The default names, as "dim_0", do not count."""
    dims = getattr(value, "dims", ()) if hasattr(value, "coords") else ()
    names = [*dims, *value.coords] if dims else []
    return any(not re.fullmatch(r"(phony_)?dim_\d+", str(name)) for name in names)


def _interpolated(x: Array, values: Array, wanted: Array, is_smooth: bool) -> Array:
    """Interpolate `values` along their first axis, from the coordinates `x` to those in `wanted`.

    Smooth values take a cubic spline. Others take the monotone cubic (PCHIP), which does not
    overshoot. A point next to a missing value becomes NaN.
    """
    from scipy.interpolate import CubicSpline, PchipInterpolator  # slow to import

    if values.dtype.kind == "c":
        real, imag = (_interpolated(x, v, wanted, is_smooth) for v in (values.real, values.imag))
        return real + 1j * imag
    gaps, right = ~np.isfinite(values), x.searchsorted(wanted).clip(1, len(x) - 1)
    # A missing value is filled from along its line, so that the spline exists.
    rows = np.arange(len(x)).reshape(-1, *[1] * (values.ndim - 1))
    before = np.maximum.accumulate(np.where(gaps, gaps.argmin(axis=0), rows), axis=0)
    values = np.nan_to_num(np.take_along_axis(values + 0.0, before, 0), posinf=0, neginf=0)
    spline = (CubicSpline if is_smooth else PchipInterpolator)(x, values)
    return np.where(gaps[right - 1] | gaps[right], np.nan, spline(wanted))


class _AxisMap(NamedTuple):
    """The 1-D interpolation from one axis of a user's data to the same axis of the grid.

    The data's `rows` lie at the rising coordinates `x`, and the grid's points at `wanted`. If `x`
    is None, nothing is interpolated: `rows` has the data's row for each point of the grid.
    """

    rows: Array
    x: Array | None = None
    wanted: Array = np.zeros(0)

    def tiles(self, chosen: Array) -> Iterator[tuple[Array, Array]]:
        """Group the grid points with the indices `chosen` into tiles, each with its own spline.

        Yields for each tile a mask into `chosen`, and the indices into `rows` that its spline
        needs. The tiles are fixed, so a point's value has the same bits whichever others are read
        with it.
        """
        assert self.x is not None
        tiles = self.x.searchsorted(self.wanted[chosen]) // _TILE
        for tile in np.unique(tiles):
            start, stop = tile * _TILE - _REACH, (tile + 1) * _TILE + _REACH
            yield tiles == tile, np.arange(max(start, 0), min(stop, len(self.x)))

    def needed(self, chosen: Array) -> Array:
        """The indices into `rows` of the data needed to interpolate to the grid points `chosen`."""
        if self.x is None:
            return chosen
        return np.unique(np.concatenate([rows for _, rows in self.tiles(chosen)]))

    def resampled(self, values: Array, chosen: Array, is_smooth: bool) -> Array:
        """Interpolate `values` along their first axis to the grid points with the indices `chosen`.

        That axis holds only the data that `needed(chosen)` selects. The interpolant is a cubic
        spline if `is_smooth`, and otherwise the monotone cubic (PCHIP).
        """
        assert self.x is not None
        result = np.zeros((len(chosen), *values.shape[1:]), np.result_type(values, float))
        held = self.needed(chosen)
        for marks, rows in self.tiles(chosen):
            tile = values[held.searchsorted(rows)]
            result[marks] = _interpolated(self.x[rows], tile, self.wanted[chosen[marks]], is_smooth)
        return result


def _oriented(coordinate: Any, wanted: Array, where: str) -> tuple[Array, bool]:
    """An xarray's `coordinate` as the grid counts it, and whether it circles the globe.

    Depths become heights for a grid below zero. Longitudes move by whole turns to meet the grid.
    """
    x, notes = np.asarray(coordinate, float), coordinate.attrs
    if str(notes.get("positive")).lower() == "down":
        if wanted.mean() * x.mean() < 0 and wanted[0] * wanted[-1] >= 0:
            return -x, False
        if coordinate.name in ("y", "z", "height"):
            raise InputError(
                f'{where} has positive = "down", but the problem\'s axis may point up or down. '
                'Beside its file, write positive = "up" or "down". Of an xarray, delete that '
                "attribute, and give the coordinate as the problem counts it."
            )
    names = (coordinate.name, notes.get("standard_name"), notes.get("units"))
    is_longitude = any(re.fullmatch(r"(?i)lon|longitude|degrees?_?e(ast)?", str(n)) for n in names)
    if not is_longitude or np.ptp(wanted) > _TURN or len(around := np.unique(x % _TURN)) < 2:
        return x, False
    gaps = np.diff(around, append=around[0] + _TURN)
    if gaps.max() < 2 * np.sort(gaps)[-2]:
        return x, True
    x = x - _TURN * ((x - around[gaps.argmax()] - gaps.max() / 2) // _TURN)
    return x + _TURN * round((wanted.mean() - x.mean()) / _TURN), False


def _axis_map(coordinate: Any, wanted: Array, periodic: bool, where: str) -> _AxisMap:
    """Set up the 1-D interpolation from data along a `coordinate` to the grid points `wanted`.

    It may be in any order. It is wrapped if it spans just one period of a `periodic` axis, or all
    longitudes. If it does not cover the grid, an `InputError` is raised that starts with `where`.
    """
    x, is_global = _oriented(coordinate, wanted, where)
    order = np.argsort(x)
    x, cell = x[order], np.diff(wanted).min()
    if not (np.diff(x) > 0).all():
        raise InputError(f"{where} has a coordinate twice, or one that is NaN.")
    ends = np.diff(x)[[0, -1]]
    period = _TURN if is_global else len(wanted) * cell
    if is_global or (periodic and -_OVERHANG <= (np.ptp(x) - period) / ends.max() <= _PAST_END):
        once = x < x[0] + period - _SAME_END * ends.min()
        if not (x[0] <= wanted[0] and wanted[-1] <= x[-1]):
            rows = np.arange(-_WRAPPED, once.sum() + _WRAPPED)
            x, order = x[rows % once.sum()] + rows // once.sum() * period, order[rows % once.sum()]
            wanted = x[_WRAPPED] + (wanted - x[_WRAPPED]) % period
    if wanted.min() < x[0] - _OVERHANG * ends[0] or wanted.max() > x[-1] + _OVERHANG * ends[1]:
        raise InputError(
            f"{where} runs from {x[0]:g} to {x[-1]:g}, but the grid from {wanted.min():g} to "
            f"{wanted.max():g}. Check their units, or narrow the domain."
        )
    nearest = ((x[1:] + x[:-1]) / 2).searchsorted(wanted)
    if abs(x[nearest] - wanted).max() < _SAME_POINT * cell:
        return _AxisMap(order[nearest])
    return _AxisMap(order, x, wanted)


def _without_invalid(values: Array, data: Any) -> Array:
    """`values` of the xarray `data`, with NaN for the gaps that xarray's own reader leaves in.

    The valid range holds only for data as they were in their file, and is in its packed units.
    """
    notes, coding = data.attrs if "source" in data.encoding else {}, data.encoding
    ends = notes.get(
        "valid_range", [notes.get("valid_min", -np.inf), notes.get("valid_max", np.inf)]
    )
    if np.dtype(coding.get("dtype", float)).kind in "iu":
        ends = np.add(ends, [-0.5, 0.5]) * coding.get("scale_factor", 1) + coding.get(
            "add_offset", 0
        )
    return np.where(
        (values == _UNWRITTEN) | (values < min(ends)) | (values > max(ends)), np.nan, values
    )


class _Aligned(LazyArray):
    """An xarray that is interpolated to a grid on demand, loading only the data that are needed."""

    def __init__(self, data: Any, lines: Mapping[str, _AxisMap]) -> None:
        self._data, self._dims, self._lines = data, list(lines), list(lines.values())
        self.shape = tuple(len(x.rows if x.x is None else x.wanted) for x in self._lines)
        is_exact = all(line.x is None for line in self._lines)
        self.dtype = data.dtype if is_exact else np.result_type(data.dtype, float)
        self._is_smooth = functools.cache(self._has_smooth_lines)

    def _rows(self, chosen: Sequence[Array]) -> list[Array]:
        """For each axis, the indices of the source data needed for the grid indices `chosen`."""
        return [line.rows[line.needed(points)] for line, points in zip(self._lines, chosen)]

    def _source(self, rows: Sequence[Array]) -> Array:
        """Load the source data at all combinations of the indices `rows`, one array per axis."""
        # A file gives its rows only in rising order, and each once.
        unique, places = zip(*(np.unique(x, return_inverse=True) for x in rows))
        spans = (slice(x[0], x[-1] + 1) if x[-1] - x[0] < len(x) else x for x in unique)
        part = self._data.isel(dict(zip(self._dims, spans)), missing_dims="ignore").load()
        part = part.expand_dims([dim for dim in self._dims if dim not in part.dims])
        values = np.asarray(np.asarray(part.transpose(*self._dims))[np.ix_(*places)])
        return _without_invalid(values, self._data) if values.dtype.kind == "f" else values

    def _has_smooth_lines(self, axis: int) -> bool:
        """Whether the data are smooth enough along `axis` to be interpolated by a cubic spline.

        They are if the spline stays near the monotone cubic (PCHIP), which cannot overshoot.
        """
        everywhere = list(map(np.arange, self.shape))
        line, rows = self._lines[axis], self._rows(everywhere)
        across = max(set(range(self.ndim)) - {axis}, key=lambda k: len(rows[k]), default=None)
        slabs = [rows]
        overshoot, low, high = 0.0, np.inf, -np.inf
        if across is not None:
            count = min(len(rows[across]), 1 + math.prod(map(len, rows)) // _SLAB)
            parts = np.array_split(rows[across], count)
            slabs = [[*rows[:across], part, *rows[across + 1 :]] for part in parts]
        for slab in slabs:
            values = np.moveaxis(self._source(slab), axis, 0)
            smooth, safe = (line.resampled(values, everywhere[axis], x) for x in (True, False))
            overshoot = max(overshoot, np.nan_to_num(abs(smooth - safe)).max())
            finite = np.r_[values.real, values.imag] if np.iscomplexobj(values) else values + 0.0
            finite = finite[np.isfinite(finite)]
            low, high = finite.min(initial=low), finite.max(initial=high)
        return bool(overshoot <= _OVERSHOOT * (high - low))

    def read(self, lines: Sequence[Array]) -> Array:
        values = self._source(self._rows(lines))
        for axis, (line, chosen) in enumerate(zip(self._lines, lines)):
            if line.x is not None:
                values = line.resampled(np.moveaxis(values, axis, 0), chosen, self._is_smooth(axis))
                values = np.moveaxis(values, 0, axis)
        return values


def aligned(
    data: Any, grid: Mapping[str, Array], periodic: Sequence[bool], label: str
) -> LazyArray:
    """The xarray `data`, interpolated to the coordinates `grid`, as `(..., *points)`.

    Its axes are matched to the grid's by name. It is uniform along any that it lacks, and its
    other axes come first, led by "member". Messages call it `label`.
    """
    spelt = {axis.lower(): axis for axis in grid}
    data = along_coordinates(data, grid)
    data = data.squeeze([dim for dim in data.dims if data.sizes[dim] == 1])
    misspelt = [dim for dim in data.dims if dim not in grid and dim.lower() in spelt]
    data = data.rename({dim: spelt[dim.lower()] for dim in misspelt})
    others = [dim for dim in data.dims if dim not in grid]
    missing = [axis for axis in grid if axis not in data.dims]
    if strange := [dim for dim in others if missing and dim not in ("member", "component")]:
        raise InputError(
            f"The axes of {label} are {', '.join(data.dims)}, and not {', '.join(grid)}. Rename "
            f'them, or beside its file write axes = {{ {missing[0]} = "{strange[-1]}" }}.'
        )
    if timed := {"t", "time"} & set(others):
        dim = timed.pop()
        raise InputError(f"There are several times in {label}. Choose one: .isel({dim}=-1).")
    others.sort(key=lambda dim: dim != "member")
    lines = {dim: _AxisMap(np.arange(data.sizes[dim])) for dim in others}
    for (axis, wanted), ring in zip(grid.items(), periodic):
        if axis in missing:
            lines[axis] = _AxisMap(np.zeros(len(wanted), int))
        elif axis not in data.coords:
            lines[axis] = _AxisMap(np.arange(data.sizes[axis]))
        elif (x := data.coords[axis]).dtype.kind in "iuf":
            lines[axis] = _axis_map(x, wanted, ring, f"Along {axis}, {label}")
        else:
            raise InputError(f"The {axis} of {label} must be numbers, not {x.dtype}.")
    return _Aligned(data, lines)
