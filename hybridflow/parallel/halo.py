"""The cells that a rank computes on, so that a stencil for whole grids is right on its block.

What is computed near a cut end of the window is wrong, and is cropped. In one process the window is
the grid, and nothing is copied.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.blocks import Rows, part
from hybridflow.parallel.decomposition import Decomposition, span
from hybridflow.support.tensors import Block
from hybridflow.support.types import Array, Points


def widened(block: tuple[int, int], size: int, periodic: bool, margin: int, least: int) -> range:
    """On a periodic axis it may pass the ends. Else it reaches a wall, or is `least` from it."""
    start, stop = block[0] - margin, block[1] + margin
    if periodic:
        return range(start, max(stop, start + least))
    start = min(start, size - least)
    stop = max(stop, max(start, 0) + least)
    return range(start if start >= least else 0, stop if stop <= size - least else size)


def numbers(rows: range, size: int) -> Array:
    """Those of the cells on the grid."""
    return np.arange(rows.start, rows.stop) % size


class HaloRegion:
    """A block with a `margin` along each axis that is cut, and at `least` so many cells.

    If it has each cell only `once`, it takes a periodic axis whole where it would lap itself.
    """

    def __init__(
        self,
        decomp: Decomposition,
        points: Points,
        periodic: tuple[bool, ...],
        margin: int,
        least: int,
        once: bool = False,
    ) -> None:
        self._once = once
        self.decomp, self.points, self.periodic = decomp, points, periodic
        self.margin, self._least, self.box = margin, least, decomp.box(points)
        self.rows = [
            self.rows_for(axis, (own.start, own.stop)) for axis, own in enumerate(self.box)
        ]
        self.shape = tuple(map(len, self.rows))
        self.wraps = [ring and n == m for ring, n, m in zip(periodic, points, self.shape)]
        self._cuts = decomp.cuts if margin or least else ()

    def rows_for(self, axis: int, block: tuple[int, int]) -> range:
        """Those of the rank with that block."""
        if axis not in self.decomp.cuts:
            return range(self.points[axis])
        size = self.points[axis]
        rows = widened(block, size, self.periodic[axis], self.margin, self._least)
        return range(size) if self._once and len(rows) >= size else rows

    def own_lines(self, lines: Sequence[Array]) -> list[Array]:
        """The window's part of one array for each axis, such as its coordinates."""
        return [line[numbers(rows, len(line))] for line, rows in zip(lines, self.rows)]

    @functools.cached_property
    def cell_numbers(self) -> Array:
        """On the whole grid, for each of its cells in turn."""
        lines = map(numbers, self.rows, self.points)
        return np.asarray(np.ravel_multi_index(np.ix_(*lines), self.points).ravel())

    @functools.cached_property
    def holders(self) -> Array:
        """The rank whose block has each of those."""
        lines, found = np.ix_(*map(numbers, self.rows, self.points)), np.zeros(self.shape, int)
        for axis, count in zip(self.decomp.cuts, self.decomp.mesh):
            found = found * count + lines[axis] // span(self.points[axis], count, 0)[1]
        return found.ravel()

    def gatherer(self, axis: int, size: int, needs: Callable[[range], Array]) -> Rows:
        """For each rank, the rows of an axis of `size` that its window's rows need."""
        return Rows(
            self.decomp,
            axis,
            size,
            lambda *place: needs(self.rows_for(axis, span(self.points[axis], *place))),
        )

    @functools.cached_property
    def _gatherers(self) -> list[Rows]:
        sizes = ((axis, self.points[axis]) for axis in self._cuts)
        return [self.gatherer(a, n, functools.partial(numbers, size=n)) for a, n in sizes]

    def widen(self, block: Block) -> Block:
        """From a tensor `(batch, channel, *block)`, or an array `(..., *block)`."""
        if not self._cuts:
            return block
        if isinstance(block, np.ndarray):
            lead, space = block.shape[: -len(self.shape)], block.shape[-len(self.shape) :]
            rows = torch.from_numpy(block.copy()).view(1, math.prod(lead), *space)
            return self.widen(rows).numpy().reshape(*lead, *self.shape)
        for gather in self._gatherers:
            block = gather(block)
        return block

    def crop(self, field: Block) -> Block:
        for axis in self._cuts:
            own, first = self.box[axis], self.rows[axis].start
            box = [slice(own.start - first, own.stop - first)]
            field = part(field, box + [slice(None)] * (len(self.points) - 1 - axis))
        return field

    def around(self, stencil: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
        return self.crop(stencil(self.widen(block)))


window = functools.lru_cache(256)(HaloRegion)
