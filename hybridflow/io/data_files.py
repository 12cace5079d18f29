"""NetCDF, MATLAB and text files, as arrays that carry their axes where the file gives them."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybridflow.errors import InputError
from hybridflow.io.csv_files import read_matrix
from hybridflow.parallel.launch import launched_ranks
from hybridflow.support.types import Array


def _labelled(values: Array, coordinates: dict[str, Array]) -> Any:
    import xarray  # slow to import, and rarely needed

    return xarray.DataArray(values, coordinates, list(coordinates))


def netcdf(path: Path) -> dict[str, Any]:
    """Scaled as the file says, with NaN for its fill value. Ranks read their parts later."""
    import xarray

    options = (
        {"engine": "h5netcdf", "phony_dims": "sort"} if h5py.is_hdf5(path) else {"engine": "scipy"}
    )
    with xarray.open_dataset(path, decode_times=False, decode_timedelta=False, **options) as data:
        found = {str(name): x for name, x in data.data_vars.items() if x.ndim}
        return found if launched_ranks() > 1 else {name: x.load() for name, x in found.items()}


def matlab(path: Path, axes: Collection[str]) -> dict[str, Any]:
    """Vectors or meshes that are named as the axes are the coordinates of the other arrays."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    if h5py.is_hdf5(path):  # Version 7.3 stores each array transposed.
        with h5py.File(path, "r") as file:
            found = {n: x[()].T for n, x in file.items() if isinstance(x, h5py.Dataset)}
    else:
        try:
            found = {n: x for n, x in loadmat(path).items() if isinstance(x, np.ndarray)}
        except MatReadError as error:
            raise ValueError(error) from None
    found = {n: x.squeeze() for n, x in found.items() if x.dtype.kind in "biufc" and x.size > 1}
    lines = {n: found.pop(key) for n in axes for key in (n.swapcase(), n) if key in found}
    if len(lines) < len(axes):
        return found
    for name, values in found.items():
        if all(line.shape == values.shape for line in lines.values()):
            found[name] = _from_columns(
                path, {n: x.ravel() for n, x in lines.items()}, values.ravel()
            )
        elif len(set(values.shape)) < values.ndim:
            raise InputError(
                f"{name} in {path} is square, so it is not clear which of its axes is which. Save "
                "the coordinates as meshes, from meshgrid or ndgrid."
            )
        elif sorted(values.shape) == sorted(line.size for line in lines.values()):
            by_size = {line.size: axis for axis, line in lines.items()}
            found[name] = _labelled(values, {by_size[n]: lines[by_size[n]] for n in values.shape})
    return found


def _from_columns(path: Path, coordinates: dict[str, Array], values: Array) -> Any:
    """From one value for each point of a grid, in any order."""
    lines, places = zip(*(np.unique(x, return_inverse=True) for x in coordinates.values()))
    shape = tuple(map(len, lines))
    if np.prod(shape) != len(values) or len(set(zip(*places))) != len(values):
        raise InputError(f"The points in {path} do not fill a grid once each. Interpolate them.")
    grid = np.empty(shape, values.dtype)
    grid[places] = values
    return _labelled(grid, dict(zip(coordinates, lines)))


def text(path: Path, axes: Collection[str]) -> Any:
    """A matrix with a row for each point of the first axis, or columns with their coordinates."""
    head, rows = read_matrix(path)
    names = {axis.lower(): axis for axis in axes}
    head = [names.get(word.lower(), word) for word in head]
    if not head and len(rows) > 1 and rows.shape[1] == len(axes) + 1:
        head = [*axes, path.stem]
    if len(head) != rows.shape[1] or (len(axes) > 1 and not set(axes) <= set(head)):
        return rows.squeeze()
    columns = dict(zip(head, rows.T))
    if not set(axes) <= set(head):
        return columns
    lines = {axis: columns.pop(axis) for axis in axes}
    return {name: _from_columns(path, lines, values) for name, values in columns.items()}
