"""What a rollout's file holds, and the empty file with room for all of it."""

import errno
import functools
import math
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from torch import Tensor

from hybridflow.errors import InputError, suggest
from hybridflow.io.rollouts.files import VERSION
from hybridflow.io.rollouts.shared_files import whole_axes
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.channels import ComplexShape, Fields, UniformShape, channel_slices
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.clock import Clock

_PLACES = "/restart/places"


class Restart(NamedTuple):
    """What a rollout goes on from."""

    step: int
    state: Tensor
    error: Tensor | None
    substeps: int  # of the prior, if the rollout has had to add some; else 0
    peaks: Tensor | None = None

    @property
    def arrays(self) -> dict[str, Tensor]:
        found = {"state": self.state, "error": self.error, "peaks": self.peaks}
        return {name: x for name, x in found.items() if x is not None}


@dataclass(frozen=True)
class Contents:
    decomp: Decomposition
    fields: Fields
    coordinates: dict[str, Array]
    initial: Tensor  # the state of step 0
    dtype: Any
    tau: float
    writes: Sequence[int]  # the steps
    fingerprint: str
    durable: bool = True  # whether a commit waits for the disk
    outputs: Callable[..., dict[str, Array]] | None = None  # of a state, its time and the peaks
    chosen: Sequence[str] | None = None  # the tasks to write, if not all
    coordinate_system: str = ""
    start: float = 0.0  # the time of step 0
    diagnostics: Mapping[str, Array] | None = None  # for each step, if they are known beforehand
    samples: int = 0  # of each series, in each step
    ends: Sequence[float] = ()  # of the steps, from `start`, if they are uneven
    stop: str = ""  # the condition that holds at the last step
    in_solids: Array | None = None  # marks the points at which the fields are written as NaN
    parameters: Mapping[str, Array] | None = None  # that were set, for each member

    def time(self, step: int) -> float:
        return self.start + Clock(self.tau, self.ends).time(step)

    @property
    def points(self) -> Points:
        return tuple(map(len, self.coordinates.values()))

    @property
    def sampled(self) -> list[str]:
        """The series, if they are sampled."""
        flat = (n for n, (shape, _) in self.kinds.items() if max(shape[-len(self.points) :]) == 1)
        return list(flat) if self.samples else []

    def tasks(self, state: Tensor, step: int, peaks: Tensor | None = None) -> dict[str, Array]:
        """Each as `(member, *components, *space)`."""
        values, found = state.cpu().numpy(), {}
        for name, shape in self.fields.items():
            own = values[:, channel_slices(self.fields)[name]].reshape(
                len(values), *shape, *values.shape[2:]
            )
            if isinstance(shape, ComplexShape):
                real, imag = np.moveaxis(own, len(shape), 0)
                own = real + 1j * imag
            if isinstance(shape, UniformShape):
                own = own.reshape(len(own), -1)[:, :1].reshape(-1, *[1] * len(self.points))
            elif self.in_solids is not None:
                own = np.where(self.in_solids, np.nan, own)
            found[name] = own
        if self.outputs is not None and (self.chosen is None or set(self.chosen) - set(found)):
            found |= self.outputs(state, self.time(step), peaks)
        for name in self.chosen or ():
            if name not in found:
                raise InputError(f"There is no field or output {name!r}. {suggest(name, found)}")
        return {name: x for name, x in found.items() if self.chosen is None or name in self.chosen}

    @functools.cached_property
    def kinds(self) -> dict[str, tuple[Points, Any]]:
        """Each task's components and axes, and its type."""
        return {
            name: (
                (
                    *values.shape[1 : -len(self.points)],
                    *whole_axes(self.decomp, values, self.points),
                ),
                np.result_type(
                    self.dtype, np.complex64 if values.dtype.kind == "c" else np.float32
                ),
            )
            for name, values in self.tasks(self.initial, 0).items()
        }

    @property
    def members(self) -> int:
        return len(self.initial)

    def written(self, steps: int) -> Array:
        """In a run that ends after so many steps."""
        return np.unique([*(step for step in self.writes if step < steps), steps])

    def shapes(self, steps: int, start: Restart) -> dict[str, tuple[tuple[int, ...], Any]]:
        writes, batch = len(self.written(steps)), (self.members,) * (self.members > 1)
        shapes: dict[str, tuple[tuple[int, ...], Any]] = {
            f"tasks/{name}": ((writes, *batch, *shape), dtype)
            for name, (shape, dtype) in self.kinds.items()
        }
        for name in self.sampled:
            shape, dtype = self.kinds[name]
            rows = steps * self.samples + 1
            shapes[f"diagnostics/sampled {name}"] = (
                (rows, *batch, *shape[: -len(self.points)]),
                dtype,
            )
        shapes["scales/sim_time"] = (writes,), np.float64
        shapes["diagnostics/fallback"] = (steps + 1,), np.int8
        shapes["restart/position"] = (1, 2), np.int64
        for name, array in start.arrays.items():
            shape = (2, *array.shape[:2], *self.decomp.points(array))
            shapes[f"restart/{name}"] = shape, self.dtype
        if not self.fields.keys() <= self.kinds.keys() or self.in_solids is not None:
            shapes["restart/initial"] = (*self.initial.shape[:2], *self.points), self.dtype
        shapes["restart/record"] = (2, 3), np.int64
        if start.error is not None or self.diagnostics:
            shapes["diagnostics/estimated_error"] = (steps + 1, *batch), np.float64
            for name in ("field_error", "field_size"):
                shapes[f"diagnostics/{name}"] = (
                    (steps + 1, *batch, len(self.fields)),
                    np.float64,
                )
        return shapes


