"""The table of file formats, from which initial states, coefficients and masks are read.

A new format is a function that takes a `FileRequest`, and one call of `register_format`.
"""

import re
import zipfile
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hybridflow.errors import InputError, choice, suggest
from hybridflow.io import data_files, maps
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.types import Array, Points

FILE_KEYS = ("file", "variable", "axes", "positive")  # of a value such as {"file": "depth.nc"}


class FileRequest(NamedTuple):
    """The argument of a file format's reader: the file, and the variables and axes wanted of it."""

    path: Path
    names: Collection[str]  # of the wanted variables. A reader may return others too.
    axes: Mapping[str, Array]  # the grid's coordinates, by the file's names for its axes
    decomp: Decomposition


class FileFormat(NamedTuple):
    """A file format, whose `read` returns one array or a dict of arrays by name.

    If it `is_picture`, the array holds pixels `(across, up)` that cover the box at any size.
    """

    read: Callable[[FileRequest], Any]
    is_picture: bool = False


@dataclass(frozen=True)
class StoredField:
    """One field at one output time of an HDF5 rollout or Dedalus snapshot, with its grid."""

    path: Path
    task: str  # the name of its HDF5 dataset
    write: int
    points: Points
    values: Array  # `(..., *block)`, on this rank's block of `points`
    on_grid: list[bool]  # for each axis, False for spectral coefficients. Empty if unknown.
    coordinates: list[Array | None]
    time: float


def open_hdf5(path: Path) -> Any:
    """Open an HDF5 file for reading, even while this process or another is writing it."""
    try:  # A virtual dataset finds its parts only if the file is opened by its path.
        return h5py.File(path, "r", locking=False)
    except OSError:  # HDF5 refuses a file that this process has open with other options.
        try:
            return h5py.File(path, "r")
        except OSError:
            return h5py.File(path.open("rb"), "r")


def _stored_field(decomp: Decomposition, task: Any, write: int, path: Path) -> StoredField:
    """Read this MPI rank's part of the HDF5 dataset `task`, at output time number `write`."""
    for part in task.virtual_sources() if task.is_virtual else ():
        # HDF5 would read a missing part as zeros.
        if part.file_name != "." and not (path.parent / part.file_name).exists():
            raise InputError(f"{path} needs {part.file_name}, which is missing. Copy that too.")
    on_grid = [bool(flag) for flag in np.atleast_1d(task.attrs.get("grid_space", []))]
    axes = list(task.dims)[task.ndim - len(on_grid) :]
    places = [np.ravel(axis[0][()]) if len(axis) else None for axis in axes]
    points = task.shape[task.ndim - len(on_grid) :]
    if decomp.distributed and len(points) <= max(decomp.cuts):
        raise InputError(f"{task.name} in {path} does not say on which axes it lies.")
    values, time = task[(write, ..., *decomp.box(points))], task.file["scales/sim_time"][write]
    return StoredField(path, task.name, write, points, values, on_grid, places, float(time))


def _hdf5(request: FileRequest) -> dict[str, Any]:
    """Read the wanted fields at the last output time of an HDF5 rollout or Dedalus snapshot.

    Any other HDF5 file is read as NetCDF.
    """
    path, names, axes, decomp = request
    with open_hdf5(path) as file:
        if "tasks" in file:
            last = int(np.isfinite(file["scales/sim_time"][:]).sum()) - 1
            tasks = file["tasks"].items()
            return {n: _stored_field(decomp, task, last, path) for n, task in tasks if n in names}
    return maps.netcdf(path, axes)


FORMATS = {
    ".npy": FileFormat(lambda x: np.load(x.path, "r", allow_pickle=False)),
    ".npz": FileFormat(
        lambda x: data_files.on_own_axes(x.path, data_files.npz(x.path), x.names, x.axes)
    ),
    ".mat": FileFormat(lambda x: data_files.matlab(x.path, x.names, x.axes)),
    ".h5": FileFormat(_hdf5),
    ".nc": FileFormat(lambda x: maps.netcdf(x.path, x.axes)),
    ".csv": FileFormat(lambda x: data_files.text(x.path, x.names, x.axes)),
    ".png": FileFormat(lambda x: data_files.picture(x.path), is_picture=True),
    ".tif": FileFormat(lambda x: maps.raster(x.path, x.axes)),
}
# Patterns of the first bytes, by which a format is known whatever the name of the file.
_SIGNATURES = {
    rb"\x93NUMPY": ".npy",
    rb"PK\x03": ".npz",
    b"MATLAB": ".mat",
    rb"CDF[\x01-\x05]": ".nc",
}
_SIGNATURES |= {rb"II[*+]\0|MM\0[*+]|DS[ABR][AB]\W|\W*(?i:n(cols|rows)\s+\d|north:\s*-?\d)": ".tif"}
_RASTERS = (".flt", ".bil", ".adf", ".img", ".hgt", ".dem")  # which have no such signature
_SIGNED = (".npy", ".npz", ".h5", ".hdf5")  # A file with such a suffix must have a signature.
_BUILT_IN = frozenset(FORMATS)


def register_format(
    suffix: str, read: Callable[[FileRequest], Any], is_picture: bool = False
) -> None:
    """Let initial states, coefficients and masks be read from files that end in `suffix`.

    `read` returns one array, or a dict of arrays by name. An array has the target grid's shape,
    or is an xarray with coordinates, which is interpolated. If the format `is_picture`, it is one
    array of pixels `(across, up)`, which as the mask of a solid covers the box at any size.
    """
    FORMATS[suffix.lower()] = FileFormat(read, is_picture)


