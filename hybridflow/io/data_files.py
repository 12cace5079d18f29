"""Readers of MATLAB, text, picture and .npz files. Arrays with known axes are xarrays."""

import itertools
import re
import zipfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy

from hybridflow.errors import InputError
from hybridflow.io.sheets import GAP, NUMBER, ROW_NUMBERS, read_sheet, read_text
from hybridflow.parallel.launch import launched_ranks
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Array

_POSITION = r"(?i)|([rsxyz]|pos|position|dist|distance|depth|height|radius|coord\w*)(_\w+)?"
_SAME_POINT = 0.01  # of a cell: positions that were printed with few digits are this close
_NUMERIC_CLASSES = r"double|single|logical|u?int\d+"  # MATLAB also stores text as integers.


def _labelled(values: Array, coordinates: dict[str, Array]) -> Any:
    """Wrap `values` in an xarray. `coordinates` has the name and points of each axis, in order."""
    import xarray  # slow to import, and rarely needed

    return xarray.DataArray(values, coordinates, list(coordinates))


def _with_positions(
    path: Path,
    arrays: dict[str, Any],
    names: Collection[str],
    grid: Mapping[str, Array],
    are_columns: bool = False,
) -> dict[str, Any]:
    """The vectors `arrays` of a 1-D profile, at their positions if one of them holds those.

    That is one which is not among the wanted `names`, rises or falls throughout, and is named as a
    position. If they `are_columns`, it may also be the first. If it may as well be just another
    variable, the file is refused.
    """
    (axis, points), *others = grid.items()
    if others or len(arrays) < 2 or {x.ndim for x in arrays.values()} != {1}:
        return arrays
    named = [name for name in arrays if re.fullmatch(_POSITION, name)]
    for name in [*named, next(iter(arrays))] if are_columns else named:
        steps = np.diff(x * 1.0) if (x := arrays[name]).dtype.kind in "iuf" else np.zeros(1)
        if name in names or not ((steps > 0).all() or (steps < 0).all()):
            continue
        rest = {n: values for n, values in arrays.items() if n != name and len(values) == len(x)}
        if _is_grid(x, points) or (name in named and len(x) != len(points)):
            lines = {axis: points if len(x) == len(points) else x}
            return {
                n: _labelled(y, lines) if n in rest else y for n, y in arrays.items() if n != name
            }
        if rest:
            raise InputError(
                f"{name!r} in {path} may hold the positions, or be another variable on the grid. "
                f'For the first, write axes = {{ {axis} = "{name}" }}. For the second, delete it.'
            )
    return arrays


def _is_grid(x: Array, points: Array) -> bool:
    return x.shape == points.shape and np.allclose(x, points, 0, _SAME_POINT * min(np.diff(points)))


def picture(path: Path) -> Array:
    """The darkness of a picture's pixels as `(across, up)`: 1 for black, 0 for white or clear."""
    from PIL import Image

    with Image.open(path) as image:
        has_16_bits = image.mode.startswith("I")
        pixels = np.asarray(image if has_16_bits else image.convert("LA"), float)
    ink = 1 - pixels / 65535 if has_16_bits else (1 - pixels[..., 0] / 255) * pixels[..., 1] / 255
    return np.asarray(ink[::-1].T)


def matlab(path: Path, names: Collection[str], axes: Mapping[str, Array]) -> dict[str, Any]:
    """The numeric arrays of a MATLAB file, by name.

    If the file has a vector or a mesh named after each of `axes`, those are the coordinates of
    the other arrays, which are then xarrays.
    """
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    if h5py.is_hdf5(path):  # Version 7.3 stores each array transposed.
        with h5py.File(path, "r") as file:
            kinds = {n: np.bytes_(x.attrs.get("MATLAB_class", "double")) for n, x in file.items()}
            arrays = {
                n: x[()].T
                for n, x in file.items()
                if isinstance(x, h5py.Dataset) and "MATLAB_empty" not in x.attrs
                if re.fullmatch(_NUMERIC_CLASSES, kinds[n].decode())
            }
    else:
        try:
            arrays = {n: x for n, x in loadmat(path).items() if isinstance(x, np.ndarray)}
        except MatReadError as error:
            raise ValueError(error) from None
    arrays = {n: x.squeeze() for n, x in arrays.items() if x.dtype.kind in "biufc" and x.size > 1}
    lines = {n: arrays.pop(key) for n in axes for key in (n.swapcase(), n) if key in arrays}
    if len(lines) < len(axes):
        return _with_positions(path, arrays, names, axes)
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


