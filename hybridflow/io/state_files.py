"""Reads the values of fields from files: NumPy's, HDF5 rollouts and snapshots, and data sets."""

import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybridflow.errors import InputError, suggest
from hybridflow.io import data_files, npz_files
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import launched_ranks
from hybridflow.support.types import Array, Points

FILE_KEYS = ("file", "variable", "axes")


@dataclass(frozen=True)
class StoredField:
    """One write of a field, with what its file says of the values along each axis."""

    path: Path
    task: str  # its dataset
    write: int
    points: Points
    values: Array  # on this rank's block of `points`
    on_grid: list[bool]  # False for coefficients; empty if the file does not say
    coordinates: list[Array | None]
    time: float


def open_hdf5(path: Path) -> Any:
    """By its path, so that a virtual dataset finds its parts, and whoever else is writing it."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # HDF5 refuses a file that this process has open with other options.
        try:
            return h5py.File(path, "r")
        except OSError:
            return h5py.File(path.open("rb"), "r")


def _snapshot(decomp: Decomposition, task: Any, write: int, path: Path) -> StoredField:
    for part in task.virtual_sources() if task.is_virtual else ():
        if part.file_name != "." and not (path.parent / part.file_name).exists():  # It reads as 0.
            raise InputError(f"{path} needs {part.file_name}, which is missing. Copy that too.")
    on_grid = [bool(flag) for flag in np.atleast_1d(task.attrs.get("grid_space", []))]
    axes = list(task.dims)[task.ndim - len(on_grid) :]
    places = [np.ravel(axis[0][()]) if len(axis) else None for axis in axes]
    points = task.shape[task.ndim - len(on_grid) :]
    if decomp.distributed and len(points) <= max(decomp.cuts):
        raise InputError(f"{task.name} in {path} does not say on which axes it lies.")
    values, time = task[(write, ..., *decomp.box(points))], task.file["scales/sim_time"][write]
    return StoredField(path, task.name, write, points, values, on_grid, places, float(time))


def _contents(
    decomp: Decomposition, path: Path, names: Collection[str], axes: Collection[str]
) -> Any:
    """One array, or named ones. Of a rollout or a snapshot, only those of `names`."""
    with path.open("rb") as raw:
        head = raw.read(6)
    if head == b"\x93NUMPY":
        return np.load(path, "r", allow_pickle=False)
    if head.startswith(b"PK") and launched_ranks() > 1:
        return npz_files.members(path)
    if head.startswith(b"PK"):
        with np.load(path, allow_pickle=False) as loaded:
            return dict(loaded)
    if head == b"MATLAB" or path.suffix.lower() == ".mat":
        return data_files.matlab(path, axes)
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            if "tasks" in file:
                last = int(np.isfinite(file["scales/sim_time"][:]).sum()) - 1
                tasks = file["tasks"].items()
                return {n: _snapshot(decomp, task, last, path) for n, task in tasks if n in names}
    elif path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5"):
        raise ValueError("its contents are not what its name says")
    elif not head.startswith(b"CDF"):
        return data_files.text(path, axes)
    return data_files.netcdf(path)


def _read(decomp: Decomposition, path: Path, names: Collection[str], axes: Collection[str]) -> Any:
    try:
        return _contents(decomp, path, names, axes)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file {path} to read values from.") from None
    except (OSError, ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read values from {path} ({error}). It must be a .npy, .npz, .mat, CSV or "
            "NetCDF file of numbers, or an HDF5 file with /tasks and /scales/sim_time."
        ) from None


def read_fields(
    decomp: Decomposition, path: Path, fields: Collection[str], axes: Collection[str]
) -> Any:
    """The array of a file that has one, or else the fields that it names."""
    found = _read(decomp, path, fields, axes)
    if not isinstance(found, Mapping):
        return found
    if len(found) == len(fields) == 1:
        return dict(zip(fields, found.values()))
    return {name: values for name, values in found.items() if name in fields}


def read_field(
    decomp: Decomposition, name: str, given: Mapping[str, Any], axes: Collection[str]
) -> Any:
    """From `{"file": ..., "variable": ..., "axes": {"x": "lon"}}`, which needs only the first."""
    for key in given.keys() - set(FILE_KEYS):
        raise InputError(f"Unknown key '{key}' for {name}. {suggest(key, FILE_KEYS)}")
    theirs = given.get("axes", {})
    if not (isinstance(given.get("file"), (str, Path)) and isinstance(theirs, Mapping)):
        raise InputError(
            f'Give {name} from a file as {{ file = "{name}.nc" }}. Beside it may stand variable = '
            f'"z" and axes = {{ x = "lon" }}. A function of one argument is {{ table = "f.csv" }}.'
        )
    path, variable = Path(given["file"]), given.get("variable", name)
    found = _read(decomp, path, [variable], [theirs.get(axis, axis) for axis in axes])
    if isinstance(found, Mapping):
        if len(found) == 1 and "variable" not in given:
            (variable,) = found
        if variable not in found:
            raise InputError(f"{path} has no variable {variable!r}. {suggest(variable, found)}")
        found = found[variable]
    if hasattr(found, "dims"):
        return found.rename({old: new for new, old in theirs.items() if old in found.dims})
    return found
