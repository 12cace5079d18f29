"""Merges the rollouts of a sweep's members into one file, with an axis for the members."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch

from hybridflow.io.rollouts.contents import Contents, Restart, create
from hybridflow.io.rollouts.files import open_output
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.io.safe_writes import atomic, writing
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.support.channels import Fields, channel_count
from hybridflow.support.types import Array
from hybridflow.timestepping.clock import Clock


@dataclasses.dataclass
class Part:
    """The rollout of some members. If they have a `failure`, it is short, or there is no file."""

    members: list[int]
    path: Path
    messages: list[str] = dataclasses.field(default_factory=list)
    failure: str = ""


class Sweep(NamedTuple):
    """With a `stop`, its two writes are each member's first and last."""

    fields: Fields
    clock: Clock
    writes: Sequence[int]  # the steps
    parameters: Mapping[str, Array]
    fingerprint: str
    stop: str


def _contents(
    sweep: Sweep, runs: Sequence[RolloutReader], files: Sequence[Any], count: int
) -> Contents:
    first, clock = max(runs, key=len), sweep.clock
    dimension, points = len(first.coordinates), tuple(map(len, first.coordinates.values()))
    outputs = {}
    for name in first.outputs:
        tasks = [(file["tasks"][name], 1 + (run.members > 1)) for file, run in zip(files, runs)]
        shape = np.broadcast_shapes(*(task.shape[lead:] for task, lead in tasks))
        outputs[name] = np.zeros((1, *shape), np.result_type(*(task.dtype for task, _ in tasks)))
    if sweep.stop:
        clock = Clock(max(run.times[-1] - run.times[0] for run in runs))
    dtype = np.result_type(*(file["restart/state"].dtype for file in files))
    has_errors = any(run.estimated_error is not None for run in runs)
    return Contents(
        SERIAL,
        sweep.fields,
        first.coordinates,
        torch.zeros(()).expand(count, channel_count(sweep.fields), *points),
        dtype,
        clock.tau,
        sweep.writes,
        sweep.fingerprint,
        outputs=lambda *_: outputs,
        chosen=[*first.fields, *first.outputs],
        coordinate_system=first.coordinate_system,
        start=float(first.times[0]),
        diagnostics={"": np.zeros(dimension)} if has_errors else None,
        samples=0 if sweep.stop else int(files[0].attrs["samples"]),
        ends=clock.ends,
        stop=sweep.stop,
        parameters=sweep.parameters,
    )


def _at(times: Array, known: Array, values: Array) -> Array:
    """A member may have taken shorter steps than the sweep's. Past its last, it is NaN."""
    places = np.interp(times, known, np.arange(len(known)))
    low, share = places.astype(int), (places % 1).reshape(-1, *[1] * (values.ndim - 1))
    found = values[low] + share * (values[np.minimum(low + 1, len(known) - 1)] - values[low])
    found[times > known[-1] + 1e-9 * (times[-1] - times[0])] = np.nan
    return np.asarray(found)


def _copy(merged: Any, contents: Contents, part: Part, run: RolloutReader, file: Any) -> None:
    steps = contents.writes[-1]
    times = np.array(list(map(contents.time, range(steps + 1))))
    own, lead = (
        ([part.members] if contents.members > 1 else []),
        (len(part.members),) * (contents.members > 1),
    )

    def put(name: str, rows: Any, values: Array, axes: int) -> None:
        """`values` have so many axes before that of the members, which a single one lacks."""
        rest = values.shape[axes + (run.members > 1) :]
        values = values.reshape(*values.shape[:axes], *lead, *rest)
        shape = (*values.shape[: axes + len(lead)], *merged[name].shape[1 + len(lead) :])
        merged[name][(rows, *own)] = np.broadcast_to(values, shape)

    for row, t in enumerate(times[list(contents.writes)]):
        source = abs(run.times - t).argmin()
        if contents.stop and not part.failure:
            source = row * (len(run) - 1)
        elif abs(run.times[source] - t) > 1e-6 * (times[-1] - times[0]):
            continue
        for name in contents.kinds:
            put(f"tasks/{name}", row, file["tasks"][name][source], 0)
    own_times = run.step_times[[0, -1]] if contents.stop else times
    for name in {"estimated_error", "field_error", "field_size"} & set(file["diagnostics"]):
        values = file["diagnostics"][name][: len(run.step_times)]
        put(f"diagnostics/{name}", slice(None), _at(own_times, run.step_times, values), 1)
    for name in contents.sampled:
        wanted = np.interp(
            np.arange(steps * contents.samples + 1) / contents.samples, range(steps + 1), times
        )
        put(f"diagnostics/sampled {name}", slice(None), _at(wanted, *run.history(name)), 1)
    for step in times.searchsorted(run.step_times[run.fallbacks] * (1 - 1e-12)).clip(max=steps):
        merged["diagnostics/fallback"][step] = 1


def merge(path: Path, sweep: Sweep, parts: Sequence[Part]) -> None:
    count, written = sum(len(part.members) for part in parts), [x for x in parts if x.path.exists()]
    runs, steps = [RolloutReader(part.path) for part in written], sweep.writes[-1]
    with contextlib.ExitStack() as stack, atomic(path) as scratch, writing(path):
        # A few files show all shapes, and a system lets only so many be open.
        some = sorted({*np.linspace(0, len(runs) - 1, 32).astype(int).tolist()})
        files = [stack.enter_context(open_output(written[k].path)) for k in some]
        contents = _contents(sweep, [runs[k] for k in some], files, count)
        if sweep.stop:
            contents = dataclasses.replace(
                contents, tau=max(x.times[-1] - x.times[0] for x in runs)
            )
        shapes = contents.shapes(steps, Restart(0, contents.initial[:0], None, 0))
        shapes = {
            n: kind for n, kind in shapes.items() if n not in ("restart/state", "restart/initial")
        }
        create(scratch, contents, steps, shapes)
        with scratch.open("rb+") as raw, h5py.File(raw, "r+") as merged:
            has_gaps = any(part.failure for part in parts)
            for name in shapes:
                if name.startswith("diagnostics") or (name.startswith("tasks") and has_gaps):
                    merged[name][...] = 0 if name.endswith("fallback") else np.nan
            for part, run in zip(written, runs):
                with open_output(part.path) as file:
                    _copy(merged, contents, part, run, file)
            merged["scales/sim_time"][:] = list(map(contents.time, sweep.writes))
            merged["restart/position"][0] = steps, 0
            failures, ends = np.full(count, "", object), np.full(count, np.nan)
            for part in parts:
                failures[part.members] = part.failure
            merged["failures"] = failures.astype(h5py.string_dtype())
            for part, run in zip(written, runs):
                ends[part.members] = run.times[-1] if run.stopped else np.nan
            if sweep.stop:
                merged["stop_times"] = ends