def create(
    path: Path, contents: Contents, steps: int, shapes: dict[str, tuple[Points, Any]]
) -> None:
    written = contents.written(steps)
    size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes.values())
    if shutil.disk_usage(path.parent).free < size + 2**20:
        raise OSError(errno.ENOSPC, f"it needs {size / 2**20:.0f} MiB, and the disk has less")
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    # Through a Python file, a failed write is an OSError and not a crash inside HDF5.
    with path.open("wb+") as raw:
        # Meet a limit on its size here: if closing fails, the HDF5 of h5py 3.10 crashes at exit.
        raw.truncate(size)
        raw.truncate(0)
        # Other options give headers of version 2, whose checksums `Extent` could not keep.
        with h5py.File(raw, "w", libver="earliest", track_order=False) as file:
            file.attrs.update(hybridflow_version=VERSION, fingerprint=contents.fingerprint)
            file.attrs.update(members=contents.members, tau=contents.tau, samples=contents.samples)
            file.attrs.update(coordinate_system=contents.coordinate_system, stop=contents.stop)
            if contents.ends:
                file.create_dataset(
                    "step_times", data=list(map(contents.time, range(steps + 1))), track_order=False
                )
            file.attrs["set"] = np.array(list(contents.parameters or {}), h5py.string_dtype())
            for name, values in (contents.parameters or {}).items():
                values = np.broadcast_to(values, contents.members)
                file.create_dataset(f"parameters/{name}", data=values, track_order=False)
            lists = {
                "fields": [name for name in contents.kinds if name in contents.fields],
                "outputs": [name for name in contents.kinds if name not in contents.fields],
                "state": list(contents.fields),
                "axes": list(contents.coordinates),
            }
            file.attrs.update({key: np.array(x, h5py.string_dtype()) for key, x in lists.items()})
            file.attrs.update(set_number=1, handler_name="hybridflow", writes=len(written))
            for name, (shape, dtype) in shapes.items():
                file.create_dataset(name, shape, dtype, dcpl=early.copy(), track_order=False)
            file["scales/sim_time"][:] = np.nan
            for name in ("position", "record"):
                file["restart"][name][:] = -1
            for name in {"field_error", "field_size"} & set(file["diagnostics"]):
                file["diagnostics"][name][:] = np.nan
            _attach_scales(file, contents, written)
            marks = file.create_dataset(_PLACES, data=_places(file), track_order=False)
            marks.attrs["own"] = marks.id.get_offset()
        raw.flush()
        _reserve(raw.fileno())


def _reserve(descriptor: int) -> None:
    """Where the file system cannot, a full disk shows later, and the last commit stays intact."""
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, os.fstat(descriptor).st_size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS, errno.ENODEV):
            raise


def _places(file: Any) -> Array:
    """Where each dataset that a run writes to has its header and its values."""
    groups = (file[name] for name in ("tasks", "scales", "diagnostics", "restart"))
    datasets = (group[name] for group in groups for name in sorted(group))
    ids = (dataset.id for dataset in datasets if dataset.name != _PLACES)
    return np.array([(h5py.h5o.get_info(own).addr, own.get_offset() or 0) for own in ids], np.int64)


def is_as_created(file: Any) -> bool:
    """Whether it still has room for all of its rows. A tool that copies it keeps only the shown."""
    if _PLACES not in file:
        return False
    marks = file[_PLACES]
    return marks.attrs["own"] == marks.id.get_offset() and np.array_equal(marks[:], _places(file))


def _attach_scales(file: Any, contents: Contents, written: Array) -> None:
    scales, dimension = file["scales"], len(contents.coordinates)
    add = functools.partial(scales.create_dataset, track_order=False)
    add("iteration", data=written)
    add("write_number", data=np.arange(1, len(written) + 1))
    add("timestep", data=[Clock(contents.tau, contents.ends).size(max(n - 1, 0)) for n in written])
    clocks = list(scales)
    scales.update(contents.coordinates)
    for name in scales:
        scales[name].make_scale(name)
    for name, (shape, _) in contents.kinds.items():
        task, constant = file["tasks"][name], [n == 1 for n in shape[-dimension:]]
        task.attrs.update(grid_space=[True] * dimension, constant=constant)
        task.attrs["scales"] = [1.0] * dimension
        components = ["component", "component2", "component3"][: len(shape) - dimension]
        axes = [f"constant_{x}" if flat else x for x, flat in zip(contents.coordinates, constant)]
        labels = ["t", *["member"] * (contents.members > 1), *components, *axes]
        for dim, label in zip(task.dims, labels):
            dim.label = label
            for scale in clocks if label == "t" else {label} & set(contents.coordinates):
                dim.attach_scale(scales[scale])
