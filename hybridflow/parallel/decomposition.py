"""The decomposition of a grid into blocks, one for each rank, and the ranks' communication.

With several ranks, every tensor on a grid is this rank's block of it, and all ranks run the same
code. So whatever decides a branch must come from a reduction over the ranks. With `SERIAL`, the
decomposition of one process, the block is the whole grid and nothing is communicated.
"""

import importlib.util
import math
import operator
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import HybridflowError, UnsupportedError
from hybridflow.support.tensors import Values, library, linear_map
from hybridflow.support.types import Array, Points, T

if TYPE_CHECKING:
    from hybridflow.parallel.mpi import MpiLink

Places = Mapping[int, Any]  # indices into one of this rank's arrays, by the rank at the other end

# A diagonal entry is a safe pivot if it is at least this share of its row's largest entry. One
# step of elimination then magnifies an entry by about 100 at most.
LEAST_PIVOT = 0.01

_NO_LINK = cast("MpiLink", None)


def span(size: int, parts: int, part: int) -> tuple[int, int]:
    """The start and stop of one of `parts` shares of `size` points.

    As in Dedalus, a share has `ceil(size/parts)` points, so the last ones may be short or empty.
    """
    width = -(-size // parts)
    return min(part * width, size), min((part + 1) * width, size)


def _buffer(values: Values) -> Array:
    """Return an array or tensor as a contiguous NumPy array for MPI, with a copy only if needed."""
    if isinstance(values, Tensor):
        return values.contiguous().numpy(force=True)
    return np.ascontiguousarray(values)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The ranks that share a grid, and the block of it that each one holds.

    The ranks form a `mesh` of one or two axes, in row-major order. The mesh's axis `k` cuts the
    grid's axis `cuts[k]`. Every rank must call the methods that communicate, in the same order.
    """

    link: "MpiLink" = _NO_LINK
    mesh: Points = ()
    cuts: Points = ()
    place: int = 0  # this rank's index among the ranks of the mesh on its node

    def __deepcopy__(self, _: Any) -> "Decomposition":
        return self

    @property
    def size(self) -> int:
        """The number of ranks."""
        return math.prod(self.mesh)

    @property
    def distributed(self) -> bool:
        """True if several ranks share the grid."""
        return bool(self.mesh)

    @property
    def rank(self) -> int:
        """This process's number among the ranks that share the grid, from 0."""
        return self.link.rank if self.mesh else 0

    @property
    def leads(self) -> bool:
        """True on rank 0, which prints and creates files."""
        return self.rank == 0

    def spans(self, shape: Sequence[int], cuts: Points, rank: int) -> list[tuple[int, int]]:
        """Return the `(start, stop)` along each axis of `rank`'s part of an array of `shape`.

        `cuts` are the array's axes that are split among the ranks, and may name one axis twice.
        """
        parts, part = [1] * len(shape), [0] * len(shape)
        places = divmod(rank, self.mesh[-1])[-len(self.mesh) :] if self.mesh else ()
        for axis, count, place in zip(cuts, self.mesh, places):
            parts[axis] *= count
            part[axis] = part[axis] * count + place
        return list(map(span, shape, parts, part))

    def line(self, axis: int, cuts: Points) -> Sequence[int]:
        """The ranks whose blocks line up with this rank's along `axis`, in order, itself too."""
        if axis not in cuts:
            return [self.rank]
        columns = self.mesh[-1]
        column = self.rank % columns
        if cuts.index(axis) < len(cuts) - 1:
            return range(column, self.size, columns)
        return range(self.rank - column, self.rank - column + columns)

    def box(self, points: Sequence[int], cuts: Points = ()) -> tuple[slice, ...]:
        """Return the slices that select this rank's part from a whole grid of `points`.

        `cuts` are the axes that are split among the ranks, if they are not `self.cuts`.
        """
        return tuple(slice(*ends) for ends in self.spans(points, cuts or self.cuts, self.rank))

    def shape(self, points: Sequence[int], cuts: Points = ()) -> Points:
        """The shape of this rank's block of a grid of `points`."""
        if not self.mesh:
            return tuple(points)
        return tuple(part.stop - part.start for part in self.box(points, cuts))

    def local_lines(self, lines: Sequence[Array], cuts: Points = ()) -> list[Array]:
        """This rank's part of each of `lines`, which are 1-D arrays along the grid's axes."""
        return [line[part] for line, part in zip(lines, self.box(list(map(len, lines)), cuts))]

    def points(self, state: Tensor | Array) -> Points:
        """The shape of the whole grid, summed from the ranks' blocks `(batch, channel, *space)`."""
        if not self.mesh:
            return tuple(state.shape[2:])
        copies = np.full(state.ndim - 2, self.size)
        copies[list(self.cuts)] //= self.mesh
        return tuple((self.total(np.array(state.shape[2:])) // copies).tolist())

    def move(
        self,
        source: Values,
        sends: Places,
        target: Values,
        receives: Places,
        store: Callable[[Any, Any, Any], None] = operator.setitem,
    ) -> None:
        """Sends `source[sends[p]]` to each rank p, and stores its message in `target[receives[p]]`.

        All field data travel between ranks through this method. Both arguments are tensors, on any
        device, or both are arrays. A rank talks only to those that it names, and may name itself.
        `store(target, index, values)` may add instead of assigning.
        """
        rank, empty = self.rank, library(target).empty
        outbox = [(peer, _buffer(source[index])) for peer, index in sends.items() if peer != rank]
        shapes = {peer: target[index].shape for peer, index in receives.items() if peer != rank}
        inbox = {peer: empty(shape, dtype=target.dtype) for peer, shape in shapes.items()}
        if outbox or inbox:
            self.link.exchange(outbox, [(peer, np.asarray(x)) for peer, x in inbox.items()])
        for peer, index in receives.items():
            part = source[sends[rank]] if peer == rank else inbox[peer]
            store(target, index, part.to(target.device) if isinstance(part, Tensor) else part)

    def _cutting(self, axes: Sequence[int]) -> list[int]:
        """Return the axes of the process mesh that split any of the grid's `axes`."""
        return [k for k, axis in enumerate(self.cuts) if axis in axes]

    def total(self, values: T, axes: Sequence[int] | None = None) -> T:
        """The elementwise sum over all ranks, or over those that share the grid's `axes`.

        The gradient is summed too, so a loss that all ranks compute counts once for each of them.
        """
        if not self.mesh:
            return values
        along = None if axes is None else self._cutting(axes)
        if not isinstance(values, Tensor):
            return cast(T, self.link.reduce(values, False, along)[()])

        def summed(x: Tensor) -> Tensor:
            return torch.from_numpy(self.link.reduce(x, False, along)).to(x.device)

        return cast(T, linear_map(values, summed, summed))

    def largest(self, values: Any, axis: int | tuple[int, ...] | None = None) -> Any:
        """The maximum of an array or tensor over its `axis` and over all ranks, in NumPy.

        With several ranks, NaN counts as infinity.
        """
        if isinstance(values, Tensor):
            values = values.detach().cpu()
        local = np.max(np.asarray(values, float), axis, initial=-np.inf)
        if not self.mesh:
            return local
        return self.link.reduce(np.where(np.isnan(local), np.inf, local), True)[()]

    def highest(self, number: float) -> float:
        """The maximum of one number over all ranks. In one process it costs no NumPy call."""
        return float(self.largest(number)) if self.mesh else number

    def least(self, values: Any, axis: int | tuple[int, ...] | None = None) -> Any:
        """The minimum of an array or tensor over its `axis` and over all ranks, in NumPy."""
        return -self.largest(-values, axis)

    def grid_max(self, values: Tensor, dimension: int) -> Tensor:
        """The differentiable maximum over a grid: the last `dimension` axes, kept with size 1."""
        if not self.mesh:
            return values.amax(tuple(range(-dimension, 0)), True)
        # The padding gives an empty block a maximum.
        local = torch.constant_pad_nd(values.flatten(-dimension), (0, 1), -math.inf).amax(-1)
        peak = torch.from_numpy(self.link.reduce(local, True)).to(local)
        if local.requires_grad:
            peak = peak + self.total(torch.where(local == peak, local - local.detach(), 0))
        return peak.view(*local.shape, *[1] * dimension)

    def most_along(self, values: Array, axes: Sequence[int]) -> Array:
        """The elementwise maximum over the MPI ranks that lie in line along the grid's `axes`."""
        return self.link.reduce(values, True, self._cutting(axes)) if self.mesh else values

    def of_best(self, score: float, numbers: Sequence[float]) -> Array:
        """Return on all ranks the `numbers` of the rank whose `score` is highest.

        The lowest rank wins a tie.
        """
        best = self.least(self.rank if score == self.highest(score) else self.size)
        return self.total(np.where(self.rank == best, numbers, 0.0))

    def require_solver(self) -> None:
        """Raises `UnsupportedError` if sparse solves would span ranks and PETSc is missing."""
        if self.mesh and importlib.util.find_spec("petsc4py") is None:
            raise UnsupportedError(
                "On several MPI ranks, implicit steps and the pressure beside solids need PETSc, "
                "but petsc4py is missing. Run without mpiexec, or add the extra [petsc] as in "
                "docs/install.md."
            )

    def extent(self, values: Any) -> float:
        """The largest of the values on all ranks, less the smallest."""
        return float(self.largest(values) - self.least(values))

    def everywhere(self, flag: Any) -> bool:
        """True if `flag` is true on every rank."""
        return not self.anywhere(not flag)

    def anywhere(self, flag: Any) -> bool:
        """True if `flag` is true on at least one rank."""
        return bool(self.total(int(bool(flag))) if self.mesh else flag)

    def is_finite(self, state: Tensor) -> bool:
        """True if no rank's block holds an infinity or NaN."""
        return self.everywhere(state.isfinite().all())

    def mean_from(self, values: Tensor, dim: int) -> Tensor:
        """Average a distributed tensor over its dimensions from `dim` on, the grid's included."""
        rows = values.flatten(dim)
        if not self.mesh:
            return rows.mean(dim)
        sums = rows.sum(dim).double()
        # The count of values travels in the same message as their sums.
        totals = self.total(torch.cat([sums.flatten(), sums.new_tensor([rows.shape[dim]])]))
        return (totals[:-1] / totals[-1].detach()).view_as(sums).to(values.dtype)

    def grid_mean(self, state: Tensor) -> Tensor:
        """The mean of a state over the whole grid, as `(batch, channel, 1, ...)`."""
        return self.mean_from(state, 2).view(*state.shape[:2], *[1] * (state.ndim - 2))

    def rms(self, state: Tensor) -> Tensor:
        """The root mean square of a state over its channels and the whole grid, as `(batch,)`."""
        return self.mean_from(state.square(), 1).sqrt()

    def shared(self, value: T) -> T:
        """Broadcasts rank 0's `value`, which may be any object that pickles, to every rank."""
        return cast(T, self.link.share(value)) if self.mesh else value

    def clock(self) -> float:
        """Rank 0's `time.perf_counter()`, so that all ranks decide alike on a time limit."""
        return self.shared(time.perf_counter())

    def first(self, work: Callable[[], T]) -> T:
        """Calls `work` on rank 0 alone. Every rank returns its result, or raises its error."""
        if not self.mesh:
            return work()
        try:
            outcome: Any = work() if self.leads else None
        except (HybridflowError, OSError) as error:
            outcome = error
        if isinstance(outcome := self.shared(outcome), Exception):
            raise outcome
        return cast(T, outcome)


SERIAL = Decomposition()
