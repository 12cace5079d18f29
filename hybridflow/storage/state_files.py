"""Reads the values of fields from .npy, .npz and HDF5 files."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybridflow.errors import InputError
from hybridflow.protocols import Array, Fields, Points
from hybridflow.support.layout import Layout


@dataclass(frozen=True)
class Snapshot:
    """One write of a field, with what its file says of the values along each axis."""

    path: Path
    task: str  # its dataset
    write: int
    points: Points
    values: Array  # on this rank's block of `points`
    on_grid: list[bool]  # False for coefficients; empty if the file does not say
    coordinates: list[Array | None]
    time: float


def _snapshot(layout: Layout, task: Any, write: int, path: Path) -> Snapshot:
    on_grid = [bool(flag) for flag in np.atleast_1d(task.attrs.get("grid_space", []))]
    axes = list(task.dims)[task.ndim - len(on_grid) :]
    places = [np.ravel(axis[0][()]) if len(axis) else None for axis in axes]
    points = task.shape[task.ndim - len(on_grid) :]
    if layout.several and len(points) <= max(layout.cuts):
        raise InputError(f"{task.name} in {path} does not say on which axes it lies.")
    values, time = task[(write, ..., *layout.box(points))], task.file["scales/sim_time"][write]
    return Snapshot(path, task.name, write, points, values, on_grid, places, float(time))


def read_fields(layout: Layout, path: Path, fields: Fields) -> Any:
    """The array of a .npy file, or the fields of a .npz file or of an HDF5 file's last write."""
    try:
        if h5py.is_hdf5(path):
            with path.open("rb") as raw, h5py.File(raw, "r") as file:
                last = int(np.isfinite(file["scales/sim_time"][:]).sum()) - 1
                tasks = file["tasks"].items()
                found = {n: _snapshot(layout, task, last, path) for n, task in tasks if n in fields}
        else:
            loaded = np.load(path, "r", allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return loaded
            with loaded:
                found = {name: loaded[name] for name in loaded.files if name in fields}
    except FileNotFoundError:
        raise InputError(f"There is no file {path} to read values from.") from None
    except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read values from {path} ({error}). It must be a .npy or .npz file of "
            "numbers, or an HDF5 file with /tasks and /scales/sim_time."
        ) from None
    return found
