"""Streams a rollout to an HDF5 file in Dedalus's layout, in a way that survives a kill.

The whole file is laid out and its space reserved before the first step. From then on only the
bytes of datasets change, and the number of rows that they show. So the file is valid at every
moment, and its last row is one that was written.
"""

import contextlib
import errno
import functools
import math
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, suggest
from hybridflow.protocols import Array, Fields
from hybridflow.storage.extents import Extent
from hybridflow.storage.safe_writes import atomic, check_version, writing
from hybridflow.support.channels import ComplexShape, channel_slices, without_phases

VERSION = 2
_CLOCKS = ("sim_time", "iteration", "write_number", "timestep")


@contextlib.contextmanager
def open_output(path: Path) -> Iterator[Any]:
    """Through a Python file, so that it does not matter who else has it open, or how."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))
        except OSError as error:
            raise InputError(f"Cannot read the rollout {path}: {error}") from None
        if "hybridflow_version" not in file.attrs:
            raise InputError(f"{path} is not a rollout of hybridflow.")
        check_version(path, file.attrs["hybridflow_version"], VERSION)
        yield file


def as_real(values: Array, dimension: int) -> Array:
    """Complex values get an axis for their two parts, before the last `dimension` axes."""
    if values.dtype.kind != "c":
        return values
    return np.stack([values.real, values.imag], -1 - dimension)


def read_state(file: Any, write: int, fields: Sequence[str] | None = None) -> Array:
    """The state's fields that were written, or some of them, as `(batch, channel, *space)`."""
    channels = []
    for name in file.attrs["fields"] if fields is None else fields:
        task = file["tasks"][name]
        points = task.shape[-len(task.attrs["scales"]) :]
        values = as_real(task[write], len(points))
        channels.append(values.reshape(file.attrs["members"], -1, *points))
    if not channels:
        raise InputError("This rollout holds outputs alone, and no field of the state.")
    return np.concatenate(channels, 1)


def read_initial(file: Any) -> Array:
    """The whole state of step 0."""
    return (
        np.asarray(file["restart/initial"]) if "initial" in file["restart"] else read_state(file, 0)
    )


class Restart(NamedTuple):
    """What a rollout goes on from."""

    step: int
    state: Tensor
    error: Tensor | None
    substeps: int  # of the prior, if the rollout has had to add some; else 0


def _checksum(step: int, substeps: int, arrays: Iterable[Array]) -> int:
    total = zlib.crc32(np.array([step, substeps], np.int64).tobytes())
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def _last_commit(file: Any, path: Path) -> tuple[Restart, int] | None:
    """The latest restart record that is whole, and its slot."""
    step, latest = file["restart/position"][0].tolist()
    if step < 0:
        return None
    records = file["restart"].get("record")  # Version 1 has none.
    for slot in (latest % 2, (latest + 1) % 2):
        arrays = [file["restart"][n][slot] for n in ("state", "error") if n in file["restart"]]
        substeps = 0
        if records is not None:
            step, substeps, checksum = records[slot].tolist()
            if checksum != _checksum(step, substeps, arrays):
                continue
        state, *error = map(torch.from_numpy, arrays)
        return Restart(step, state, error[0] if error else None, substeps), slot
    raise InputError(
        f"The restart records of {path} are damaged, so it cannot be resumed. Its states can "
        "still be read: start a new rollout from the last with --initial."
    )


