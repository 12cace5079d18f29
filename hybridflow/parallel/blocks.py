"""Transposes, gathers, shifts and samples of arrays that are distributed over MPI ranks.

A block is one rank's part of the grid, and a state is this rank's `(batch, channel, *block)`.
`axis` counts the grid's axes only. The cuts are the axes that are split among the ranks.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition, span
from hybridflow.parallel.exchange import Rows, between_boxes
from hybridflow.support.tensors import Block, Values
from hybridflow.support.types import Array, Points

_SKETCH_POINTS = 16  # along each axis: few enough for every rank to hold all of a 3-D sketch
_SLAB_VALUES = 2**16  # half a megabyte in float64, which is small beside a rank's block


def boxes(decomp: Decomposition, shape: Sequence[int], cuts: Points) -> Array:
    """Where each rank's block of an array of `shape` starts and stops, as `(rank, axis, 2)`."""
    return np.array([decomp.spans(shape, cuts, rank) for rank in range(decomp.size)])


@functools.cache
def _transpose(decomp: Decomposition, shape: Points, old: Points, new: Points) -> Values:
    """Return the cached MPI transpose of an array of `shape` from split axes `old` to `new`."""
    return between_boxes(decomp, boxes(decomp, shape, old), boxes(decomp, shape, new))


def recut(
    decomp: Decomposition, block: Block, shape: Sequence[int], old: Points, new: Points
) -> Block:
    """Transpose a distributed array, so that the ranks split its axes `new` instead of `old`.

    `block` is this rank's part before, and the result its part after. `shape` is that of the whole
    array along its last axes.
    """
    return block if old == new else _transpose(decomp, tuple(shape), old, new)(block)


def keeping(decomp: Decomposition, axis: int, dimension: int) -> Points:
    """Return the axes to split among the ranks so that each holds whole lines along `axis`.

    If `axis` is split at present, another of the grid's `dimension` axes takes its place.
    """
    cuts = decomp.cuts
    spare = set(range(dimension)) - set(cuts) or set(cuts) - {axis}
    return tuple(min(spare) if a == axis else a for a in cuts)


def lines(decomp: Decomposition, state: Tensor, axis: int) -> Tensor:
    """The state transposed so that this rank's block holds whole lines along `axis`."""
    cuts = keeping(decomp, axis, state.ndim - 2)
    return recut(decomp, state, decomp.points(state), decomp.cuts, cuts)


def by_lines(
    decomp: Decomposition,
    work: Callable[[Values], Values],
    block: Values,
    points: Points,
    axis: int,
    size: int = 0,
) -> Values:
    """Applies `work` to whole lines along `axis`, and returns this rank's block of the result.

    `block` is `(..., *block)` on a grid of `points`. If `work` changes the length of the lines,
    `size` is their new length.
    """
    cuts = keeping(decomp, axis, len(points))
    result = work(recut(decomp, block, points, decomp.cuts, cuts))
    new_points = (*points[:axis], size or points[axis], *points[axis + 1 :])
    return recut(decomp, result, new_points, cuts, decomp.cuts)


def permuted(decomp: Decomposition, state: Tensor, order: Sequence[int]) -> Tensor:
    """This rank's block of the state whose grid axis `k` is the old axis `order[k]`."""
    old_points = decomp.points(state)
    points = [old_points[axis] for axis in order]
    turned = state.permute(0, 1, *(axis + 2 for axis in order))
    return recut(decomp, turned, points, tuple(map(order.index, decomp.cuts)), decomp.cuts)


def take(
    decomp: Decomposition, state: Tensor, axis: int, size: int, rows: Array, cuts: Points = ()
) -> Tensor:
    """Index a distributed state by `rows` along `axis`, and return this rank's part of that.

    The axis has `size` points, and a row outside it gives zeros. `cuts` are the axes that are split
    among the ranks, if they are not `decomp.cuts`.
    """
    exchange = Rows(decomp, axis, size, lambda *place: rows[slice(*span(len(rows), *place))], cuts)
    return exchange(state)


def _sampled(decomp: Decomposition, state: Tensor, lines: Iterable[Array]) -> Tensor:
    """Return this rank's part of a distributed state, sampled at the indices `lines[axis]`."""
    for axis, (size, rows) in enumerate(zip(decomp.points(state), lines)):
        state = take(decomp, state, axis, size, rows)
    return state


def corner(decomp: Decomposition, state: Tensor, points: Points) -> Tensor:
    """Truncate a distributed state to the first `points` along each axis, or pad it with zeros."""
    return _sampled(decomp, state, map(np.arange, points))


