"""The mesh of all finite-volume schemes: cells in a box, their faces, and coefficients on them."""

import functools
from collections.abc import Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.kernels.recording import in_python
from hybridflow.backends.finite_volume.stencils import extended, mean
from hybridflow.backends.finite_volume.transfer import Regridding
from hybridflow.backends.finite_volume.walls import CUBIC_TO_GHOST, Boundary
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.halo import window
from hybridflow.problem.cell_means import Cells, guides_of, line_of
from hybridflow.problem.equations.algebra import Expr, coordinate, has_jump
from hybridflow.problem.equations.enclosures import enclosure, is_opaque
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.grid import Axis
from hybridflow.problem.quadrature import CellLine
from hybridflow.support.tensors import Values, in_torch
from hybridflow.support.types import Array, Points

_SAMPLES = 8  # A coefficient is sampled so often between centres, to place a jump to 1/16 cell.
_INSET = 1e-9  # The relative shift of `Mesh.inset`: above round-off, and far below any cell.
_UNIFORM = 0.02  # A half cell that resists within this share of the wall's value counts as uniform.
_SEALED = 1e12  # A half cell that resists so many times more lets nothing through.


def face_coordinates(axis: Axis, points: int, rows: range | None = None) -> Array:
    """The coordinates of the `len(rows) + 1` faces of consecutive cells on an axis.

    The axis has `points` cells, and `rows` selects some, by default all. The face at the seam of a
    periodic axis always gets the position after the last cell.
    """
    rows = rows or range(points)
    edges = np.arange(rows.start, rows.stop + 1)
    edges = (edges - 1) % points + 1 if axis.periodic else edges
    faces = axis.coordinates(points)[0] + axis.length / points * (edges - 0.5)
    if axis.spacing == "chebyshev":
        faces = axis.bounds[0] + axis.length * np.sin(np.pi * edges / (2 * points)) ** 2
    return faces if axis.periodic else np.select([edges == 0, edges == points], axis.bounds, faces)


def _as_field(values: Values) -> Values:
    return values[None, None]


class _Recordable(Coefficient):
    """A `coefficient` that a recorded function samples anew in each call, if it can change."""

    def __init__(self, coefficient: Coefficient) -> None:
        vars(self).update(vars(coefficient))

    def like(self, other: Values, t: float) -> Values:
        if self.changes:
            return in_python(functools.partial(super().like, other), t)
        return super().like(other, t)


@functools.lru_cache(256)
def _links(axis: Axis, points: int) -> CellLine:
    """The way from each centre to the next along a uniform axis, cut into `_SAMPLES` cells."""
    step, count = axis.length / points / _SAMPLES, _SAMPLES * (points - (not axis.periodic))
    edges = axis.coordinates(points)[0] + step * np.arange(count + 1)
    return CellLine(edges, edges[:-1] + step / 2)


@functools.lru_cache(256)
def _half_cell(axis: Axis, points: int, side: int) -> CellLine:
    """The way from a wall to the nearest centre, as one cell."""
    edges = np.sort([axis.bounds[side], axis.coordinates(points)[-side]])
    return CellLine(edges, edges.mean(keepdims=True))


