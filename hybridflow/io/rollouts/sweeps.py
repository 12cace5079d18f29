"""Merges the rollouts of a parameter sweep into one HDF5 file, with an axis for its members."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from hybridflow.io.rollouts.contents import Contents, Restart, create
from hybridflow.io.rollouts.files import VERSION, open_output
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.io.safe_writes import atomic
from hybridflow.support.types import Array

# The outputs' shapes are taken from at most this many files, since a system limits the open ones.
_SAMPLED_FILES = 32
_PAST_END = 1e-9  # of a run's duration: a time this little past a member's last is round-off
_SAME_TIME = 1e-6  # of a run's duration: output times this close are the same one
_SAME_STATE = 1e-12  # of a field's size: the round-off by which processes may differ in a formula


@dataclasses.dataclass
class Part:
    """One run of a parameter sweep: the indices of its `members`, its file and its warnings.

    If the run has a `failure` message, its file ends early or does not exist.
    """

    members: list[int]
    path: Path
    messages: list[str] = dataclasses.field(default_factory=list)
    failure: str = ""


@dataclasses.dataclass(frozen=True)
class SweepInputs:
    """All that decides the results of a parameter sweep, by which a resumed one knows its files.

    Attributes:
        fingerprint: A hash of the model, the arguments and the parameters that are numbers.
        details: A hash of the other parameters' values, the formulas and the output times.
        states: The initial states `(member, channel, *space)`, or one for all members.
    """

    fingerprint: str
    details: str
    states: Array

    def store(self, file: Any) -> None:
        """Record the inputs in an open HDF5 `file`."""
        file.attrs["fingerprint"] = self.fingerprint
        file.create_dataset("inputs", data=self.states).attrs["details"] = self.details

    def save(self, path: Path) -> None:
        """Write a file that holds the inputs alone."""
        with atomic(path) as scratch, scratch.open("wb+") as raw, h5py.File(raw, "w") as file:
            file.attrs["hybridflow_version"] = VERSION
            self.store(file)

    def are_in(self, path: Path) -> bool:
        """Whether the file `path` records these inputs. An older one has only the fingerprint."""
        with open_output(path) as file:
            if file.attrs["fingerprint"] != self.fingerprint or "inputs" not in file:
                return bool(file.attrs["fingerprint"] == self.fingerprint)
            details, states = file["inputs"].attrs["details"], file["inputs"][:]
        if (details, states.shape) != (self.details, self.states.shape):
            return False
        sizes = abs(states).max(tuple(range(2, states.ndim)), keepdims=True)
        return bool((abs(states - self.states) <= _SAME_STATE * sizes).all())


def _contents(sweep: Contents, runs: Sequence[RolloutReader], count: int) -> Contents:
    """The layout of the file that merges a parameter sweep's `runs`, with `count` members in all.

    It is the layout `sweep`, with the shapes and dtypes of the fields and outputs in those runs.
    """
    some = [runs[k] for k in np.unique(np.linspace(0, len(runs) - 1, _SAMPLED_FILES).astype(int))]
    longest, outputs = max(some, key=len), {}
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(open_output(run.path)) for run in some]
        for name in longest.outputs:
            datasets = [file["tasks"][name] for file in files]
            shapes = (x.shape[1 + (run.members > 1) :] for x, run in zip(datasets, some))
            dtype = np.result_type(*(x.dtype for x in datasets))
            outputs[name] = torch.from_numpy(np.zeros((1, *np.broadcast_shapes(*shapes)), dtype))
        dtype = np.result_type(*(file["restart/state"].dtype for file in files))
        samples = int(files[0].attrs["samples"])
    tasks = dataclasses.replace(
        sweep.tasks,
        coordinates=longest.coordinates,
        initial=torch.zeros(()).expand(count, *sweep.tasks.initial.shape[1:]),
        dtype=dtype,
        outputs=lambda *_: outputs,
        chosen=list(longest.dims),
        in_solids=None,
    )
    if sweep.stop:
        latest = max(run.times[-1] - run.times[0] for run in runs)
        return dataclasses.replace(sweep, tasks=tasks, tau=latest)
    return dataclasses.replace(sweep, tasks=tasks, samples=samples)


def _at(times: Array, known: Array, values: Array) -> Array:
    """Interpolate `values` linearly from the `known` times to `times`, with NaN past the last."""
    places = np.interp(times, known, np.arange(len(known)))
    low, share = places.astype(int), (places % 1).reshape(-1, *[1] * (values.ndim - 1))
    result = values[low] + share * (values[np.minimum(low + 1, len(known) - 1)] - values[low])
    result[times > known[-1] + _PAST_END * (times[-1] - times[0])] = np.nan
    return np.asarray(result)


def _copy(merged: Any, contents: Contents, part: Part, run: RolloutReader, file: Any) -> None:
    """Copy the fields, outputs and diagnostics of one run of a sweep into the `merged` HDF5 file.

    `run` is the reader of that run's rollout, and `file` is its open HDF5 file.
    """
    steps, has_members = contents.steps, contents.members > 1
    times = np.array(list(map(contents.time, range(steps + 1))))
    members, batch = [part.members] * has_members, (len(part.members),) * has_members

    def put(name: str, rows: Any, values: Array, axes: int) -> None:
        # `values` has `axes` axes before the axis of members, which a run of one member lacks.
        tail = values.shape[axes + (run.members > 1) :]
        values = values.reshape(*values.shape[:axes], *batch, *tail)
        shape = (*values.shape[: axes + len(batch)], *merged[name].shape[1 + len(batch) :])
        merged[name][(rows, *members)] = np.broadcast_to(values, shape)

    for row, t in enumerate(times[list(contents.writes)]):
        source = abs(run.times - t).argmin()
        if contents.stop and not part.failure:
            source = row * (len(run) - 1)
        elif abs(run.times[source] - t) > _SAME_TIME * (times[-1] - times[0]):
            continue
        for name in contents.tasks.kinds:
            put(f"tasks/{name}", row, file["tasks"][name][source], 0)
    wanted = run.step_times[[0, -1]] if contents.stop else times
    for name in {"estimated_error", "field_error", "field_size"} & set(file["diagnostics"]):
        values = file["diagnostics"][name][: len(run.step_times)]
        put(f"diagnostics/{name}", slice(None), _at(wanted, run.step_times, values), 1)
    for name in contents.tasks.series if contents.samples else ():
        in_steps = np.arange(steps * contents.samples + 1) / contents.samples
        wanted = np.interp(in_steps, range(steps + 1), times)
        put(f"diagnostics/sampled {name}", slice(None), _at(wanted, *run.history(name)), 1)
    for step in times.searchsorted(run.step_times[run.fallbacks] * (1 - 1e-12)).clip(max=steps):
        merged["diagnostics/fallback"][step] = 1


def merge(path: Path, sweep: Contents, parts: Sequence[Part], inputs: SweepInputs) -> None:
    """Merge the rollouts of a parameter sweep's `parts` into the HDF5 file `path`.

    A member's values are NaN from where it failed. `sweep` has what the members share: their steps
    and output times, and the parameters. If it has a stopping condition, its one
    step stands for each member's whole run.
    """
    count, written = sum(len(part.members) for part in parts), [x for x in parts if x.path.exists()]
    runs = [RolloutReader(part.path) for part in written]
    contents = _contents(sweep, runs, count)
    has_errors = any(run.estimated_error is not None for run in runs)
    shapes = contents.shapes(Restart(0, 0, {}), has_errors)
    failures, ends = np.full(count, "", object), np.full(count, np.nan)
    for part in parts:
        failures[part.members] = part.failure
    with atomic(path) as scratch:
        create(scratch, contents, shapes)
        with scratch.open("rb+") as raw, h5py.File(raw, "r+") as merged:
            for name in shapes:
                if name.startswith("diagnostics") or (name.startswith("tasks") and any(failures)):
                    merged[name][...] = 0 if name.endswith("fallback") else np.nan
            for part, run in zip(written, runs):
                ends[part.members] = run.times[-1] if run.stopped else np.nan
                with open_output(part.path) as file:
                    _copy(merged, contents, part, run, file)
            merged["scales/sim_time"][:] = list(map(contents.time, sweep.writes))
            merged["restart/position"][0] = contents.steps, 0
            inputs.store(merged)
            merged["failures"] = failures.astype(h5py.string_dtype())
            if sweep.stop:
                merged["stop_times"] = ends
