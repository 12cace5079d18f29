"""Brings an array that carries its own axes, as xarray's do, to the points of a grid."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybridflow.errors import InputError
from hybridflow.support.layout import Array


def is_labelled(value: Any) -> bool:
    """Made-up names, which xarray gives to plain arrays, say nothing."""
    dims = getattr(value, "dims", ()) if hasattr(value, "coords") else ()
    return any(not re.fullmatch(r"(phony_)?dim_\d+", str(dim)) for dim in dims)


def _interpolated(x: Array, values: Array, wanted: Array) -> Array:
    """Along the first axis: by a cubic spline, or with no overshoot if the data are rough."""
    from scipy.interpolate import CubicSpline, PchipInterpolator  # slow to import

    if values.dtype.kind == "c":
        return _interpolated(x, values.real, wanted) + 1j * _interpolated(x, values.imag, wanted)
    gaps, right = ~np.isfinite(values), x.searchsorted(wanted).clip(1, len(x) - 1)
    # A gap takes the nearest value along the line. That reaches only points which stay gaps.
    rows = np.arange(len(x)).reshape(-1, *[1] * (values.ndim - 1))
    before = np.maximum.accumulate(np.where(gaps, gaps.argmin(axis=0), rows), axis=0)
    values = np.nan_to_num(np.take_along_axis(values, before, 0), posinf=0, neginf=0)
    smooth, safe = (kind(x, values)(wanted) for kind in (CubicSpline, PchipInterpolator))
    found = smooth if abs(smooth - safe).max() <= 0.02 * np.ptp(values) else safe
    return np.where(gaps[right - 1] | gaps[right], np.nan, found)


def _along(x: Array, values: Array, wanted: Array, periodic: bool, where: str) -> Array:
    order = np.argsort(x)
    x, values, cell = x[order].astype(float), values[order], np.diff(wanted).min()
    if not (np.diff(x) > 0).all():
        raise InputError(f"{where} has a coordinate twice, or one that is NaN.")
    ends = np.diff(x)[[0, -1]]
    period = len(wanted) * cell
    if periodic and np.ptp(x) + 1.01 * ends.max() >= period:
        once = x < x[0] + period - 1e-3 * ends.min()
        if not (x[0] <= wanted[0] and wanted[-1] <= x[-1]):
            rows = np.arange(-4, once.sum() + 4)
            x, values = (
                x[rows % once.sum()] + rows // once.sum() * period,
                values[rows % once.sum()],
            )
            wanted = x[4] + (wanted - x[4]) % period
    if wanted.min() < x[0] - 1.01 * ends[0] or wanted.max() > x[-1] + 1.01 * ends[1]:
        raise InputError(
            f"{where} runs from {x[0]:g} to {x[-1]:g}, but the grid from {wanted.min():g} to "
            f"{wanted.max():g}. Check their units, or narrow the domain."
        )
    nearest = ((x[1:] + x[:-1]) / 2).searchsorted(wanted)
    if abs(x[nearest] - wanted).max() < 1e-4 * cell:
        return np.asarray(values[nearest])
    return _interpolated(x, values + 0.0, wanted)


def aligned(data: Any, grid: Mapping[str, Array], periodic: Sequence[bool], label: str) -> Array:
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
    data = data.expand_dims(missing).transpose(*others, *grid)
    values = np.asarray(data)
    for dim, ((axis, wanted), ring) in enumerate(zip(grid.items(), periodic), len(others)):
        if axis in missing:
            values = values.repeat(len(wanted), dim)
        elif axis in data.coords:
            x, lines = np.asarray(data.coords[axis]), np.moveaxis(values, dim, 0)
            if x.dtype.kind not in "iuf":
                raise InputError(f"The {axis} of {label} must be numbers, not {x.dtype}.")
            values = np.moveaxis(_along(x, lines, wanted, ring, f"Along {axis}, {label}"), 0, dim)
    return values
