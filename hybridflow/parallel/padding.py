"""Ghost cells that continue a field past the ends of each axis as its geometry requires."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL, Decomposition, span
from hybridflow.support.tensors import CachedArray, by_channel
from hybridflow.support.types import Array, Points


@dataclass(frozen=True)
class Edge:
    """The two ends of an axis. `signs` and `values` hold one (low, high) pair for each channel.

    A mirror's ghost is `value + sign*(inside - value)`. A pole is a mirror seen from the opposite
    longitude, which is the axis before it. An open end repeats its last value. A centre is the
    radius of a disk or a ball: a mirror seen from the opposite direction, and then an open end.
    """

    kind: Literal["periodic", "mirror", "pole", "centre", "open"]
    signs: tuple[tuple[int, int], ...] = ()
    values: tuple[tuple[float, float], ...] = ()

    def sources(self, places: Array, size: int) -> Array:
        """The cell inside that each place takes its value from."""
        if self.kind == "periodic":
            return places % size
        if self.kind in ("mirror", "pole"):
            places = np.where(places < size, places, np.maximum(2 * size - 1 - places, 0))
        if self.kind != "open":
            places = np.where(places < 0, -1 - places, places)
        return places.clip(0, size - 1)


class Padding:
    def __init__(self, edges: Sequence[Edge], decomp: Decomposition = SERIAL) -> None:
        self.edges, self.decomp = tuple(edges), decomp
        self._signs, self._offsets = {}, {}
        self._rows: dict[Points, CachedArray] = {}
        self._halos: dict[Points, blocks.Rows] = {}
        for axis, edge in enumerate(edges):
            for side in (0, 1):
                signs = [pair[side] for pair in edge.signs]
                offsets = [(1 - sign) * pair[side] for sign, pair in zip(signs, edge.values)]
                if any(sign < 0 for sign in signs):
                    self._signs[axis, side] = by_channel(signs, len(edges))
                if any(offsets):
                    self._offsets[axis, side] = by_channel(offsets, len(edges))

    def for_increments(self) -> "Padding":
        return Padding([Edge(edge.kind, edge.signs) for edge in self.edges], self.decomp)

    def for_scalars(self) -> "Padding":
        return Padding([Edge(edge.kind) for edge in self.edges], self.decomp)

    def without_turns(self) -> "Padding":
        """For whole lines: it needs no axis but the one that is padded."""
        return Padding([Edge("open") if e.kind in ("pole", "centre") else e for e in self.edges])

    def __call__(self, field: Tensor, widths: Sequence[tuple[int, int]], fold: int = 0) -> Tensor:
        """Neighbours supply a block's halo. For a network it first grows to patches of `fold`."""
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
        size, block = points[axis], self.decomp.box(points)[axis]

        def places(start: int, stop: int) -> Array:
            if fold:  # A network needs one patch.
                start -= start % fold
                stop = max(stop + -stop % fold, start + fold)
            return np.arange(start - widths[0], stop + widths[1])

        def sources(*place: int) -> Array:
            return self.edges[axis].sources(places(*span(size, *place)), size)

        if (key := (axis, size, *widths, fold)) not in self._halos:
            self._halos[key] = blocks.Rows(self.decomp, axis, size, sources)
        field = self._halos[key](field)
        if self.edges[axis].kind == "periodic":
            return field
        walls = np.searchsorted(places(block.start, block.stop), [0, size]).tolist()
        before, inside, after = field.tensor_split(walls, axis + 2)
        before, after = self._turned(before, points, axis, 0), self._turned(after, points, axis, 1)
        return torch.cat([before, inside, after], axis + 2)

    def _turned(self, ghosts: Tensor, points: Points, axis: int, side: int) -> Tensor:
        kind = self.edges[axis].kind
        if kind == "pole" or (kind == "centre" and not side):
            longitude = axis - 1
            if self.edges[longitude].kind == "pole":  # A ball's centre has both angles before it.
                ghosts = blocks.flipped(self.decomp, ghosts, axis - 1, points[axis - 1])
                longitude = axis - 2
            ghosts = blocks.rolled(
                self.decomp, ghosts, longitude, points[longitude], points[longitude] // 2
            )
        if (axis, side) in self._signs:
            ghosts = ghosts * self._signs[axis, side].like(ghosts)
        if (axis, side) in self._offsets:
            ghosts = ghosts + self._offsets[axis, side].like(ghosts)
        return ghosts


def region(parts: Iterable[slice]) -> tuple[slice, ...]:
    """The index of a block of the grid, in all members and channels."""
    return (slice(None), slice(None), *parts)


def crop(field: Tensor, points: Sequence[int]) -> Tensor:
    return field[region(map(slice, points))]
