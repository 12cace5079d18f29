"""Moves a state between grids: cell averages by conservative remapping, point values by matrices.

States are `(batch, channel, *space)`, and hold this rank's part of the grid.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.kernels.recording import Recorded
from hybridflow.backends.finite_volume.stencils import inward, lower, upper, wrapped
from hybridflow.backends.finite_volume.upwinding import monotonised_central
from hybridflow.backends.finite_volume.walls import Boundary
from hybridflow.parallel.blocks import by_lines
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.exchange import Rows
from hybridflow.parallel.halo import HaloRegion, numbers, widened, window
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray, Values, along, on_host
from hybridflow.support.types import Array, Points

SLOPE_CELLS = 3  # The limited slope at a wall reads so many cells.
_SLIVER = 1e-9  # An overlap of less than this share of a cell is round-off.
_LEAST_COMPILED = 2**16  # values in a field, from which machine code repays its set-up
_BUNDLE = 32  # lines that are remapped together: a few vector registers wide


def slopes(field: Tensor, axis: int, periodic: bool, limited: bool) -> Tensor:
    """The change of a state across each cell along `axis`: central, or by the MC limiter."""
    dim = axis + 2
    jumps = torch.diff(wrapped(field, dim, periodic), dim=dim)
    pairs = lower(jumps, dim), upper(jumps, dim)
    inner: Tensor = 2 * monotonised_central(*pairs) if limited else torch.lerp(*pairs, 0.5)
    if periodic:
        return inner
    low, high = (
        -wall.outward * wall.limited_slope(field) if limited else inward(jumps, dim, wall.side)
        for wall in (Boundary(axis, 0), Boundary(axis, 1))
    )
    return torch.cat([low, inner, high], dim)


class Regridding(NamedTuple):
    """The conservative remapping along one axis from `old` uniform cells to `new` ones.

    Only the new cells in `rows` are computed. The cells of a periodic axis are centred on its grid
    points, so the first old cell and the first new one share a centre.
    """

    old: int
    new: int
    periodic: bool
    rows: range

    def _covered(self) -> tuple[Array, Array]:
        """The new cells' edges in old cell widths, and the old cells that each may overlap."""
        shift = self.periodic / 2
        edges = (np.arange(self.rows.start, self.rows.stop + 1) - shift) * self.old / self.new
        edges += shift
        first = np.floor(edges[:-1] + _SLIVER).astype(int)
        most = math.ceil((edges[1:] - first).max(initial=1) - _SLIVER)
        return edges, first[:, None] + np.arange(most)

    @functools.lru_cache(256)  # noqa: B019
    def _held(self) -> range:
        """The range of old cells that the remapping reads. It may pass a periodic axis's ends."""
        if self.old == self.new or self.rows == range(self.new):
            return self.rows if self.old == self.new else range(self.old)
        cells = self._covered()[1]
        ends = (int(cells.min()), int(cells.max()) + 1) if self.rows else (0, 0)
        return widened(ends, self.old, self.periodic, 1, SLOPE_CELLS)

    def sources(self) -> Array:
        """The indices of the consecutive old cells whose means and slopes the remapping reads."""
        return numbers(self._held(), self.old)

    @functools.lru_cache(256)  # noqa: B019
    def _overlaps(self) -> tuple[CachedArray, CachedArray, CachedArray]:
        """The old cells under each new one, and the weights of their means and of their slopes.

        Each is `(k, new cell)`.
        """
        edges, cells = self._covered()
        low, high = ((x - cells.T - 0.5).clip(-0.5, 0.5) for x in (edges[:-1], edges[1:]))
        weights = np.array([high - low, (high**2 - low**2) / 2]) * self.new / self.old
        cells = (cells.T - self._held().start) % len(self._held())
        return CachedArray(cells), CachedArray(weights[0]), CachedArray(weights[1])

    def _parts(self, field: Tensor, slope: Tensor, dim: int, k: slice) -> Tensor:
        """What the old cells numbered `k` under each new cell add to it, stacked along `dim`."""
        cells, *weights = (x.like(field)[k] for x in self._overlaps())
        if dim == field.ndim - 1:  # There `index_select` is several times slower.
            cells = cells.flatten().expand(*field.shape[:-1], -1)
            mean, slope = field.gather(dim, cells), slope.gather(dim, cells)
        else:
            mean, slope = (x.index_select(dim, cells.flatten()) for x in (field, slope))
        first, second = (x.view(-1, *[1] * (field.ndim - 1 - dim)) for x in weights)
        return torch.addcmul(mean * first, slope, second)

    @functools.lru_cache(32)  # noqa: B019
    def _compiled(self, limited: bool) -> Recorded:
        """The remapping of a bundle of lines `(1, 1, old cell, line)`, as machine code."""

        def remapped(lines: Tensor, _: float) -> Tensor:
            slope, count = slopes(lines, 0, self.periodic, limited), len(self._overlaps()[0].array)
            parts = (self._parts(lines, slope, 2, slice(k, k + 1)) for k in range(count))
            return functools.reduce(torch.add, parts)

        return Recorded(remapped)

    def __call__(self, field: Tensor, axis: int, limited: bool) -> Tensor:
        """Average the piecewise linear reconstruction of `field` over the new cells along `axis`.

        `field` holds the means of the old cells that `sources` lists. Slopes may be MC-`limited`.
        On the host, a large field goes through machine code in bundles of lines that fit the cache.
        """
        if self.old == self.new:
            return field
        dim = axis + 2
        is_large = field.numel() > max(_LEAST_COMPILED, _BUNDLE * field.shape[dim])
        if not (is_large and self.rows) or (array := on_host(field)) is None:
            parts = self._parts(
                field, slopes(field, axis, self.periodic, limited), dim, slice(None)
            )
            return torch.sum(parts.unflatten(dim, self._overlaps()[0].array.shape), dim)
        result = np.empty(
            (*array.shape[:dim], len(self.rows), *array.shape[dim + 1 :]), array.dtype
        )
        old, new = (x.reshape(math.prod(x.shape[:dim]), x.shape[dim], -1) for x in (array, result))
        if old.shape[2] < min(len(old), _BUNDLE):
            old, new = old.T, new.T
        compiled, count = self._compiled(limited), old.shape[2]
        for k, first in itertools.product(range(len(old)), range(0, count, _BUNDLE)):
            start = max(0, min(first, count - _BUNDLE))  # All bundles have the same shape.
            bundle = None, None, k, slice(None), slice(start, start + _BUNDLE)
            new[bundle] = compiled(old[bundle], 0.0)
        return torch.from_numpy(result)


