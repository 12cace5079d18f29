"""The cells that a rank computes on, so that a stencil for whole grids is right on its block.

What is computed near a cut end of the window is wrong, and is cropped. In one process the window is
the grid, and nothing is copied.
"""

import functools
from collections.abc import Callable

import numpy as np
from torch import Tensor

from hybridflow.support.blocks import Rows
from hybridflow.support.layout import Array, Layout, Points, span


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


class Window:
    """A block with a `margin` along each axis that is cut, and at `least` so many cells."""

    def __init__(
        self, layout: Layout, points: Points, periodic: tuple[bool, ...], margin: int, least: int
    ) -> None:
        self.layout, self.points, self.periodic = layout, points, periodic
        self.margin, self._least, self.box = margin, least, layout.box(points)
        self.rows = [
            self.rows_for(axis, (own.start, own.stop)) for axis, own in enumerate(self.box)
        ]
        self.shape = tuple(map(len, self.rows))
        self._cuts = layout.cuts if margin or least else ()

    def rows_for(self, axis: int, block: tuple[int, int]) -> range:
        """Those of the rank with that block."""
        if axis not in self.layout.cuts:
            return range(self.points[axis])
        return widened(block, self.points[axis], self.periodic[axis], self.margin, self._least)

    def gatherer(self, axis: int, size: int, needs: Callable[[range], Array]) -> Rows:
        """For each rank, the rows of an axis of `size` that its window's rows need."""
        return Rows(
            self.layout,
            axis,
            size,
            lambda *place: needs(self.rows_for(axis, span(self.points[axis], *place))),
        )

    @functools.cached_property
    def _gatherers(self) -> list[Rows]:
        sizes = ((axis, self.points[axis]) for axis in self._cuts)
        return [self.gatherer(a, n, functools.partial(numbers, size=n)) for a, n in sizes]

    def widen(self, block: Tensor) -> Tensor:
        """From `(batch, channel, *block)`."""
        for gather in self._gatherers:
            block = gather(block)
        return block

    def crop(self, field: Tensor) -> Tensor:
        for axis in self._cuts:
            own, dim = self.box[axis], axis - len(self.points)
            field = field.narrow(dim, own.start - self.rows[axis].start, own.stop - own.start)
        return field

    def around(self, stencil: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
        return self.crop(stencil(self.widen(block)))


window = functools.lru_cache(256)(Window)
