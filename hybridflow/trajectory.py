"""A finished or interrupted rollout, read from its file on demand."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError, suggest
from hybridflow.files import atomic, refuse_existing
from hybridflow.output import open_output
from hybridflow.protocols import Alone, Array, T, Team


class Trajectory:
    """`trajectory["h"]` is an array `(write, [member,] [component,] *space)`."""

    def __init__(self, path: str | Path, *, _team: Team | None = None) -> None:
        self.path, self._team = Path(path), _team or Alone()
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

        return self._team.run(work)

    @classmethod
    def _scratch(cls, team: Team, write: Callable[[Path], None]) -> "Trajectory":
        """What `write` puts in a scratch file, which goes when the returned object does."""
        folder = team.run(lambda: Path(tempfile.mkdtemp(prefix="hybridflow-")))
        team.run(lambda: write(folder / "rollout.h5"))
        trajectory = cls(folder / "rollout.h5", _team=team)
        if team.leads:
            trajectory._cleanup = weakref.finalize(trajectory, shutil.rmtree, folder, True)
        return trajectory

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, field: str) -> Array:
        if field not in self.fields:
            raise InputError(f"There is no field {field!r}. {suggest(field, self.fields)}")
        return self._read(lambda file: np.asarray(file["tasks"][field][: len(self)]))

    @property
    def fallback_steps(self) -> int:
        return len(self.fallbacks)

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
        """For each write, over all members, channels and points."""
        return self._team.run(
            lambda: np.sqrt([np.mean(d**2) for d in self._differences(reference)])
        )

    def mae(self, reference: "Trajectory") -> Array:
        return self._team.run(
            lambda: np.array([abs(d).mean() for d in self._differences(reference)])
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        def work() -> None:
            try:
                refuse_existing(Path(path), overwrite)
                with atomic(Path(path)) as scratch:
                    shutil.copyfile(self.path, scratch)
            except (InputError, OSError) as error:
                if self._cleanup is not None:
                    self._cleanup.detach()
                raise type(error)(f"{error} The rollout is kept in {self.path}.") from None

        self._team.run(work)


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
