"""Runs kernels over a grid with ghost cells, laid out in one row for each channel. This is torch's.

A *pass* is a sequence of kernels. They read "state" and each other's outputs, and the last writes
"next". A state on an engine is a handle, which only that engine reads.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Kernel, Place
from hybridflow.support.tensors import Values, power
from hybridflow.support.types import Array, Points

GHOSTS = 3
Pass = tuple[Kernel, ...]
_TORCH: dict[str, Callable[..., Tensor]] = {"select": torch.where, "sqrt": lambda x: power(x, 0.5)}


class End(NamedTuple):
    """Writes the ghost cells of "state" beside the cells at one end of an axis."""

    axis: int
    side: int
    kernel: Kernel


class Engine:
    def __init__(self, points: Points, channels: int, like: Tensor) -> None:
        self.points, self.channels, self._like = points, channels, like.new_zeros(0)
        self.shape = tuple(n + 2 * GHOSTS for n in points)
        self.size = math.prod(self.shape)
        self.strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(points))]
        self.margin = GHOSTS * self.strides[0]  # Between the margins lie all cells of the grid.
        self.inside = (slice(None), *[slice(GHOSTS, -GHOSTS)] * len(points))
        self._fixed: dict[tuple[str, Any], Any] = {}

    def offset(self, place: Place) -> int:
        return sum(n * stride for n, stride in zip(place.shift, self.strides))

    def cells(self, end: End) -> Array:
        """With the ghost cells of later axes, which are filled first. That fills the corners."""
        lines = [np.arange(GHOSTS, n - GHOSTS) for n in self.shape[: end.axis]]
        lines.append(np.array([GHOSTS + end.side * (self.points[end.axis] - 1)]))
        lines += map(np.arange, self.shape[end.axis + 1 :])
        return np.ravel_multi_index(np.ix_(*lines), self.shape).ravel()

    def reaches(self, kernels: Pass) -> list[tuple[int, int]]:
        """How far before and after a stretch of results each kernel has to run."""
        needed, found = dict[str, tuple[int, int]](), []
        for kernel in reversed(kernels):
            wanted = [needed.get(place.name, (0, 0)) for place in kernel.outputs]
            found.append((min(x for x, _ in wanted), max(x for _, x in wanted)))
            for place in kernel.inputs:
                (low, high), offset = needed.get(place.name, (0, 0)), self.offset(place)
                needed[place.name] = (
                    min(low, found[-1][0] + offset),
                    max(high, found[-1][1] + offset),
                )
        return found[::-1]

    def set_number(self, key: Any, number: float | Tensor) -> None:
        self._fixed[UNIFORM, key] = self._like.new_zeros(()) + (
            number.to(self._like) if isinstance(number, Tensor) else number
        )

    def set_field(self, name: str, key: Any, values: Values) -> None:
        """`values` broadcast to the grid with its ghost cells."""
        self._fixed[name, key] = torch.as_tensor(values).expand(self.shape).flatten().to(self._like)

    def load(self, state: Tensor) -> Any:
        """From `(channel, *points)`."""
        padded = functional.pad(state[None], [GHOSTS] * 2 * len(self.points), "replicate")
        return padded[0].flatten(1)

    def unload(self, state: Any) -> Tensor:
        found: Tensor = state.view(-1, *self.shape)[self.inside]
        return found

    def rewrite(self, state: Any, write: Callable[[Tensor], None]) -> Any:
        """`write` changes `(channel, *shape)`, the state with its ghost cells, in place."""
        write((state := state.clone()).view(-1, *self.shape))
        return state

    def _evaluate(self, kernel: Kernel, read: Callable[[Place], Tensor]) -> dict[Place, Tensor]:
        values: dict[int, Tensor] = {}
        last_use = {x: k for k, node in kernel.nodes.items() for x in node if isinstance(x, int)}
        kept = set(kernel.outputs.values())

        def operand(x: int | float) -> Tensor:
            return values[x] if isinstance(x, int) else self._like.new_full((), x)

        for index, (operation, *operands) in kernel.nodes.items():
            if operation != "read":
                function = _TORCH.get(operation) or getattr(torch, operation)
                values[index] = function(*map(operand, operands))
                for x in operands:
                    if isinstance(x, int) and last_use[x] == index and x not in kept:
                        values.pop(x, None)
            elif (place := operands[0]).name == UNIFORM:
                values[index] = self._fixed[place[:2]]
            else:
                values[index] = read(place)
        return {place: operand(x) for place, x in kernel.outputs.items()}

    def _rows(self, state: Tensor) -> dict[tuple[str, Any], Tensor]:
        return self._fixed | {("state", channel): row for channel, row in enumerate(state)}

    def fill(self, ends: tuple[End, ...], state: Any) -> Any:
        for end in ends:
            rows, cells = self._rows(state), torch.from_numpy(self.cells(end)).to(state.device)
            found = self._evaluate(end.kernel, lambda p: rows[p[:2]][cells + self.offset(p)])  # noqa: B023
            places = [cells + self.offset(p) + p.channel * self.size for p in found]
            values = torch.cat([x.expand(len(cells)) for x in found.values()])
            state = state.flatten().index_copy(0, torch.cat(places), values).view_as(state)
        return state

    def _run(self, kernels: Pass, state: Tensor) -> dict[Place, Tensor]:
        arrays = {key: (row, 0) for key, row in self._rows(state).items()}  # with their first cells
        for kernel, (low, high) in zip(kernels, self.reaches(kernels)):
            start, count = self.margin + low, self.size - 2 * self.margin + high - low

            def read(place: Place, start: int = start, count: int = count) -> Tensor:
                row, first = arrays[place[:2]]
                return row.narrow(0, start + self.offset(place) - first, count)

            found = {p: x.expand(count) for p, x in self._evaluate(kernel, read).items()}
            arrays.update({place[:2]: (values, start) for place, values in found.items()})
        return found

    def run(self, kernels: Pass, state: Any, kept: Sequence[Any] = ()) -> Any:
        """The next state. Other handles than `state` and those `kept` may be used up."""
        rows = torch.stack(list(self._run(kernels, state).values()))
        return torch.cat([state[:, : self.margin], rows, state[:, -self.margin :]], 1)

    def largest(self, kernels: Pass, state: Any) -> float:
        """Of a pass with one output."""
        with torch.no_grad():
            (values,) = self._run(kernels, state).values()
        return float(values.max())
