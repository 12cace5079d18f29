"""The mesh of all finite-volume schemes: cells in a box, their faces, and coefficients on them."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.stencils import extended, mean
from hybridflow.backends.finite_volume.transfer import Regridding
from hybridflow.backends.finite_volume.walls import CUBIC_TO_GHOST, Boundary
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.halo import window
from hybridflow.problem.equations.algebra import Expr, has_jump
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import in_torch
from hybridflow.support.types import Array, Points

_SAMPLES = 8  # of a coefficient between two centres: they place a jump to 1/16 of a cell
_INSET = 1e-9  # of the way to the middle of an axis: past round-off, and far below any cell


def face_coordinates(axis: Axis, points: int, rows: range | None = None) -> Array:
    """The positions of the `len(rows) + 1` faces of some cells, by default all `points` of them.

    The face at the seam of a periodic axis has one position, that after the last cell.
    """
    rows = rows or range(points)
    edges = np.arange(rows.start, rows.stop + 1)
    edges = (edges - 1) % points + 1 if axis.periodic else edges
    # Round-off here decides on which side of a jump in mid-axis its face lies.
    faces = axis.coordinates(points)[0] + axis.length / points * (edges - 0.5)
    if axis.spacing == "chebyshev":
        faces = axis.bounds[0] + axis.length * np.sin(np.pi * edges / (2 * points)) ** 2
    return faces if axis.periodic else np.select([edges == 0, edges == points], axis.bounds, faces)


class Mesh:
    """A grid of `points` cells in the box of `axes`, whose own points are the target grid's.

    A rank holds its `window`: its block and a `margin` of cells round it. With `once`, a window
    never laps a periodic axis. `centres` and `faces` give its coordinates along each axis, and
    coefficients on it are `(1, 1, *space)`.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        points: Points,
        decomp: Decomposition,
        margin: int = 0,
        once: bool = False,
    ) -> None:
        self.axes, self.points, self.decomp = axes, points, decomp
        self.periodic = tuple(axis.periodic for axis in axes)
        self.window = window(decomp, tuple(points), self.periodic, margin, margin, once)
        self.spacing = [axis.length / n for axis, n in zip(axes, points)]
        self.centres = self.window.local_lines([a.coordinates(n) for a, n in zip(axes, points)])

    @functools.cached_property
    def faces(self) -> list[Array]:
        """The coordinates of the window's faces along each axis, one more than it has cells."""
        return list(map(face_coordinates, self.axes, self.points, self.window.rows))

    def inset(self, expr: Expr, axis: int, places: Array) -> Array:
        """Where to sample `expr` for `places` on an axis. If it can jump, they move slightly in.

        So a coefficient that jumps right at a wall has its value from inside the box.
        """
        middle = self.axes[axis].coordinates(self.points[axis]).mean()
        return places + _INSET * (middle - places) if has_jump(expr) else places

    def at_centres(self, expr: Expr) -> Coefficient:
        """A coefficient in the cells: its values on the target grid, averaged onto this one.

        So the total of a source or a capacity is the same on every grid.
        """
        sizes = [axis.points for axis in self.axes]
        regriddings = list(map(Regridding, sizes, self.points, self.periodic, self.window.rows))

        def means(values: Tensor) -> Tensor:
            values = values[None, None]
            for axis, regrid in enumerate(regriddings):
                values = regrid(values, axis, limited=True)
            return values

        lines = [a.coordinates()[regrid.sources()] for a, regrid in zip(self.axes, regriddings)]
        return Coefficient(expr, lines, functools.partial(in_torch, means))

    def at_wall(self, expr: Expr, axis: int, side: int) -> Coefficient:
        """A coefficient on one wall, as a single layer along `axis`."""
        lines = list(self.centres)
        lines[axis] = self.inset(expr, axis, np.array([self.axes[axis].bounds[side]]))
        return Coefficient(expr, lines, lambda values: values[None, None])

    def at_faces(self, expr: Expr, axis: int, harmonic: bool) -> Coefficient:
        """A coefficient on the faces across `axis` that are no walls: its mean between two centres.

        The `harmonic` mean, taken where the sign does not change, makes layers conduct in series.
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

        return Coefficient(expr, lines, functools.partial(in_torch, means))

    def derivative(self, field: Tensor, orders: Sequence[int]) -> Tensor:
        """A derivative of `(batch, channel, *window)` in the cells, by central differences.

        `orders` has its order along each axis. Past a wall the field continues as a cubic.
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
