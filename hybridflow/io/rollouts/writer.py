"""Streams a rollout to an HDF5 file in Dedalus's layout, in a way that survives a kill.

A file is laid out, and its space reserved, under a scratch name. Once it has its own name, only the
bytes of its datasets change, and the number of rows that they show. So it is valid at every moment,
and its last row is one that was written. Each rank writes its own part of a field.
"""

import contextlib
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.io.migrations import upgrade
from hybridflow.io.rollouts.contents import Contents, Restart, create, is_as_created
from hybridflow.io.rollouts.extents import Extent
from hybridflow.io.rollouts.files import open_output, predates_means
from hybridflow.io.rollouts.shared_files import (
    SharedFile,
    checksum,
    open_shared,
    whole_axes,
    write_at,
    write_block,
)
from hybridflow.io.safe_writes import atomic, writing
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.types import Array, Points

_CLOCKS = ("sim_time", "iteration", "write_number", "timestep")  # Dedalus's scales along t
_BOOKKEEPING = ("initial", "places", "position", "record")  # the rest of /restart has two slots


def _checksum(decomp: Decomposition, step: int, substeps: int, arrays: Mapping[str, Array]) -> int:
    """The CRC-32 of a rollout's restart data, which is the same on any number of MPI ranks."""
    ordered = (arrays[name] for name in sorted(arrays, key=lambda name: (name != "state", name)))
    sums = [
        checksum(decomp, x, decomp.points(x)) if x.ndim > 1 else zlib.crc32(x.tobytes())
        for x in ordered
    ]
    return zlib.crc32(np.array([step, substeps, *sums], np.int64).tobytes())


def last_commit(
    decomp: Decomposition, file: Any, path: Path, channels: int, steps: int
) -> tuple[Restart, int] | None:
    """Read this rank's part of the latest restart point in a rollout's `file` that is intact.

    Returns it and the index of the restart buffer that holds it, or None if the file has no restart
    point. The run to be resumed has `channels` components in a state, and `steps` in all.
    """
    if not (commits := upgrade.commits(file)):
        return None
    stored = {name: data for name, data in file["restart"].items() if name not in _BOOKKEEPING}
    for slot, step, substeps, recorded in commits:
        arrays = {
            n: data[(slot, ..., *decomp.box(data.shape[3:]))] if data.ndim > 2 else data[slot]
            for n, data in stored.items()
        }
        if recorded not in (None, _checksum(decomp, step, substeps, arrays)):
            continue
        if step > steps:
            raise InputError(f"{path} holds {step} steps already, more than {steps}.")
        current = {
            n: torch.from_numpy(upgrade.restart(file, x, channels)) for n, x in arrays.items()
        }
        return Restart(step, substeps, current), slot
    raise InputError(
        f"The restart records of {path} are damaged, so it cannot be resumed. Its states can "
        "still be read: start a new rollout from the last with --initial."
    )