@dataclass(frozen=True)
class Layout:
    fields: Fields
    coordinates: dict[str, Array]
    initial: Tensor  # the state of step 0
    dtype: Any
    tau: float
    every: int
    fingerprint: str
    durable: bool = True  # whether a commit waits for the disk
    outputs: Callable[[Tensor, float], dict[str, Array]] | None = None  # of a state and its time
    chosen: Sequence[str] | None = None  # the tasks to write, if not all

    def tasks(self, state: Tensor, step: int) -> dict[str, Array]:
        """Each as `(member, *components, *space)`."""
        values, found = state.cpu().numpy(), {}
        for name, shape in without_phases(self.fields).items():
            own = values[:, channel_slices(self.fields)[name]].reshape(
                len(values), *shape, *values.shape[2:]
            )
            if isinstance(shape, ComplexShape):
                real, imag = np.moveaxis(own, len(shape), 0)
                own = real + 1j * imag
            found[name] = own
        if self.outputs is not None and (self.chosen is None or set(self.chosen) - set(found)):
            found |= self.outputs(state, step * self.tau)
        for name in self.chosen or ():
            if name not in found:
                raise InputError(f"There is no field or output {name!r}. {suggest(name, found)}")
        return {name: x for name, x in found.items() if self.chosen is None or name in self.chosen}

    @functools.cached_property
    def first_tasks(self) -> dict[str, Array]:
        return self.tasks(self.initial, 0)

    @property
    def members(self) -> int:
        return len(self.initial)

    def written(self, steps: int) -> Array:
        """Every `every`-th step, and the last."""
        return np.unique([*range(0, steps, self.every), steps])

    def shapes(self, steps: int, start: Restart) -> dict[str, tuple[tuple[int, ...], Any]]:
        writes, batch = len(self.written(steps)), (self.members,) * (self.members > 1)
        shapes: dict[str, tuple[tuple[int, ...], Any]] = {
            f"tasks/{name}": (
                (writes, *batch, *values.shape[1:]),
                np.result_type(
                    self.dtype, np.complex64 if values.dtype.kind == "c" else np.float32
                ),
            )
            for name, values in self.first_tasks.items()
        }
        shapes["scales/sim_time"] = (writes,), np.float64
        shapes["diagnostics/fallback"] = (steps + 1,), np.int8
        shapes["restart/position"] = (1, 2), np.int64
        shapes["restart/state"] = (2, *start.state.shape), self.dtype
        shapes["restart/record"] = (2, 3), np.int64
        if start.error is not None:
            shapes["diagnostics/estimated_error"] = (steps + 1, *batch), np.float64
            shapes["restart/error"] = (2, *start.error.shape), self.dtype
            for name in ("field_error", "field_size"):
                shapes[f"diagnostics/{name}"] = (
                    (steps + 1, *batch, len(without_phases(self.fields))),
                    np.float64,
                )
        return shapes


def _create(path: Path, layout: Layout, steps: int, start: Restart) -> None:
    shapes, written = layout.shapes(steps, start), layout.written(steps)
    size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes.values())
    if shutil.disk_usage(path.parent).free < size + 2**20:
        raise OSError(errno.ENOSPC, f"it needs {size / 2**20:.0f} MiB, and the disk has less")
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    # Through a Python file, a failed write is an OSError and not a crash inside HDF5.
    with path.open("wb+") as raw:
        with h5py.File(raw, "w") as file:
            file.attrs.update(hybridflow_version=VERSION, fingerprint=layout.fingerprint)
            file.attrs.update(members=layout.members, tau=layout.tau)
            lists = {
                "fields": [name for name in layout.first_tasks if name in layout.fields],
                "outputs": [name for name in layout.first_tasks if name not in layout.fields],
                "state": list(without_phases(layout.fields)),
                "axes": list(layout.coordinates),
            }
            file.attrs.update({key: np.array(x, h5py.string_dtype()) for key, x in lists.items()})
            file.attrs.update(set_number=1, handler_name="hybridflow", writes=len(written))
            for name, (shape, dtype) in shapes.items():
                file.create_dataset(name, shape, dtype, dcpl=early.copy())
            if len(lists["fields"]) < len(layout.fields):
                file["restart/initial"] = layout.initial.cpu().numpy()
            file["scales/sim_time"][:] = np.nan
            for name in ("position", "record"):
                file["restart"][name][:] = -1
            for name in {"field_error", "field_size"} & set(file["diagnostics"]):
                file["diagnostics"][name][:] = np.nan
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
    for name, values in layout.first_tasks.items():
        task, constant = file["tasks"][name], [n == 1 for n in values.shape[-dimension:]]
        task.attrs.update(grid_space=[True] * dimension, constant=constant)
        task.attrs["scales"] = [1.0] * dimension
        components = ["component", "component2", "component3"][: values.ndim - 1 - dimension]
        axes = [f"constant_{x}" if flat else x for x, flat in zip(layout.coordinates, constant)]
        labels = ["t", *["member"] * (layout.members > 1), *components, *axes]
        for dim, label in zip(task.dims, labels):
            dim.label = label
            for scale in clocks if label == "t" else {label} & set(layout.coordinates):
                dim.attach_scale(scales[scale])


