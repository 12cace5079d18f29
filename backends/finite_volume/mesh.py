"""The mesh of all finite-volume schemes: cells in a box, their faces, and coefficients on them."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.kernels.recording import in_python
from hybridflow.backends.finite_volume.stencils import extended, mean
from hybridflow.backends.finite_volume.transfer import Regridding
from hybridflow.backends.finite_volume.walls import CUBIC_TO_GHOST, Boundary
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.halo import window
from hybridflow.problem.equations.algebra import Expr, has_jump
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import Values, in_torch
from hybridflow.support.types import Array, Points

_SAMPLES = 8  # A coefficient is sampled so often between centres, to place a jump to 1/16 cell.
_INSET = 1e-9  # The relative shift of `Mesh.inset`: above round-off, and far below any cell.


def face_coordinates(axis: Axis, points: int, rows: range | None = None) -> Array:
    """The coordinates of the `len(rows) + 1` faces of consecutive cells on an axis.

    The axis has `points` cells, and `rows` selects some, by default all. The face at the seam of a
    periodic axis always gets the position after the last cell.
    """
    rows = rows or range(points)
    edges = np.arange(rows.start, rows.stop + 1)
    edges = (edges - 1) % points + 1 if axis.periodic else edges
    # Round-off here decides on which side of a jump in mid-axis its face lies.
    faces = axis.coordinates(points)[0] + axis.length / points * (edges - 0.5)
    if axis.spacing == "chebyshev":
        faces = axis.bounds[0] + axis.length * np.sin(np.pi * edges / (2 * points)) ** 2
    return faces if axis.periodic else np.select([edges == 0, edges == points], axis.bounds, faces)


class _Sampled(Coefficient):
    """A coefficient that a recorded function samples anew in each call, if it can change."""

    def like(self, other: Values, t: float) -> Values:
        if self._amplitude or self._present:
            return in_python(functools.partial(super().like, other), t)
        return super().like(other, t)


class Mesh:
    """A finite-volume mesh of `points` cells in a box, on which coefficients can be sampled.

    `axes` describe the box and the target grid, at whose resolution the problem is posed. `window`
    is this rank's part of the mesh plus a halo of `margin` cells. With `once`, it holds no cell of
    a periodic axis twice. `centres` and `faces` are its coordinates along each axis, and sampled
    coefficients are `(1, 1, *space)`.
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
        """The coordinates, along each axis, of the faces of this rank's cells and their halo."""
        return list(map(face_coordinates, self.axes, self.points, self.window.rows))

    def spread(self, layer: Tensor) -> Tensor:
        """Repeat values on a wall along its normal, and crop their halo."""
        return self.window.crop(layer.expand(*layer.shape[: -len(self.axes)], *self.window.shape))

    def inset(self, expr: Expr, axis: int, places: Array) -> Array:
        """The coordinates `places`, moved slightly towards the middle of `axis` if `expr` can jump.

        A coefficient that jumps right at a wall is thus sampled from inside the box.
        """
        middle = self.axes[axis].coordinates(self.points[axis]).mean()
        return places + _INSET * (middle - places) if has_jump(expr) else places

    def at_centres(self, expr: Expr) -> Coefficient:
        """A coefficient's cell averages: sampled on the target grid, and remapped to this mesh.

        The integral of a source or a heat capacity is thus the same at every resolution.
        """
        sizes = [axis.points for axis in self.axes]
        regriddings = list(map(Regridding, sizes, self.points, self.periodic, self.window.rows))

        def means(values: Tensor) -> Tensor:
            values = values[None, None]
            for axis, regrid in enumerate(regriddings):
                values = regrid(values, axis, limited=True)
            return values

        lines = [a.coordinates()[regrid.sources()] for a, regrid in zip(self.axes, regriddings)]
        return _Sampled(expr, lines, functools.partial(in_torch, means))

    def at_wall(self, expr: Expr, axis: int, side: int) -> Coefficient:
        """A coefficient sampled on the low (`side` 0) or high (1) wall of `axis`, as one layer."""
        lines = list(self.centres)
        lines[axis] = self.inset(expr, axis, np.array([self.axes[axis].bounds[side]]))
        return _Sampled(expr, lines, lambda values: values[None, None])

    def at_faces(self, expr: Expr, axis: int, harmonic: bool) -> Coefficient:
        """A coefficient on the interior faces normal to `axis`, as its mean between two centres.

        With `harmonic`, the mean is harmonic wherever the sign does not change, so that layers of
        different conductivity conduct in series.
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

        return _Sampled(expr, lines, functools.partial(in_torch, means))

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
