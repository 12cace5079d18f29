"""The engine that runs kernels as machine code on the host, in as many threads as torch uses."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.kernels import machine
from hybridflow.backends.finite_volume.kernels.engine import End, Engine, Pass
from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Kernel, Place
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array, Points

_STRETCH = 2048  # cells that go through a whole pass together, while they are in the cache
_LEAST_SHARE = 30_000  # the fewest cells for which another thread pays
_NUMBERS = 1024  # room for uniform numbers, which cannot grow since loops hold their addresses
_OVERLAP_RATIO = 8  # A stretch is so many times its overlap, which bounds the repeated work.
_ROW_PADDING = 127  # Scratch rows of a length with these bits set share no sets of the cache.


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The worker threads of the process with that id. A forked process needs threads of its own."""
    return ThreadPoolExecutor(os.cpu_count())


class CallTable:
    """A list of calls to compiled stencil loops, which `run` makes in turn without Python's lock.

    Each of `calls` is `(loop, arrays, counts)`: a loop's address, those of its arrays in each call
    as `(call, array)`, and its numbers of cells. Each loop makes all its calls before the next one
    starts, unless they go `in_turns`. All get `extra`: cell indices to visit, or running maxima.
    """

    def __init__(
        self, calls: Sequence[tuple[int, Any, Any]], extra: Any = (), in_turns: bool = False
    ) -> None:
        # The table holds only addresses, so this keeps what they point to alive.
        self._arrays = [np.ascontiguousarray(arrays, np.int64) for _, arrays, _ in calls]
        self.extra, parts = np.asarray(extra), []
        for (loop, _, counts), arrays in zip(calls, self._arrays):
            parts.append(np.full((len(arrays), 4), self.extra.ctypes.data))
            addresses = arrays.ctypes.data + arrays.strides[0] * np.arange(len(arrays))
            parts[-1][:, 0], parts[-1][:, 1], parts[-1][:, 2] = loop, addresses, counts
        self._table = table = np.concatenate(parts, int(in_turns)).reshape(-1, 4)
        self.run = functools.partial(machine.driver(), table.ctypes.data, len(table), None)


def threads_for(cells: int) -> int:
    """How many of the threads that torch uses are worth starting for a loop over `cells`."""
    return max(1, min(torch.get_num_threads(), cells // _LEAST_SHARE))


def run_together(tables: Sequence[CallTable]) -> None:
    """Run each table of calls in a thread of its own, and wait for all."""
    running = [_pool(os.getpid()).submit(table.run) for table in tables[1:]]
    tables[0].run()
    for future in running:
        future.result()


class CompiledEngine(Engine):
    """An `Engine` that runs stencil kernels as compiled loops on NumPy arrays, with no gradients.

    A state's handle is the index of one of three arrays, which take turns: the state that is read,
    the one that is written, and one that is kept in case a step has to be taken again.
    """

    def __init__(self, points: Points, channels: int, like: Tensor) -> None:
        super().__init__(points, channels, like)
        self._dtype = like.new_zeros(0).numpy().dtype
        self._states = np.zeros((3, channels, self.size), self._dtype)
        self._numbers = np.zeros(_NUMBERS, self._dtype)
        self._slots: dict[Any, int] = {}  # the place of each key in `_numbers`
        self._fills: dict[tuple[tuple[End, ...], int], list[CallTable]] = {}
        self._passes: dict[tuple[Pass, int, int, int], list[CallTable]] = {}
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

    def _arrays(self, kernel: Kernel, rows: dict[tuple[str, Any], Any], first: Array) -> Array:
        """The addresses `(call, array)` of a kernel's inputs and outputs, for the cells `first`.

        `rows` has the address that cell 0 has, or would have, in each array.
        """

        def address(place: Place) -> Any:
            if place.name == UNIFORM:
                slot = self._slots.setdefault(place.channel, len(self._slots))
                return np.full_like(first, self._numbers[slot:].ctypes.data)
            return rows.get(place[:2], 0) + (first + self.offset(place)) * self._dtype.itemsize

        return np.column_stack(list(map(address, [*kernel.inputs, *kernel.outputs])))

    def _addresses(self, **states: int) -> dict[tuple[str, Any], Any]:
        """The memory address of each coefficient array, and of each component of some states.

        `states` maps the name that kernels use to the index of a state's array.
        """
        rows = {(n, c): row for n, k in states.items() for c, row in enumerate(self._states[k])}
        return {key: row.ctypes.data for key, row in (self._fixed | rows).items()}

    def fill(self, ends: tuple[End, ...], state: int) -> int:
        if (ends, state) not in self._fills:
            rows, tables = self._addresses(state=state), []
            for end, cells in zip(ends, map(self.cells, ends)):
                loop = machine.compiled(end.kernel, self._dtype, 1, True)
                arrays = self._arrays(end.kernel, rows, np.zeros(1, int))
                tables.append(CallTable([(loop, arrays, len(cells))], cells))
            self._fills[ends, state] = tables
        for table in self._fills[ends, state]:
            table.run()
        return state

    def _tables(self, kernels: Pass, state: int, result: int, threads: int) -> Iterator[CallTable]:
        """Plan a cache-blocked run of a sequence of kernels, and yield each thread's list of calls.

        The grid is cut into stretches, and each goes through all kernels before the next one
        starts. What one kernel hands to the next stays in the thread's scratch rows, and so in the
        cache.
        """
        reaches, cells = self.reaches(kernels), self.size - 2 * self.margin
        (low, high), lanes = reaches[0], machine.lanes(self._dtype)
        count = threads * math.ceil(cells / threads / max(_STRETCH, _OVERLAP_RATIO * (high - low)))
        edges = self.margin + np.linspace(0, cells, count + 1).astype(int)
        width, length = lanes if cells >= lanes else 1, cells // count + 1 + high - low
        loops = [machine.compiled(kernel, self._dtype, width) for kernel in kernels]
        passed = [place[:2] for kernel in kernels[:-1] for place in kernel.outputs]
        rows = self._addresses(state=state, next=result)
        for thread, stretches in enumerate(np.split(np.arange(count), threads)):
            shape = len(passed), length | _ROW_PADDING
            scratch = self._scratch.setdefault((thread, *shape), np.empty(shape, self._dtype))
            starts, counts = edges[stretches], np.diff(edges)[stretches]
            before = (starts + low) * self._dtype.itemsize
            rows |= {key: row.ctypes.data - before for key, row in zip(passed, scratch)}
            calls = [
                (loop, self._arrays(kernel, rows, starts + first), counts + last - first)
                for kernel, loop, (first, last) in zip(kernels, loops, reaches)
            ]
            yield CallTable(calls, np.zeros(width, self._dtype), in_turns=True)

    def _execute(self, kernels: Pass, state: int, result: int) -> list[CallTable]:
        """Run `kernels` in threads, from the state with handle `state` to that with `result`.

        Returns each thread's table of calls, which holds any maxima that were computed.
        """
        if (key := (kernels, state, result, threads_for(self.size))) not in self._passes:
            self._passes[key] = list(self._tables(*key))
        run_together(tables := self._passes[key])
        return tables

    def run(self, kernels: Pass, state: int, kept: Sequence[int] = ()) -> int:
        result = next(k for k in range(3) if k != state and k not in kept)
        self._execute(kernels, state, result)
        return result

    def largest(self, kernels: Pass, state: int) -> float:
        largest = 0.0
        for table in self._execute(kernels, state, state):
            largest = max(largest, *table.extra.tolist())
            table.extra.fill(0)
        return largest
