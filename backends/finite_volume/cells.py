"""A grid of uniform cells: coefficients on it, and conservative transfers to other grids."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.blocks import Rows
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.halo import HaloRegion, numbers, widened, window
from hybridflow.problem.equations.algebra import Expr, has_jump
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray, in_torch
from hybridflow.support.types import Array, Points

_PARTS = 8  # samples between two centres, for a mean of a coefficient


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


class Cells:
    """`points` cells on `axes`, whose own points are those of the target grid.

    All values are those of a rank's `window`, which has a `margin` round its block.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        points: Points,
        decomp: Decomposition = SERIAL,
        margin: int = 0,
        once: bool = False,
    ) -> None:
        self.axes, self.points, self.decomp = axes, points, decomp
        self.window = window(
            decomp, tuple(points), tuple(a.periodic for a in axes), margin, margin, once
        )
        self.spacing = [axis.length / n for axis, n in zip(axes, points)]
        self.centres = self.window.own_lines([a.coordinates(n) for a, n in zip(axes, points)])

    def at_centres(self, expr: Expr) -> Coefficient:
        """Values on the target grid, and their means on a coarser one, so that totals agree.

        Like those of the next two, they are `(1, 1, *space)`.
        """
        own = zip(self.axes, self.points, self.window.rows)
        lines = [(axis.points, n, axis.periodic, rows) for axis, n, rows in own]

        def means(values: Tensor) -> Tensor:
            for dim, line in enumerate(lines, -len(lines)):
                values = _means(values, dim, True, *line)
            return values[None, None]

        places = [
            axis.coordinates()[numbers(_sources(*line), axis.points)]
            for axis, line in zip(self.axes, lines)
        ]
        return Coefficient(expr, places, functools.partial(in_torch, means))

    def at_wall(self, expr: Expr, axis: int, side: int) -> Coefficient:
        """A coefficient that jumps right at the wall has its value on the inside."""
        own, lines = self.axes[axis], list(self.centres)
        inset = 1e-9 * own.length * (1 - 2 * side) * has_jump(expr)
        lines[axis] = np.array([own.bounds[side] + inset])
        return Coefficient(expr, lines, lambda values: values[None, None])

    def at_faces(self, expr: Expr, axis: int, harmonic: bool) -> Coefficient:
        """The mean between each two centres. Conductances in a row add harmonically."""
        own, lines, h = self.axes[axis], list(self.centres), self.spacing[axis]
        starts = lines[axis] if own.periodic else lines[axis][:-1]
        lines[axis] = (starts[:, None] + h * (np.arange(_PARTS) + 0.5) / _PARTS).ravel()

        def means(values: Tensor) -> Tensor:
            values = values.movedim(axis, -1).unflatten(-1, (-1, _PARTS))
            found = values.mean(-1)
            if harmonic:
                one_sign = (values >= 0).all(-1) | (values <= 0).all(-1)
                in_series = found.sign() / (1 / torch.where(values == 0, 1, values.abs())).mean(-1)
                found = torch.where(one_sign, in_series * (values != 0).all(-1), found)
            if own.periodic:
                found = torch.cat([found[..., -1:], found], -1)
            return found.movedim(-1, axis)[None, None]

        return Coefficient(expr, lines, functools.partial(in_torch, means))
