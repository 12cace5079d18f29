"""The right-hand side of the method of lines, on one grid."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit import waves
from hybridflow.backends.finite_volume.explicit.closure import WallClosure
from hybridflow.backends.finite_volume.explicit.derived import StageSolver, with_stages_merged
from hybridflow.backends.finite_volume.explicit.staggered import GridFrame, StaggeredGrid
from hybridflow.backends.finite_volume.kernels.recording import Recorded, in_python
from hybridflow.backends.finite_volume.mesh import Mesh
from hybridflow.backends.finite_volume.stencils import by_layer, lower, mean, upper
from hybridflow.backends.finite_volume.terms import Divergence, depends_on_state, sort_terms
from hybridflow.backends.finite_volume.upwinding import Limiter
from hybridflow.backends.finite_volume.walls import boundaries
from hybridflow.problem.cell_means import guides_of
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, jets, written_out
from hybridflow.problem.equations.evaluation import Node
from hybridflow.problem.equations.features import capacity
from hybridflow.problem.equations.inputs import Input, has_inputs
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import kink_speeds
from hybridflow.support.tensors import Values, on_host
from hybridflow.support.types import Array

_Imbalances = dict[tuple[int, int], Tensor]  # advective jumps on faces, by equation and axis


def _is_affine(expr: Expr) -> bool:
    """Whether `expr` is affine in all fields and their derivatives, derived fields included."""
    pointwise = written_out(expr)
    return not any(jets(pointwise.diff(symbol)) for symbol in jets(pointwise))


class _RecordableGrid(StaggeredGrid):
    """A staggered grid whose changing wall coefficients a recording computes anew in each call."""

    def _on_wall(self, expr: Expr, closure: WallClosure) -> Node:
        node = super()._on_wall(expr, closure)
        if depends_on_state(expr) or not (expr.has(TIME) or has_inputs(expr)):
            return node
        return lambda frame: in_python(lambda t: node(GridFrame(frame.state, t, ())), frame.t)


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
            values = mesh.window.crop(means.at(0))[0, 0]
            if 0 < mesh.decomp.least(values) * mesh.decomp.largest(values) < np.inf:
                self.capacity = abs(values)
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
                weights = 0.5 if periodic else by_layer(imbalance, dim, 0, 0.5, 1)
                central = torch.lerp(lower(values, dim), upper(values, dim), weights)
                factor = self.factor(frame)
                flux = central if flux is None else flux + central
                if self._divergence.factor.free_symbols:
                    factor = waves.face_means(factor, dim, periodic)
                imbalance = imbalance * factor
        if flux is None:
            return rate, imbalance
        for closure in self._walls:
            if (given := closure.fluxes.get(self._divergence)) is not None:
                flux = closure.wall.with_layer(flux, frame.on_wall(given, closure))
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
        self.grid = grid = _RecordableGrid(mesh, self._closures)
        self.terms = [_CentralTerm(divergence, grid) for divergence in divergences]
        self._others = []
        for expr, row in zip(others, merged.nested):
            own = _RecordableGrid(mesh, self._closures, capacity(row)) if guides_of(expr) else grid
            self._others.append(None if expr.is_zero else own.node(expr))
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
        calls = (call for expr in pde.expressions for call in expr.atoms(Input))
        self._inputs, self._has_symbolic_table = pde.inputs, any(map(jets, calls))
        self._compiled = Recorded(self._uncropped, self.needs_torch)
        self._compiled_speeds = Recorded(self._speeds, self.needs_torch)

    def needs_torch(self) -> bool:
        """Whether the symbolic parameters rule out machine code, as gradients to them do."""
        values = self._inputs.values.values()
        return self._has_symbolic_table or any(on_host(value) is None for value in values)

    def frame(self, state: Tensor, t: float) -> GridFrame:
        """Prepare `state` for evaluation: add its halo, its derived fields and its wall values."""
        return self._frame(self.window.widen(state), t)

    def _frame(self, state: Tensor, t: float) -> GridFrame:
        return GridFrame(self.with_derived(state, t), t, self._closures)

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
        return self.window.crop(self._uncropped(self.window.widen(state), t, upwind))

    def compiled(self, state: Values, t: float) -> Values:
        """The time derivative of a tensor or an array `state`, by machine code where possible."""
        return self.window.crop(self._compiled(self.window.widen(state), t))

    def _uncropped(self, state: Tensor, t: float, upwind: bool = True) -> Tensor:
        frame = self._frame(state, t)
        rows, imbalances = self._central(frame, range(self.pde.size))
        return torch.cat(self._upwinded(frame, rows, imbalances) if upwind else rows, 1)

    def on_window(self, state: Tensor, t: float, conduction_only: bool) -> Tensor:
        """The central-flux time derivative, or its diffusive part, of a state that has its halo."""
        frame = self._frame(state, t)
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
            of_group = [imbalances.get((row, axis)) for row in group.channels]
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
        """Stack `state` with a copy for each wall that has Dirichlet data, in its adjacent cells.

        Bounds on wave speeds and diffusivities that are taken over this batch thus cover the walls.
        The state and the result include the halo.
        """
        frame, states = self._frame(state, t), [state]
        for closure, normals in frame.normals.items():
            channels, fixed = list(state.split(1, 1)), closure.fixed & set(range(self.pde.size))
            for c in fixed:
                channels[c] = closure.wall.with_layer(channels[c], normals[c][0])
            states += [torch.cat(channels, 1)] if fixed else []
        return torch.cat(states)

    def _speeds(self, state: Tensor, t: float) -> Tensor:
        """The largest wave speed `(batch, axis, *space)` in each cell of `with_wall_states`."""
        frame = self._frame(self.with_wall_states(state, t), t)
        fastest = [torch.zeros_like(frame.channels[0])] * len(self.mesh.axes)
        moving: list[waves.WaveGroup | waves.KinkDissipation] = [*self.waves, *self._kinks]
        for wave in moving:
            speed = wave.speed(frame).nan_to_num(0, 0, 0)
            fastest[wave.axis] = torch.maximum(fastest[wave.axis], speed)
        return torch.cat(fastest, 1)

    def crossings(self, state: Values, t: float) -> float:
        """The CFL rate `sum(max speed / spacing)` over the axes, for a tensor or an array."""
        if not self.has_speeds:
            return 0.0
        state = state.detach() if isinstance(state, Tensor) else state
        speeds = self.window.crop(self._compiled_speeds(self.window.widen(state), t))
        fastest = self.mesh.decomp.largest(speeds, (0, *range(2, speeds.ndim)))
        return float(sum(fastest / self.mesh.spacing))

    def is_upwinded(self, state: Tensor, t: float) -> bool:
        """Whether the waves of `state` are upwinded anywhere, since diffusion is too weak there."""
        frame = self._frame(self.with_wall_states(self.window.widen(state), t), t)
        shares = (x.share(frame, x.speed(frame).nan_to_num(0, 0, 0)) for x in self.waves)
        largest = self.mesh.decomp.largest
        return any(share is None or largest(self.window.crop(share)) > 0 for share in shares)