@functools.lru_cache(64)
def _gatherer(target: HaloRegion, axis: int, old: int) -> Rows:
    """The MPI gather of the `old` cells along `axis` that this rank needs to remap to `target`."""
    new, periodic = target.points[axis], target.periodic[axis]
    return target.gatherer(axis, old, lambda rows: Regridding(old, new, periodic, rows).sources())


def remap(
    state: Tensor, points: Points, axes: Sequence[Axis], decomp: Decomposition, limited: bool = True
) -> Tensor:
    """Remap cell averages to a grid of `points` cells, by piecewise linear reconstruction.

    The integral is kept. With `limited` slopes there are no new extrema away from the walls, and
    without them the map is linear.
    """
    target = window(decomp, tuple(points), tuple(axis.periodic for axis in axes), 0, 0)
    for axis, (old, new) in enumerate(zip(decomp.points(state), points)):
        if old != new:
            state = _gatherer(target, axis, old)(state) if axis in decomp.cuts else state
            regrid = Regridding(old, new, target.periodic[axis], target.rows[axis])
            state = regrid(state, axis, limited)
    return state


def apply_along(
    matrix: Any, values: Values, axis: int, points: Points, decomp: Decomposition
) -> Values:
    """Multiply each line along `axis` of `values`, `(..., *space)` on `points`, by a matrix.

    The matrix is `(new, old)`: a `CachedArray` for a tensor, and a sparse one for a NumPy array.
    """
    dim, is_tensor = values.ndim - len(points) + axis, isinstance(values, Tensor)
    size = (matrix.array if is_tensor else matrix).shape[0]

    def multiplied(lines: Values) -> Values:
        if is_tensor:
            return along(matrix, lines, dim)
        lines = np.moveaxis(lines, dim, 0)
        product = matrix @ lines.reshape(len(lines), math.prod(lines.shape[1:]))
        return np.moveaxis(product.reshape(size, *lines.shape[1:]), 0, dim)

    return by_lines(decomp, multiplied, values, points, axis, size)


def interpolate(
    state: Values, points: Points, decomp: Decomposition, matrix: Callable[[int, int, int], Any]
) -> Values:
    """Interpolate point values to a grid of `points`, along one axis after another.

    `matrix(axis, old, new)` takes `old` points on that axis to `new`, as `apply_along` needs it.
    """
    before = decomp.points(state)
    for axis, (old, new) in enumerate(zip(before, points)):
        if old != new:
            grid = points[:axis] + before[axis:]
            state = apply_along(matrix(axis, old, new), state, axis, grid, decomp)
    return state
