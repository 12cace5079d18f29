"""The steps that `recording` has noted of a function, with their memory and their machine code."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from hybridflow.backends.finite_volume.kernels import machine
from hybridflow.backends.finite_volume.kernels.compiled import CallTable, run_together, threads_for
from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Graph, Kernel, Number, Place
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array


class Time(float):
    """The time, as an argument of a function that is being recorded."""


@dataclass(eq=False)
class Buffer:
    """The flat `memory` of a constant, or of a tensor that a program computes and then allocates.

    `writers` maps each part that is computed to the level of the step that does so.
    """

    size: int
    memory: Any = None
    writers: dict["View | None", int] = field(default_factory=dict)

    @property
    def level(self) -> int:
        """The level of steps after which all of it is known."""
        return max(self.writers.values(), default=0)


class View(NamedTuple):
    """An array of `shape` within a buffer. Its `offset` and `strides` count elements.

    If it picks rows by their indices, `picks` has their further offsets, `(*shape[:-1],)`.
    """

    buffer: Buffer
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    picks: CachedArray | None = None

    def array(self) -> Array:
        """The NumPy array that shares this memory."""
        memory, size = self.buffer.memory, self.buffer.memory.itemsize
        strides = [size * stride for stride in self.strides]
        return np.ndarray(self.shape, memory.dtype, memory, size * self.offset, strides)


class Call(NamedTuple):
    """A step that calls a Python `function` of tensors, and copies what it returns to `result`."""

    function: Callable[..., torch.Tensor]
    arguments: Sequence[Any]
    result: View

    def views(self, needed: set[Buffer]) -> list[View]:
        """The arrays that it reads and writes, or none if its result is not `needed`."""
        views = [x for x in self.arguments if isinstance(x, View)]
        return [*views, self.result] if self.result.buffer in needed else []

    def bound(self) -> Callable[[float], None]:
        """The function of the time that takes this step, once the buffers have their memory."""
        given = [torch.from_numpy(x.array()) if isinstance(x, View) else x for x in self.arguments]
        function, result = self.function, self.result.array()

        def call(t: float) -> None:
            result[...] = function(*[t if type(x) is Time else x for x in given]).numpy()

        return call


class CompiledLoop:
    """A step that computes arrays of one `shape`, element by element, as traced in `results`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self._graph = shape, Graph()
        self.results: dict[View, Number] = {}
        self._inputs: dict[View, int] = {}

    def read(self, view: View) -> Number:
        """The traced value of an element of `view`, which this loop may have computed itself."""
        if view in self.results:
            return self.results[view]
        name = "array" if view.strides[-1] else UNIFORM
        return self._graph.read(name, self._inputs.setdefault(view, len(self._inputs)))

    def views(self, needed: set[Buffer]) -> list[View]:
        """Make the kernel that stores the results in `needed` buffers, and list its arrays."""
        stored, inputs = [x for x in self.results if x.buffer in needed], list(self._inputs)
        outputs = {Place("next", k): self.results[view] for k, view in enumerate(stored)}
        self.kernel = Kernel.of(self._graph, outputs)
        self._arrays = [*(inputs[place.channel] for place in self.kernel.inputs), *stored]
        return self._arrays

    def calls(self, dtype: Any) -> tuple[int, Array, int]:
        """The compiled loop, its arrays' addresses `(row, array)`, and the length of a row.

        A row runs along the last axis, or is one element if some array is not contiguous there.
        """
        strides = np.array([view.strides for view in self._arrays]).T
        *outer, count = self.shape if strides[-1].max() <= 1 else (*self.shape, 1)
        starts = [x.buffer.memory.ctypes.data + x.offset * dtype.itemsize for x in self._arrays]
        offsets = np.indices(outer).reshape(len(outer), -1).T @ strides[: len(outer)]
        for column, view in zip(offsets.T, self._arrays):
            if view.picks:
                column += view.picks.array.repeat(len(column) // view.picks.array.size)
        width = machine.lanes(dtype) if count >= machine.lanes(dtype) else 1
        return machine.compiled(self.kernel, dtype, width), starts + offsets * dtype.itemsize, count


def _allocate(uses: Sequence[Sequence[View]], dtype: Any) -> None:
    """Give memory to the buffers that consecutive steps use. Those that are done pass theirs on."""
    last = {view.buffer: k for k, views in enumerate(uses) for view in views}
    taken: list[Buffer] = []  # the latest holder of each piece of memory
    for step, views in enumerate(uses):
        for buffer in (view.buffer for view in views if view.buffer.memory is None):
            free = (
                x for x in taken if last[x] < step and 0 <= len(x.memory) - buffer.size < x.size
            )
            if donor := next(free, None):
                taken.remove(donor)
            buffer.memory = donor.memory if donor else np.zeros(buffer.size, dtype)
            taken.append(buffer)


class CompiledProgram:
    """Computes the array `result` from the state in `source`, by those of `steps` that it needs."""

    def __init__(
        self, source: View, steps: Sequence[CompiledLoop | Call], result: View, dtype: Any
    ) -> None:
        needed, uses = {result.buffer}, []
        for step in reversed(steps):
            if views := step.views(needed):
                needed |= {view.buffer for view in views}
                uses.append((step, views))
        self._uses = [[source], *(views for _, views in uses[::-1]), [result]]
        _allocate(self._uses, dtype)
        self._source, self._result = source.array(), result.array()
        self._runs = list(self._planned([step for step, _ in uses[::-1]], dtype))

    def _planned(self, steps: Sequence[Any], dtype: Any) -> Iterator[Callable[[float], None]]:
        """Yield functions of the time that take `steps` in turn.

        In one thread, consecutive loops make one call. Several threads share the rows of each loop.
        """
        threads = threads_for(self._source.size)
        for kind, group in itertools.groupby(steps, type):
            if kind is Call:
                yield from (step.bound() for step in group)
                continue
            loops = [step.calls(dtype) for step in group]
            for part in [loops] if threads == 1 else zip(loops):
                tables = [
                    CallTable([(loop, rows[k::threads], count) for loop, rows, count in part])
                    for k in range(min(threads, len(part[0][1])))
                ]
                yield lambda _, tables=tables: run_together(tables)  # type: ignore[misc]

    def __call__(self, state: Array, t: float) -> Array:
        self._source[...] = state
        for run in self._runs:
            run(t)
        return self._result.copy()
