"""A parameter that stays in its file, so that no MPI rank holds all of it."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.io.formats import read_field
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem import grid
from hybridflow.problem.data.alignment import aligned, is_labelled
from hybridflow.problem.data.state_reader import refuse_repeated_end
from hybridflow.problem.grid import Axis
from hybridflow.problem.interpolation import dense
from hybridflow.support.lazy import LazyArray, Mapped
from hybridflow.support.types import Array


class FileField(LazyArray):
    """The values `(*points)` of a parameter on the target grid, read from a file on demand.

    Each rank scans the file in slabs, to find its `digest`, whether it `is_finite`, and whether it
    `jumps`.
    """

    def __init__(self, source: LazyArray, axes: Sequence[Axis]) -> None:
        self._source, self._axes = source, axes
        self.shape, self.dtype = source.shape, np.dtype(float)
        sha, low, high = hashlib.sha256(), np.inf, -np.inf
        for slab in self._slabs():
            sha.update(slab.tobytes())
            low, high = slab.min(initial=low), slab.max(initial=high)
        self.digest = sha.hexdigest()[: grid.DIGITS]
        self.is_finite = bool(np.isfinite([low, high]).all())
        self.jumps = self.is_finite and self._has_jump(grid.least_jump(low, high))

    def read(self, lines: Sequence[Array]) -> Array:
        return self._source.read(lines).astype(float)

    def _rows(self, rows: Array) -> Array:
        return self.read([rows, *map(np.arange, self.shape[1:])])

    def _slabs(self) -> Iterator[Array]:
        return (self._rows(np.arange(self.shape[0])[rows]) for rows in blocks.slabs(self.shape))

    def _has_jump(self, least: float) -> bool:
        """Whether a step above `least` is a jump. Slabs overlap, so that none hides between two."""
        ends = grid.past_ends(self._axes[0], self.shape[0])
        seen, last = self._rows(ends[:2]), self._rows(ends[-2:])
        for slab in itertools.chain(self._slabs(), [last]):
            lines = [seen := np.concatenate([seen[-4:], slab])]
            for k, (axis, size) in list(enumerate(zip(self._axes, self.shape)))[1:]:
                lines.append(np.moveaxis(slab, k, 0)[grid.past_ends(axis, size)])
            if any(grid.has_jump_along(x, least) for x in lines):
                return True
        return False

    def parts(self, weights: Sequence[Any]) -> Iterator[tuple[Array, list[Any]]]:
        """Slabs of the values, each with the columns of `weights`, a matrix per axis, for it.

        Rows of the file whose weights are all zero are not read.
        """
        matrices = [x.tocsc() if sparse.issparse(x) else dense(x) for x in weights]
        used = [np.flatnonzero(abs(x).sum(0)) for x in matrices]
        used = [columns if len(columns) else np.zeros(1, int) for columns in used]
        later = [x[:, columns] for x, columns in zip(matrices[1:], used[1:])]
        for rows in blocks.slabs(list(map(len, used))):
            yield self.read([used[0][rows], *used[1:]]), [matrices[0][:, used[0][rows]], *later]


def in_file(name: str, value: Any, domain: Mapping[str, Axis]) -> FileField | None:
    """The parameter `name` as a `FileField`, if its value is a file or a labelled array.

    Returns None for values in memory, and for invalid ones, whose fault `read_data` will name.
    """
    if isinstance(value, FileField):
        return value
    coordinates, label = grid.coordinates_of(domain), f"the parameter {name}"
    periodic = {n: axis.periodic for n, axis in domain.items()}
    value = {"file": value} if isinstance(value, Path) else value
    if isinstance(value, Mapping):
        value = read_field(SERIAL, name, value, coordinates)
    if is_labelled(value):
        value = aligned(value, coordinates, list(periodic.values()), label)
    value = Mapped(value) if isinstance(value, np.memmap) else value
    fits = isinstance(value, LazyArray) and value.shape == tuple(map(len, coordinates.values()))
    if not (fits and value.dtype.kind in "biuf"):
        return None
    if not (field := FileField(value, list(domain.values()))).is_finite:
        return None
    refuse_repeated_end(field, periodic, label, True)
    return field
