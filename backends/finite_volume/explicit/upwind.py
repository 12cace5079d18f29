"""What turns central fluxes along one axis into limited upwind ones, where waves need that.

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

from hybridflow.backends.finite_volume.cells import inward, lower, mean, minmod, upper, wrapped
from hybridflow.backends.finite_volume.explicit.staggered import Staggered, StaggeredValues
from hybridflow.problem.equations.algebra import TIME, Expr, jets
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import diffusivities, flux_jacobian, speeds

# From the jumps at four faces, of which the third is the face itself and the last lies downwind, to
# the change from the upwind cell's centre to that face.
Limiter = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def monotone(_: Tensor, upwind: Tensor, here: Tensor, __: Tensor) -> Tensor:
    """Koren's third-order limiter, which never makes a new extremum."""
    return minmod(torch.lerp(here, upwind, 1 / 3) / 2, minmod(upwind, here))


def sharp(far: Tensor, upwind: Tensor, here: Tensor, downwind: Tensor) -> Tensor:
    """Suresh and Huynh's fifth-order limiter: monotone at a jump, and it spares a smooth crest."""
    bend = here - upwind

    def curvature(other: Tensor) -> Tensor:
        return minmod(minmod(4 * bend - other, 4 * other - bend), minmod(bend, other))

    def bounds(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        return torch.minimum(first, second).clamp(max=0), torch.maximum(first, second).clamp(min=0)

    ahead = bounds(here, (here - curvature(downwind - here)) / 2)
    behind = bounds(1.5 * upwind, (upwind / 2).add(curvature(upwind - far), alpha=4 / 3))
    exact = (24 * here).add(upwind, alpha=11).sub(far, alpha=2).sub(downwind, alpha=3) / 60
    return exact.clamp(torch.maximum(ahead[0], behind[0]), torch.minimum(ahead[1], behind[1]))


class Upwinding:
    """The `channels` that a Jacobian couples along `axis`. `always` ignores their diffusion."""

    def __init__(
        self,
        pde: Pde,
        grid: Staggered,
        axis: int,
        channels: Sequence[int],
        varying: bool,
        always: bool,
    ) -> None:
        self.grid, self.axis, self.channels, self.dim = grid, axis, channels, axis + 2
        self.periodic, self._varying = grid.cells.axes[axis].periodic, varying
        jacobian = flux_jacobian(pde, axis, len(grid.cells.axes))[list(channels), list(channels)]
        self._entries = {key: grid.field(entry) for key, entry in jacobian.todok().items()}
        self._speeds = [
            (grid.field(m), None if r.is_zero else grid.field(r)) for m, r in speeds(jacobian)
        ]
        h = grid.cells.spacing[axis]
        self._smoothing = [
            [
                (2 / h ** (order - 1), grid.field(factor))
                for order, factor in diffusivities(pde, c, axis)
            ]
            * (not always)
            for c in channels
        ]

    def _faces(self, field: Tensor) -> Tensor:
        """The cells on both sides of every face. A wall has its own cell twice."""
        if self.periodic:
            return wrapped(field, self.dim)
        return torch.cat(
            [inward(field, self.dim, 0, 0), field, inward(field, self.dim, 1, 0)], self.dim
        )

    def speed(self, frame: StaggeredValues, at: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        tiny = torch.finfo(frame.state.dtype).tiny
        found = [
            at(middle(frame)).abs()
            + (0 if reach is None else at(reach(frame)).abs().clamp(min=tiny).sqrt())
            for middle, reach in self._speeds
        ]
        return functools.reduce(torch.maximum, found).clamp(min=tiny**0.4)

    def share(self, frame: StaggeredValues, speed: Tensor) -> Tensor | None:
        """How much upwinding each channel needs in each cell: none up to a Peclet number of 2."""
        if not any(self._smoothing):
            return None
        zero = torch.zeros_like(frame.channels[0])
        sums = [sum((k * node(frame).abs() for k, node in own), zero) for own in self._smoothing]
        return (1 - torch.cat(sums, 1) / speed).clamp(min=0)

    def _times_jacobian(self, frame: StaggeredValues, jumps: Tensor) -> Tensor:
        parts = jumps.split(1, 1)
        rows = [torch.zeros_like(parts[0])] * len(parts)
        for (row, column), entry in self._entries.items():
            rows[row] = rows[row] + mean(self._faces(entry(frame)), self.dim) * parts[column]
        return torch.cat(rows, 1)

    def jacobian(self, frame: StaggeredValues) -> Iterator[tuple[int, int, Tensor]]:
        """A row, a column and an entry, as far as waves and not diffusion move that row."""
        share = self.share(frame, self.speed(frame))
        for (row, column), entry in self._entries.items():
            value = entry(frame) if share is None else entry(frame) * share[:, row : row + 1]
            yield self.channels[row], self.channels[column], value.expand_as(frame.channels[0])

    def correction(
        self, frame: StaggeredValues, imbalance: Tensor, jumps: Tensor, limiter: Limiter
    ) -> Tensor:
        """The upwind flux less the central one, from values on all faces."""
        dim, centred = self.dim, self.speed(frame)
        beside = self._faces(centred)
        speed = torch.maximum(lower(beside, dim), upper(beside, dim))
        if self._varying:
            # For the fastest waves, the Jacobian over their squared speed is its inverse.
            typical = torch.maximum(
                self.speed(frame, lambda x: mean(self._faces(x), dim)), speed / 2
            )
            balanced = imbalance - self._times_jacobian(frame, jumps)
            jumps = jumps + self._times_jacobian(frame, balanced / typical) / typical
        damped = speed * jumps
        # Flipped, the left-going part goes right too, so that one call limits both.
        both = torch.cat([imbalance + damped, (imbalance - damped).flip(dim)])
        if self.periodic:
            both = torch.cat([both.narrow(dim, -3, 2), both, both.narrow(dim, 1, 1)], dim)
        else:
            both = torch.cat([inward(both, dim, 0, 0), both], dim)
            damped = damped.narrow(dim, 1, damped.shape[dim] - 2)
        right, left = limiter(*(both.narrow(dim, k, damped.shape[dim]) for k in range(4))).chunk(2)
        flux = (right - left.flip(dim) - damped) / 2
        if not self.periodic:
            flux = torch.cat(
                [self._at_wall(frame, imbalance, 0), flux, self._at_wall(frame, imbalance, 1)], dim
            )
        share = self.share(frame, centred)
        return flux if share is None else flux * mean(self._faces(share), dim)

    def _at_wall(self, frame: StaggeredValues, imbalance: Tensor, side: int) -> Tensor:
        """Where a scalar flows out, it takes its own value with it, not the wall's."""
        own, first, second = (inward(imbalance, self.dim, side, depth) for depth in range(3))
        if (
            len(self.channels) > 1
            or self.channels[0] not in self.grid.closures[self.axis, side].fixed
        ):
            return torch.zeros_like(own)
        outward = 2 * side - 1
        leaves = outward * inward(self._entries[0, 0](frame), self.dim, side, 0) > 0
        change: Tensor = leaves * outward * (minmod(first, second) - own) / 2
        return change


def find_waves(
    pde: Pde, grid: Staggered, axis: int, carried: dict[int, list[Expr]], always: bool
) -> list[Upwinding]:
    """`carried` has, for each row, the expressions of its first-order terms along `axis`."""
    jacobian, found = flux_jacobian(pde, axis, len(grid.cells.axes)), []
    for channels in map(sorted, jacobian.connected_components()):
        if any(c in carried for c in channels) and not jacobian[channels, channels].is_zero_matrix:
            exprs = sympy.Tuple(*(expr for c in channels for expr in carried.get(c, ())))
            varying = bool(exprs.free_symbols - {TIME, *jets(exprs)})
            found.append(Upwinding(pde, grid, axis, channels, varying, always))
    return found
