"""A finished or interrupted rollout, read from its file on demand."""

import importlib
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridflow.errors import InputError, UnsupportedError, suggest
from hybridflow.protocols import Alone, Array, T, Team
from hybridflow.spaces.grid import label
from hybridflow.storage.rollout_files import open_output
from hybridflow.storage.safe_writes import atomic, refuse_existing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Trajectory:
    """A rollout in an HDF5 file, read on demand.

        run = Trajectory("run.h5")
        last = run["h"][-1]  # run["h"] is an array (write, [member,] [component,] *space)

    Attributes:
        times, steps: Of each write.
        fields, coordinates, members, tau: The fields' names, the grid, the batch's size, the step.
        estimated_error: The estimated RMSE `(step, [member])` from step 0, or None.
        fallbacks: The steps on which the guard fell back to the prior.
    """

    def __init__(self, path: str | Path, *, _team: Team | None = None) -> None:
        self.path, self.team = Path(path), _team or Alone()
        self._cleanup: weakref.finalize[..., Any] | None = None
        summary = self._read(_summary)
        self.fields: list[str] = summary["fields"]
        self.coordinates: dict[str, Array] = summary["coordinates"]
        self.members: int = summary["members"]
        self.tau: float = summary["tau"]
        self.times: Array = summary["times"]
        self.steps: Array = summary["steps"]
        self.fallbacks: Array = summary["fallbacks"]
        self.estimated_error: Array | None = summary["estimated_error"]

    def _read(self, reader: Callable[[Any], T]) -> T:
        def work() -> T:
            with open_output(self.path) as file:
                return reader(file)

        return self.team.run(work)

    def __repr__(self) -> str:
        grid = label([len(x) for x in self.coordinates.values()])
        lines = [f"Trajectory of {', '.join(self.fields)} on {grid} points, in {self.path}"]
        if len(self):
            lines.append(f"{len(self)} writes, to step {self.steps[-1]} (t = {self.times[-1]:g})")
            lines.append(f"{self.members} member(s), {self.fallback_steps} fallbacks to the prior")
            if self.estimated_error is not None:
                lines.append(f"estimated RMSE at the end: {self.estimated_error[-1].max():.1e}")
        return "\n  ".join(lines)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, field: str) -> Array:
        if field not in self.fields:
            raise InputError(f"There is no field {field!r}. {suggest(field, self.fields)}")
        return self._read(lambda file: np.asarray(file["tasks"][field][: len(self)]))

    @property
    def fallback_steps(self) -> int:
        """On how many steps the guard fell back to the prior."""
        return len(self.fallbacks)

    def field(self, name: str, write: int) -> Array:
        """One field at one write, as `([member,] [component,] *space)`."""
        row = range(len(self))[write]
        return self._read(lambda file: np.asarray(file["tasks"][name][row]))

    def plot(self, write: int = -1) -> "Figure":
        """A matplotlib figure of the fields at one write: `run.plot().savefig("last.png")`."""
        from hybridflow.figures.panels import Panels

        return Panels({"hybrid": self}, len(self.fields)).at(range(len(self))[write])

    def to_xarray(self) -> Any:
        """The whole rollout in memory, as an `xarray.Dataset` over `t` and the grid."""
        try:
            xarray = importlib.import_module("xarray")
        except ImportError:
            raise UnsupportedError("This needs xarray. Run: pip install xarray") from None
        dims = self._read(
            lambda file: [[d.label for d in file["tasks"][n].dims] for n in self.fields]
        )
        variables = {name: (labels, self[name]) for name, labels in zip(self.fields, dims)}
        if self.estimated_error is not None:
            labels = ["t", "member"][: self.estimated_error.ndim]
            variables["estimated_error"] = (labels, self.estimated_error[self.steps])
        places = {"t": self.times, "step": ("t", self.steps), **self.coordinates}
        return xarray.Dataset(variables, places, {"tau": self.tau})

    def _state(self, file: Any, write: int) -> Array:
        points = [len(x) for x in self.coordinates.values()]
        parts = [
            file["tasks"][name][write].reshape(self.members, -1, *points) for name in self.fields
        ]
        return np.concatenate(parts, axis=1)

    def state(self, write: int) -> Array:
        """One write as `(batch, channel, *space)`."""
        return self._read(lambda file: self._state(file, range(len(self))[write]))

    def _differences(self, other: "Trajectory") -> Iterator[Array]:
        rows = {step: row for row, step in enumerate(other.steps)}
        with open_output(self.path) as mine, open_output(other.path) as theirs:
            shapes = self._state(mine, 0).shape, other._state(theirs, 0).shape
            if shapes[0] != shapes[1] or self.tau != other.tau or set(self.steps) - set(rows):
                raise InputError("The reference must have the same grid, fields, tau and steps.")
            for row, step in enumerate(self.steps):
                yield self._state(mine, row).astype(float) - other._state(theirs, rows[step])

    def rmse(self, reference: "Trajectory") -> Array:
        """The RMSE for each write, over all members, channels and points."""
        return self.team.run(lambda: np.sqrt([np.mean(d**2) for d in self._differences(reference)]))

    def mae(self, reference: "Trajectory") -> Array:
        """The mean absolute error for each write."""
        return self.team.run(
            lambda: np.array([abs(d).mean() for d in self._differences(reference)])
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Copy the rollout to an HDF5 file of your own."""

        def work() -> None:
            try:
                refuse_existing(Path(path), overwrite)
                with atomic(Path(path)) as scratch:
                    shutil.copyfile(self.path, scratch)
            except (InputError, OSError) as error:
                if self._cleanup is not None:
                    self._cleanup.detach()
                raise type(error)(f"{error} The rollout is kept in {self.path}.") from None

        self.team.run(work)


def recorded(
    team: Team, write: Callable[[Path], None], out: str | Path | None = None
) -> Trajectory:
    """What the leader's `write` puts in `out`, or in a scratch file that goes with the result."""
    path = Path(out or team.run(lambda: Path(tempfile.mkdtemp(prefix="hybridflow-"), "rollout.h5")))
    team.run(lambda: write(path))
    trajectory = Trajectory(path, _team=team)
    if out is None and team.leads:
        trajectory._cleanup = weakref.finalize(trajectory, shutil.rmtree, path.parent, True)
    return trajectory


def _summary(file: Any) -> dict[str, Any]:
    fields, done = list(file.attrs["fields"]), int(file["restart/position"][0, 0])
    task, steps = file["tasks"][fields[0]], file["scales/iteration"][:]
    axes = [dim.label for dim in task.dims][-len(task.attrs["scales"]) :]
    estimate = file["diagnostics"].get("estimated_error")
    return {
        "fields": fields,
        "coordinates": {axis: file["scales"][axis][:] for axis in axes},
        "members": int(file.attrs["members"]),
        "tau": float(file.attrs["tau"]),
        "times": file["scales/sim_time"][:][steps <= done],
        "steps": steps[steps <= done],
        "fallbacks": np.flatnonzero(file["diagnostics/fallback"][: done + 1]),
        "estimated_error": None if estimate is None else estimate[: done + 1],
    }
