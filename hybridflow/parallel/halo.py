"""Halo regions: a rank's block with a margin, on which a stencil for whole grids can be applied.

The stencil's results are wrong near a cut end of the region, and are cropped away. In one process
the region is the whole grid, and nothing is copied.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from hybridflow.parallel.blocks import part
from hybridflow.parallel.decomposition import Decomposition, span
from hybridflow.parallel.exchange import Rows
from hybridflow.support.tensors import Block
from hybridflow.support.types import Array, Points


def widened(block: tuple[int, int], size: int, periodic: bool, margin: int, least: int) -> range:
    """Return the cell indices from `block[0]` to `block[1]` along an axis, widened by a halo.

    The range has a `margin` of cells on each side, and `least` cells or more. On a periodic axis of
    `size` cells it may pass the ends. On another, each end of the range either lies on the wall or
    is at least `least` cells away from it.
    """
    start, stop = block[0] - margin, block[1] + margin
    if periodic:
        return range(start, max(stop, start + least))
    start = min(start, size - least)
    stop = max(stop, max(start, 0) + least)
    return range(start if start >= least else 0, stop if stop <= size - least else size)


def numbers(rows: range, size: int) -> Array:
    """The cell numbers of `rows`, wrapped round an axis of `size` cells."""
    return np.arange(rows.start, rows.stop) % size


class HaloRegion:
    """This MPI rank's part of a grid of `points`, with a halo of `margin` cells from other ranks.

    Along each axis that is split among the ranks, it has `least` cells or more. With `once` it
    holds no cell twice: it takes a periodic axis whole where it would otherwise overlap itself.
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
        self.decomp, self.points, self.periodic = decomp, points, periodic
        self.margin, self._least, self._once = margin, least, once
        self.box = decomp.box(points)
        self.rows = [self._rows_for(k, (x.start, x.stop)) for k, x in enumerate(self.box)]
        self.shape = tuple(map(len, self.rows))
        # For each axis, whether it is periodic and the region has all of it.
        self.wraps = [ring and n == m for ring, n, m in zip(periodic, points, self.shape)]
        self._cuts = decomp.cuts if margin or least else ()

    def _rows_for(self, axis: int, block: tuple[int, int]) -> range:
        """Return the cell indices along `axis`, halo included, of a rank that owns `block`.

        `block` is the start and stop of that rank's own cells.
        """
        size = self.points[axis]
        rows = widened(block, size, self.periodic[axis], self.margin, self._least)
        is_whole = axis not in self.decomp.cuts or (self._once and len(rows) >= size)
        return range(size) if is_whole else rows

    def local_lines(self, lines: Sequence[Array]) -> list[Array]:
        """Restrict 1-D arrays along the grid's axes to this rank's cells and their halo."""
        return [line[numbers(rows, len(line))] for line, rows in zip(lines, self.rows)]

    @functools.cached_property
    def cell_numbers(self) -> Array:
        """The row-major index on the whole grid of each of this rank's cells, halo included."""
        lines = map(numbers, self.rows, self.points)
        return np.asarray(np.ravel_multi_index(np.ix_(*lines), self.points).ravel())

    @functools.cached_property
    def holders(self) -> Array:
        """The MPI rank that owns each cell of this region, halo included, in row-major order."""
        indices = np.unravel_index(self.cell_numbers, self.points)
        ranks = np.zeros_like(self.cell_numbers)
        for axis, count in zip(self.decomp.cuts, self.decomp.mesh):
            ranks = ranks * count + indices[axis] // span(self.points[axis], count, 0)[1]
        return ranks

    def gatherer(self, axis: int, size: int, needs: Callable[[range], Array]) -> Rows:
        """Return the MPI exchange that fetches the data which each rank's halo region depends on.

        `needs(rows)` maps a region's cell indices along `axis` to the indices to fetch. Those refer
        to a state with `size` points along `axis`, which may lie on another grid.
        """

        def wanted(count: int, place: int) -> Array:
            return needs(self._rows_for(axis, span(self.points[axis], count, place)))

        return Rows(self.decomp, axis, size, wanted)

    @functools.cached_property
    def _gatherers(self) -> list[Rows]:
        sizes = ((axis, self.points[axis]) for axis in self._cuts)
        return [self.gatherer(a, n, functools.partial(numbers, size=n)) for a, n in sizes]

    def widen(self, block: Block) -> Block:
        """Extend this rank's values `(..., *block)` by the halo cells, fetched from other ranks."""
        if not self._cuts:
            return block
        leading, space = block.shape[: -len(self.shape)], block.shape[-len(self.shape) :]
        state = block.reshape(1, math.prod(leading), *space)
        for gather in self._gatherers:
            state = gather(state)
        return state.reshape(*leading, *self.shape)

    def crop(self, field: Block) -> Block:
        """Strip the halo from `field`, and return a view of this rank's own part of the grid."""
        for axis in self._cuts:
            block, first = self.box[axis], self.rows[axis].start
            box = [slice(block.start - first, block.stop - first)]
            field = part(field, box + [slice(None)] * (len(self.points) - 1 - axis))
        return field

    def around(self, stencil: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
        """Apply a `stencil` to this rank's `block`: fetch the halo, apply it, and crop the halo.

        The stencil must reach no further than `margin` cells.
        """
        return self.crop(stencil(self.widen(block)))


window = functools.lru_cache(256)(HaloRegion)  # A shared region sets up its exchanges only once.
