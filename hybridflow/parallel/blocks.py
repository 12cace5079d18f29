"""Moves values between the ranks' blocks. A rank talks only to those that have what it wants."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition, Link, span
from hybridflow.support.tensors import Block, Values
from hybridflow.support.types import Array, Points

_Indices = list[tuple[int, Tensor]]  # rows, by the rank at the other end
_SKETCH = 16  # points along each axis
_SLAB = 2**16  # values


def _host(piece: Tensor) -> Array:
    return piece.detach().cpu().contiguous().resolve_conj().numpy()


def _overlaps(own: Array, others: Array) -> list[tuple[int, tuple[Any, ...]]]:
    """Each rank whose box meets `own`, and the index of their common part in `own`."""
    starts, stops = np.maximum(others[..., 0], own[:, 0]), np.minimum(others[..., 1], own[:, 1])
    return [
        (int(rank), (..., *map(slice, starts[rank] - own[:, 0], stops[rank] - own[:, 0])))
        for rank in np.flatnonzero((stops > starts).all(axis=1))
    ]


class Route:
    """From the boxes that ranks `have` to those that they `want`: `(rank, axis, 2)` each."""

    def __init__(self, link: Link, have: Array, want: Array) -> None:
        self._link, self._have, self._want = link, have, want
        self._same = np.array_equal(have, want)
        self._sends = _overlaps(have[link.rank], want)
        self._receives = _overlaps(want[link.rank], have)
        self._shape = tuple(np.diff(want[link.rank]).ravel().tolist())

    @functools.cached_property
    def back(self) -> "Route":
        return Route(self._link, self._want, self._have)

    def __call__(self, block: Tensor) -> Tensor:
        return block if self._same else _moved(block, self)

    def carry_back(self, gradient: Tensor) -> Tensor:
        return self.back.carry(gradient)

    def carry(self, block: Tensor) -> Tensor:
        rank = self._link.rank
        result = block.new_empty((*block.shape[: -len(self._shape)], *self._shape))
        parts = {peer: result[place] for peer, place in self._receives}
        inbox = {
            peer: torch.empty(x.shape, dtype=x.dtype) for peer, x in parts.items() if peer != rank
        }
        sends = [(peer, _host(block[place])) for peer, place in self._sends if peer != rank]
        self._link.exchange(sends, [(peer, x.numpy()) for peer, x in inbox.items()])
        inbox |= {peer: block[place] for peer, place in self._sends if peer == rank}
        for peer, part in parts.items():
            part.copy_(inbox[peer])
        return result


class Rows:
    """Brings rows along one axis, which has `size`, from whichever ranks have them.

    `wanted` gives the rows for a rank from the length of its line of ranks and its place there.
    Row -1 is zeros.
    """

    def __init__(
        self,
        decomp: Decomposition,
        axis: int,
        size: int,
        wanted: Callable[[int, int], Array],
        cuts: Points | None = None,
    ) -> None:
        peers = decomp.line(axis, decomp.cuts if cuts is None else cuts)
        count, place = len(peers), peers.index(decomp.rank)
        (start, stop), own = span(size, count, place), wanted(count, place)
        self._layout, self._dim, self._sizes = decomp, axis + 2, (stop - start, len(own))
        self._given: _Indices = []
        self._taken: _Indices = []
        for k, peer in enumerate(peers):
            (low, high), rows = span(size, count, k), wanted(count, k)
            if len(given := rows[(start <= rows) & (rows < stop)] - start):
                self._given.append((peer, _index(given)))
            if len(places := np.flatnonzero((low <= own) & (own < high))):
                self._taken.append((peer, _index(places)))

    def __call__(self, state: Tensor) -> Tensor:
        return _moved(state, self)

    def carry(self, state: Tensor) -> Tensor:
        return self._summed(state, self._given, self._taken, self._sizes[1])

    def carry_back(self, gradient: Tensor) -> Tensor:
        return self._summed(gradient, self._taken, self._given, self._sizes[0])

    def _summed(self, state: Tensor, given: _Indices, taken: _Indices, rows: int) -> Tensor:
        dim, rank, device = self._dim, self._layout.rank, state.device

        def sized(rows: int) -> Points:
            return (*state.shape[:dim], rows, *state.shape[dim + 1 :])

        parts = {peer: state.index_select(dim, index.to(device)) for peer, index in given}
        inbox = {p: torch.empty(sized(len(x)), dtype=state.dtype) for p, x in taken if p != rank}
        sends = [(peer, _host(x)) for peer, x in parts.items() if peer != rank]
        if sends or inbox:
            self._layout.link.exchange(sends, [(peer, x.numpy()) for peer, x in inbox.items()])
        result = state.new_zeros(sized(rows))
        for peer, index in taken:
            arrived = parts[rank] if peer == rank else inbox[peer].to(device)
            result.index_add_(dim, index.to(device), arrived)
        return result


def _index(rows: Array) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(rows)


class _Moved(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, block: Tensor, route: Route | Rows) -> Tensor:
        context.route = route
        return route.carry(block)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return context.route.carry_back(gradients[0]), None


def _moved(block: Tensor, route: Route | Rows) -> Tensor:
    if not block.requires_grad:
        return route.carry(block)
    return cast(Tensor, _Moved.apply(block, route))  # type: ignore[no-untyped-call]


def boxes(decomp: Decomposition, shape: Sequence[int], cuts: Points) -> Array:
    return np.array([decomp.spans(shape, cuts, rank) for rank in range(decomp.size)])


@functools.cache
def _route(decomp: Decomposition, shape: Points, old: Points, new: Points) -> Route:
    return Route(decomp.link, boxes(decomp, shape, old), boxes(decomp, shape, new))


def recut(
    decomp: Decomposition, block: Block, shape: Sequence[int], old: Points, new: Points
) -> Block:
    """The block of an array of `shape`, once the mesh cuts its `new` axes and not the `old`."""
    if old == new:
        return block
    route = _route(decomp, tuple(shape), old, new)
    return route(block) if isinstance(block, Tensor) else route(torch.tensor(block)).numpy()


def keeping(decomp: Decomposition, axis: int, dimension: int) -> Points:
    """Cuts that leave `axis` whole."""
    cuts = decomp.cuts
    spare = set(range(dimension)) - set(cuts) or set(cuts) - {axis}
    return tuple(min(spare) if a == axis else a for a in cuts)


def lines(decomp: Decomposition, state: Tensor, axis: int) -> Tensor:
    """A block of the state that holds whole lines along `axis`."""
    return recut(
        decomp, state, decomp.points(state), decomp.cuts, keeping(decomp, axis, state.ndim - 2)
    )


def by_lines(
    decomp: Decomposition,
    work: Callable[[Values], Values],
    block: Values,
    points: Points,
    axis: int,
    size: int = 0,
) -> Values:
    """`work` is given whole lines along an `axis` of a grid. It may give them another `size`."""
    cuts, after = keeping(decomp, axis, len(points)), list(points)
    after[axis] = size or points[axis]
    found = work(recut(decomp, block, points, decomp.cuts, cuts))
    return recut(decomp, found, after, cuts, decomp.cuts)


def permuted(decomp: Decomposition, state: Tensor, order: Sequence[int]) -> Tensor:
    """The block of the state with its axes in another order."""
    turned, cuts = state.permute(0, 1, *(axis + 2 for axis in order)), decomp.cuts
    points = decomp.points(state)
    return recut(
        decomp, turned, [points[axis] for axis in order], tuple(map(order.index, cuts)), cuts
    )


def take(
    decomp: Decomposition,
    state: Tensor,
    axis: int,
    sizes: tuple[int, int],
    wanted: Callable[[int, int], Array],
    cuts: Points | None = None,
) -> Tensor:
    """`Rows`, once. `wanted` gives a rank's from the ends of its share of `sizes[1]`."""
    return Rows(decomp, axis, sizes[0], lambda *place: wanted(*span(sizes[1], *place)), cuts)(state)