class Mesh:
    """A finite-volume mesh of `points` cells in a box, on which coefficients can be sampled.

    `axes` describe the box and the target grid, at whose resolution the problem is posed. `window`
    is this rank's part of the mesh plus a halo of `margin` cells. With `once`, it holds no cell of
    a periodic axis twice. `centres` and `faces` are its coordinates along each axis, and sampled
    coefficients are `(1, 1, *space)`. `balanced` is as for `Cells`.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        points: Points,
        decomp: Decomposition,
        margin: int = 0,
        once: bool = False,
        balanced: frozenset[Expr] = frozenset(),
    ) -> None:
        self.target = Cells.of(axes, (), balanced)
        self.axes, self.points, self.decomp = axes, points, decomp
        self.periodic = tuple(axis.periodic for axis in axes)
        self.window = window(decomp, tuple(points), self.periodic, margin, margin, once)
        self.spacing = [axis.length / n for axis, n in zip(axes, points)]
        self.centres = self.window.local_lines([a.coordinates(n) for a, n in zip(axes, points)])

    @functools.cached_property
    def faces(self) -> list[Array]:
        """The coordinates, along each axis, of the faces of this rank's cells and their halo."""
        return list(map(face_coordinates, self.axes, self.points, self.window.rows))

    def spread(self, layer: Tensor) -> Tensor:
        """Repeat values on a wall along its normal, and crop their halo."""
        return self.window.crop(layer.expand(*layer.shape[: -len(self.axes)], *self.window.shape))

    def inset(self, expr: Expr, axis: int, places: Array) -> Array:
        """The coordinates `places`, moved slightly towards the middle of `axis` if `expr` can jump.

        A coefficient that jumps right at a wall is thus sampled from inside the box. The point that
        they move towards is on no face, so round-off never chooses the side of a jump.
        """
        middle = self.axes[axis].coordinates(self.points[axis]).mean() - self.spacing[axis] / 4
        return places + _INSET * (middle - places) if has_jump(expr) else places

    def at_centres(self, expr: Expr, weight: Expr | None = None) -> Coefficient:
        """A coefficient's cell averages: sampled on the target grid, and remapped to this mesh.

        The integral of a source or a heat capacity is thus the same at every resolution. A source
        has a `weight`, as for `Cells.averaged`.
        """
        sizes = [axis.points for axis in self.axes]
        regriddings = list(map(Regridding, sizes, self.points, self.periodic, self.window.rows))

        def means(values: Tensor) -> Tensor:
            values = values[None, None]
            for axis, regrid in enumerate(regriddings):
                values = regrid(values, axis, limited=True)
            return values

        lines = [a.coordinates()[regrid.sources()] for a, regrid in zip(self.axes, regriddings)]
        finish = functools.partial(in_torch, means)
        if weight is not None and weight.free_symbols and len(self.target.misreading(expr).cells):
            own = Cells.of(self.axes, self.points, self.target.balanced)  # Remapping has no weight.
            return _Recordable(own.sampled(expr, self.centres, _as_field, weight=weight))
        return _Recordable(self.target.sampled(expr, lines, finish, weight=weight))

    def at_wall(self, expr: Expr, axis: int, side: int) -> Coefficient:
        """A coefficient sampled on the low (`side` 0) or high (1) wall of `axis`, as one layer."""
        lines = list(self.centres)
        lines[axis] = self.inset(expr, axis, np.array([self.axes[axis].bounds[side]]))
        return _Recordable(Coefficient(expr, lines, _as_field))

    def at_faces(self, expr: Expr, axis: int, harmonic: bool) -> Coefficient:
        """A coefficient on the interior faces normal to `axis`, as its mean between two centres.

        With `harmonic`, the mean is harmonic wherever the sign does not change, so that layers of
        different conductivity conduct in series. Layers that lie along `axis` are averaged over the
        face, and so conduct in parallel.
        """
        lines, periodic = list(self.centres), self.periodic[axis]
        starts = lines[axis] if periodic else lines[axis][:-1]
        offsets = self.spacing[axis] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        lines[axis] = (starts[:, None] + offsets).ravel()

        def means(values: Tensor) -> Tensor:
            values = values.movedim(axis, -1).unflatten(-1, (-1, _SAMPLES))
            result = values.mean(-1)
            if harmonic:
                one_sign = (values >= 0).all(-1) | (values <= 0).all(-1)
                in_series = result.sign() / (1 / torch.where(values == 0, 1, values.abs())).mean(-1)
                result = torch.where(one_sign, in_series * (values != 0).all(-1), result)
            if periodic:
                result = torch.cat([result[..., -1:], result], -1)
            return result.movedim(-1, axis)[None, None]

        in_series = sympy.Tuple(*guides_of(expr)).has(coordinate(axis))
        cells = self._across(axis, _links(self.axes[axis], self.points[axis]), in_series)
        finish = functools.partial(in_torch, means)
        return _Recordable(cells.sampled(expr, lines, finish, harmonic=harmonic and in_series))

    def _across(self, axis: int, line: CellLine, is_flat: bool) -> Cells:
        """The cells of `line` along `axis`, which have no width along the others if `is_flat`."""
        lines = [
            line_of(x, n, "flat" if is_flat else "cells") for x, n in zip(self.axes, self.points)
        ]
        lines[axis] = line if self.target.averages else lines[axis]
        return Cells(tuple(lines), self.target.balanced)

    def wall_resistance(self, conductivity: Expr, axis: int, side: int) -> Array | None:
        """The resistance of the half cell at a wall, over that of the wall's own `conductivity`.

        It divides the slope on the wall, so that a coating or a narrow well has its effect on any
        grid. The result is one layer `(*space)`, or None if it is close to 1 everywhere.
        """
        varies = conductivity.has(coordinate(axis))
        if not (varies and self.target.averages) or is_opaque(conductivity):
            return None
        line = _half_cell(self.axes[axis], self.points[axis], side)
        boxes = {coordinate(k): x.bounds for k, x in enumerate(self.axes)}
        low, high = enclosure(conductivity, boxes | {coordinate(axis): tuple(line.edges)})
        if high - low <= _UNIFORM * abs(low):
            return None
        lines = [*self.centres[:axis], line.centres, *self.centres[axis + 1 :]]
        half = self._across(axis, line, True).sampled(
            conductivity, lines, harmonic=True, which="all"
        )
        with np.errstate(all="ignore"):
            ratio = self.at_wall(conductivity, axis, side).at(0)[0, 0] / half.at(0)
        is_apt = (ratio > 0) & (abs(ratio - 1) > _UNIFORM)
        return np.where(is_apt, ratio.clip(max=_SEALED), 1) if is_apt.any() else None

    def derivative(self, field: Tensor, orders: Sequence[int]) -> Tensor:
        """A partial derivative of `field`, `(batch, channel, *space)`, by central differences.

        `orders` has its order along each axis. The ghost cell past a wall is extrapolated by a
        cubic.
        """
        for axis, order in enumerate(orders):
            dim = axis + 2
            for step in [2] * (order // 2) + [1] * (order % 2):
                if self.periodic[axis]:
                    field = extended(field, dim, periodic=True)
                else:
                    walls = Boundary(axis, 0), Boundary(axis, 1)
                    low, high = (wall.extrapolated(field, CUBIC_TO_GHOST) for wall in walls)
                    field = torch.cat([low, field, high], dim)
                field = torch.diff(field, step, dim)
                field = (field if step == 2 else mean(field, dim)) / self.spacing[axis] ** step
        return field
