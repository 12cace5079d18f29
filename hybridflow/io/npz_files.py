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


class _Member(LazyArray):
    def __init__(self, stream: IO[bytes]) -> None:
        is_first = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        self.shape, self._is_fortran, self.dtype = header(stream)
        self._stream, self._start = stream, stream.tell()
        vars(stream).update(MAX_SEEK_READ=2**20)  # A seek reads its way, by default 16 MB at once.

    def read(self, lines: Sequence[Array]) -> Array:
        """It is quick if the indices rise, since a step back starts the stream again."""
        order = slice(None, None, -1 if self._is_fortran else 1)
        (*rows, columns), (*counts, length) = list(lines)[order], self.shape[order]
        size, found = length * self.dtype.itemsize, []
        for index in itertools.product(*rows):
            self._stream.seek(self._start + size * int(np.ravel_multi_index(index, counts)))
            found.append(np.frombuffer(self._stream.read(size), self.dtype)[columns])
        values = np.reshape(found, [*map(len, rows), len(columns)])
        return values.T if self._is_fortran else values


def members(path: Path) -> dict[str, Any]:
    """Those that can be fields on several axes stay in the file."""
    found: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:  # Its streams keep the file open.
        for name in archive.namelist():
            own: Any = _Member(archive.open(name))
            if own.ndim < 2 or own.dtype.kind not in "biuf":
                own = npy.read_array(archive.open(name), allow_pickle=False)
            found[name.removesuffix(".npy")] = own
    return found
