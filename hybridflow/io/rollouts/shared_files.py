"""Lets every rank write its own part of an array, at a known place in one file."""

import contextlib
import math
from collections.abc import Sequence
from io import FileIO
from pathlib import Path

import numpy as np
import torch

from hybridflow.errors import InputError
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.types import Array, Points


class SharedFile(FileIO):
    through_first = False  # whether the first rank writes for all


def file_system(path: Path, mounts: Path = Path("/proc/self/mounts")) -> str:
    """Its type, where the system tells."""
    found, place = {Path(): ""}, path.resolve()
    with contextlib.suppress(OSError):
        for _, folder, kind, *_ in map(str.split, mounts.read_text().splitlines()):
            if place.is_relative_to(folder := folder.replace("\\040", " ")):
                found[Path(folder)] = kind
    return found[max(found, key=lambda folder: len(folder.parts))]


def open_shared(decomp: Decomposition, path: Path) -> SharedFile:
    """A file that the first rank has made."""
    if not decomp.everywhere(path.exists()):
        raise InputError(
            f"Not every rank can see {path.parent}. Write to a file system that all nodes share."
        )
    file = SharedFile(path, "r+")
    # NFS caches whole pages on each node, so two nodes' writes to one page can undo each other.
    file.through_first = decomp.distributed and decomp.anywhere(file_system(path).startswith("nfs"))
    return file


def write_at(file: FileIO, offset: int, values: Array) -> None:
    data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    file.seek(offset)
    while len(data):
        data = data[file.write(data.data) :]


def whole_axes(decomp: Decomposition, block: Array, points: Sequence[int]) -> Points:
    """The size of an array along each of the grid's axes, which is 1 where it is uniform."""
    sizes = block.shape[block.ndim - len(points) :]
    varies = decomp.total(np.array([n != 1 for n in sizes], int))
    thin = [decomp.shape(points)[k] == 1 for k in range(len(points))]
    varies += decomp.total(np.array(thin, int)) == decomp.size
    return tuple(n if full else 1 for n, full in zip(points, varies))


def write_block(
    decomp: Decomposition, file: SharedFile, offset: int, block: Array, points: Points
) -> None:
    """An array `(..., *points)`. Ranks trade their blocks for slabs, which lie in long runs."""
    if not decomp.distributed:
        write_at(file, offset, block)
        return
    cuts, slabs = decomp.cuts, (0,) * len(decomp.mesh)
    # Of a uniform axis, one rank's values will do.
    block = blocks.part(block, map(slice, decomp.shape(points)))
    slab = blocks.recut(decomp, torch.from_numpy(np.array(block)), points, cuts, slabs).numpy()
    if file.through_first and not decomp.leads:
        decomp.link.exchange([(0, np.ascontiguousarray(slab))], [])
        return
    leading, plane = block.shape[: -len(points)], math.prod(points[1:]) * block.itemsize
    for rank in range(decomp.size) if file.through_first else [decomp.rank]:
        start, stop = decomp.spans(points, slabs, rank)[0]
        if rank != decomp.rank:
            slab = np.empty((*leading, stop - start, *points[1:]), block.dtype)
            decomp.link.exchange([], [(rank, slab)])
        for count, index in enumerate(np.ndindex(leading)):
            write_at(file, offset + (count * points[0] + start) * plane, slab[index])


def checksum(decomp: Decomposition, block: Array, points: Points) -> int:
    """Of a state `(batch, channel, *points)`, the same however it is shared out.

    Each 32-bit word has an odd weight, a product of one factor for each of its indices.
    """
    words = np.ascontiguousarray(block)[..., None].view(np.uint32)
    sizes = (*block.shape[:2], *points, words.shape[-1])
    places = (slice(None), slice(None), *decomp.box(points), slice(None))
    # NumPy promises the raw stream of a bit generator, and not what a Generator makes of it.
    stream, found, one = np.random.PCG64(0), words, np.uint64(1)
    for size, place in reversed(list(zip(sizes, places))):
        found = found @ (stream.random_raw(size) >> one | one)[place]
    return int(decomp.total(int(found) % 2**40)) % 2**40
