"""Readers of NetCDF, MATLAB, text, picture and .npz files. Arrays with known axes are xarrays."""

import itertools
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy

from hybridflow.errors import InputError
from hybridflow.io.csv_files import read_matrix
from hybridflow.parallel.launch import launched_ranks
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Array


def _labelled(values: Array, coordinates: dict[str, Array]) -> Any:
    """Wrap `values` in an xarray. `coordinates` has the name and points of each axis, in order."""
    import xarray  # slow to import, and rarely needed

    return xarray.DataArray(values, coordinates, list(coordinates))


def netcdf(path: Path) -> dict[str, Any]:
    """The variables of a NetCDF file as xarrays, unpacked, and with NaN for the fill value.

    Under MPI their values stay in the file, so that each rank reads only its own block.
    """
    import xarray

    version_4 = {"engine": "h5netcdf", "phony_dims": "sort"}
    options = version_4 if h5py.is_hdf5(path) else {"engine": "scipy"}
    with xarray.open_dataset(path, decode_times=False, decode_timedelta=False, **options) as data:
        arrays = {str(name): x for name, x in data.data_vars.items() if x.ndim}
        return arrays if launched_ranks() > 1 else {name: x.load() for name, x in arrays.items()}


def picture(path: Path) -> Array:
    """The darkness of a picture's pixels as `(across, up)`: 1 for black, 0 for white or clear."""
    from PIL import Image

    with Image.open(path) as image:
        has_16_bits = image.mode.startswith("I")
        pixels = np.asarray(image if has_16_bits else image.convert("LA"), float)
    ink = 1 - pixels / 65535 if has_16_bits else (1 - pixels[..., 0] / 255) * pixels[..., 1] / 255
    return np.asarray(ink[::-1].T)


def matlab(path: Path, axes: Collection[str]) -> dict[str, Any]:
    """The numeric arrays of a MATLAB file, by name.

    If the file has a vector or a mesh named after each of `axes`, those are the coordinates of
    the other arrays, which are then xarrays.
    """
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    if h5py.is_hdf5(path):  # Version 7.3 stores each array transposed.
        with h5py.File(path, "r") as file:
            arrays = {n: x[()].T for n, x in file.items() if isinstance(x, h5py.Dataset)}
    else:
        try:
            arrays = {n: x for n, x in loadmat(path).items() if isinstance(x, np.ndarray)}
        except MatReadError as error:
            raise ValueError(error) from None
    arrays = {n: x.squeeze() for n, x in arrays.items() if x.dtype.kind in "biufc" and x.size > 1}
    lines = {n: arrays.pop(key) for n in axes for key in (n.swapcase(), n) if key in arrays}
    if len(lines) < len(axes):
        return arrays
    for name, values in arrays.items():
        if all(line.shape == values.shape for line in lines.values()):
            columns = {axis: line.ravel() for axis, line in lines.items()}
            arrays[name] = _from_columns(path, columns, values.ravel())
        elif len(set(values.shape)) < values.ndim:
            raise InputError(
                f"{name} in {path} is square, so it is not clear which of its axes is which. Save "
                "the coordinates as meshes, from meshgrid or ndgrid."
            )
        elif sorted(values.shape) == sorted(line.size for line in lines.values()):
            by_size = {line.size: axis for axis, line in lines.items()}
            arrays[name] = _labelled(values, {by_size[n]: lines[by_size[n]] for n in values.shape})
    return arrays


def _from_columns(path: Path, coordinates: dict[str, Array], values: Array) -> Any:
    """Arrange a flat list of `values`, with their `coordinates`, as an xarray on a tensor grid.

    The points may come in any order, but must fill the grid once each.
    """
    lines, places = zip(*(np.unique(x, return_inverse=True) for x in coordinates.values()))
    shape = tuple(map(len, lines))
    if np.prod(shape) != len(values) or len(set(zip(*places))) != len(values):
        raise InputError(f"The points in {path} do not fill a grid once each. Interpolate them.")
    grid = np.empty(shape, values.dtype)
    grid[places] = values
    return _labelled(grid, dict(zip(coordinates, lines)))


def text(path: Path, axes: Collection[str]) -> Any:
    """The values in a CSV or other text file: one array, or arrays by their headings.

    If there is a column of coordinates for each of `axes`, each other column becomes an xarray.
    Otherwise the file is a matrix, with a row for each point of the first axis.
    """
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


class _ArchivedArray(LazyArray):
    """An array in a .npz file, compressed or not, which is read line by line from `stream`."""

    def __init__(self, stream: IO[bytes]) -> None:
        is_version_1 = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        self.shape, self._is_fortran, self.dtype = header(stream)
        self._stream, self._start = stream, stream.tell()
        vars(stream).update(MAX_SEEK_READ=2**20)  # A seek reads its way, by default 16 MB at once.

    def read(self, lines: Sequence[Array]) -> Array:
        # Rising indices are quickest, since a step back decompresses the stream from its start.
        order = slice(None, None, -1 if self._is_fortran else 1)
        (*rows, columns), (*counts, length) = list(lines)[order], self.shape[order]
        size = length * self.dtype.itemsize
        parts = []
        for index in itertools.product(*rows):
            self._stream.seek(self._start + size * int(np.ravel_multi_index(index, counts)))
            parts.append(np.frombuffer(self._stream.read(size), self.dtype)[columns])
        values = np.reshape(parts, [*map(len, rows), len(columns)])
        return values.T if self._is_fortran else values


def npz(path: Path) -> dict[str, Any]:
    """Read the arrays of a .npz file by name.

    Under MPI, real arrays of two or more axes stay in the file, and are read on demand.
    """
    if launched_ranks() == 1:
        with np.load(path, allow_pickle=False) as loaded:
            return dict(loaded)
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:  # Its streams keep the file open.
        for name in archive.namelist():
            member: Any = _ArchivedArray(archive.open(name))
            if member.ndim < 2 or member.dtype.kind not in "biuf":
                member = npy.read_array(archive.open(name), allow_pickle=False)
            arrays[name.removesuffix(".npy")] = member
    return arrays