def corner(decomp: Decomposition, state: Tensor, points: Points) -> Tensor:
    """The state cut off at so many `points`, or filled up to them with zeros."""
    for axis, sizes in enumerate(zip(decomp.points(state), points)):
        state = take(decomp, state, axis, sizes, np.arange)
    return state


def nested(decomp: Decomposition, fine: Tensor, factor: int, firsts: Sequence[int]) -> Tensor:
    """Every `factor`-th point of each axis, from the first that is given."""
    for axis, (size, first) in enumerate(zip(decomp.points(fine), firsts)):
        rows = np.arange(first, size, factor)
        fine = take(decomp, fine, axis, (size, len(rows)), functools.partial(_between, rows))
    return fine


def at_largest(decomp: Decomposition, scores: Tensor, states: Tensor) -> Tensor:
    """The channels of `states` where `scores`, `(batch, *space)`, first take their maximum."""
    points = decomp.points(states)
    lines = decomp.own_lines(list(map(np.arange, points)))
    numbers = np.ravel_multi_index(np.ix_(np.arange(len(scores)), *lines), (len(scores), *points))
    first = decomp.least(numbers[scores.numpy() == decomp.largest(scores)])
    return decomp.total(states.movedim(1, -1)[torch.from_numpy(numbers == first)].sum(0))


