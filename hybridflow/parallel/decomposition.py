"""Which block of a grid a rank holds, and sums over the ranks that hold the others.

Under a layout of several ranks, every tensor on a grid is this rank's block of it, and all of them
run the same code. So whatever decides a branch must come from a sum over them. Under `SERIAL`, the
layout of one process, the block is the grid and the sums do nothing.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybridflow.errors import HybridflowError
from hybridflow.support.types import Array, Points, T

Messages = Sequence[tuple[int, Array]]  # each with the rank at its other end
# A diagonal entry is a safe pivot if it is at least this share of its row's largest entry. One
# step of elimination then magnifies an entry by about 100 at most.
LEAST_PIVOT = 0.01


class Link(Protocol):
    """How ranks talk. All but `exchange` must be called by each of them."""

    rank: int

    def reduce(self, values: Array, largest: bool, along: Sequence[int] | None = None) -> Array:
        """The sum or the maximum over all ranks, or `along` some axes of their mesh."""

    def exchange(self, sends: Messages, receives: Messages) -> None: ...

    def share(self, value: Any) -> Any:
        """The first rank's."""

    def traded(self, parcels: Mapping[int, Any]) -> dict[int, Any]:
        """Sends each to its rank, and gives those that came. It is for set-up, and is slow."""

    def require_solver(self) -> None:
        """Refuses to go on if `solver` is not installed."""

    def solver(self, rows: Any, accuracy: float | None) -> Callable[[Array], Array]:
        """For a sparse matrix, of which each rank in turn has some `rows` and their unknowns.

        With an `accuracy` it iterates until the residual has fallen by that. It fails with NaN.
        """


def span(size: int, parts: int, part: int) -> tuple[int, int]:
    """Dedalus's rule. The last parts may be short or empty."""
    width = -(-size // parts)
    return min(part * width, size), min((part + 1) * width, size)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, link: Link, along: Sequence[int] | None) -> Tensor:
        context.ranks = link, along
        found = link.reduce(values.detach().cpu().numpy(), False, along)
        return torch.from_numpy(found).to(values.device)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Sum.forward(context, gradient, *context.ranks), None, None


