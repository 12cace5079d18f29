"""Runs a torch function of a state as machine code, by recording its arithmetic once.

    rates = Recorded(lambda state, t: torch.diff(state**2 / 2, dim=2))
    rates(state, 0.0)

The first call with a shape of state runs the function in torch, and notes each operation that
depends on the state. Slices cost nothing, since they only shift an address. All other tensors are
constants. Elementwise operations of one shape are traced into one kernel, until one of them reads a
neighbour's result. `program` then runs those kernels.

The function must not branch on the state's values, nor change a tensor in place. Whatever it
computes from the time, or from anything else that changes, must go through `in_python`.
"""

import functools
import math
import operator
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, wrap_torch_function

from hybridflow.backends.finite_volume.kernels import tracing
from hybridflow.backends.finite_volume.kernels.program import (
    Buffer,
    Call,
    CompiledLoop,
    CompiledProgram,
    Time,
    View,
)
from hybridflow.backends.finite_volume.kernels.tracing import Number, choose, larger, smaller
from hybridflow.problem.equations.algebra import FUNCTIONS
from hybridflow.support.tensors import CachedArray, Values, in_torch, on_host
from hybridflow.support.types import Array

_KEPT = 4  # programs of one function, each for one shape and precision of the state


def _clamp(value: Number, min: Number = None, max: Number = None) -> Number:
    value = value if min is None else larger(min, value)
    return value if max is None else smaller(max, value)


def _nan_to_num(value: Number, nan: Number, above: Number, below: Number) -> Number:
    other = choose(value, 0, above, choose(0, value, below, nan))
    return choose(math.inf, abs(value), value, other)


# torch's elementwise operations by name, on traced values. A truth value is 0 or 1.
_FORMULAS: dict[str, Callable[..., Number]] = {
    **{name: getattr(tracing, name) for name in FUNCTIONS},
    "add": lambda first, second, alpha=1: first + alpha * second,
    "sub": lambda first, second, alpha=1: first - alpha * second,
    "__rsub__": lambda first, second: second - first,
    "mul": operator.mul,
    "div": operator.truediv,
    "__rdiv__": lambda first, second: second / first,
    "neg": operator.neg,
    "pow": operator.pow,
    "addcmul": lambda total, first, second: total + first * second,
    "lerp": lambda first, second, weight: (1 - weight) * first + weight * second,
    "maximum": larger,
    "minimum": smaller,
    "clamp": _clamp,
    "nan_to_num": _nan_to_num,
    "gt": lambda first, second: choose(first, second, 1, 0),
    "where": tracing.where,
    "clone": lambda value: value,
}
_UNIFORM = {"zeros_like", "full_like", "new_zeros"}  # These take only a shape from the state.
_READING = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__setitem__"}


