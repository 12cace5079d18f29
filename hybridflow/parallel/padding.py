"""Ghost cells that continue a field past the ends of each axis as its geometry requires."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL, Decomposition, span
from hybridflow.parallel.exchange import Rows
from hybridflow.support.tensors import CachedArray, by_channel
from hybridflow.support.types import Array, Points


@dataclass(frozen=True)
class Edge:
    """The rule for the ghost cells at both ends of an axis.

    At a "mirror", a ghost is `value + sign*(inside - value)`, where `signs` and `values` hold one
    (low, high) pair for each channel. A "pole" mirrors the cells at the opposite longitude, which
    is the axis before this one. An "open" end repeats its last value. A "centre" is the radius of
    a disk or a ball: its low end mirrors the opposite direction, and its high end is open.
    """

    kind: Literal["periodic", "mirror", "pole", "centre", "open"]
    signs: tuple[tuple[int, int], ...] = ()
    values: tuple[tuple[float, float], ...] = ()

    def sources(self, places: Array, size: int) -> Array:
        """Return the interior cell that each index in `places`, ghost cells included, copies.

        The axis has `size` cells, so a negative index, or one from `size` on, is a ghost cell.
        """
        if self.kind == "periodic":
            return places % size
        if self.kind in ("mirror", "pole"):
            places = np.where(places < size, places, np.maximum(2 * size - 1 - places, 0))
        if self.kind != "open":
            places = np.where(places < 0, -1 - places, places)
        return places.clip(0, size - 1)


class Padding:
    """Adds ghost cells to states `(batch, channel, *block)`, by one `Edge` for each axis."""

    def __init__(self, edges: Sequence[Edge], decomp: Decomposition = SERIAL) -> None:
        self.edges, self.decomp = tuple(edges), decomp
        self._signs, self._offsets = {}, {}
        self._rows: dict[Points, CachedArray] = {}
        self._halos: dict[Points, Rows] = {}
        for axis, edge in enumerate(edges):
            for side, signs in enumerate(zip(*edge.signs)):
                offsets = [(1 - sign) * pair[side] for sign, pair in zip(signs, edge.values)]
                if min(signs) < 0:
                    self._signs[axis, side] = by_channel(signs, len(edges))
                if any(offsets):
                    self._offsets[axis, side] = by_channel(offsets, len(edges))

    def for_increments(self) -> "Padding":
        """Return the ghost-cell padding for differences of states, whose wall values are zero."""
        return Padding([Edge(edge.kind, edge.signs) for edge in self.edges], self.decomp)

    def for_scalars(self) -> "Padding":
        """Return a ghost-cell padding for any number of scalars, which mirrors them evenly."""
        return Padding([Edge(edge.kind) for edge in self.edges], self.decomp)

    def without_turns(self) -> "Padding":
        """Return a ghost-cell padding that needs only the grid line itself, and no other rank.

        Poles and centres, whose ghost cells come from other lines, repeat their last value instead.
        """
        return Padding([Edge("open") if e.kind in ("pole", "centre") else e for e in self.edges])

    def __call__(self, field: Tensor, widths: Sequence[tuple[int, int]], fold: int = 0) -> Tensor:
        """Pad this rank's `field` with `widths[axis] = (low, high)` ghost or halo cells.

        With `fold`, the field first grows to whole patches of `fold` cells a side, for a network
        that works on such patches.
        """
        points = self.decomp.points(field)
        # Last axis first, so that a pole is crossed before its longitudes are padded.
        for axis, (low, high) in reversed(list(enumerate(widths))):
            if axis in self.decomp.cuts:
                field = self._with_halo(field, points, axis, (low, high), fold)
                continue
            high += -points[axis] % (fold or 1)
            if low or high:
                before = self._turned(self._ghosts(field, axis, 0, low), points, axis, 0)
                after = self._turned(self._ghosts(field, axis, 1, high), points, axis, 1)
                field = torch.cat([before, field, after], axis + 2)
        return field

    def _ghosts(self, field: Tensor, axis: int, side: int, width: int) -> Tensor:
        """Copy the interior values for `width` ghost cells at the low (0) or high (1) `side`.

        This rank must hold all of `axis`. `_turned` then applies any sign or rotation.
        """
        dim, size = axis + 2, field.shape[axis + 2]
        if self.edges[axis].kind == "periodic" and width <= size:
            return field.narrow(dim, 0 if side else size - width, width)
        key = axis, side, width, size
        if key not in self._rows:
            places = np.arange(width) + (size if side else -width)
            self._rows[key] = CachedArray(self.edges[axis].sources(places, size))
        return field.index_select(dim, self._rows[key].like(field))

    def _with_halo(
        self, field: Tensor, points: Points, axis: int, widths: tuple[int, int], fold: int
    ) -> Tensor:
        """Pad `field` along an axis split among ranks, with neighbours' cells or ghost cells."""
        size, block = points[axis], self.decomp.box(points)[axis]

        def places(start: int, stop: int) -> Array:
            if fold:  # Even an empty block gets one patch.
                start -= start % fold
                stop = max(stop + -stop % fold, start + fold)
            return np.arange(start - widths[0], stop + widths[1])

        def sources(*place: int) -> Array:
            return self.edges[axis].sources(places(*span(size, *place)), size)

        if (key := (axis, size, *widths, fold)) not in self._halos:
            self._halos[key] = Rows(self.decomp, axis, size, sources)
        field = self._halos[key](field)
        if self.edges[axis].kind == "periodic":
            return field
        walls = np.searchsorted(places(block.start, block.stop), [0, size]).tolist()
        before, inside, after = field.tensor_split(walls, axis + 2)
        before, after = self._turned(before, points, axis, 0), self._turned(after, points, axis, 1)
        return torch.cat([before, inside, after], axis + 2)

    def _turned(self, ghosts: Tensor, points: Points, axis: int, side: int) -> Tensor:
        """Turn copies of interior cells into ghost values at one `side` of `axis`.

        Across a pole or a centre they move to the opposite longitude. Each channel then gets the
        sign and the offset of its reflection.
        """
        kind = self.edges[axis].kind
        if kind == "pole" or (kind == "centre" and not side):
            longitude = axis - 1
            if self.edges[longitude].kind == "pole":  # A ball's centre has both angles before it.
                ghosts = blocks.flipped(self.decomp, ghosts, axis - 1, points[axis - 1])
                longitude = axis - 2
            size = points[longitude]
            ghosts = blocks.rolled(self.decomp, ghosts, longitude, size, size // 2)
        if (axis, side) in self._signs:
            ghosts = ghosts * self._signs[axis, side].like(ghosts)
        if (axis, side) in self._offsets:
            ghosts = ghosts + self._offsets[axis, side].like(ghosts)
        return ghosts


def region(parts: Iterable[slice]) -> tuple[slice, ...]:
    """The index into a state that takes `parts` of the grid, in all members and channels."""
    return (slice(None), slice(None), *parts)


def crop(field: Tensor, points: Sequence[int]) -> Tensor:
    """A view of the first `points` along each grid axis of a field `(batch, channel, *space)`."""
    return field[:, :, *map(slice, points)]
