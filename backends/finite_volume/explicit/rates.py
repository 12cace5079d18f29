"""The right-hand side of the method of lines, on one grid."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit import waves
from hybridflow.backends.finite_volume.explicit.closure import WallClosure
from hybridflow.backends.finite_volume.explicit.derived import StageSolver, with_stages_merged
from hybridflow.backends.finite_volume.explicit.staggered import GridFrame, StaggeredGrid
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.stencils import mean
from hybridflow.backends.finite_volume.terms import Divergence, depends_on_state, sort_terms
from hybridflow.backends.finite_volume.upwinding import Limiter
from hybridflow.backends.finite_volume.walls import boundaries
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, jets, written_out
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import kink_speeds
from hybridflow.support.types import Array

_Imbalances = dict[tuple[int, int], Tensor]  # advective jumps on faces, by equation and axis


def _is_affine(expr: Expr) -> bool:
    """Whether `expr` is affine in all fields and their derivatives, derived fields included."""
    pointwise = written_out(expr)
    return not any(jets(pointwise.diff(symbol)) for symbol in jets(pointwise))


class _CentralTerm:
    """One term `factor * D(flux)` of an equation, discretised with central finite-volume fluxes.

    If the factor is one over a function of position, such as a heat capacity or r**2, then
    `capacity` is that function in the cells. Coarse cells average the capacity, and not the factor.
    """

    def __init__(self, divergence: Divergence, grid: StaggeredGrid) -> None:
        self.row, self.axis, factor, carried, conducted = self._divergence = divergence
        mesh, self._walls = grid.mesh, grid.walls[self.axis]
        self._h = mesh.spacing[self.axis]
        self.capacity: Array | None = None
        self.factor = grid.node(factor)
        if factor.free_symbols and not depends_on_state(factor) and not factor.has(TIME):
            means = mesh.at_centres(1 / factor)
            capacity = mesh.window.crop(means.at(0))[0, 0]
            if 0 < mesh.decomp.least(capacity) * mesh.decomp.largest(capacity) < np.inf:
                self.capacity = abs(capacity)
                self.factor = lambda frame: 1 / means.like(frame.state, 0)
        self._conducted = None if conducted.is_zero else grid.flux(conducted, self.axis)
        self.carried = None if carried.is_zero else grid.padded(carried, self.axis)
        self._product = grid.padded(factor, self.axis) if jets(factor) and self.carried else None

    def __call__(self, frame: GridFrame, conduction_only: bool) -> tuple[Tensor, Tensor | None]:
        """Evaluate the term in the cells, and the jump of its advective part across each face.

        That jump, the imbalance, is what upwinding needs. It is None with no advective flux, or
        with `conduction_only`, which keeps the diffusive flux alone.
        """
        dim, periodic = self.axis + 2, not self._walls
        flux = self._conducted(frame) if self._conducted else None
        rate, imbalance = torch.zeros_like(frame.channels[0]), None
        if self.carried and not conduction_only:
            values = self.carried(frame)
            imbalance = -waves.face_jumps(values, dim, periodic)
            if self._product:
                imbalance = imbalance * mean(self._product(frame), dim)
                rate = -mean(imbalance, dim) / self._h
            else:
                central, factor = mean(values, dim), self.factor(frame)
                for closure in self._walls:
                    closure.wall.layer(central).copy_(closure.wall.layer(values))
                flux = central if flux is None else flux + central
                if self._divergence.factor.free_symbols:
                    factor = waves.face_means(factor, dim, periodic)
                imbalance = imbalance * factor
        if flux is None:
            return rate, imbalance
        for closure in self._walls:
            if (given := closure.fluxes.get(self._divergence)) is not None:
                closure.wall.layer(flux).copy_(frame.on_wall(given, closure))
        return rate + torch.diff(flux, dim=dim) * (self.factor(frame) / self._h), imbalance


class Rates:
    """The right-hand side `dt(u)` of the finite-volume method of lines, on one mesh.

    States are `(batch, channel, *space)`. Fluxes are central, plus upwind corrections by `limiter`
    where waves need them. `upwinding` is "auto", "on" or "off", and `names` names the axes.
    """

    def __init__(
        self, pde: Pde, mesh: Mesh, names: Sequence[str], upwinding: str, limiter: Limiter
    ) -> None:
        self.pde, self.mesh, self.limiter, self.window = pde, mesh, limiter, mesh.window
        merged = with_stages_merged(pde)
        divergences, others = sort_terms(merged.nested)
        walls = boundaries(merged.conditions, mesh.axes).values()
        self._closures = [WallClosure(merged, divergences, mesh, x, names[x.axis]) for x in walls]
        self.grid = grid = StaggeredGrid(mesh, self._closures)
        self.terms = [_CentralTerm(divergence, grid) for divergence in divergences]
        self._others = [None if expr.is_zero else grid.node(expr) for expr in others]
        self.has_source = [not expr.is_zero and not expr.has(Derivative) for expr in others]
        self._stages = [StageSolver(s, self._rows, pde.names[s.channels[0]]) for s in pde.stages]
        self.is_linear = not pde.stages and all(map(_is_affine, pde.expressions))
        fluxes = [d for d in divergences if not d.conducted.is_zero and d.row < pde.size]
        self.conducts = bool(fluxes)
        self.conducts_linearly = all(_is_affine(d.conducted) and not jets(d.factor) for d in fluxes)
        self.waves, self._kinks = [], []
        if upwinding != "off":
            self.waves = list(waves.find_waves(pde, grid, divergences, upwinding == "on"))
            self._kinks = [waves.KinkDissipation(grid, *kink) for kink in kink_speeds(pde)]
        self.has_speeds = bool(self.waves or self._kinks)
        weighted = (term for term in self.terms if term.capacity is not None and term.carried)
        self._inverse_capacities = {(term.row, term.axis): term.factor for term in weighted}

    def frame(self, state: Tensor, t: float) -> GridFrame:
        """Prepare `state` for evaluation: add its halo, its derived fields and its wall values."""
        return GridFrame(self.with_derived(self.window.widen(state), t), t, self._closures)

    def with_derived(self, state: Tensor, t: float) -> Tensor:
        """`state` with the derived fields (those with no time derivative) appended as channels."""
        if self._stages:
            zeros = state.new_zeros((len(state), len(self.pde.derived), *state.shape[2:]))
            state = torch.cat([state, zeros], 1)
        for stage in self._stages:
            state = stage(state, t)
        return state

    def _rows(self, fields: Tensor, t: float, wanted: Sequence[int]) -> Tensor:
        """The central-flux residuals of the consecutive equations `wanted`, stacked as channels.

        `fields` holds the state followed by the derived fields.
        """
        return torch.cat(self._central(GridFrame(fields, t, self._closures), wanted)[0], 1)

    def _central(
        self, frame: GridFrame, wanted: Sequence[int], conduction_only: bool = False
    ) -> tuple[list[Tensor], _Imbalances]:
        """The right-hand sides of the consecutive equations `wanted`, with central fluxes.

        Also returns the jumps of their advective terms across the faces, by equation and axis.
        """
        zero = torch.zeros_like(frame.channels[0])
        others = (self._others[row] for row in wanted)
        rows = [zero if node is None or conduction_only else zero + node(frame) for node in others]
        imbalances: _Imbalances = {}
        for term in (term for term in self.terms if term.row in wanted):
            rate, imbalance = term(frame, conduction_only)
            rows[term.row - wanted[0]] = rows[term.row - wanted[0]] + rate
            if imbalance is not None:
                key = term.row, term.axis
                imbalances[key] = imbalances[key] + imbalance if key in imbalances else imbalance
        return rows, imbalances

    def __call__(self, state: Tensor, t: float, upwind: bool = True) -> Tensor:
        """The time derivative of `state` on this rank. Without `upwind`, all fluxes are central."""
        frame = self.frame(state, t)
        rows, imbalances = self._central(frame, range(self.pde.size))
        rows = self._upwinded(frame, rows, imbalances) if upwind else rows
        return self.window.crop(torch.cat(rows, 1))

    def on_window(self, state: Tensor, t: float, conduction_only: bool) -> Tensor:
        """The central-flux time derivative, or its diffusive part, of a state that has its halo."""
        frame = GridFrame(self.with_derived(state, t), t, self._closures)
        return torch.cat(self._central(frame, range(self.pde.size), conduction_only)[0], 1)

    def dissipation(self, frame: GridFrame) -> Tensor:
        """The numerical dissipation: the upwinded time derivative less the central-flux one."""
        rows, imbalances = self._central(frame, range(self.pde.size))
        rows = self._upwinded(frame, [0 * row for row in rows], imbalances)
        return self.window.crop(torch.cat(rows, 1))

    def _upwinded(
        self, frame: GridFrame, rows: list[Tensor], imbalances: _Imbalances
    ) -> list[Tensor]:
        """Add the numerical dissipation to the right-hand sides `rows`, and return them.

        It consists of the Lax-Friedrichs terms of Hamilton-Jacobi equations, and the divergences of
        the upwind fluxes less the central ones.
        """
        for kinks in self._kinks:
            rows[kinks.row] = rows[kinks.row] + kinks(frame)
        for group in self.waves:
            axis, dim = group.axis, group.axis + 2
            of_group = [imbalances.get((row, axis), 0.0) for row in group.channels]
            fluxes = group.correction(frame, of_group, self.limiter)
            for row, flux in zip(group.channels, fluxes.split(1, 1)):
                if inverse := self._inverse_capacities.get((row, axis)):
                    # The upwind flux keeps the weighted integral that the central one keeps.
                    weight = inverse(frame).abs()
                    flux = flux / waves.face_means(weight, dim, self.mesh.periodic[axis])
                    rows[row] = rows[row] - weight * torch.diff(flux, dim=dim)
                else:
                    rows[row] = rows[row] - torch.diff(flux, dim=dim)
        return rows

    def with_wall_states(self, state: Tensor, t: float) -> Tensor:
        """Stack `state` with one copy for each wall, whose adjacent cells hold the Dirichlet data.

        Bounds on wave speeds and diffusivities that are taken over this batch thus cover the walls.
        """
        frame = self.frame(state, t)
        states = [frame.state[:, : self.pde.size]]
        for closure, normals in frame.normals.items():
            states.append(states[0].clone())
            for channel in closure.fixed & set(range(self.pde.size)):
                closure.wall.layer(states[-1][:, channel, None]).copy_(normals[channel][0])
        return self.window.crop(torch.cat(states))

    @torch.no_grad()
    def crossings(self, state: Tensor, t: float) -> tuple[float, bool]:
        """The CFL rate `sum(max speed / spacing)` over the axes, and whether waves are upwinded."""
        frame, is_upwinded = self.frame(self.with_wall_states(state, t), t), False
        fastest = [0.0] * len(self.mesh.axes)

        def largest(field: Tensor) -> float:
            return float(self.mesh.decomp.grid_max(self.window.crop(field), field.ndim))

        for group in self.waves:
            speed = group.speed(frame).nan_to_num(0, 0)
            share = group.share(frame, speed)
            is_upwinded |= share is None or largest(share) > 0
            fastest[group.axis] = max(fastest[group.axis], largest(speed))
        for kinks in self._kinks:
            fastest[kinks.axis] = max(fastest[kinks.axis], largest(kinks.speed(frame)))
        return sum(speed / h for speed, h in zip(fastest, self.mesh.spacing)), is_upwinded
