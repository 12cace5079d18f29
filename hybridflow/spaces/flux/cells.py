"""A grid of uniform cells: coefficients on it, and conservative transfers to other grids."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import Expr, has_jump
from hybridflow.equations.evaluation import Coefficient
from hybridflow.protocols import Points
from hybridflow.spaces.grid import Axis
from hybridflow.support.tensors import CachedArray, in_torch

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


@functools.lru_cache(maxsize=64)
def _overlaps(old: int, new: int, periodic: bool) -> tuple[CachedArray, CachedArray]:
    """For each new cell, the old cells' means and slopes that it takes, and their weights."""
    edges = (np.arange(new + 1) - periodic / 2) * old / new + periodic / 2
    first = np.floor(edges[:-1] + 1e-9).astype(int)
    cells = first[:, None] + np.arange(math.ceil((edges[1:] - first).max() - 1e-9))
    low, high = ((x[:, None] - cells - 0.5).clip(-0.5, 0.5) for x in (edges[:-1], edges[1:]))
    weights = np.hstack([high - low, (high**2 - low**2) / 2]) * new / old
    return CachedArray(np.hstack([cells % old, old + cells % old])), CachedArray(weights)


def remap(field: Tensor, points: Points, axes: Sequence[Axis], limited: bool = True) -> Tensor:
    """The means over other cells of a piecewise linear field. The integral is kept."""
    for dim, (n, axis) in enumerate(zip(points, axes), -len(points)):
        if field.shape[dim] != n:
            both = torch.cat([field, slopes(field, dim, axis.periodic, limited)], dim)
            columns, weights = (x.like(both) for x in _overlaps(field.shape[dim], n, axis.periodic))
            taken = both.index_select(dim, columns.flatten()).unflatten(dim, columns.shape)
            field = (taken * weights.view(*weights.shape, *[1] * (-1 - dim))).sum(dim)
    return field


class Cells:
    """`points` cells on `axes`, whose own points are those of the target grid."""

    def __init__(self, axes: Sequence[Axis], points: Points) -> None:
        self.axes, self.points = axes, points
        self.spacing = [axis.length / n for axis, n in zip(axes, points)]
        self.centres = [axis.coordinates(n) for axis, n in zip(axes, points)]

    def at_centres(self, expr: Expr) -> Coefficient:
        """Values on the target grid, and their means on a coarser one, so that totals agree.

        Like those of the next two, they are `(1, 1, *space)`.
        """

        def means(values: Tensor) -> Tensor:
            return remap(values, self.points, self.axes)[None, None]

        lines = [axis.coordinates() for axis in self.axes]
        return Coefficient(expr, lines, functools.partial(in_torch, means))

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
