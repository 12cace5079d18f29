"""Lets every rank write its own part of an array, at a known place in one file."""

import math
from collections.abc import Sequence
from io import FileIO
from pathlib import Path

import numpy as np
import torch

from hybridflow.errors import InputError
from hybridflow.protocols import Array, Points
from hybridflow.support import blocks
from hybridflow.support.layout import Layout


def open_shared(layout: Layout, path: Path) -> FileIO:
    """A file that the first rank has made."""
    if not layout.everywhere(path.exists()):
        raise InputError(
            f"Not every rank can see {path.parent}. Write to a file system that all nodes share."
        )
    return path.open("rb+", buffering=0)


def write_at(file: FileIO, offset: int, values: Array) -> None:
    data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    file.seek(offset)
    while len(data):
        data = data[file.write(data.data) :]


def whole_axes(layout: Layout, block: Array, points: Sequence[int]) -> Points:
    """The size of an array along each of the grid's axes, which is 1 where it is uniform."""
    sizes = block.shape[block.ndim - len(points) :]
    varies = layout.total(np.array([n != 1 for n in sizes], int))
    thin = [layout.shape(points)[k] == 1 for k in range(len(points))]
    varies += layout.total(np.array(thin, int)) == layout.size
    return tuple(n if full else 1 for n, full in zip(points, varies))


def write_block(layout: Layout, file: FileIO, offset: int, block: Array, points: Points) -> None:
    """An array `(..., *points)`. Ranks trade their blocks for slabs, which lie in long runs."""
    if not layout.several:
        write_at(file, offset, block)
        return
    cuts, slabs = layout.cuts, (0,) * len(layout.mesh)
    block = blocks.part(
        block, map(slice, layout.shape(points))
    )  # Of a uniform axis, one rank's will do.
    slab = blocks.recut(layout, torch.from_numpy(np.array(block)), points, cuts, slabs).numpy()
    start, plane = layout.box(points, slabs)[0].start, math.prod(points[1:]) * block.itemsize
    for count, index in enumerate(np.ndindex(block.shape[: -len(points)])):
        write_at(file, offset + (count * points[0] + start) * plane, slab[index])


def checksum(layout: Layout, block: Array, points: Points) -> int:
    """Of a state `(batch, channel, *points)`, the same however it is shared out.

    Each 32-bit word has an odd weight, a product of one factor for each of its indices.
    """
    words = np.ascontiguousarray(block)[..., None].view(np.uint32)
    sizes = (*block.shape[:2], *points, words.shape[-1])
    places = (slice(None), slice(None), *layout.box(points), slice(None))
    random, found = np.random.default_rng(0), words
    for size, place in reversed(list(zip(sizes, places))):
        found = found @ (random.integers(2**63, size=size, dtype=np.uint64) | np.uint64(1))[place]
    return int(layout.total(int(found) % 2**40)) % 2**40
