"""Reads a finished or interrupted rollout from its file, on demand."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError, suggest
from hybridflow.io.migrations import upgrade
from hybridflow.io.rollouts.files import open_output
from hybridflow.parallel import blocks
from hybridflow.parallel.groups import Alone, ProcessGroup
from hybridflow.support.types import Array, T


class _Header:
    """The metadata and diagnostics in a rollout's open HDF5 `file`, up to its last restart point.

    `Trajectory` describes the attributes. Besides, `dims` has the names of the axes of each written
    field and output, and `complex` the names of those that are complex.
    """

    def __init__(self, file: Any) -> None:
        attrs, scales, diagnostics = file.attrs, file["scales"], file["diagnostics"]
        self.members = int(attrs["members"])
        self.tau = float(attrs["tau"])
        self.coordinates: dict[str, Array] = {axis: scales[axis][:] for axis in upgrade.axes(file)}
        self.coordinate_system: str = attrs.get("coordinate_system", "")
        self.about: str = attrs.get("about", "")

        self.fields: list[str] = list(attrs["fields"])
        self.outputs: list[str] = list(attrs.get("outputs", []))
        self.state_fields: list[str] = list(attrs.get("state", self.fields))
        tasks = {name: file["tasks"][name] for name in (*self.fields, *self.outputs)}
        uniform = {f"constant_{axis}" for axis in self.coordinates}
        self.dims: dict[str, list[str]] = {
            name: [dim.label for dim in task.dims if dim.label not in uniform]
            for name, task in tasks.items()
        }
        self.series = [n for n, dims in self.dims.items() if not set(dims) & set(self.coordinates)]
        self.complex = [name for name, task in tasks.items() if task.dtype.kind == "c"]

        rows = int(file["restart/position"][0, 0]) + 1  # of the arrays that have one for each step
        steps, times = scales["iteration"][:], scales["sim_time"][:]
        self.times: Array = times[: (steps < rows).sum()]
        self.steps: Array = steps[: len(self.times)]
        even = times[:1].sum() + self.tau * np.arange(rows)
        self.step_times: Array = file["step_times"][:rows] if "step_times" in file else even
        self.stopped: str = attrs.get("stop", "") if rows == len(diagnostics["fallback"]) else ""

        def committed(name: str) -> Array | None:
            return diagnostics[name][:rows] if name in diagnostics else None

        self.fallbacks = np.flatnonzero(diagnostics["fallback"][:rows])
        self.estimated_error = committed("estimated_error")
        self.field_errors = committed("field_error")
        self.field_sizes = committed("field_size")

        names = attrs.get("set", ())
        self.parameters: dict[str, Array] = {name: file["parameters"][name][:] for name in names}
        self.failures = {k: x.decode() for k, x in enumerate(file.get("failures", ())) if x}
        self.stop_times: Array | None = file["stop_times"][:] if "stop_times" in file else None


class RolloutReader(_Header):
    """Reads a rollout's HDF5 file: its metadata at once, and its fields and outputs on demand.

    Under MPI, one rank reads for the whole `_group`.
    """

    def __init__(self, path: str | Path, *, _group: ProcessGroup | None = None) -> None:
        self.path, self.group = Path(path), _group or Alone()
        vars(self).update(vars(self._read(_Header)))

    def _read(self, reader: Callable[[Any], T]) -> T:
        def work() -> T:
            with open_output(self.path) as file:
                return reader(file)

        return self.group.first(work)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, field: str) -> Array:
        return self._read(lambda file: self._values(file, field, slice(len(self))))

    def require(self, names: Iterable[str]) -> None:
        """Raise `InputError` unless each of `names` is a field or an output that was written."""
        for name in names:
            if name not in self.dims:
                raise InputError(f"There is no field {name!r}. {suggest(name, self.dims)}")

    def _values(self, file: Any, name: str, rows: int | slice) -> Array:
        """Read a field or output at the output times `rows`, dropping its uniform axes."""
        self.require([name])
        task = file["tasks"][name]
        uniform = np.flatnonzero(task.attrs["constant"]) - len(self.coordinates)
        return np.asarray(task[rows]).squeeze(tuple(uniform))

    @property
    def fallback_steps(self) -> int:
        """The number of steps on which the stability guard dropped the correction for the prior."""
        return len(self.fallbacks)

    def field(self, name: str, write: int) -> Array:
        """Read the field or output `name` at the output time with the index `write`.

        The result is `([member,] [component,] *space)`.
        """
        row = range(len(self))[write]
        return self._read(lambda file: self._values(file, name, row))

    def history(self, name: str) -> tuple[Array, Array]:
        """Read the times and the values of an output that is uniform in space.

        They are all the samples, if the run sampled it within its steps, or else the output times.
        """

        def read(file: Any) -> tuple[Array, Array]:
            if (key := f"diagnostics/sampled {name}") not in file:
                return self.times, self._values(file, name, slice(len(self)))
            samples = int(file.attrs["samples"])
            values = file[key][: self.steps[-1] * samples + 1]
            steps = np.arange(len(values)) / samples
            return np.interp(steps, np.arange(len(self.step_times)), self.step_times), values

        return self._read(read)

    def part(self, name: str, write: int, *index: int | slice) -> Array:
        """Read only the part `index` of the field `name`, at the output time with index `write`.

        `index` applies to the grid's axes, from the first.
        """
        whole_axes = [slice(None)] * (len(self.coordinates) - len(index))
        place = range(len(self))[write], ..., *index, *whole_axes

        def read(file: Any) -> Array:
            task = file["tasks"][name]
            if offset := task.id.get_offset():  # HDF5 is slow to gather a plane's scattered values.
                task = np.memmap(self.path, task.dtype, "r", offset, task.shape)
            return np.array(task[place])

        return self._read(read)

    def slabs(self) -> list[slice]:
        """Slices that cut the grid's first axis into pieces small enough to read one at a time."""
        return blocks.slabs([len(x) for x in self.coordinates.values()])
