"""Streams a rollout to an HDF5 file in Dedalus's layout, in a way that survives a kill.

The whole file is laid out and its space reserved before the first step. From then on only the
bytes of datasets change, and the number of rows that they show. So the file is valid at every
moment, and its last row is one that was written. Each rank writes its own part of a field.
"""

import math
import os
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.io.migrations import upgrade
from hybridflow.io.rollouts.contents import Contents, Restart, create, is_as_created
from hybridflow.io.rollouts.extents import Extent
from hybridflow.io.rollouts.files import open_output
from hybridflow.io.rollouts.shared_files import (
    checksum,
    open_shared,
    whole_axes,
    write_at,
    write_block,
)
from hybridflow.io.safe_writes import atomic, writing
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.types import Array, Points

_CLOCKS = ("sim_time", "iteration", "write_number", "timestep")


def _checksum(decomp: Decomposition, step: int, substeps: int, arrays: Iterable[Array]) -> int:
    sums = [checksum(decomp, array, decomp.points(array)) for array in arrays]
    return zlib.crc32(np.array([step, substeps, *sums], np.int64).tobytes())


def _last_commit(
    decomp: Decomposition, file: Any, path: Path, like: Restart
) -> tuple[Restart, int] | None:
    """The latest restart record that is whole, and its slot."""
    if not (commits := upgrade.commits(file)):
        return None
    names = [name for name in ("state", "error", "peaks") if name in file["restart"]]
    stored = [file["restart"][name] for name in names]
    for slot, step, substeps, recorded in commits:
        arrays = [data[(slot, ..., *decomp.box(data.shape[3:]))] for data in stored]
        if recorded in (None, _checksum(decomp, step, substeps, arrays)):
            found = {
                name: torch.from_numpy(upgrade.restart(file, x, like.arrays[name].shape[1]))
                for name, x in zip(names, arrays)
                if name in like.arrays
            }
            return Restart(
                step, found["state"], found.get("error"), substeps, found.get("peaks")
            ), slot
    raise InputError(
        f"The restart records of {path} are damaged, so it cannot be resumed. Its states can "
        "still be read: start a new rollout from the last with --initial."
    )


