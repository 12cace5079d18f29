"""Defines the datasets of a rollout's HDF5 file, and creates it with their space reserved."""

import errno
import functools
import math
import os
import shutil
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, suggest
from hybridflow.io.rollouts.files import VERSION
from hybridflow.io.rollouts.shared_files import whole_axes
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.channels import ComplexShape, Fields, UniformShape, channel_slices
from hybridflow.support.types import Array, Points

Shapes = dict[str, tuple[Points, Any]]  # the shape and the type of each array
_PLACES = "/restart/places"
_HEADERS = 2**20  # bytes that HDF5's own structures may take in a file


class Restart(NamedTuple):
    """The data from which an interrupted rollout can be resumed after `step` steps.

    `substeps` is the prior's count of substeps if the run has had to raise it, and else 0. `arrays`
    has the "state" and all that the callbacks carry. Each is this rank's part of an array `(batch,
    channel, *space)`, or a vector of numbers.
    """

    step: int
    substeps: int
    arrays: Mapping[str, Tensor]


@dataclass(frozen=True)
class Tasks:
    """The fields and outputs that a rollout writes at each output time. Dedalus calls them tasks.

    Attributes:
        initial: This rank's part of the states at step 0, which are at the time `start`.
        dtype: The real type in which values are stored.
        outputs: Evaluates outputs from a state, its time, the running maxima and their names.
        chosen: The names to write, or None for all.
        in_solids: Marks the points at which the fields are written as NaN.
        thinned: If the states lie on a finer grid than `coordinates`: picks their values there.
    """

    decomp: Decomposition
    fields: Fields
    coordinates: dict[str, Array]
    coordinate_system: str
    initial: Tensor
    start: float
    dtype: Any
    outputs: Callable[..., dict[str, Tensor]] | None = None
    chosen: Sequence[str] | None = None
    in_solids: Array | None = None
    thinned: Callable[[Tensor], Tensor] | None = None

    @property
    def points(self) -> Points:
        """The number of points along each axis of the whole grid, over all MPI ranks."""
        return tuple(map(len, self.coordinates.values()))

    @property
    def series(self) -> list[str]:
        """The names of the written fields and outputs that are uniform in space: time series."""
        return [n for n, (shape, _) in self.kinds.items() if max(shape[-len(self.points) :]) == 1]

    def _field(self, name: str, state: Tensor) -> Tensor:
        shape = self.fields[name]
        values = state[:, channel_slices(self.fields)[name]]
        values = values.reshape(len(state), *shape, *state.shape[2:])
        if isinstance(shape, ComplexShape):
            values = torch.complex(*values.unbind(len(shape)))
        if isinstance(shape, UniformShape):
            return values.flatten(1)[:, :1].reshape(-1, *[1] * len(self.points))
        if self.in_solids is None:
            return values
        return values.masked_fill(torch.from_numpy(self.in_solids).to(values.device), torch.nan)

    def tensors(
        self, state: Tensor, t: float, peaks: Tensor | None, names: Collection[str] | None = None
    ) -> dict[str, Tensor]:
        """Compute from `state` the fields and outputs to write, as tensors that keep gradients.

        `names` replaces the `chosen` ones. Each is `(member, *components, *space)`, with size 1
        along the axes where it is uniform. `peaks` are the running maxima over earlier steps.
        """
        names = self.chosen if names is None else names
        tasks = {n: self._field(n, state) for n in self.fields if names is None or n in names}
        if self.outputs is not None and (names is None or set(names) - set(tasks)):
            tasks |= self.outputs(state, t, peaks, names)
        for name in names or ():
            if name not in tasks:
                outputs = self.outputs(state, t, peaks) if self.outputs else {}
                hint = suggest(name, [*self.fields, *outputs])
                raise InputError(f"There is no field or output {name!r}. {hint}")
        return {n: self._written(x) for n, x in tasks.items() if names is None or n in names}

    def _written(self, values: Tensor) -> Tensor:
        """Reduce `values` `(member, *components, *space)` to the points that are written."""
        if self.thinned is None:
            return values
        block, lead = self.initial.shape[2:], values.shape[: -len(self.points)]
        sizes = whole_axes(self.decomp, values, self.decomp.points(self.initial))
        if max(sizes) == 1:
            return values
        kept = self.thinned(values.expand(*lead, *block).reshape(len(values), -1, *block))
        uniform = (slice(1 if n == 1 else None) for n in sizes)
        return kept.reshape(*lead, *kept.shape[2:])[(..., *uniform)]

    def values(
        self, state: Tensor, t: float, peaks: Tensor | None, names: Collection[str] | None = None
    ) -> dict[str, Array]:
        """Compute from `state` the fields and outputs to write, as NumPy arrays.

        `names` replaces the `chosen` ones. Each is `(member, *components, *space)`, with size 1
        along the axes where it is uniform.
        """
        tasks = self.tensors(state, t, peaks, names)
        return {name: x.detach().cpu().numpy() for name, x in tasks.items()}

    @functools.cached_property
    def kinds(self) -> Shapes:
        """The shape `(*components, *points)` and the dtype of each written field and output.

        The size is 1 along the axes where it is uniform.
        """
        kinds = {}
        for name, values in self.values(self.initial, self.start, None).items():
            grid = whole_axes(self.decomp, values, self.points)
            least = np.complex64 if values.dtype.kind == "c" else np.float32
            kinds[name] = (*values.shape[1 : -len(grid)], *grid), np.result_type(self.dtype, least)
        return kinds


