"""Reads a finished or interrupted rollout from its file, on demand."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError, suggest
from hybridflow.io.migrations import upgrade
from hybridflow.io.rollouts.files import open_output
from hybridflow.parallel import blocks
from hybridflow.parallel.groups import Alone, ProcessGroup
from hybridflow.support.types import Array, T

_ERRORS = {
    "estimated_error": "estimated_error",
    "field_errors": "field_error",
    "field_sizes": "field_size",
}


class RolloutReader:
    """Reads the rollout in the file `path`. `Trajectory` describes the attributes.

    Under MPI, one rank reads for the whole `_group`.
    """

    fields: list[str]
    outputs: list[str]
    state_fields: list[str]
    dims: dict[str, list[str]]  # the names of the axes of each array that `[]` gives
    complex: list[str]  # the names of the tasks that are complex
    coordinates: dict[str, Array]
    coordinate_system: str
    members: int
    tau: float
    times: Array
    steps: Array
    step_times: Array
    stopped: str
    parameters: dict[str, Array]
    failures: dict[int, str]
    stop_times: Array | None
    fallbacks: Array
    estimated_error: Array | None
    field_errors: Array | None
    field_sizes: Array | None

    def __init__(self, path: str | Path, *, _group: ProcessGroup | None = None) -> None:
        self.path, self.group = Path(path), _group or Alone()
        vars(self).update(self._read(_summary))
        self.series = [n for n, dims in self.dims.items() if not set(dims) & set(self.coordinates)]

    def _read(self, reader: Callable[[Any], T]) -> T:
        def work() -> T:
            with open_output(self.path) as file:
                return reader(file)

        return self.group.first(work)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, field: str) -> Array:
        return self._read(lambda file: self._values(file, field, slice(len(self))))

    def _values(self, file: Any, name: str, rows: int | slice) -> Array:
        """Some `rows` of a task, without the axes along which it is uniform."""
        if name not in self.dims:
            raise InputError(f"There is no field {name!r}. {suggest(name, self.dims)}")
        task = file["tasks"][name]
        uniform = np.flatnonzero(task.attrs["constant"]) - len(self.coordinates)
        return np.asarray(task[rows]).squeeze(tuple(uniform))

    @property
    def fallback_steps(self) -> int:
        """On how many steps the guard fell back to the prior."""
        return len(self.fallbacks)

    def field(self, name: str, write: int) -> Array:
        """One field at one write, as `([member,] [component,] *space)`."""
        row = range(len(self))[write]
        return self._read(lambda file: self._values(file, name, row))

    def history(self, name: str) -> tuple[Array, Array]:
        """The times and the values of a series: all its samples, or else those at the writes."""

        def read(file: Any) -> tuple[Array, Array]:
            if (key := f"diagnostics/sampled {name}") not in file:
                return self.times, self._values(file, name, slice(len(self)))
            samples = int(file.attrs["samples"])
            values = file[key][: self.steps[-1] * samples + 1]
            steps = np.arange(len(values)) / samples
            return np.interp(steps, np.arange(len(self.step_times)), self.step_times), values

        return self._read(read)

    def part(self, name: str, write: int, *index: int | slice) -> Array:
        """One field at one write and at an `index` of the grid's axes. No more is read."""
        place = (
            range(len(self))[write],
            ...,
            *index,
            *[slice(None)] * (len(self.coordinates) - len(index)),
        )
        return self._read(lambda file: np.asarray(file["tasks"][name][place]))

    def slabs(self) -> list[slice]:
        """Parts of the first axis, for `part`, that are small enough to hold."""
        return blocks.slabs([len(x) for x in self.coordinates.values()])


def _summary(file: Any) -> dict[str, Any]:
    """The attributes of a `RolloutReader`, up to the last commit in `file`."""
    fields, done = list(file.attrs["fields"]), int(file["restart/position"][0, 0])
    outputs, steps = list(file.attrs.get("outputs", [])), file["scales/iteration"][:]
    tasks = {name: file["tasks"][name] for name in (*fields, *outputs)}
    labels = {name: [dim.label for dim in task.dims] for name, task in tasks.items()}
    axes = upgrade.axes(file)
    uniform = {f"constant_{axis}" for axis in axes}
    times, diagnostics = file["scales/sim_time"][:], file["diagnostics"]
    writes = min(len(times), int((steps <= done).sum()))
    even = times[:1].sum() + float(file.attrs["tau"]) * np.arange(done + 1)
    is_finished = done + 1 == len(diagnostics["fallback"])
    return {
        "step_times": file["step_times"][: done + 1] if "step_times" in file else even,
        "stopped": file.attrs.get("stop", "") if is_finished else "",
        "parameters": {name: file["parameters"][name][:] for name in file.attrs.get("set", ())},
        "failures": {k: x.decode() for k, x in enumerate(file.get("failures", ())) if x},
        "stop_times": file["stop_times"][:] if "stop_times" in file else None,
        "fields": fields,
        "outputs": outputs,
        "state_fields": list(file.attrs.get("state", fields)),
        "dims": {name: [x for x in dims if x not in uniform] for name, dims in labels.items()},
        "coordinates": {axis: file["scales"][axis][:] for axis in axes},
        "coordinate_system": file.attrs.get("coordinate_system", ""),
        "complex": [name for name, task in tasks.items() if task.dtype.kind == "c"],
        "members": int(file.attrs["members"]),
        "tau": float(file.attrs["tau"]),
        "times": times[:writes],
        "steps": steps[:writes],
        "fallbacks": np.flatnonzero(file["diagnostics/fallback"][: done + 1]),
    } | {
        attribute: diagnostics[name][: done + 1] if name in diagnostics else None
        for attribute, name in _ERRORS.items()
    }
