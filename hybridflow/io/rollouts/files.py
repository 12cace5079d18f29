"""Opens and reads a rollout's HDF5 file, which has Dedalus's layout."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybridflow.errors import InputError
from hybridflow.io.migrations import upgrade
from hybridflow.io.safe_writes import check_version
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.support.types import Array

VERSION = 3


@contextlib.contextmanager
def open_output(path: Path) -> Iterator[Any]:
    """Open a rollout's file to read, and check its version.

    HDF5 reads through a Python file, so it does not matter who else has that open, or how.
    """
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))
        except OSError as error:
            raise InputError(f"Cannot read the rollout {path}: {error}") from None
        if "hybridflow_version" not in file.attrs:
            raise InputError(f"{path} is not a rollout of hybridflow.")
        check_version(path, file.attrs["hybridflow_version"], VERSION)
        yield file


def predates_means(path: Path) -> bool:
    """Whether `path` is a rollout that was begun by a release with no means over cells."""
    if not path.exists():
        return False
    with open_output(path) as file:
        return bool(file.attrs.get("predates_means", True))


def as_real(values: Array, dimension: int) -> Array:
    """Split complex grid values into their real and imaginary parts, along a new axis.

    That axis precedes the last `dimension` axes. Real values are returned unchanged.
    """
    if values.dtype.kind != "c":
        return values
    return np.stack([values.real, values.imag], -1 - dimension)


def read_state(
    file: Any,
    write: int,
    fields: Sequence[str] | None = None,
    rows: slice | None = None,
    decomp: Decomposition = SERIAL,
) -> Array:
    """Read the state `(batch, channel, *space)` at output time number `write` of a rollout `file`.

    It has the given `fields`, or else all that were written. It covers this MPI rank's part of the
    grid, or else the given `rows` of the first axis.
    """
    channels, grid = [], [len(file["scales"][axis]) for axis in upgrade.axes(file)]
    box = decomp.box(grid) if rows is None else (rows, *[slice(None)] * (len(grid) - 1))
    for name in file.attrs["fields"] if fields is None else fields:
        task = file["tasks"][name]
        points = task.shape[-len(grid) :]
        if name in file.attrs["fields"] and max(points) == 1:  # a lumped field
            shape = [len(range(n)[part]) for n, part in zip(grid, box)]
            values = task[write] + np.zeros(shape, task.dtype)
        else:
            values = as_real(task[(write, ..., *box)], len(grid))
        members = file.attrs["members"]
        count = math.prod(values.shape[: values.ndim - len(grid)]) // members
        channels.append(values.reshape(members, count, *values.shape[-len(grid) :]))
    if not channels:
        raise InputError("This rollout holds outputs alone, and no field of the state.")
    return np.concatenate(channels, 1)


def read_initial(decomp: Decomposition, file: Any) -> Array:
    """Read this MPI rank's part of the initial state `(batch, channel, *space)` of a rollout."""
    if "initial" not in file["restart"]:
        return read_state(file, 0, decomp=decomp)
    initial = file["restart/initial"]
    return np.asarray(initial[(..., *decomp.box(initial.shape[2:]))])
