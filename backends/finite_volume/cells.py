"""A grid of uniform cells: coefficients on it, and conservative transfers to other grids."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.parallel.blocks import Rows
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.halo import HaloRegion, numbers, widened, window
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array, Points


def minmod(first: Tensor, second: Tensor) -> Tensor:
    return torch.clamp(first, second.clamp(max=0), second.clamp(min=0))


def lower(field: Tensor, dim: int) -> Tensor:
    return field.narrow(dim, 0, field.shape[dim] - 1)


def upper(field: Tensor, dim: int) -> Tensor:
    return field.narrow(dim, 1, field.shape[dim] - 1)


def mean(field: Tensor, dim: int) -> Tensor:
    return torch.lerp(lower(field, dim), upper(field, dim), 0.5)


def wrapped(field: Tensor, dim: int, skip: int = 0) -> Tensor:
    """With one more value at each end of a periodic axis. Its faces repeat one, so `skip` it."""
    return torch.cat([field.narrow(dim, -1 - skip, 1), field, field.narrow(dim, skip, 1)], dim)


def inward(field: Tensor, dim: int, side: int, depth: int) -> Tensor:
    """The layer at some depth from a wall."""
    return field.narrow(dim, -1 - depth if side else depth, 1)


def centred(field: Tensor, dim: int, order: int, periodic: bool) -> Tensor:
    """A derivative at the centres of cells of size 1. Past a wall the field goes on as a cubic."""
    for step in [2] * (order // 2) + [1] * (order % 2):
        if periodic:
            field = wrapped(field, dim)
        else:
            layers = [[inward(field, dim, side, depth) for depth in range(4)] for side in (0, 1)]
            low, high = (4 * (a + c) - 6 * b - d for a, b, c, d in layers)
            field = torch.cat([low, field, high], dim)
        field = torch.diff(field, 2, dim) if step == 2 else mean(torch.diff(field, dim=dim), dim)
    return field


def slope_at_wall(field: Tensor, dim: int, side: int) -> Tensor:
    """The limited change from one cell to the next inwards, in the cell at a wall."""
    first, second, third = (inward(field, dim, side, depth) for depth in range(3))
    return minmod(second - first, third - second)


def slopes(field: Tensor, dim: int, periodic: bool, limited: bool) -> Tensor:
    """The change across each cell. The limiter is van Leer's monotonised central one."""
    steps = torch.diff(wrapped(field, dim) if periodic else field, dim=dim)
    inner = mean(steps, dim)
    if limited:
        inner = minmod(inner, 2 * minmod(lower(steps, dim), upper(steps, dim)))
    if periodic:
        return inner
    ends = [inward(steps, dim, side, 0) for side in (0, 1)]
    if limited:
        ends = [slope_at_wall(field, dim, 0), -slope_at_wall(field, dim, 1)]
    return torch.cat([ends[0], inner, ends[1]], dim)


def _covered(old: int, new: int, periodic: bool, rows: range) -> tuple[Array, Array]:
    """The edges of some new cells in units of the old, and the old cells that each may meet."""
    edges = (np.arange(rows.start, rows.stop + 1) - periodic / 2) * old / new + periodic / 2
    first = np.floor(edges[:-1] + 1e-9).astype(int)
    return edges, first[:, None] + np.arange(math.ceil((edges[1:] - first).max(initial=1) - 1e-9))


@functools.lru_cache(maxsize=256)
def _sources(old: int, new: int, periodic: bool, rows: range) -> range:
    """The old cells that some new ones depend on."""
    if old == new or rows == range(new):
        return rows if old == new else range(old)
    cells = _covered(old, new, periodic, rows)[1]
    ends = (int(cells.min()), int(cells.max()) + 1) if rows else (0, 0)
    return widened(ends, old, periodic, 1, 3)


@functools.lru_cache(maxsize=256)
def _overlaps(old: int, new: int, periodic: bool, rows: range) -> tuple[CachedArray, CachedArray]:
    """For each new cell, the means and slopes of `_sources` that it takes, and their weights."""
    (edges, cells), held = _covered(old, new, periodic, rows), _sources(old, new, periodic, rows)
    low, high = ((x[:, None] - cells - 0.5).clip(-0.5, 0.5) for x in (edges[:-1], edges[1:]))
    weights = np.hstack([high - low, (high**2 - low**2) / 2]) * new / old
    cells = (cells - held.start) % len(held)
    return CachedArray(np.hstack([cells, len(held) + cells])), CachedArray(weights)


def _means(field: Tensor, dim: int, limited: bool, *line: Any) -> Tensor:
    """Along one axis, from its `_sources`. `line` has that function's arguments."""
    old, new, periodic, _ = line
    if old == new:
        return field
    both = torch.cat([field, slopes(field, dim, periodic, limited)], dim)
    columns, weights = (x.like(both) for x in _overlaps(*line))
    taken = both.index_select(dim, columns.flatten()).unflatten(dim, columns.shape)
    return torch.sum(taken * weights.view(*weights.shape, *[1] * (-1 - dim)), dim)


@functools.lru_cache(maxsize=64)
def _gatherer(own: HaloRegion, axis: int, old: int) -> Rows:
    line = old, own.points[axis], own.periodic[axis]
    return own.gatherer(axis, old, lambda rows: numbers(_sources(*line, rows), old))


def remap(
    field: Tensor,
    points: Points,
    axes: Sequence[Axis],
    limited: bool = True,
    decomp: Decomposition = SERIAL,
) -> Tensor:
    """The means over other cells of a piecewise linear state. The integral is kept."""
    own = window(decomp, tuple(points), tuple(axis.periodic for axis in axes), 0, 0)
    for axis, (old, new) in enumerate(zip(decomp.points(field), points)):
        if old != new:
            field = _gatherer(own, axis, old)(field) if axis in decomp.cuts else field
            line = old, new, own.periodic[axis], own.rows[axis]
            field = _means(field, axis - len(points), limited, *line)
    return field


def changes(
    state: Tensor, axis: int, axes: Sequence[Axis], limited: bool, decomp: Decomposition
) -> Tensor:
    """The `slopes` of a state, in its own units over those of length."""
    cells = Cells(axes, decomp.points(state), decomp, 3)
    along = functools.partial(slopes, dim=axis + 2, periodic=axes[axis].periodic, limited=limited)
    found: Tensor = cells.window.around(along, state) / cells.spacing[axis]
    return found


Cells = Mesh
