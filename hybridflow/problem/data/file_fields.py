"""A parameter that stays in its file, so that no MPI rank holds all of it."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.io.state_files import read_field
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem.data.alignment import aligned, is_labelled
from hybridflow.problem.data.state_reader import refuse_repeated_end
from hybridflow.problem.grid import DIGITS, Axis, has_jump_along, least_jump, past_ends
from hybridflow.problem.interpolation import dense
from hybridflow.support.lazy import LazyArray, Mapped
from hybridflow.support.types import Array


class FileField(LazyArray):
    """Each rank scans it in slabs, for its `digest`, whether it `is_finite`, and if it `jumps`."""

    def __init__(self, source: LazyArray, axes: Sequence[Axis]) -> None:
        self._source, self._axes = source, axes
        self.shape, self.dtype = source.shape, np.dtype(float)
        sha, low, high = hashlib.sha256(), np.inf, -np.inf
        for slab in self._slabs():
            sha.update(slab.tobytes())
            low, high = slab.min(initial=low), slab.max(initial=high)
        self.digest, self.is_finite = sha.hexdigest()[:DIGITS], bool(np.isfinite([low, high]).all())
        self.jumps = self.is_finite and self._has_jump(least_jump(low, high))

    def read(self, lines: Sequence[Array]) -> Array:
        return self._source.read(lines).astype(float)

    def _rows(self, rows: Array) -> Array:
        return self.read([rows, *map(np.arange, self.shape[1:])])

    def _slabs(self) -> Iterator[Array]:
        return (self._rows(np.arange(self.shape[0])[rows]) for rows in blocks.slabs(self.shape))

    def _has_jump(self, least: float) -> bool:
        ends = past_ends(self._axes[0], self.shape[0])
        seen, last = self._rows(ends[:2]), self._rows(ends[-2:])
        for slab in itertools.chain(self._slabs(), [last]):
            lines = [seen := np.concatenate([seen[-4:], slab])]
            for k, (axis, size) in list(enumerate(zip(self._axes, self.shape)))[1:]:
                lines.append(np.moveaxis(slab, k, 0)[past_ends(axis, size)])
            if any(has_jump_along(own, least) for own in lines):
                return True
        return False

    def parts(self, weights: Sequence[Any]) -> Iterator[tuple[Array, list[Any]]]:
        """Slabs of the values that a matrix for each axis takes, with those matrices' columns."""
        matrices = [x.tocsc() if sparse.issparse(x) else dense(x) for x in weights]
        used = [np.flatnonzero(abs(x).sum(0)) for x in matrices]
        used = [own if len(own) else np.zeros(1, int) for own in used]
        rest = [x[:, own] for x, own in zip(matrices[1:], used[1:])]
        for rows in blocks.slabs(list(map(len, used))):
            yield self.read([used[0][rows], *used[1:]]), [matrices[0][:, used[0][rows]], *rest]


def in_file(name: str, value: Any, domain: Mapping[str, Axis]) -> FileField | None:
    """None if it is in memory anyway, or if something is wrong with it that reading will name."""
    if isinstance(value, FileField):
        return value
    grid, label = {n: axis.coordinates() for n, axis in domain.items()}, f"the parameter {name}"
    periodic = {n: axis.periodic for n, axis in domain.items()}
    if isinstance(value, (Path, Mapping)):
        value = read_field(
            SERIAL, name, {"file": value} if isinstance(value, Path) else value, grid
        )
    if is_labelled(value):
        value = aligned(value, grid, list(periodic.values()), label)
    value = Mapped(value) if isinstance(value, np.memmap) else value
    fits = isinstance(value, LazyArray) and value.shape == tuple(map(len, grid.values()))
    if not (fits and value.dtype.kind in "biuf"):
        return None
    if not (found := FileField(value, list(domain.values()))).is_finite:
        return None
    refuse_repeated_end(found, periodic, label, True)
    return found