@dataclass(frozen=True)
class Contents:
    """What the HDF5 file of a rollout of `steps` steps will hold, which fixes its layout.

    Attributes:
        tasks: The fields and outputs to write.
        writes: The steps at which they are written, in order.
        step_times: If the steps are not all `tau`, the time of each from step 0 on.
        stop: The stopping condition that holds at the last step.
        fingerprint: A hash that tells this run from any other, for resuming.
        durable: Whether saving a restart point waits for the disk.
        known_errors: The error estimates of each step, if they are known beforehand.
        samples: How often in each step the outputs that are uniform in space are sampled.
        seeks_stop: Whether the run tests its stopping condition as it goes.
        parameters: The values of the parameters that the run sets, each as `(member,)`.
    """

    tasks: Tasks
    tau: float
    steps: int
    writes: Sequence[int]
    step_times: Sequence[float] = ()
    stop: str = ""
    about: str = ""  # what the parts of the hybrid add, in words
    fingerprint: str = ""
    durable: bool = False
    known_errors: Mapping[str, Array] | None = None
    samples: int = 0
    seeks_stop: bool = False
    parameters: Mapping[str, Array] | None = None

    @property
    def members(self) -> int:
        """The number of states that the rollout advances together, as one batch."""
        return len(self.tasks.initial)

    def time(self, step: int) -> float:
        """The simulation time of the rollout after `step` steps."""
        return self.step_times[step] if self.step_times else self.tasks.start + step * self.tau

    def shapes(self, restart: Restart, has_errors: bool = False) -> Shapes:
        """The shape and the dtype of each HDF5 dataset that the run writes to, by its path.

        `restart` is a sample of the run's restart data. `has_errors` adds datasets for error
        estimates, even if nothing else calls for them.
        """
        tasks, rows, batch = self.tasks, len(self.writes), (self.members,) * (self.members > 1)
        shapes: Shapes = {
            f"tasks/{name}": ((rows, *batch, *shape), dtype)
            for name, (shape, dtype) in tasks.kinds.items()
        }
        for name in tasks.series if self.samples else ():
            shape, dtype = tasks.kinds[name]
            shape = (self.steps * self.samples + 1, *batch, *shape[: -len(tasks.points)])
            shapes[f"diagnostics/sampled {name}"] = shape, dtype
        shapes["scales/sim_time"] = (rows,), np.float64
        shapes["diagnostics/fallback"] = (self.steps + 1,), np.int8
        shapes["restart/position"] = (1, 2), np.int64
        shapes["restart/record"] = (2, 3), np.int64
        for name, array in restart.arrays.items():
            shapes[f"restart/{name}"] = (
                ((2, *array.shape[:2], *tasks.decomp.points(array)), tasks.dtype)
                if array.ndim > 1
                else ((2, len(array)), np.float64)
            )
        lacks_a_field = not tasks.fields.keys() <= tasks.kinds.keys() or tasks.in_solids is not None
        if restart.arrays and (lacks_a_field or tasks.thinned):
            points = tasks.decomp.points(tasks.initial)
            shapes["restart/initial"] = (*tasks.initial.shape[:2], *points), tasks.dtype
        if has_errors or "error" in restart.arrays or self.known_errors:
            shape = (self.steps + 1, *batch)
            shapes["diagnostics/estimated_error"] = shape, np.float64
            for name in ("field_error", "field_size"):
                shapes[f"diagnostics/{name}"] = (*shape, len(tasks.fields)), np.float64
        return shapes