def named_format(path: object) -> FileFormat | None:
    """The file format for the suffix of `path`, or None if that is unknown or `path` is no path."""
    return FORMATS.get(Path(path).suffix.lower()) if isinstance(path, (str, Path)) else None


def _format_of(path: Path) -> FileFormat:
    """Detect a file's format.

    A suffix that a user registered comes first. A built-in format is known by the file's first
    bytes, or by the suffix .mat or .png. Anything else is taken for text.
    """
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.readline(80)
    if suffix in FORMATS.keys() - _BUILT_IN:  # It may be a kind of zip or HDF5 file.
        return FORMATS[suffix]
    for signature, signed in _SIGNATURES.items():
        if re.match(signature, head):
            return FORMATS[signed]
    if suffix in (".mat", ".png"):  # Not every MATLAB file has a signature.
        return FORMATS[suffix]
    if h5py.is_hdf5(path):
        return FORMATS[".h5"]
    if suffix in _SIGNED:
        raise ValueError("its contents are not what its name says")
    return FORMATS[".tif" if suffix in _RASTERS else ".csv"]


def _read(request: FileRequest) -> Any:
    """Read a data file with the reader of its format. Any failure becomes an `InputError`."""
    try:
        return _format_of(request.path).read(request)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file {request.path} to read values from.") from None
    except (OSError, ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read values from {request.path} ({error}). It must be a .npy, .npz, .mat, "
            "CSV, NetCDF or raster file, or an HDF5 file with /tasks and /scales/sim_time."
        ) from None


def read_fields(
    decomp: Decomposition, path: Path, fields: Collection[str], axes: Mapping[str, Array]
) -> Any:
    """Read a state from a file, as one unnamed array or as a dict of the `fields` that it holds.

    If there is one field, and the file has one variable, their names need not agree.
    """
    contents = _read(FileRequest(path, fields, axes, decomp))
    if not isinstance(contents, Mapping):
        return contents
    if len(contents) == len(fields) == 1:
        contents = dict(zip(fields, contents.values()))
    return {n: data_files.in_order(path, n, x) for n, x in contents.items() if n in fields}


def read_field(
    decomp: Decomposition, name: str, given: Mapping[str, Any], axes: Mapping[str, Array]
) -> Any:
    """The values of the field `name` from `{"file": ..., "variable": ..., "axes": {"x": "lon"}}`.

    Only "file" is required. "positive" says whether the problem's vertical axis points "up" or
    "down". The result is an array, an xarray or a `StoredField`.
    """
    for key in given.keys() - set(FILE_KEYS):
        raise InputError(f"Unknown key '{key}' for {name}. {suggest(key, FILE_KEYS)}")
    spellings = given.get("axes", {})
    if not (isinstance(given.get("file"), (str, Path)) and isinstance(spellings, Mapping)):
        raise InputError(
            f'Give {name} from a file as {{ file = "{name}.nc" }}. Beside it may stand variable = '
            f'"z" and axes = {{ x = "lon" }}. A function of one argument is {{ table = "f.csv" }}.'
        )
    path, variable = Path(given["file"]), given.get("variable", name)
    for axis in spellings.keys() - axes.keys():
        raise InputError(f"axes of {name} names no axis {axis!r}. {suggest(axis, axes)}")
    grid = {spellings.get(axis, axis): points for axis, points in axes.items()}
    data = _read(FileRequest(path, [variable], grid, decomp))
    if isinstance(data, Mapping):
        if len(data) == 1 and "variable" not in given:
            (variable,) = data
        if variable not in data:
            raise InputError(f"{path} has no variable {variable!r}. {suggest(variable, data)}")
        data = data_files.in_order(path, variable, data[variable], list(spellings.values()))
    if not hasattr(data, "dims"):
        return data
    for old in set(spellings.values()) - {*data.dims, *data.coords}:
        known = map(str, {*data.dims, *data.coords})
        raise InputError(f"{variable} in {path} has no axis {old!r}. {suggest(old, known)}")
    data = along_coordinates(data, grid)
    data = data.drop_vars(spellings.keys() - grid.keys(), errors="ignore")
    for old, x in list(data.coords.items()):
        attributes = {"standard_name": old} | x.attrs
        if "positive" in given and "positive" in attributes:
            way = choice("value for positive", given["positive"], ("up", "down"))
            x = x if attributes.pop("positive").lower() == way else -x
        data = data.assign_coords({old: (x.dims, x.data, attributes)})
    return data.rename({old: new for new, old in spellings.items() if old != new})


def along_coordinates(data: Any, axes: Collection[str]) -> Any:
    """The xarray `data`, with each coordinate that is named in `axes` made one of its dimensions.

    Such a coordinate may be a mesh, but must vary along one dimension, which no other has.
    """
    for axis in (axis for axis in axes if axis in data.coords and axis not in data.dims):
        x = data.coords[axis]
        if along := [dim for dim in x.dims if (x != x.isel({dim: 0}, drop=True)).any()]:
            if len(along) > 1 or along[0] in axes:
                raise InputError(f"The points along {axis} do not form a grid. Interpolate them.")
            line = x.variable.isel({dim: 0 for dim in x.dims if dim not in along})
            data = data.assign_coords({axis: line}).swap_dims({along[0]: axis})
    return data