_NOBODY = cast(Link, None)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Ranks on a `mesh`, whose axis `k` cuts the grid's axis `cuts[k]`."""

    link: Link = _NOBODY
    mesh: Points = ()
    cuts: Points = ()
    place: int = 0  # of this rank among those of the layout on its node

    def __deepcopy__(self, _: Any) -> "Decomposition":
        return self

    @property
    def size(self) -> int:
        return math.prod(self.mesh)

    @property
    def distributed(self) -> bool:
        return bool(self.mesh)

    @property
    def rank(self) -> int:
        return self.link.rank if self.mesh else 0

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def spans(self, shape: Sequence[int], cuts: Points, rank: int) -> list[tuple[int, int]]:
        """Where a rank's block starts and stops. Both axes of the mesh may cut the same axis."""
        parts, part = [1] * len(shape), [0] * len(shape)
        places = divmod(rank, self.mesh[-1])[-len(self.mesh) :] if self.mesh else ()
        for axis, count, place in zip(cuts, self.mesh, places):
            parts[axis], part[axis] = parts[axis] * count, part[axis] * count + place
        return list(map(span, shape, parts, part))

    def line(self, axis: int, cuts: Points) -> list[int]:
        """The ranks whose blocks lie in a row with ours along `axis`, in order."""
        if axis not in cuts:
            return [self.rank]
        across = self.mesh[-1]
        if cuts.index(axis) < len(cuts) - 1:
            return list(range(self.rank % across, self.size, across))
        return [self.rank - self.rank % across + k for k in range(across)]

    def box(self, points: Sequence[int], cuts: Points | None = None) -> tuple[slice, ...]:
        """This rank's block of a grid."""
        cuts = self.cuts if cuts is None else cuts
        return tuple(slice(*ends) for ends in self.spans(points, cuts, self.rank))

    def shape(self, points: Sequence[int], cuts: Points | None = None) -> Points:
        if not self.mesh:
            return tuple(points)
        return tuple(part.stop - part.start for part in self.box(points, cuts))

    def own_lines(self, lines: Sequence[Array], cuts: Points | None = None) -> list[Array]:
        """The block's part of one array for each axis, such as its coordinates."""
        return [line[part] for line, part in zip(lines, self.box(list(map(len, lines)), cuts))]

    def points(self, state: Tensor | Array) -> Points:
        """The whole grid of a block `(batch, channel, *space)`."""
        if not self.mesh:
            return tuple(state.shape[2:])
        copies = np.full(state.ndim - 2, self.size)
        copies[list(self.cuts)] //= self.mesh
        return tuple((self.total(np.array(state.shape[2:])) // copies).tolist())

    def _cutting(self, axes: Sequence[int]) -> list[int]:
        """The axes of the mesh that cut some `axes` of the grid."""
        return [k for k, axis in enumerate(self.cuts) if axis in axes]

    def total(self, values: T, axes: Sequence[int] | None = None) -> T:
        """The sum over all ranks, or over those that share out some `axes` of the grid.

        Its gradient is a sum too. So a loss that all ranks have counts once for each of them.
        """
        if not self.mesh:
            return values
        along = None if axes is None else self._cutting(axes)
        if not isinstance(values, Tensor):
            return cast(T, self.link.reduce(np.asarray(values), False, along)[()])
        return cast(T, _Sum.apply(values, self.link, along))  # type: ignore[no-untyped-call]

    def largest(self, values: Any, axis: int | tuple[int, ...] | None = None) -> Any:
        """The maximum of an array or a tensor on any device, over its `axis` and all ranks."""
        if isinstance(values, Tensor):
            values = values.detach().cpu()
        found = np.max(np.asarray(values, float), axis, initial=-np.inf)
        if not self.mesh:
            return found
        return self.link.reduce(np.where(np.isnan(found), np.inf, found), True)[()]

    def highest(self, number: float) -> float:
        """`largest` for one number, which costs one process nothing."""
        return float(self.largest(number)) if self.mesh else number

    def least(self, values: Any, axis: int | tuple[int, ...] | None = None) -> Any:
        return -self.largest(-values, axis)

    def grid_max(self, values: Tensor, dimension: int) -> Tensor:
        """Over the last dimensions, which it keeps."""
        if not self.mesh:
            return values.amax(tuple(range(-dimension, 0)), True)
        own = functional.pad(values.flatten(-dimension), (0, 1), value=-math.inf).amax(-1)
        found = torch.from_numpy(self.link.reduce(own.detach().cpu().numpy(), True)).to(own)
        if own.requires_grad:
            found = found + self.total(torch.where(own == found, own - own.detach(), 0))
        return found.view(*own.shape, *[1] * dimension)

    def most_along(self, values: Array, axes: Sequence[int]) -> Array:
        """The maximum over the ranks that share out some `axes` of the grid."""
        return self.link.reduce(values, True, self._cutting(axes)) if self.mesh else values

    def of_best(self, score: float, numbers: Sequence[float]) -> Array:
        """The `numbers` of the first rank with the highest `score`."""
        best = self.least(self.rank if score == self.highest(score) else self.size)
        return self.total(np.where(self.rank == best, numbers, 0.0))

    def require_solver(self) -> None:
        if self.mesh:
            self.link.require_solver()

    def extent(self, values: Any) -> float:
        """From the least value to the largest."""
        return float(self.largest(values) + self.largest(-values))

    def everywhere(self, flag: Any) -> bool:
        return not self.anywhere(not flag)

    def anywhere(self, flag: Any) -> bool:
        return bool(self.total(int(bool(flag))) if self.mesh else flag)

    def is_finite(self, state: Tensor) -> bool:
        return self.everywhere(state.isfinite().all())

    def mean_from(self, values: Tensor, dim: int) -> Tensor:
        """The mean over the dimensions from `dim` on, which end with the whole grid."""
        rows = values.flatten(dim)
        if not self.mesh:
            return rows.mean(dim)
        sums = rows.sum(dim).double()
        both = self.total(torch.cat([sums.flatten(), sums.new_tensor([rows.shape[dim]])]))
        return (both[:-1] / both[-1].detach()).view_as(sums).to(values.dtype)

    def grid_mean(self, state: Tensor) -> Tensor:
        """Of each member and channel, shaped to broadcast against the state."""
        return self.mean_from(state, 2).view(*state.shape[:2], *[1] * (state.ndim - 2))

    def rms(self, state: Tensor) -> Tensor:
        """The root mean square over channels and points, for each member of the batch."""
        return self.mean_from(state.square(), 1).sqrt()

    def shared(self, value: T) -> T:
        """The first rank's."""
        return cast(T, self.link.share(value)) if self.mesh else value

    def clock(self) -> float:
        """Seconds, the same on every rank."""
        return self.shared(time.perf_counter())

    def first(self, work: Callable[[], T]) -> T:
        """The first rank does `work` alone. Each gets its result, or its error."""
        if not self.mesh:
            return work()
        outcome: Any = None
        if self.leads:
            try:
                outcome = work()
            except (HybridflowError, OSError) as error:
                outcome = error
        if isinstance(outcome := self.shared(outcome), Exception):
            raise outcome
        return cast(T, outcome)


SERIAL = Decomposition()
