"""The engine that runs kernels as machine code on the host, in torch's number of threads."""

import concurrent.futures
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.kernels import machine
from hybridflow.backends.finite_volume.kernels.engine import End, Engine, Pass
from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Kernel, Place
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array, Points

_STRETCH = 2048  # cells that go through a whole pass together, while they are in the cache
_LEAST_SHARE = 30_000  # cells that repay a thread
_NUMBERS = 1024


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """A forked process needs its own."""
    return concurrent.futures.ThreadPoolExecutor(os.cpu_count())


class _Job(NamedTuple):
    """One thread's calls."""

    start: Callable[[], None]
    memory: list[Any]  # that its records point to. The first holds its maxima.


def _job(records: list[tuple[int, list[int], int, int]], memory: list[Any]) -> _Job:
    tables = [np.array(table, np.int64) for _, table, _, _ in records]
    rows = np.array([(f, t.ctypes.data, *rest) for (f, _, *rest), t in zip(records, tables)])
    start = functools.partial(machine.driver(), rows.ctypes.data, len(rows))
    return _Job(start, [*memory, tables, rows])


class CompiledEngine(Engine):
    """A handle is the number of one of three arrays, which take turns."""

    def __init__(self, points: Points, channels: int, like: Tensor) -> None:
        super().__init__(points, channels, like)
        self._dtype = like.new_zeros(0).numpy().dtype
        self._states = np.zeros((3, channels, self.size), self._dtype)
        self._numbers, self._slots = np.zeros(_NUMBERS, self._dtype), dict[Any, int]()
        self._jobs: dict[tuple[Any, ...], list[_Job]] = {}
        self._scratch: dict[tuple[int, int, int], Array] = {}

    def set_number(self, key: Any, number: float | Tensor) -> None:
        self._numbers[self._slots.setdefault(key, len(self._slots))] = float(number)

    def set_field(self, name: str, key: Any, values: Values) -> None:
        if (name, key) not in self._fixed:
            self._fixed[name, key] = np.empty(self.shape, self._dtype)
        self._fixed[name, key][...] = values.detach() if isinstance(values, Tensor) else values

    def load(self, state: Tensor) -> int:
        self._states[0].reshape(-1, *self.shape)[self.inside] = state.numpy()
        return 0

    def unload(self, state: int) -> Tensor:
        return torch.from_numpy(self._states[state].reshape(-1, *self.shape)[self.inside].copy())

    def rewrite(self, state: int, write: Callable[[Tensor], None]) -> int:
        write(torch.from_numpy(self._states[state].reshape(-1, *self.shape)))
        return state

    def _table(self, kernel: Kernel, rows: dict[tuple[str, Any], int], first: int) -> list[int]:
        """`rows` has the address that cell 0 has, or would have, in each array."""

        def address(place: Place) -> int:
            if place.name == UNIFORM:
                slot = self._slots.setdefault(place.channel, len(self._slots))
                return int(self._numbers[slot:].ctypes.data)
            return rows.get(place[:2], 0) + (first + self.offset(place)) * self._dtype.itemsize

        return list(map(address, [*kernel.inputs, *kernel.outputs]))

    def _addresses(self, **states: int) -> dict[tuple[str, Any], int]:
        rows = {(n, c): row for n, k in states.items() for c, row in enumerate(self._states[k])}
        return {key: row.ctypes.data for key, row in (self._fixed | rows).items()}

    def fill(self, ends: tuple[End, ...], state: int) -> int:
        if (key := (id(ends), state)) not in self._jobs:
            rows, cells = self._addresses(state=state), list(map(self.cells, ends))
            loops = (machine.compiled(end.kernel, self._dtype, 1, True) for end in ends)
            records = [
                (loop, self._table(end.kernel, rows, 0), len(own), own.ctypes.data)
                for loop, end, own in zip(loops, ends, cells)
            ]
            self._jobs[key] = [_job(records, [cells, ends])]
        self._jobs[key][0].start()
        return state

    def _new_jobs(self, kernels: Pass, state: int, result: int, threads: int) -> list[_Job]:
        reaches, cells = self.reaches(kernels), self.size - 2 * self.margin
        (low, high), lanes = reaches[0], machine.lanes(self._dtype)
        count = threads * math.ceil(cells / threads / max(_STRETCH, 8 * (high - low)))
        edges = self.margin + np.linspace(0, cells, count + 1).astype(int)
        width, length = lanes if cells >= lanes else 1, cells // count + 1 + high - low
        loops = [machine.compiled(kernel, self._dtype, width) for kernel in kernels]
        passed = [place[:2] for kernel in kernels[:-1] for place in kernel.outputs]
        rows, jobs = self._addresses(state=state, next=result), []
        for thread, own in enumerate(np.split(np.arange(count), threads)):
            shape = len(passed), length | 127  # Rows of such a length share no sets of the cache.
            scratch = self._scratch.setdefault((thread, *shape), np.empty(shape, self._dtype))
            maxima, records = np.zeros(width, self._dtype), []
            for start, stop in zip(edges[own].tolist(), edges[own + 1].tolist()):
                before = (start + low) * self._dtype.itemsize
                rows |= {key: row.ctypes.data - before for key, row in zip(passed, scratch)}
                for kernel, loop, (first, last) in zip(kernels, loops, reaches):
                    table = self._table(kernel, rows, start + first)
                    records.append((loop, table, stop - start + last - first, maxima.ctypes.data))
            jobs.append(_job(records, [maxima]))
        return jobs

    def _start(self, kernels: Pass, state: int, result: int) -> list[_Job]:
        threads = max(1, min(torch.get_num_threads(), self.size // _LEAST_SHARE))
        if (key := (kernels, state, result, threads)) not in self._jobs:
            self._jobs[key] = self._new_jobs(*key)
        first, *others = jobs = self._jobs[key]
        running = [_pool(os.getpid()).submit(job.start) for job in others]
        first.start()
        for job in running:
            job.result()
        return jobs

    def run(self, kernels: Pass, state: int, kept: Sequence[int] = ()) -> int:
        result = next(k for k in range(3) if k != state and k not in kept)
        self._start(kernels, state, result)
        return result

    def largest(self, kernels: Pass, state: int) -> float:
        found = 0.0
        for job in self._start(kernels, state, state):
            found = max(found, *job.memory[0].tolist())
            job.memory[0].fill(0)
        return found
