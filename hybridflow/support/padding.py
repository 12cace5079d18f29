"""Ghost cells that continue a field past the ends of each axis as its geometry requires."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from hybridflow.support.tensors import by_channel


@dataclass(frozen=True)
class Edge:
    """The two ends of an axis. `signs` and `values` hold one (low, high) pair for each channel.

    A mirror's ghost is `value + sign*(inside - value)`. A pole is a mirror seen from the opposite
    longitude, which is the axis before it. An open end repeats its last value.
    """

    kind: Literal["periodic", "mirror", "pole", "open"]
    signs: tuple[tuple[int, int], ...] = ()
    values: tuple[tuple[float, float], ...] = ()


class Padding:
    def __init__(self, edges: Sequence[Edge]) -> None:
        self.edges = tuple(edges)
        self._signs, self._offsets = {}, {}
        for axis, edge in enumerate(edges):
            for side in (0, 1):
                signs = [pair[side] for pair in edge.signs]
                offsets = [(1 - sign) * pair[side] for sign, pair in zip(signs, edge.values)]
                if any(sign < 0 for sign in signs):
                    self._signs[axis, side] = by_channel(signs, len(edges))
                if any(offsets):
                    self._offsets[axis, side] = by_channel(offsets, len(edges))

    def for_increments(self) -> "Padding":
        return Padding([Edge(edge.kind, edge.signs) for edge in self.edges])

    def for_scalars(self) -> "Padding":
        return Padding([Edge(edge.kind) for edge in self.edges])

    def __call__(self, field: Tensor, widths: Sequence[tuple[int, int]]) -> Tensor:
        # Last axis first, so that a pole is crossed before its longitudes are padded.
        for axis, (low, high) in reversed(list(enumerate(widths))):
            if low or high:
                parts = [
                    self._ghosts(field, axis, 0, low),
                    field,
                    self._ghosts(field, axis, 1, high),
                ]
                field = torch.cat(parts, axis + 2)
        return field

    def _ghosts(self, field: Tensor, axis: int, side: int, width: int) -> Tensor:
        kind, dim = self.edges[axis].kind, axis + 2
        size = field.shape[dim]
        if kind == "periodic" and width <= size:
            return field.narrow(dim, 0 if side else size - width, width)
        place = torch.arange(width, device=field.device) + (size if side else -width)
        if kind == "periodic":
            return field.index_select(dim, place % size)
        if kind != "open":
            place = (2 * size - 1 if side else -1) - place
        ghosts = field.index_select(dim, place.clamp(0, size - 1))
        if kind == "pole":
            ghosts = ghosts.roll(field.shape[dim - 1] // 2, dim - 1)
        if (axis, side) in self._signs:
            ghosts = ghosts * self._signs[axis, side].like(field)
        if (axis, side) in self._offsets:
            ghosts = ghosts + self._offsets[axis, side].like(field)
        return ghosts


def region(parts: Iterable[slice]) -> tuple[slice, ...]:
    """The index of a block of the grid, in all members and channels."""
    return (slice(None), slice(None), *parts)


def crop(field: Tensor, points: Sequence[int]) -> Tensor:
    return field[region(map(slice, points))]
