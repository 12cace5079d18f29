"""The dissipation that the method of lines adds to its central fluxes, where waves need it.

At each face the *imbalance* is the jump in the flux plus any products such as `g h dx(b)`. It is
split into a right-going and a left-going part at the fastest wave speed (Rusanov), and each part is
limited against its neighbour upwind. Where coefficients vary, the share of the state's jump that
only balances them is not damped: a lake stays at rest, and a step in its bed reflects as it should.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import sympy
import torch
from torch import Tensor

from hybridflow.backends.finite_volume import upwinding
from hybridflow.backends.finite_volume.explicit.staggered import GridFrame, StaggeredGrid
from hybridflow.backends.finite_volume.stencils import (
    by_layer,
    extended,
    lower,
    mean,
    upper,
    wrapped,
)
from hybridflow.backends.finite_volume.terms import Divergence
from hybridflow.problem.equations.algebra import TIME, Expr, jets
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import diffusivities, flux_jacobian, speeds


def face_jumps(padded: Tensor, dim: int, periodic: bool) -> Tensor:
    """The jump of a quantity across each face along `dim`, from its `padded` cell values.

    The padding has the values on the walls, or the periodic neighbours. A wall is only half a cell
    away, so its jump is doubled.
    """
    jumps = torch.diff(padded, dim=dim)
    return jumps if periodic else jumps * by_layer(jumps, dim, 2, 1, 2)


def face_means(field: Tensor, dim: int, periodic: bool) -> Tensor:
    """The mean of the two cells beside each face along `dim`. A wall has its own cell's value."""
    return mean(extended(field, dim, periodic), dim)


