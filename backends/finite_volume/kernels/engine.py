"""Runs kernels in torch over a grid with ghost cells, flattened to one row for each channel.

On that flat grid, a neighbour along any axis lies a fixed number of cells away. A *pass* is a
sequence of kernels. They read the array "state" and each other's outputs, and the last one writes
the array "next".
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Kernel, Place
from hybridflow.support.tensors import Values, power
from hybridflow.support.types import Array, Points

GHOSTS = 3  # ghost cells on each side of each axis, which is as far as a pass may read
Pass = tuple[Kernel, ...]
_TORCH: dict[str, Callable[..., Tensor]] = {"select": torch.where, "sqrt": lambda x: power(x, 0.5)}


class End(NamedTuple):
    """The kernel that writes the ghost cells of "state" beyond one `side` (0 or 1) of `axis`."""

    axis: int
    side: int
    kernel: Kernel


class Engine:
    """Runs stencil kernels on a grid of `points` cells in torch, so that gradients and GPUs work.

    A state with `channels` components is loaded once, and is then passed around as a *handle*,
    which only its own engine can read. The tensor `like` gives the precision and the device.
    """

    def __init__(self, points: Points, channels: int, like: Tensor) -> None:
        self.points, self._like = points, like.new_zeros(0)
        self.shape = tuple(n + 2 * GHOSTS for n in points)
        self.size = math.prod(self.shape)
        self.strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(points))]
        self.margin = GHOSTS * self.strides[0]  # Between the margins lie all cells of the grid.
        self.inside = (slice(None), *[slice(GHOSTS, -GHOSTS)] * len(points))
        self._fixed: dict[tuple[str, Any], Any] = {}

    def offset(self, place: Place) -> int:
        """The offset, in the flattened grid, of the neighbouring cell that `place` refers to."""
        return sum(n * stride for n, stride in zip(place.shift, self.strides))

    def cells(self, end: End) -> Array:
        """The flat indices, `(cell,)`, of the layer of interior cells at one end of an axis.

        The layer includes the ghost cells of later axes. Filling those first fills the corners.
        """
        lines = [np.arange(GHOSTS, n - GHOSTS) for n in self.shape[: end.axis]]
        lines.append(np.array([GHOSTS + end.side * (self.points[end.axis] - 1)]))
        lines += map(np.arange, self.shape[end.axis + 1 :])
        return np.ravel_multi_index(np.ix_(*lines), self.shape).ravel()

    def reaches(self, kernels: Pass) -> list[tuple[int, int]]:
        """For each of a sequence of kernels, the extra cells `(low, high)` that later ones read.

        For final results in the flat range `start:stop`, it has to run on
        `start + low:stop + high`.
        """
        read_at: dict[str, set[int]] = defaultdict(lambda: {0})  # by later kernels, in each array
        reaches: list[tuple[int, int]] = []
        for kernel in reversed(kernels):
            wanted = [offset for place in kernel.outputs for offset in read_at[place.name]]
            reaches.insert(0, (min(wanted), max(wanted)))
            for place in kernel.inputs:
                read_at[place.name] |= {end + self.offset(place) for end in reaches[0]}
        return reaches

    def set_number(self, key: Any, number: float | Tensor) -> None:
        """Set the number that kernels read in every cell as `Place(UNIFORM, key)`."""
        value = number.to(self._like) if isinstance(number, Tensor) else number
        self._fixed[UNIFORM, key] = self._like.new_zeros(()) + value

    def set_field(self, name: str, key: Any, values: Values) -> None:
        """Set the array that kernels read as `Place(name, key)`. `values` broadcast to `shape`."""
        self._fixed[name, key] = torch.as_tensor(values).expand(self.shape).flatten().to(self._like)

    def load(self, state: Tensor) -> Any:
        """Take a state `(channel, *points)` and return its handle. Its ghost cells await `fill`."""
        padded = functional.pad(state[None], [GHOSTS] * 2 * len(self.points), "replicate")
        return padded[0].flatten(1)

    def unload(self, state: Any) -> Tensor:
        """The state behind a handle, as `(channel, *points)` without its ghost cells."""
        return cast(Tensor, state).view(-1, *self.shape)[self.inside]

    def rewrite(self, state: Any, write: Callable[[Tensor], None]) -> Any:
        """Let `write` modify a loaded state `(channel, *shape)`, and return its new handle.

        The array includes the ghost cells, as a halo exchange needs.
        """
        write((state := state.clone()).view(-1, *self.shape))
        return state

    def _evaluate(self, kernel: Kernel, read: Callable[[Place], Tensor]) -> dict[Place, Tensor]:
        """Evaluate a kernel's outputs in torch, from the inputs that `read` gives.

        Each intermediate tensor is freed after its last use.
        """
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
            else:
                (place,) = operands
                values[index] = self._fixed[place[:2]] if place.name == UNIFORM else read(place)
        return {place: operand(x) for place, x in kernel.outputs.items()}

    def _rows(self, state: Tensor) -> dict[tuple[str, Any], Tensor]:
        return self._fixed | {("state", channel): row for channel, row in enumerate(state)}

    def fill(self, ends: tuple[End, ...], state: Any) -> Any:
        """Write a state's ghost cells at each of `ends` in turn, and return the new handle."""
        for end in ends:
            rows, cells = self._rows(state), torch.from_numpy(self.cells(end)).to(state.device)
            ghosts = self._evaluate(end.kernel, lambda p: rows[p[:2]][cells + self.offset(p)])  # noqa: B023
            places = [cells + self.offset(p) + p.channel * self.size for p in ghosts]
            values = torch.cat([x.expand(len(cells)) for x in ghosts.values()])
            state = state.flatten().index_copy(0, torch.cat(places), values).view_as(state)
        return state

    def _run(self, kernels: Pass, state: Tensor) -> dict[Place, Tensor]:
        """Run a sequence of kernels over the grid, and return the last one's outputs, flattened."""
        arrays = {key: (row, 0) for key, row in self._rows(state).items()}  # with their first cells
        for kernel, (low, high) in zip(kernels, self.reaches(kernels)):
            start, count = self.margin + low, self.size - 2 * self.margin + high - low

            def read(place: Place, start: int = start, count: int = count) -> Tensor:
                row, first = arrays[place[:2]]
                return row.narrow(0, start + self.offset(place) - first, count)

            outputs = {p: x.expand(count) for p, x in self._evaluate(kernel, read).items()}
            arrays.update({place[:2]: (values, start) for place, values in outputs.items()})
        return outputs

    def run(self, kernels: Pass, state: Any, kept: Sequence[Any] = ()) -> Any:
        """Apply a sequence of kernels to a loaded state, and return the handle of the result.

        Its ghost cells await `fill`. Handles other than `state` and those in `kept` may become
        invalid.
        """
        rows = torch.stack(list(self._run(kernels, state).values()))
        return torch.cat([state[:, : self.margin], rows, state[:, -self.margin :]], 1)

    def largest(self, kernels: Pass, state: Any) -> float:
        """The maximum over the grid of the single output of some kernels, such as a wave speed."""
        with torch.no_grad():
            (values,) = self._run(kernels, state).values()
        return float(values.max())