class Writer:
    """Opens `path` for `steps` steps. With `keep`, what the file holds so far carries over.

    `saved` is then the last commit. The caller must have checked that the file is of this run.
    """

    def __init__(self, path: Path, layout: Layout, steps: int, start: Restart, keep: bool) -> None:
        self.path, self.layout, self._written = path, layout, layout.written(steps)
        self._rows = {int(step): row for row, step in enumerate(self._written)}
        self._names = list(layout.shapes(steps, start))
        self.saved: Restart | None = None
        self._slot, fits = 0, False
        if keep:
            with open_output(path) as old:
                self.saved, self._slot = _last_commit(old, path) or (None, 0)
                if self.saved and self.saved.step > steps:
                    raise InputError(
                        f"{path} holds {self.saved.step} steps already, more than {steps}."
                    )
                fits = len(old["diagnostics/fallback"]) == steps + 1
                fits &= old.attrs["hybridflow_version"] == VERSION and self.saved is not None
        if not fits:
            with atomic(path) as scratch:
                _create(scratch, layout, steps, start)
                self._open(scratch)
                with self._file:
                    self.write_state(0, layout.initial)
                    self._show(0)
                    if self.saved:
                        self._carry_over(self.saved)
        self._open(path)

    def _open(self, path: Path) -> None:
        self._file = path.open("rb+", buffering=0)
        with open_output(path) as file:
            self._places = {n: (file[n].id.get_offset(), file[n].dtype) for n in self._names}
            growing = [*file["tasks"].values(), *(file["scales"][name] for name in _CLOCKS)]
            self._extents = [Extent(self._file, dataset) for dataset in growing]

    def _show(self, step: int) -> None:
        """Make the writes up to `step` visible."""
        with writing(self.path):
            for extent in self._extents:
                extent.show(self._file, int(np.searchsorted(self._written, step, "right")))

    def _sync(self) -> None:
        if self.layout.durable:
            with writing(self.path):
                os.fsync(self._file.fileno())

    def _put(self, name: str, row: int, values: Any) -> None:
        offset, dtype = self._places[name]
        data = np.ascontiguousarray(values, dtype).reshape(-1).view(np.uint8)
        with writing(self.path):
            self._file.seek(offset + row * len(data))
            while len(data):
                data = data[self._file.write(data.data) :]

    def _carry_over(self, saved: Restart) -> None:
        with open_output(self.path) as old:
            writes = [
                (row, self._rows[step])
                for row, step in enumerate(old["scales/iteration"][:].tolist())
                if step <= saved.step and step in self._rows
            ]
            for name in self._names:
                if name.startswith(("tasks", "scales")):
                    for source, row in writes:
                        self._put(name, row, old[name][source])
                elif name.startswith("diagnostics") and name in old:
                    self._put(name, 0, old[name][: saved.step + 1])
        self.commit(saved)

    def wants(self, step: int) -> bool:
        return step in self._rows

    def write_state(self, step: int, state: Tensor) -> None:
        row = self._rows[step]
        for name, values in self.layout.tasks(state, step).items():
            self._put(f"tasks/{name}", row, values)
        self._put("scales/sim_time", row, step * self.layout.tau)

    def write_diagnostics(self, step: int, **values: Any) -> None:
        for name, value in values.items():
            self._put(f"diagnostics/{name}", step, value)

    def commit(self, restart: Restart) -> None:
        """Two slots take turns, so a kill or a power cut in here leaves the earlier one whole."""
        step, state, error, substeps = restart
        self._slot = 1 - self._slot
        parts = {"state": state} | ({} if error is None else {"error": error})
        arrays = {name: x.cpu().numpy().astype(self.layout.dtype) for name, x in parts.items()}
        for name, array in arrays.items():
            self._put(f"restart/{name}", self._slot, array)
        self._sync()
        checksum = _checksum(step, substeps, arrays.values())
        self._put("restart/record", self._slot, [step, substeps, checksum])
        self._show(step)
        self._put("restart/position", 0, [step, self._slot])
        self._sync()

    def close(self) -> None:
        self._file.close()
