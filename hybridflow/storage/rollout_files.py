"""Streams a rollout to an HDF5 file in Dedalus's layout, in a way that survives a kill.

The whole file is laid out and its space reserved before the first step. From then on only the
bytes of datasets change, never HDF5's own structures, so the file is valid at every moment.
"""

import errno
import math
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.protocols import Array, Fields
from hybridflow.storage.safe_writes import atomic, check_version, writing
from hybridflow.support.channels import channel_slices

VERSION = 1


def open_output(path: Path) -> Any:
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise InputError(f"Cannot read the rollout {path}: {error}") from None
    try:
        if "hybridflow_version" not in file.attrs:
            raise InputError(f"{path} is not a rollout of hybridflow.")
        check_version(path, file.attrs["hybridflow_version"], VERSION)
    except InputError:
        file.close()
        raise
    return file


@dataclass(frozen=True)
class Layout:
    fields: Fields
    coordinates: dict[str, Array]
    members: int
    dtype: Any
    tau: float
    every: int
    estimate: bool
    fingerprint: str

    def written(self, steps: int) -> Array:
        """Every `every`-th step, and the last."""
        return np.unique([*range(0, steps, self.every), steps])

    def shapes(
        self, steps: int, restart: tuple[int, ...]
    ) -> dict[str, tuple[tuple[int, ...], Any]]:
        points = tuple(map(len, self.coordinates.values()))
        writes, batch = len(self.written(steps)), (self.members,) * (self.members > 1)
        shapes: dict[str, tuple[tuple[int, ...], Any]] = {
            f"tasks/{name}": ((writes, *batch, *shape, *points), self.dtype)
            for name, shape in self.fields.items()
        }
        shapes["scales/sim_time"] = (writes,), np.float64
        shapes["diagnostics/fallback"] = (steps + 1,), np.int8
        shapes["restart/position"] = (1, 2), np.int64
        shapes["restart/state"] = (2, *restart), self.dtype
        if self.estimate:
            shapes["diagnostics/estimated_error"] = (steps + 1, *batch), np.float64
            shapes["restart/error"] = (2, *restart[:2], *points), self.dtype
        return shapes


def _create(path: Path, layout: Layout, steps: int, restart: tuple[int, ...]) -> None:
    shapes, written = layout.shapes(steps, restart), layout.written(steps)
    size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes.values())
    if shutil.disk_usage(path.parent).free < size + 2**20:
        raise OSError(errno.ENOSPC, f"it needs {size / 2**20:.0f} MiB, and the disk has less")
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    # Through a Python file, a failed write is an OSError and not a crash inside HDF5.
    with path.open("wb+") as raw:
        with h5py.File(raw, "w") as file:
            file.attrs.update(hybridflow_version=VERSION, fingerprint=layout.fingerprint)
            file.attrs.update(fields=list(layout.fields), members=layout.members, tau=layout.tau)
            file.attrs.update(set_number=1, handler_name="hybridflow", writes=len(written))
            for name, (shape, dtype) in shapes.items():
                file.create_dataset(name, shape, dtype, dcpl=early, fill_time="never")
            file["scales/sim_time"][:] = np.nan
            file["restart/position"][:] = -1
            _attach_scales(file, layout, written)
        if hasattr(os, "posix_fallocate"):
            raw.flush()
            os.posix_fallocate(raw.fileno(), 0, os.fstat(raw.fileno()).st_size)


def _attach_scales(file: Any, layout: Layout, written: Array) -> None:
    scales, dimension = file["scales"], len(layout.coordinates)
    scales["iteration"], scales["write_number"] = written, np.arange(1, len(written) + 1)
    scales["timestep"] = np.full(len(written), layout.tau)
    clocks = list(scales)
    scales.update(layout.coordinates)
    for name in scales:
        scales[name].make_scale(name)
    for name, shape in layout.fields.items():
        task = file["tasks"][name]
        task.attrs.update(grid_space=[True] * dimension, constant=[False] * dimension)
        task.attrs["scales"] = [1.0] * dimension
        components = ["component", *(f"component{i + 1}" for i in range(1, len(shape)))][
            : len(shape)
        ]
        labels = ["t", *["member"] * (layout.members > 1), *components, *layout.coordinates]
        for dim, label in zip(task.dims, labels):
            dim.label = label
            for scale in clocks if label == "t" else {label} & set(layout.coordinates):
                dim.attach_scale(scales[scale])


