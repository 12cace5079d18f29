"""Reads the values of fields from .npy, .npz and HDF5 files."""

import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybridflow.errors import InputError
from hybridflow.protocols import Fields


def read_fields(path: Path, fields: Fields) -> Any:
    """The array of a .npy file, or the fields of a .npz file or of an HDF5 file's last write."""
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                last = int(np.isfinite(file["scales/sim_time"][:]).sum()) - 1
                found = {n: task[last] for n, task in file["tasks"].items() if n in fields}
        else:
            loaded = np.load(path, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return loaded
            with loaded:
                found = {name: loaded[name] for name in loaded.files if name in fields}
    except FileNotFoundError:
        raise InputError(f"There is no file {path} to read a state from.") from None
    except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read a state from {path} ({error}). It must be a .npy or .npz file of "
            "numbers, or an HDF5 file with /tasks and /scales/sim_time."
        ) from None
    return found