class WaveGroup:
    """Rusanov upwinding along `axis` of the state components that the flux Jacobian couples.

    `channels` lists these components, and `terms` has their first-order terms. Upwinding fades out
    where diffusion is strong enough, unless `always` is set.
    """

    def __init__(
        self,
        pde: Pde,
        grid: StaggeredGrid,
        axis: int,
        channels: list[int],
        terms: Expr,
        always: bool,
    ) -> None:
        self.axis, self.channels, self._dim = axis, channels, axis + 2
        self._walls, self._h = grid.walls[axis], grid.mesh.spacing[axis]
        self._periodic = grid.mesh.periodic[axis]
        self._on_faces = functools.partial(face_means, dim=self._dim, periodic=self._periodic)
        self._has_coefficients = bool(terms.free_symbols - {TIME, *jets(terms)})
        jacobian = flux_jacobian(pde, axis, pde.dimension)[channels, channels]
        self._entries = {key: grid.field(entry) for key, entry in jacobian.todok().items()}
        self._speeds = [
            (grid.field(m), None if r.is_zero else grid.field(r)) for m, r in speeds(jacobian)
        ]
        self._diffusivities = [
            (row, order, grid.field(diffusivity))
            for row, channel in enumerate(() if always else channels)
            for order, diffusivity in diffusivities(pde, channel, axis)
        ]

    def speed(self, frame: GridFrame, at: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        """The largest wave speed of the group in each cell, `(batch, 1, *space)`.

        `at` may first move the cell values that it is computed from, as by averaging them to faces.
        """
        tiny = torch.finfo(frame.state.dtype).tiny
        fastest = [
            upwinding.fastest_speed(at(middle(frame)), at(square(frame)).abs(), tiny)
            if square
            else at(middle(frame)).abs()
            for middle, square in self._speeds
        ]
        # The floor leaves the speed's square a normal number, to divide by.
        return torch.clamp(functools.reduce(torch.maximum, fastest), min=tiny**0.4)

    def share(self, frame: GridFrame, speed: Tensor) -> Tensor | None:
        """The fraction of upwinding, `max(0, 1 - 2/Pe)`, for each component and cell.

        Pe is the cell Peclet number. None stands for full upwinding everywhere.
        """
        if not self._diffusivities:
            return None
        held = [torch.zeros_like(frame.channels[0])] * len(self.channels)
        for row, order, diffusivity in self._diffusivities:
            held[row] = held[row] + upwinding.diffusive_speed(diffusivity(frame), self._h, order)
        return (1 - torch.cat(held, 1) / speed).clamp(min=0)

    def _times_jacobian(self, frame: GridFrame, jumps: Tensor) -> Tensor:
        """Multiply `jumps`, `(batch, channel, *faces)`, by the flux Jacobian on the faces."""
        parts = jumps.split(1, 1)
        rows = [torch.zeros_like(parts[0])] * len(parts)
        for (row, column), entry in self._entries.items():
            rows[row] = rows[row] + self._on_faces(entry(frame)) * parts[column]
        return torch.cat(rows, 1)

    def jacobian(self, frame: GridFrame) -> Iterator[tuple[int, int, Tensor]]:
        """Yield `(row, column, values)` of the flux Jacobian, times the fraction of upwinding."""
        share = self.share(frame, self.speed(frame))
        for (row, column), entry in self._entries.items():
            value = entry(frame) if share is None else entry(frame) * share[:, row : row + 1]
            yield self.channels[row], self.channels[column], value.expand_as(frame.channels[0])

    def correction(
        self, frame: GridFrame, imbalances: Sequence[Tensor | None], limiter: upwinding.Limiter
    ) -> Tensor:
        """The upwind flux less the central one, over the spacing, as `(batch, channel, *faces)`.

        `imbalances` has, for each component, the jump of its flux and non-conservative products
        across all faces normal to the axis, or None if it has neither.
        """
        dim, periodic, in_cells = self._dim, self._periodic, self.speed(frame)
        values = wrapped(torch.cat([frame.channels[c] for c in self.channels], 1), dim, periodic)
        ends = [torch.cat([frame.normals[x][c][0] for c in self.channels], 1) for x in self._walls]
        values = torch.cat([ends[0], values, ends[1]], dim) if ends else values
        jumps = face_jumps(values, dim, periodic)
        zero = torch.zeros_like(jumps[:, :1])
        imbalance = torch.cat([zero if x is None else x for x in imbalances], 1)
        beside = extended(in_cells, dim, periodic)
        speed = torch.maximum(lower(beside, dim), upper(beside, dim))
        if self._has_coefficients:
            # For the fastest waves, the Jacobian over their squared speed is its inverse.
            typical = torch.maximum(self.speed(frame, self._on_faces), speed / 2)
            balanced = imbalance - self._times_jacobian(frame, jumps)
            jumps = jumps + self._times_jacobian(frame, balanced / typical) / typical
        flux = upwinding.split_flux_correction(imbalance, speed * jumps, dim, periodic, limiter)
        if not periodic:
            low, high = (self._at_wall(frame, imbalance, side) for side in (0, 1))
            flux = torch.cat([low, flux, high], dim)
        share = self.share(frame, in_cells)
        return (flux if share is None else flux * self._on_faces(share)) / self._h

    def _at_wall(self, frame: GridFrame, imbalance: Tensor, side: int) -> Tensor:
        """The upwind flux less the central one on a wall, which is zero except at an outflow.

        There a lone advected scalar with a Dirichlet value takes its interior value instead.
        """
        wall = self._walls[side].wall
        on_wall, first, second = (wall.layer(imbalance, depth) for depth in range(3))
        if len(self.channels) > 1 or self.channels[0] not in self._walls[side].fixed:
            return torch.zeros_like(on_wall)
        leaves = wall.outward * wall.layer(self._entries[0, 0](frame)) > 0
        change: Tensor = leaves * wall.outward * (upwinding.minmod(first, second) - on_wall) / 2
        return change


def find_waves(
    pde: Pde, grid: StaggeredGrid, divergences: Sequence[Divergence], always: bool
) -> Iterator[WaveGroup]:
    """Yield, axis by axis, each group of state components that the flux Jacobian couples."""
    for axis in range(pde.dimension):
        jacobian = flux_jacobian(pde, axis, pde.dimension)
        moving = [d for d in divergences if d.axis == axis and not d.carried.is_zero]
        for channels in map(sorted, jacobian.connected_components()):
            terms = sympy.Tuple(*((d.factor, d.carried) for d in moving if d.row in channels))
            if terms and not jacobian[channels, channels].is_zero_matrix:
                yield WaveGroup(pde, grid, axis, channels, terms, always)


class KinkDissipation:
    """The local Lax-Friedrichs term of Osher and Shu, for one row along one axis.

    With it, central slopes select the viscosity solution of a Hamilton-Jacobi equation. `speed` is
    the Hamiltonian's derivative with respect to the slope.
    """

    def __init__(self, grid: StaggeredGrid, row: int, axis: int, speed: Expr) -> None:
        self.row, self.axis, self._speed = row, axis, grid.field(speed)
        self._h, self._periodic = grid.mesh.spacing[axis], grid.mesh.periodic[axis]

    def speed(self, frame: GridFrame) -> Tensor:
        """The largest `|dH/dp|` of the Hamiltonian H over each cell and its two neighbours.

        The neighbours count because the central slope p, and so the speed, is near zero at a kink.
        """
        speeds, dim = self._speed(frame).abs().nan_to_num(0, 0, 0), self.axis + 2
        beside = extended(speeds, dim, self._periodic).unfold(dim, speeds.shape[dim], 1)
        return functools.reduce(torch.maximum, beside.transpose(dim, -1).unbind(-1))

    def __call__(self, frame: GridFrame) -> Tensor:
        """The Lax-Friedrichs term `speed * (p+ - p-)/2`, from limited one-sided slopes p."""
        dim, periodic = self.axis + 2, self._periodic
        bends = torch.diff(wrapped(frame.channels[self.row], dim, periodic), 2, dim)
        bends = bends if periodic else extended(bends, dim, periodic)
        beside = extended(bends, dim, periodic)
        limited = upwinding.minmod(lower(beside, dim), upper(beside, dim))
        return self.speed(frame) * (bends - mean(limited, dim)) / (2 * self._h)