class Writer:
    """Opens `path` for `steps` steps. With `keep`, what the file holds so far carries over.

    `saved` is then the last commit. The caller must have checked that the file is of this run.
    """

    def __init__(
        self, path: Path, contents: Contents, steps: int, start: Restart, keep: bool
    ) -> None:
        self.path, self.contents, self._written = path, contents, contents.written(steps)
        self.decomp = contents.decomp
        self._rows = {int(step): row for row, step in enumerate(self._written)}
        self._shapes = contents.shapes(steps, start)
        self.saved: Restart | None = None
        self._slot, fits = 0, False
        if keep:
            with open_output(path) as old:
                self.saved, self._slot = _last_commit(self.decomp, old, path, start) or (None, 0)
                if self.saved and self.saved.step > steps:
                    raise InputError(
                        f"{path} holds {self.saved.step} steps already, more than {steps}."
                    )
                fits = len(old["diagnostics/fallback"]) == steps + 1
                fits &= self.saved is not None and is_as_created(old)
                fits &= all(name in old for name in self._shapes)
        if not fits:
            with atomic(path, self.decomp) as scratch:
                self.decomp.first(lambda: create(scratch, contents, steps, self._shapes))
                self._open(scratch)
                with self._file:
                    self.write_state(0, contents.initial)
                    if "restart/initial" in self._shapes:
                        self._put_field("restart/initial", 0, contents.initial.cpu().numpy())
                    first = contents.tasks(contents.initial, 0) if contents.sampled else {}
                    self.write_samples(0, {name: first[name][None] for name in contents.sampled})
                    self._show(0)
                    if self.saved:
                        self._carry_over(self.saved)
                    self._sync()
        self._open(path)

    def _open(self, path: Path) -> None:
        self._file, self._extents = open_shared(self.decomp, path), list[Extent]()

        def offsets() -> dict[str, int]:
            with open_output(path) as file:
                growing = [*file["tasks"].values(), *(file["scales"][name] for name in _CLOCKS)]
                self._extents = [Extent(self._file, dataset) for dataset in growing]
                return {name: file[name].id.get_offset() for name in self._shapes}

        self._offsets = self.decomp.first(offsets)

    def _show(self, step: int) -> None:
        """Make the writes up to `step` visible."""
        with writing(self.path):
            for extent in self._extents:
                extent.show(self._file, int(np.searchsorted(self._written, step, "right")))

    def _sync(self) -> None:
        if self.contents.durable:
            with writing(self.path):
                os.fsync(self._file.fileno())

    def _put(self, name: str, row: int, values: Any) -> None:
        """Values that every rank has."""
        if self.decomp.leads:
            data = np.asarray(values, self._shapes[name][1])
            with writing(self.path):
                write_at(self._file, self._offset(name, row, data.size), data)

    def _put_field(self, name: str, row: int, block: Array) -> None:
        dtype, axes = self._shapes[name][1], self._axes(name)
        grid = whole_axes(self.decomp, block, self.contents.points) if "tasks/" in name else axes
        offset = self._offset(name, row, math.prod((*block.shape[: -len(axes)], *grid)))
        with writing(self.path):
            write_block(self.decomp, self._file, offset, np.asarray(block, dtype), self._axes(name))

    def _offset(self, name: str, row: int, count: int) -> int:
        """The file offset of a row, once `count` values are known to fill whole rows from it."""
        (rows, *rest), dtype = self._shapes[name]
        size = math.prod(rest)
        if count % size or not 0 <= row <= rows - count // size:
            raise ValueError(f"{count} values from row {row} do not fit {name}, {(rows, *rest)}.")
        return int(self._offsets[name] + row * size * np.dtype(dtype).itemsize)

    def _axes(self, name: str) -> Points:
        return self._shapes[name][0][-len(self.contents.points) :]

    def _carry_over(self, saved: Restart) -> None:
        with open_output(self.path) as old:
            writes = [
                (row, self._rows[step])
                for row, step in enumerate(old["scales/iteration"][:].tolist())
                if step <= saved.step and step in self._rows
            ]
            for name in self._shapes:
                if name.startswith("tasks"):
                    for source, row in writes:
                        self._put_field(
                            name, row, old[name][(source, ..., *self.decomp.box(self._axes(name)))]
                        )
                elif name.startswith("scales"):
                    for source, row in writes:
                        self._put(name, row, old[name][source])
                elif name.startswith("diagnostics") and name in old:
                    each = self.contents.samples if " " in name else 1
                    self._put(name, 0, old[name][: saved.step * each + 1])
        self.commit(saved)

    def wants(self, step: int) -> bool:
        return step in self._rows

    def write_samples(self, step: int, samples: Mapping[str, Array]) -> None:
        """The last of which is at the end of `step`."""
        for name, values in samples.items():
            for row, sample in enumerate(values, step * self.contents.samples + 1 - len(values)):
                self._put(f"diagnostics/sampled {name}", row, sample)

    def write_state(self, step: int, state: Tensor, peaks: Tensor | None = None) -> None:
        row = self._rows[step]
        for name, values in self.contents.tasks(state, step, peaks).items():
            self._put_field(f"tasks/{name}", row, values)
        self._put("scales/sim_time", row, self.contents.time(step))

    def write_diagnostics(self, step: int, **values: Any) -> None:
        for name, value in values.items():
            self._put(f"diagnostics/{name}", step, value)

    def commit(self, restart: Restart) -> None:
        """Two slots take turns, so a kill or a power cut in here leaves the earlier one whole."""
        step, substeps, parts = restart.step, restart.substeps, restart.arrays
        self._slot = 1 - self._slot
        arrays = {name: x.cpu().numpy().astype(self.contents.dtype) for name, x in parts.items()}
        for name, array in arrays.items():
            self._put_field(f"restart/{name}", self._slot, array)
        self._sync()
        # That sum waits for every rank, so the record is written after all that it stands for.
        record = [step, substeps, _checksum(self.decomp, step, substeps, arrays.values())]
        self._put("restart/record", self._slot, record)
        self._show(step)
        self._put("restart/position", 0, [step, self._slot])
        self._sync()

    def close(self) -> None:
        self._file.close()