class Writer:
    """Opens `path` for `steps` steps. With `keep`, what the file holds so far carries over."""

    def __init__(self, path: Path, layout: Layout, steps: int, start: Tensor, keep: bool) -> None:
        self.path, self.layout, self.steps, self._shape = path, layout, steps, tuple(start.shape)
        self._rows = {int(step): row for row, step in enumerate(layout.written(steps))}
        self._slot = 0
        same_length = False
        if keep:
            with open_output(path) as old:
                if old.attrs["fingerprint"] != layout.fingerprint:
                    raise InputError(
                        f"{path} comes from another model, initial state or options, so it "
                        "cannot be resumed. Choose another name, or use --overwrite."
                    )
                if (done := int(old["restart/position"][0, 0])) > steps:
                    raise InputError(f"{path} holds {done} steps already, more than {steps}.")
                same_length = len(old["diagnostics/fallback"]) == steps + 1
        if not same_length:
            with atomic(path) as scratch:
                _create(scratch, layout, steps, self._shape)
                if keep:
                    self._carry_over(scratch)
        self._open(path)

    def _open(self, path: Path) -> None:
        with open_output(path) as file:
            names = self.layout.shapes(self.steps, self._shape)
            self._places = {name: (file[name].id.get_offset(), file[name].dtype) for name in names}
        self._file = path.open("rb+", buffering=0)

    def _put(self, name: str, row: int, values: Any) -> None:
        offset, dtype = self._places[name]
        data = np.ascontiguousarray(values, dtype).reshape(-1).view(np.uint8)
        with writing(self.path):
            self._file.seek(offset + row * len(data))
            while len(data):
                data = data[self._file.write(data.data) :]

    def _carry_over(self, scratch: Path) -> None:
        self._open(scratch)
        with open_output(self.path) as old, self._file:
            done = int(old["restart/position"][0, 0])
            kept = [
                (row, self._rows[step])
                for row, step in enumerate(old["scales/iteration"][:].tolist())
                if step <= done and step in self._rows
            ]
            for name in self._places:
                rows = len(old[name]) if name.startswith("restart") else done + 1
                same = [(row, row) for row in range(rows)]
                for source, row in kept if name.startswith(("tasks", "scales")) else same:
                    self._put(name, row, old[name][source])

    def restart(self) -> tuple[int, Tensor, Tensor | None] | None:
        """The step, state and error field of the last commit."""
        with open_output(self.path) as file:
            step, self._slot = file["restart/position"][0].tolist()
            if step < 0:
                self._slot = 0
                return None
            error = (
                torch.from_numpy(file["restart/error"][self._slot])
                if self.layout.estimate
                else None
            )
            return step, torch.from_numpy(file["restart/state"][self._slot]), error

    def wants(self, step: int) -> bool:
        return step in self._rows

    def write_state(self, step: int, state: Tensor) -> None:
        values, row = state.cpu().numpy(), self._rows[step]
        for name, part in channel_slices(self.layout.fields).items():
            self._put(f"tasks/{name}", row, values[:, part])
        self._put("scales/sim_time", row, step * self.layout.tau)

    def write_diagnostics(self, step: int, fell_back: bool, estimate: Tensor | None) -> None:
        self._put("diagnostics/fallback", step, fell_back)
        if estimate is not None:
            self._put("diagnostics/estimated_error", step, estimate.cpu().numpy())

    def commit(self, step: int, state: Tensor, error: Tensor | None) -> None:
        """Two slots take turns, so a kill in here leaves the earlier one whole."""
        self._slot = 1 - self._slot
        self._put("restart/state", self._slot, state.cpu().numpy())
        if error is not None:
            self._put("restart/error", self._slot, error.cpu().numpy())
        self._put("restart/position", 0, [step, self._slot])

    def close(self) -> None:
        self._file.close()
