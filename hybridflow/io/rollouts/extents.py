"""Changes how many rows an HDF5 dataset shows, by rewriting three numbers in its header.

HDF5's own resizing moves its structures about, so a kill could leave the file unreadable. Here the
space of all rows stays reserved, and the file is valid before and after each write. The layout is
that of the HDF5 specification for version 1 object headers, which h5py writes by default.
"""

import math
import struct
from collections.abc import Iterator
from typing import IO, Any

import h5py

_DATASPACE, _LAYOUT, _CONTINUATION = 0x01, 0x08, 0x10  # types of header messages


def _messages(raw: IO[bytes], header: int) -> Iterator[tuple[int, int, bytes]]:
    """Yield the type, byte address and content of each message in an HDF5 object header.

    The header is of version 1, and starts at the byte `header` of the file `raw`.
    """
    raw.seek(header)
    version, size = struct.unpack("<B7xI4x", raw.read(16))
    assert version == 1
    blocks = [(header + 16, size)]
    for place, size in blocks:
        end = place + size
        while place < end:
            raw.seek(place)
            kind, length = struct.unpack("<HH4x", raw.read(8))
            content = raw.read(length)
            if kind == _CONTINUATION:
                blocks.append(struct.unpack("<QQ", content[:16]))
            yield kind, place + 8, content
            place += 8 + length


class Extent:
    """Sets how many rows of a contiguous HDF5 `dataset` readers see, by patching its header.

    `raw` is the dataset's file, opened for binary access.
    """

    def __init__(self, raw: IO[bytes], dataset: Any) -> None:
        self._row_bytes = math.prod(dataset.shape[1:]) * dataset.dtype.itemsize
        for kind, place, content in _messages(raw, h5py.h5o.get_info(dataset.id).addr):
            if kind == _DATASPACE:
                assert content[0] == 1
                # The sizes, then the largest sizes if the flag says so.
                self._rows = [place + 8 + 8 * dataset.ndim * k for k in range(1 + content[2] % 2)]
            elif kind == _LAYOUT:
                assert content[:2] == b"\x03\x01"
                self._bytes = place + 10

    def show(self, raw: IO[bytes], rows: int) -> None:
        """Make the dataset's first `rows` rows visible, by rewriting its header in the file `raw`.

        The count of bytes is written before the sizes, so the file is valid at each moment.
        """
        assert rows > 0  # HDF5 takes reserved space with no rows for damage.
        changes = [(self._bytes, rows * self._row_bytes), *((p, rows) for p in self._rows[::-1])]
        for place, number in changes:
            raw.seek(place)
            raw.write(struct.pack("<Q", number))