class Writer:
    """Streams a rollout's fields, diagnostics and restart points to the HDF5 file `path`.

    `contents` gives the file's layout, and `restart` is a sample of the restart data, for their
    shapes. Call `opening` first and `close` last. No write can pass the end of its dataset.
    """

    _file: SharedFile

    def __init__(self, path: Path, contents: Contents, restart: Restart) -> None:
        self.path, self.contents, self.decomp = path, contents, contents.tasks.decomp
        self._rows = {step: row for row, step in enumerate(contents.writes)}
        self._written = np.array(contents.writes)
        self._shapes, self._slot = contents.shapes(restart), 0
        self._files = contextlib.ExitStack()

    @contextlib.contextmanager
    def opening(self, keep: int | None = None, slot: int | None = None) -> Iterator[None]:
        """A context that opens the rollout's file for writing, and leaves it open.

        A new file replaces the old one only at the end of the context, with what was written in it.

        Args:
            keep: The step up to which the old file's rows are copied. None starts afresh.
            slot: Which of the old file's two restart buffers is the latest. Given this, the old
                file is reused if its layout fits.
        """
        if slot is not None and self._fits():
            self._open(self.path)
            self._slot = slot
            yield
            return
        is_old = keep is not None and self.decomp.first(lambda: predates_means(self.path))
        with atomic(self.path, self.decomp) as scratch:
            self.decomp.first(lambda: create(scratch, self.contents, self._shapes, is_old))
            self._open(scratch)
            if "restart/initial" in self._shapes:
                self._put_field("restart/initial", 0, self.contents.tasks.initial.cpu().numpy())
            if keep is not None:
                self._carry_over(keep)
            self.write_records(self.contents.steps, self.contents.known_errors or {})
            yield
            self.close()
        self._open(self.path)

    def _fits(self) -> bool:
        """Whether the existing rollout file has the layout of this run, so it can be reused."""
        with open_output(self.path) as old:
            has_steps = len(old["diagnostics/fallback"]) == self.contents.steps + 1
            has_rows = old.attrs.get("writes") == len(self.contents.writes)
            has_datasets = all(name in old for name in self._shapes)
            has_type = old["restart/state"].dtype == self._shapes["restart/state"][1]
            return has_steps and has_rows and has_datasets and has_type and is_as_created(old)

    def _open(self, path: Path) -> None:
        self._file = self._files.enter_context(open_shared(self.decomp, path))
        self._extents: list[Extent] = []

        def offsets() -> dict[str, int]:
            with open_output(path) as file:
                growing = [*file["tasks"].values(), *(file["scales"][name] for name in _CLOCKS)]
                self._extents = [Extent(self._file, dataset) for dataset in growing]
                return {name: file[name].id.get_offset() for name in self._shapes}

        self._offsets = self.decomp.first(offsets)

    def _carry_over(self, last: int) -> None:
        """Copy the results up to the step `last` from the old rollout file into the new one."""
        with open_output(self.path) as old:
            steps = enumerate(old["scales/iteration"][:].tolist())
            rows = [(row, self._rows[n]) for row, n in steps if n <= last and n in self._rows]
            for name in self._shapes:
                if name.startswith("tasks"):
                    axes = self._axes(name)  # Every rank reads a uniform axis whole.
                    box = [x if n > 1 else slice(1) for x, n in zip(self.decomp.box(axes), axes)]
                    for source, row in rows:
                        self._put_field(name, row, old[name][(source, ..., *box)])
                elif name.startswith("scales"):
                    for source, row in rows:
                        self._put(name, row, old[name][source])
                elif name.startswith("diagnostics") and name in old:
                    self._put(name, 0, old[name][: last * self._rows_in_a_step(name) + 1])

    def _rows_in_a_step(self, name: str) -> int:
        return self.contents.samples if name.startswith("diagnostics/sampled ") else 1

    def _axes(self, name: str) -> Points:
        return self._shapes[name][0][-len(self.contents.tasks.points) :]

    def _offset(self, name: str, row: int, count: int) -> int:
        """The byte offset in the file of `row` of the dataset `name`.

        Raises `ValueError` unless `count` values from there fill whole rows within the dataset.
        """
        (rows, *rest), dtype = self._shapes[name]
        size = math.prod(rest)
        if count % size or not 0 <= row <= rows - count // size:
            raise ValueError(f"{count} values from row {row} do not fit {name}, {(rows, *rest)}.")
        return int(self._offsets[name] + row * size * np.dtype(dtype).itemsize)

    def _put(self, name: str, row: int, values: Any) -> None:
        """Write `values`, which all ranks share, to the dataset `name` from `row` on, by rank 0."""
        if self.decomp.leads:
            data = np.asarray(values, self._shapes[name][1])
            with writing(self.path):
                write_at(self._file, self._offset(name, row, data.size), data)

    def _put_field(self, name: str, row: int, block: Array) -> None:
        """Write one `row` of the gridded dataset `name`, from each MPI rank's `block`."""
        dtype, axes, points = self._shapes[name][1], self._axes(name), self.contents.tasks.points
        grid = whole_axes(self.decomp, block, points) if name.startswith("tasks") else axes
        offset = self._offset(name, row, math.prod((*block.shape[: -len(axes)], *grid)))
        with writing(self.path):
            write_block(self.decomp, self._file, offset, np.asarray(block, dtype), axes)

    def _sync(self) -> None:
        if self.contents.durable:
            with writing(self.path):
                os.fsync(self._file.fileno())

    def _show(self, step: int) -> None:
        rows = int(np.searchsorted(self._written, step, "right"))
        with writing(self.path):
            for extent in self._extents:
                extent.show(self._file, rows)

    def show(self, step: int) -> None:
        """Make the output times up to `step` visible in the file, with no restart point."""
        self._sync()
        self.decomp.total(0)  # Every rank has written its part.
        self._show(step)
        self._sync()
        self.decomp.total(0)

    def wants(self, step: int) -> bool:
        """Whether the rollout's fields are to be written to the file at `step`."""
        return step in self._rows

    def write_state(self, step: int, state: Tensor, peaks: Tensor | None = None) -> None:
        """Write the fields and the outputs of `step`, from its state on the target grid."""
        row, time = self._rows[step], self.contents.time(step)
        for name, values in self.contents.tasks.values(state, time, peaks).items():
            self._put_field(f"tasks/{name}", row, values)
        self._put("scales/sim_time", row, time)

    def write_records(self, step: int, records: Mapping[str, Any]) -> None:
        """Write consecutive rows, which end at `step`, to each diagnostic dataset in `records`."""
        for name, rows in records.items():
            dataset = f"diagnostics/{name}"
            self._put(dataset, step * self._rows_in_a_step(dataset) + 1 - len(rows), rows)

    def commit(self, restart: Restart) -> None:
        """Save a restart point, and make the output times up to its step visible in the file.

        Two buffers take turns, so a kill or a power cut in here leaves the earlier point intact.
        """
        step, substeps, arrays = restart.step, restart.substeps, {}
        self._slot = 1 - self._slot
        for name, tensor in restart.arrays.items():
            arrays[name] = np.asarray(tensor.cpu().numpy(), self._shapes[f"restart/{name}"][1])
            put = self._put_field if tensor.ndim > 1 else self._put
            put(f"restart/{name}", self._slot, arrays[name])
        self._sync()
        # That sum waits for every rank, so the record is written after all that it stands for.
        record = [step, substeps, _checksum(self.decomp, step, substeps, arrays)]
        self._put("restart/record", self._slot, record)
        self._show(step)
        self._put("restart/position", 0, [step, self._slot])
        self._sync()

    def close(self) -> None:
        """Close the rollout's file, if it is open."""
        self._files.close()
