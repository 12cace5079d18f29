"""The arrays of a .npz file, read line by line, whether it is compressed or not."""

import itertools
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Array


class _ArchivedArray(LazyArray):
    """An array in the .npy format, behind a stream that can seek."""

    def __init__(self, stream: IO[bytes]) -> None:
        is_version_1 = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        self.shape, self._is_fortran, self.dtype = header(stream)
        self._stream, self._start = stream, stream.tell()
        vars(stream).update(MAX_SEEK_READ=2**20)  # A seek reads its way, by default 16 MB at once.

    def read(self, lines: Sequence[Array]) -> Array:
        # Rising indices are quickest, since a step back decompresses the stream from its start.
        order = slice(None, None, -1 if self._is_fortran else 1)
        (*rows, columns), (*counts, length) = list(lines)[order], self.shape[order]
        size = length * self.dtype.itemsize
        parts = []
        for index in itertools.product(*rows):
            self._stream.seek(self._start + size * int(np.ravel_multi_index(index, counts)))
            parts.append(np.frombuffer(self._stream.read(size), self.dtype)[columns])
        values = np.reshape(parts, [*map(len, rows), len(columns)])
        return values.T if self._is_fortran else values


def members(path: Path) -> dict[str, Any]:
    """The arrays of a .npz file by name. Real ones of several axes are `LazyArray`s."""
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:  # Its streams keep the file open.
        for name in archive.namelist():
            member: Any = _ArchivedArray(archive.open(name))
            if member.ndim < 2 or member.dtype.kind not in "biuf":
                member = npy.read_array(archive.open(name), allow_pickle=False)
            arrays[name.removesuffix(".npy")] = member
    return arrays
