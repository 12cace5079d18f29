"""Lets every rank write its own part of an array, at a known place in one file."""

import contextlib
import math
from collections.abc import Sequence
from io import FileIO
from pathlib import Path

import numpy as np

from hybridflow.errors import InputError
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array, Points

_CHECKSUM_MODULUS = 2**40  # small enough for a sum over millions of ranks to fit in 64 bits


class SharedFile(FileIO):
    """An unbuffered file that all ranks have open for writing."""

    through_first = False  # whether the first rank writes for all


def file_system(path: Path, mounts: Path = Path("/proc/self/mounts")) -> str:
    """The type of the file system that holds `path`, such as "nfs4", or "" if it is unknown."""
    kinds, place = {Path(): ""}, path.resolve()
    with contextlib.suppress(OSError):
        for _, folder, kind, *_ in map(str.split, mounts.read_text().splitlines()):
            if place.is_relative_to(folder := folder.replace("\\040", " ")):
                kinds[Path(folder)] = kind
    return kinds[max(kinds, key=lambda folder: len(folder.parts))]


def open_shared(decomp: Decomposition, path: Path) -> SharedFile:
    """Opens on every rank a file that rank 0 has made. Raises `InputError` if one cannot see it."""
    if not decomp.everywhere(path.exists()):
        raise InputError(
            f"Not every rank can see {path.parent}. Write to a file system that all nodes share."
        )
    file = SharedFile(path, "r+")
    # NFS caches whole pages on each node, so two nodes' writes to one page can undo each other.
    file.through_first = decomp.distributed and decomp.anywhere(file_system(path).startswith("nfs"))
    return file


def write_at(file: FileIO, offset: int, values: Array) -> None:
    """Writes all bytes of an array, in row-major order, from the byte `offset` of a file."""
    data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    file.seek(offset)
    while len(data):
        data = data[file.write(data.data) :]


def whole_axes(decomp: Decomposition, block: Values, points: Sequence[int]) -> Points:
    """The global grid shape of an array of which each MPI rank holds a `block`.

    It is `points`, but 1 along each axis where the array is uniform. That is an axis where the
    block has size 1 on every rank, although some rank has another number of grid points.
    """
    sizes = block.shape[block.ndim - len(points) :]
    if not decomp.distributed:
        return tuple(n if size != 1 else 1 for n, size in zip(points, sizes))
    varies = decomp.total(np.array([n != 1 for n in sizes], int))
    varies += decomp.total(np.array([n == 1 for n in decomp.shape(points)], int)) == decomp.size
    return tuple(n if full else 1 for n, full in zip(points, varies))


def write_block(
    decomp: Decomposition, file: SharedFile, offset: int, block: Array, points: Points
) -> None:
    """Write this MPI rank's `block` of an array `(..., *points)` that starts at byte `offset`.

    The ranks first exchange their blocks for slabs of the first axis, which are long contiguous
    runs in the file.
    """
    if not decomp.distributed:
        write_at(file, offset, block)
        return
    slabs = (0,) * len(decomp.mesh)
    # Of a uniform axis, one rank's values will do.
    block = blocks.part(block, map(slice, decomp.shape(points)))
    slab = blocks.recut(decomp, block, points, decomp.cuts, slabs)
    if file.through_first and not decomp.leads:
        decomp.move(slab, {0: ...}, slab, {})
        return
    leading, plane = block.shape[: -len(points)], math.prod(points[1:]) * block.itemsize
    for rank in range(decomp.size) if file.through_first else [decomp.rank]:
        start, stop = decomp.spans(points, slabs, rank)[0]
        if rank != decomp.rank:
            slab = np.empty((*leading, stop - start, *points[1:]), block.dtype)
            decomp.move(slab, {}, slab, {rank: ...})
        for count, index in enumerate(np.ndindex(leading)):
            write_at(file, offset + (count * points[0] + start) * plane, slab[index])


def checksum(decomp: Decomposition, block: Array, points: Points) -> int:
    """A 40-bit checksum of a whole state `(batch, channel, *points)`, from the ranks' blocks.

    It is a weighted sum of 32-bit words, so it does not depend on the decomposition. A word's
    weight is a product of odd pseudo-random factors, one for each of its indices.
    """
    words = np.ascontiguousarray(block)[..., None].view(np.uint32)
    sizes = (*block.shape[:2], *points, words.shape[-1])
    places = (slice(None), slice(None), *decomp.box(points), slice(None))
    # NumPy promises the raw stream of a bit generator, and not what a Generator makes of it.
    stream, one = np.random.PCG64(0), np.uint64(1)
    for size, place in reversed(list(zip(sizes, places))):
        words = words @ (stream.random_raw(size) >> one | one)[place]
    return int(decomp.total(int(words) % _CHECKSUM_MODULUS)) % _CHECKSUM_MODULUS