def flipped(decomp: Decomposition, state: Tensor, axis: int, size: int) -> Tensor:
    if axis not in decomp.cuts:
        return state.flip(axis + 2)
    return take(
        decomp, state, axis, (size, size), lambda start, stop: size - 1 - np.arange(start, stop)
    )


def rolled(decomp: Decomposition, state: Tensor, axis: int, size: int, shift: int) -> Tensor:
    if axis not in decomp.cuts:
        return state.roll(shift, axis + 2)
    return take(decomp, state, axis, (size, size), lambda a, b: (np.arange(a, b) - shift) % size)


def part(values: Values, box: Iterable[slice]) -> Values:
    """A view of a `box` along the last axes."""
    return values[(..., *box)]


def own(decomp: Decomposition, values: Values, dimension: int) -> Values:
    """This rank's block of whole values, as a view."""
    return part(values, decomp.box(values.shape[values.ndim - dimension :]))


def whole(decomp: Decomposition, state: Tensor) -> Tensor:
    """All of a state, on every rank. Only an explicit request may ask for that."""
    if not decomp.distributed:
        return state
    filled = state.new_zeros((*state.shape[:2], *decomp.points(state)))
    own(decomp, filled, state.ndim - 2).copy_(state.detach())
    return decomp.total(filled)


def gathered(decomp: Decomposition, state: Tensor, points: Points) -> Tensor:
    """As `whole`, for a small grid, and with gradients."""
    for axis in decomp.cuts:
        state = _all_rows(decomp, axis, points[axis])(state)
    return state


@functools.lru_cache(64)
def _all_rows(decomp: Decomposition, axis: int, size: int) -> Rows:
    return Rows(decomp, axis, size, lambda *_: np.arange(size))


def sketch(
    decomp: Decomposition, state: Tensor, grid: Sequence[Array]
) -> tuple[Tensor, Sequence[Array]]:
    """The state at a few points from end to end of each axis, on every rank, and those points."""
    if not decomp.distributed:
        return state, grid
    chosen = [np.linspace(0, len(x) - 1, min(len(x), _SKETCH)).round().astype(int) for x in grid]
    for axis, (x, rows) in enumerate(zip(grid, chosen)):
        state = take(decomp, state, axis, (len(x), len(rows)), functools.partial(_between, rows))
    return whole(decomp, state), [x[rows] for x, rows in zip(grid, chosen)]


def _between(rows: Array, start: int, stop: int) -> Array:
    return rows[start:stop]


def white_noise(decomp: Decomposition, like: Tensor) -> Tensor:
    """The same standard normal values on every call and device."""
    values = normal(decomp, np.random.default_rng(0), like.shape[:2], decomp.points(like))
    return torch.from_numpy(values).to(like)


def slabs(points: Sequence[int]) -> list[slice]:
    """Parts of the first axis that are small enough to hold."""
    rows = max(1, _SLAB // math.prod(points[1:]))
    return [slice(start, min(start + rows, points[0])) for start in range(0, points[0], rows)]


def normal(
    decomp: Decomposition, random: np.random.Generator, leading: Sequence[int], points: Points
) -> Array:
    """The block of `random.standard_normal((*leading, *points))`, the same for any ranks."""
    if not decomp.distributed:
        return random.standard_normal((*leading, *points))
    (first, *rest), result = decomp.box(points), np.empty((*leading, *decomp.shape(points)))
    for index, slab in itertools.product(np.ndindex(*leading), slabs(points)):
        drawn = random.standard_normal((slab.stop - slab.start, *points[1:]))
        rows = np.arange(max(slab.start, first.start), min(slab.stop, first.stop))
        result[index][rows - first.start] = drawn[(rows - slab.start, *rest)]
    return result
