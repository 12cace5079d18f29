"""The ranks that hold a state between them, and sums over those ranks.

Inside `among(group)`, every tensor on a grid is this rank's block of it, and all ranks of the
group run the same code. So whatever decides a branch must come from a sum over them. Outside, the
group is one rank, the block is the whole, and these functions do nothing.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow import errors
from hybridflow.protocols import Array, Points, T

Messages = Sequence[tuple[int, Array]]  # each with the rank at its other end


class Link(Protocol):
    """How ranks talk. All but `exchange` must be called by each of them."""

    rank: int

    def reduce(self, values: Array, largest: bool, along: Sequence[int] | None = None) -> Array:
        """The sum or the maximum over all ranks, or `along` some axes of their mesh."""

    def exchange(self, sends: Messages, receives: Messages) -> None: ...

    def share(self, value: Any) -> Any:
        """The first rank's."""


def span(size: int, parts: int, part: int) -> tuple[int, int]:
    """Dedalus's rule. The last parts may be short or empty."""
    width = -(-size // parts)
    return min(part * width, size), min((part + 1) * width, size)


_NOBODY = cast(Link, None)


@dataclass(frozen=True, eq=False)
class Group:
    """Ranks on a `mesh`, whose axis `k` cuts the grid's axis `cuts[k]`."""

    link: Link = _NOBODY
    mesh: Points = ()
    cuts: Points = ()
    place: int = 0  # of this rank among those of the group on its node

    @functools.cached_property
    def size(self) -> int:
        return math.prod(self.mesh)

    @property
    def rank(self) -> int:
        return self.link.rank if self.mesh else 0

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


ALONE = _current = Group()


def current() -> Group:
    return _current


def several() -> bool:
    return _current is not ALONE


def leads() -> bool:
    return _current.rank == 0


@contextlib.contextmanager
def among(group: Group) -> Iterator[None]:
    global _current
    before, quiet = _current, errors.quiet
    _current, errors.quiet = group, quiet or group.rank > 0
    try:
        yield
    finally:
        _current, errors.quiet = before, quiet


def box(points: Sequence[int], cuts: Points | None = None) -> tuple[slice, ...]:
    """This rank's block of a grid."""
    cuts = _current.cuts if cuts is None else cuts
    return tuple(slice(*ends) for ends in _current.spans(points, cuts, _current.rank))


def shape(points: Sequence[int], cuts: Points | None = None) -> Points:
    if not several():
        return tuple(points)
    return tuple(part.stop - part.start for part in box(points, cuts))


def own_lines(lines: Sequence[Array], cuts: Points | None = None) -> list[Array]:
    """The block's part of one array for each axis, such as its coordinates."""
    return [line[part] for line, part in zip(lines, box([len(line) for line in lines], cuts))]


def points(state: Tensor | Array) -> Points:
    """The whole grid of a block `(batch, channel, *space)`."""
    if not several():
        return tuple(state.shape[2:])
    copies = np.full(state.ndim - 2, _current.size)
    copies[list(_current.cuts)] //= _current.mesh
    return tuple((total(np.array(state.shape[2:])) // copies).tolist())


def total(values: T, axes: Sequence[int] | None = None) -> T:
    """The sum over all ranks, or over those that share out some `axes` of the grid.

    A gradient reaches this rank's own part.
    """
    if not several():
        return values
    along = None if axes is None else [k for k, axis in enumerate(_current.cuts) if axis in axes]
    if not isinstance(values, Tensor):
        return cast(T, _current.link.reduce(np.asarray(values), False, along)[()])
    found = _current.link.reduce(values.detach().cpu().numpy(), False, along)
    summed = torch.from_numpy(found).to(values.device)
    return cast(T, summed + (values - values.detach()) if values.requires_grad else summed)


def largest(values: Any, axis: int | tuple[int, ...] | None = None) -> Any:
    """The maximum of an array or a tensor on the host, over its `axis` and all ranks."""
    found = np.max(np.asarray(values, float), axis, initial=-np.inf)
    if not several():
        return found
    return _current.link.reduce(np.where(np.isnan(found), np.inf, found), True)[()]


def extent(values: Any) -> float:
    """From the least value to the largest."""
    return float(largest(values) + largest(-values))


def everywhere(flag: Any) -> bool:
    return not total(int(not flag))


def anywhere(flag: Any) -> bool:
    return bool(total(int(bool(flag))))


def shared(value: T) -> T:
    """The first rank's."""
    return cast(T, _current.link.share(value)) if several() else value


def clock() -> float:
    """Seconds, the same on every rank."""
    return shared(time.perf_counter())


def first(work: Callable[[], T]) -> T:
    """The first rank does `work` alone. Each gets its result, or its error."""
    if not several():
        return work()
    outcome: Any = None
    if leads():
        try:
            with among(ALONE):
                outcome = work()
        except (errors.HybridflowError, OSError) as error:
            outcome = error
    if isinstance(outcome := shared(outcome), Exception):
        raise outcome
    return cast(T, outcome)