def nested(decomp: Decomposition, fine: Tensor, factor: int, firsts: Sequence[int]) -> Tensor:
    """The state at every `factor`-th point of each axis, starting from the point `firsts[axis]`."""
    ends = zip(firsts, decomp.points(fine))
    return _sampled(decomp, fine, [np.arange(first, size, factor) for first, size in ends])


def at_largest(decomp: Decomposition, scores: Tensor, states: Tensor) -> Tensor:
    """Return the values `(channel,)` of distributed `states` at the point with the highest score.

    `scores` is `(batch, *block)` on this rank's part of the grid. The first point wins a tie.
    """
    points = decomp.points(states)
    lines = decomp.local_lines(list(map(np.arange, points)))
    numbers = np.ravel_multi_index(np.ix_(np.arange(len(scores)), *lines), (len(scores), *points))
    first = decomp.least(numbers[scores.numpy() == decomp.largest(scores)])
    return decomp.total(states.movedim(1, -1)[torch.from_numpy(numbers == first)].sum(0))


def flipped(decomp: Decomposition, state: Tensor, axis: int, size: int) -> Tensor:
    """The state reversed along `axis`, which has `size` points."""
    if axis not in decomp.cuts:
        return state.flip(axis + 2)
    return take(decomp, state, axis, size, size - 1 - np.arange(size))


def rolled(decomp: Decomposition, state: Tensor, axis: int, size: int, shift: int) -> Tensor:
    """The state shifted cyclically by `shift` points along `axis`, which has `size` points."""
    if axis not in decomp.cuts:
        return state.roll(shift, axis + 2)
    return take(decomp, state, axis, size, np.roll(np.arange(size), shift))


def part(values: Values, box: Iterable[slice]) -> Values:
    """A view of `values` with the slices of `box` applied to its last axes."""
    return values[(..., *box)]


def local_block(decomp: Decomposition, values: Values, dimension: int) -> Values:
    """A view of this rank's block of an array whose last `dimension` axes are a whole grid."""
    return part(values, decomp.box(values.shape[values.ndim - dimension :]))


def whole(decomp: Decomposition, state: Tensor) -> Tensor:
    """The whole state on every rank, without gradients. Call it only where a user asks for one."""
    return gathered(decomp, state.detach(), decomp.points(state)) if decomp.distributed else state


def gathered(decomp: Decomposition, state: Tensor, points: Points) -> Tensor:
    """The whole state on every rank, with gradients. It is meant for a small grid of `points`."""
    for axis in decomp.cuts:
        state = _all_rows(decomp, axis, points[axis])(state)
    return state


@functools.lru_cache(64)
def _all_rows(decomp: Decomposition, axis: int, size: int) -> Rows:
    """Return the cached all-gather of a distributed state along `axis`, which has `size` points."""
    return Rows(decomp, axis, size, lambda *_: np.arange(size))


def sketch(
    decomp: Decomposition, state: Tensor, grid: Sequence[Array]
) -> tuple[Tensor, Sequence[Array]]:
    """A sample of the state that is the same on every rank, and the sample's coordinates.

    `grid` has the coordinates along each axis. Several ranks take a few points from end to end of
    each axis, and one process takes all.
    """
    if not decomp.distributed:
        return state, grid
    sizes = map(len, grid)
    lines = [np.linspace(0, n - 1, min(n, _SKETCH_POINTS)).round().astype(int) for n in sizes]
    return whole(decomp, _sampled(decomp, state, lines)), [x[k] for x, k in zip(grid, lines)]


def white_noise(decomp: Decomposition, like: Tensor) -> Tensor:
    """Standard normal values shaped as the state `like`, the same on every call and device."""
    values = normal(decomp, np.random.default_rng(0), like.shape[:2], decomp.points(like))
    return torch.from_numpy(values).to(like)


def slabs(points: Sequence[int]) -> list[slice]:
    """Slices of the first axis that cut a grid of `points` into slabs that any rank can hold."""
    rows = max(1, _SLAB_VALUES // math.prod(points[1:]))
    return [slice(start, min(start + rows, points[0])) for start in range(0, points[0], rows)]


def normal(
    decomp: Decomposition, random: np.random.Generator, leading: Sequence[int], points: Points
) -> Array:
    """This rank's block of `random.standard_normal((*leading, *points))`.

    Every rank draws all values, slab by slab, so they do not depend on the number of ranks.
    """
    if not decomp.distributed:
        return random.standard_normal((*leading, *points))
    first, *across = decomp.box(points)
    block = np.empty((*leading, *decomp.shape(points)))
    for index, slab in itertools.product(np.ndindex(*leading), slabs(points)):
        drawn = random.standard_normal((slab.stop - slab.start, *points[1:]))
        rows = np.arange(max(slab.start, first.start), min(slab.stop, first.stop))
        block[index][rows - first.start] = drawn[(rows - slab.start, *across)]
    return block