def create(path: Path, contents: Contents, shapes: Shapes, is_old: bool = False) -> None:
    """Create a rollout's HDF5 file with contiguous datasets of `shapes`, and reserve its space.

    It `is_old` if it continues a rollout for which `predates_means` holds.
    """
    size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes.values())
    if shutil.disk_usage(path.parent).free < size + _HEADERS:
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
            _describe(file, contents)
            file.attrs["predates_means"] = is_old
            for name, (shape, dtype) in shapes.items():
                file.create_dataset(name, shape, dtype, dcpl=early.copy(), track_order=False)
            file["scales/sim_time"][:] = np.nan
            for name in ("position", "record"):
                file["restart"][name][:] = -1
            for name in {"field_error", "field_size"} & set(file["diagnostics"]):
                file["diagnostics"][name][:] = np.nan
            _attach_scales(file, contents)
            marks = file.create_dataset(_PLACES, data=_places(file), track_order=False)
            marks.attrs["own"] = marks.id.get_offset()
        raw.flush()
        _reserve(raw.fileno())


def _describe(file: Any, contents: Contents) -> None:
    """Write a new rollout file's attributes, its parameter values and any uneven step times."""
    tasks, parameters = contents.tasks, contents.parameters or {}
    file.attrs.update(hybridflow_version=VERSION, fingerprint=contents.fingerprint)
    file.attrs.update(members=contents.members, tau=contents.tau, samples=contents.samples)
    file.attrs.update(stop=contents.stop, seeks_stop=contents.seeks_stop)
    file.attrs.update(coordinate_system=tasks.coordinate_system, about=contents.about)
    file.attrs.update(set_number=1, handler_name="hybridflow", writes=len(contents.writes))
    lists = {
        "fields": [name for name in tasks.kinds if name in tasks.fields],
        "outputs": [name for name in tasks.kinds if name not in tasks.fields],
        "state": list(tasks.fields),
        "axes": list(tasks.coordinates),
        "set": list(parameters),
    }
    file.attrs.update({key: np.array(x, h5py.string_dtype()) for key, x in lists.items()})
    if contents.step_times:
        file.create_dataset("step_times", data=contents.step_times, track_order=False)
    for name, values in parameters.items():
        by_member = np.broadcast_to(values, contents.members)
        file.create_dataset(f"parameters/{name}", data=by_member, track_order=False)


def _reserve(descriptor: int) -> None:
    """Allocate a file's blocks. Where the system cannot, a full disk shows at a later write."""
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, os.fstat(descriptor).st_size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS, errno.ENODEV):
            raise


def _places(file: Any) -> Array:
    """The byte addresses `(dataset, 2)` of each dataset's header and data in a rollout's file."""
    groups = (file[name] for name in ("tasks", "scales", "diagnostics", "restart"))
    datasets = (group[name] for group in groups for name in sorted(group))
    ids = (dataset.id for dataset in datasets if dataset.name != _PLACES)
    return np.array([(h5py.h5o.get_info(x).addr, x.get_offset() or 0) for x in ids], np.int64)


def is_as_created(file: Any) -> bool:
    """Whether the datasets of a rollout's `file` still lie where they were created.

    Only then is there room for the rows to come. A copy by h5repack keeps just the visible rows.
    """
    if _PLACES not in file:
        return False
    marks = file[_PLACES]
    return marks.attrs["own"] == marks.id.get_offset() and np.array_equal(marks[:], _places(file))


def _attach_scales(file: Any, contents: Contents) -> None:
    """Attach the HDF5 dimension scales and labels that Dedalus's tools expect on each field."""
    scales, written, coordinates = file["scales"], contents.writes, contents.tasks.coordinates
    dimension, sizes = len(coordinates), np.diff(contents.step_times or [0, contents.tau])
    add = functools.partial(scales.create_dataset, track_order=False)
    add("iteration", data=written)
    add("write_number", data=np.arange(1, len(written) + 1))
    add("timestep", data=np.append(sizes, contents.tau).take(np.subtract(written, 1), mode="clip"))
    clocks = list(scales)
    scales.update(coordinates)
    for name in scales:
        scales[name].make_scale(name)
    for name, (shape, _) in contents.tasks.kinds.items():
        task, constant = file["tasks"][name], [n == 1 for n in shape[-dimension:]]
        task.attrs.update(grid_space=[True] * dimension, constant=constant)
        task.attrs["scales"] = [1.0] * dimension
        components = ["component", "component2", "component3"][: len(shape) - dimension]
        axes = [f"constant_{x}" if flat else x for x, flat in zip(coordinates, constant)]
        labels = ["t", *["member"] * (contents.members > 1), *components, *axes]
        for dim, label in zip(task.dims, labels):
            dim.label = label
            for scale in clocks if label == "t" else {label} & set(coordinates):
                dim.attach_scale(scales[scale])