def text(path: Path, names: Collection[str], axes: Mapping[str, Array]) -> Any:
    """The values in a CSV or other text file: one array, or arrays by their headings.

    If there is a column of coordinates for each of `axes`, each other column becomes an xarray.
    Otherwise the file is a matrix, with a row for each point of the first axis.
    """
    sheet = read_sheet(read_text(path), str(path), axes, names)
    head, filled = dict(enumerate(sheet.names)), np.flatnonzero((sheet.cells != "").any(0))
    used = [k for k in sheet.columns(NUMBER, GAP) if k in filled]
    first, *_ = axes.values()
    if len(axes) > 1 and head and not set(axes) <= set(sheet.names):
        if len(used) == len(axes) + 1:
            raise InputError(
                f"The columns of {path} are not headed {', '.join(axes)}. Name those of its "
                'coordinates, as in axes = { x = "lon", y = "lat" }.'
            )
        head = {}
    if head:
        counters = [k for k in used if re.fullmatch(ROW_NUMBERS, head[k]) and sheet.counts_rows(k)]
        used = [k for k in head if head[k] in (*names, *axes) or (k in used and k not in counters)]
    elif len(used) == len(axes) + 1 and len(sheet.lines) > 1:
        head = dict(zip(used, [*axes, path.stem]))
        if len(sheet.lines) == len(first) > 2 * np.ptp(first) and sheet.counts_rows(used[0]):
            raise InputError(
                f"The first column of {path} may hold the positions, or only number the rows. "
                f'Head it "{next(iter(axes))}" or "row".'
            )
    if not head:
        sheet.report_unused(used)
        return np.transpose([sheet.values(k) for k in used]).squeeze()
    if any(head[k] in names for k in used):  # Another column may be positions, if it is in order.
        used = [k for k in used if head[k] in (*names, *axes) or sheet.is_ordered(k)]
    columns = {head[k]: sheet.values(k) for k in used}
    if len(columns) < len(used):
        raise InputError(f"Two columns of {path} have one name. Rename one, or delete it.")
    if set(axes) <= set(columns):
        lines = {axis: columns.pop(axis) for axis in axes}
        fields = {name: _from_columns(path, lines, values) for name, values in columns.items()}
    else:
        fields = _with_positions(path, columns, names, axes, are_columns=True)
    sheet.report_unused(
        [k for k in used if head[k] in names or head[k] not in fields or len(fields) == 1]
    )
    return fields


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


def on_own_axes(
    path: Path, arrays: dict[str, Any], names: Collection[str], axes: Mapping[str, Array]
) -> dict[str, Any]:
    """The `arrays` of a .npz file, at the coordinates in its vectors named as the `axes`."""
    lines = {n: arrays.pop(n) for n in axes if n in arrays and arrays[n].ndim == 1}
    if not lines:
        return _with_positions(path, arrays, names, axes)
    if all(_is_grid(x, axes[n]) for n, x in lines.items()):
        return arrays
    lines = dict(axes) | lines
    shape = tuple(map(len, lines.values()))
    is_square = len(set(shape)) < len(shape) and shape != tuple(map(len, axes.values()))
    return {
        n: _labelled(np.asarray(x), lines).assign_attrs(is_square=is_square)
        if x.shape == shape
        else x
        for n, x in arrays.items()
    }


def in_order(path: Path, name: str, data: Any, order: Sequence[str] = ()) -> Any:
    """`data`, with its axes named in the user's `order` if it is a square array of a .npz file.

    Such an array does not say which axis is which, so it is refused without an order.
    """
    if not (hasattr(data, "dims") and data.attrs.get("is_square")):
        return data
    if sorted(order) != sorted(dims := list(data.dims)):
        readings = (dims, [*dims[1::-1], *dims[2:]])
        ij, xy = (", ".join(f'{x} = "{x}"' for x in axes) for axes in readings)
        raise InputError(
            f"{name} in {path} is square, so it is not clear which of its axes is which. List them "
            f"in its order beside the file: axes = {{ {xy} }} if it is from NumPy's default "
            f"meshgrid, or axes = {{ {ij} }} for indexing='ij'."
        )
    return _labelled(data.values, {axis: data[axis].values for axis in order})