@wrap_torch_function(lambda *arguments: arguments)
def in_python(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Return `function(*arguments)`. A recording calls it anew each time, and does not trace it.

    The `arguments` must have all that it reads of the state and the time.
    """
    return function(*arguments)


class _Recorder(TorchFunctionMode):
    """Notes the torch operations that depend on the tensor `state`, while it is the active mode.

    `levels[n]` has the loops and the calls of Python that need only results of lower levels.
    """

    def __init__(self, state: Tensor) -> None:
        self._dtype = state.dtype
        self._buffers: Any = weakref.WeakKeyDictionary()  # by storage, for all but constants
        self._loops: dict[tuple[int, tuple[int, ...]], CompiledLoop] = {}
        self.levels: dict[int, list[CompiledLoop | Call]] = defaultdict(list)
        self.source = self._allocated(state)

    def _allocated(self, result: Tensor) -> View:
        """Give a new buffer to a tensor that has just been computed, and return its view."""
        self._buffers[result.untyped_storage()] = Buffer(result.numel())
        return self.view(result)

    def _varies(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return value.untyped_storage() in self._buffers
        return any(map(self._varies, value)) if type(value) is list else type(value) is Time

    def view(self, value: Tensor | float, shape: Sequence[int] | None = None) -> View:
        """Where a program finds a tensor or a number, broadcast to `shape`."""
        if not (isinstance(value, Tensor) and self._varies(value)):
            value = torch.as_tensor(value, dtype=self._dtype)
            memory = value.new_empty(0).set_(value.untyped_storage()).numpy()
            buffer = Buffer(len(memory), memory)
        else:
            buffer = self._buffers[value.untyped_storage()]
        shape = tuple(value.shape if shape is None else shape)
        strides = [step * (n > 1) for step, n in zip(value.stride(), value.shape)]
        padding = [0] * (len(shape) - value.ndim)
        return View(buffer, int(value.storage_offset()), shape, (*padding, *strides))

    def _compute(self, result: View, formula: Any, *operands: Any, **keywords: Any) -> None:
        """Trace an elementwise operation into the earliest loop of its shape that can hold it.

        Floats are read from memory, so that one piece of code serves all grids and parameters.
        """
        shape, given = result.shape, [*operands, *keywords.values()]
        if 0 in shape:
            return
        kinds = Tensor if formula is operator.pow else (Tensor, float)
        given = [self.view(x, shape) if isinstance(x, kinds) else x for x in given]
        views = (x for x in given if isinstance(x, View))
        level = max(x.buffer.writers.get(x, x.buffer.level + 1) for x in views)
        if not (loop := self._loops.get((level, shape))):
            self.levels[level].append(
                loop := self._loops.setdefault((level, shape), CompiledLoop(shape))
            )
        given = [loop.read(x) if isinstance(x, View) else x for x in given]
        named = dict(zip(keywords, given[len(operands) :]))
        loop.results[result] = formula(*given[: len(operands)], **named)
        result.buffer.writers[result] = level

    def _difference(self, field: Tensor, n: int = 1, dim: int = -1) -> Tensor:
        with self:
            for size in range(field.shape[dim] - 1, 0, -1)[:n]:
                field = field.narrow(dim, 1, size) - field.narrow(dim, 0, size)
        return field

    def _join(self, result: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
        self._allocated(result)
        for part, place in zip(parts, result.split([x.shape[dim] for x in parts], dim)):
            self._compute(self.view(place), _FORMULAS["clone"], part)

    def _pick(self, result: Tensor, field: Tensor, dim: int, indices: Tensor) -> None:
        view, shape = self.view(field), tuple(result.shape)
        picks = view.strides[dim] * indices.view(-1, *[1] * (field.ndim - 2 - dim))
        strides = *view.strides[:dim], 0, *view.strides[dim + 1 :]
        view = View(
            view.buffer, view.offset, shape, strides, CachedArray(picks.expand(shape[:-1]).numpy())
        )
        self._compute(self._allocated(result), _FORMULAS["clone"], view)

    def _call(self, result: Tensor, function: Any, arguments: Sequence[Any]) -> None:
        given = [
            self.view(x) if isinstance(x, Tensor) and self._varies(x) else x for x in arguments
        ]
        level = max((x.buffer.level + 1 for x in given if isinstance(x, View)), default=0)
        self.levels[level].append(Call(function, given, view := self._allocated(result)))
        view.buffer.writers[None] = level

    def __torch_function__(
        self, function: Any, types: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        name, keywords = function.__name__, keywords or {}
        given = [*arguments, *keywords.values()]
        if name == "__get__" or not (function is in_python or self._varies(given)):
            return function(*arguments, **keywords)
        if name in _READING or (name[-1] == "_" and name[0] != "_"):
            raise TypeError(f"A recorded function cannot apply {name} to the state.")
        if name == "diff":
            return self._difference(*arguments, **keywords)
        result = function(*arguments, **keywords)
        if not isinstance(result, Tensor):
            return result
        if name in _UNIFORM:
            return result.new_full((), arguments[1] if name == "full_like" else 0).expand_as(result)
        first = arguments[0]
        if isinstance(first, Tensor) and first.untyped_storage() is result.untyped_storage():
            return result  # It is a view.
        if name in _FORMULAS:
            self._compute(self._allocated(result), _FORMULAS[name], *arguments, **keywords)
        elif name == "cat":
            self._join(result, *arguments)
        elif name == "index_select" and 0 <= arguments[1] < result.ndim - 1:
            self._pick(result, *arguments)
        else:  # Its result may be a cached tensor, which must keep counting as a constant.
            result = result.clone(memory_format=torch.contiguous_format)
            self._call(result, functools.partial(function, **keywords), arguments)
        return result


class Recorded:
    """A torch `function(state, t)` that runs as machine code, wherever no gradient is needed.

    The state may be a tensor or a NumPy array, and the result is of the same kind. torch runs the
    function on other devices, and also whenever `needs_torch()` says so.
    """

    def __init__(
        self, function: Callable[[Tensor, float], Tensor], needs_torch: Callable[[], bool] = bool
    ) -> None:
        self._function, self._needs_torch = function, needs_torch
        self._programs: dict[Any, CompiledProgram] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy records anew, since machine code holds the addresses of the original's arrays."""
        return self.__dict__ | {"_programs": {}}

    def _record(self, array: Array, t: float) -> CompiledProgram:
        with torch.inference_mode(False), torch.no_grad():
            state = torch.from_numpy(array.copy())
            with _Recorder(state) as recorder:
                result = self._function(state, Time(t))
            steps = [step for _, steps in sorted(recorder.levels.items()) for step in steps]
            return CompiledProgram(recorder.source, steps, recorder.view(result), array.dtype)

    def __call__(self, state: Values, t: float) -> Values:
        array = state if type(state) is np.ndarray else on_host(state)
        if array is None or not array.size or self._needs_torch():
            return in_torch(lambda x: self._function(x, t), state)
        key = array.shape, array.dtype, threading.get_ident()
        if not (program := self._programs.get(key)):
            recent = list(self._programs.items())[1 - _KEPT :]
            self._programs = dict([*recent, (key, program := self._record(array, t))])
        result = program(array, t)
        return result if array is state else torch.from_numpy(result)
