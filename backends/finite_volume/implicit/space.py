"""The implicit finite-volume discretisation, for stiff, nonlinear and coupled problems."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.adjoint import (
    differentiable_unknowns,
    needs_adjoint,
)
from hybridflow.backends.finite_volume.implicit.dae import GridDae
from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations
from hybridflow.backends.finite_volume.implicit.invariants import ConservedTotals, conserved_mixes
from hybridflow.backends.finite_volume.implicit.mesh import Numbering, SparseMesh
from hybridflow.backends.finite_volume.implicit.solver import ImplicitSolver
from hybridflow.backends.finite_volume.implicit.system import Linearised, ReducedSystem
from hybridflow.backends.finite_volume.implicit.terms import Site
from hybridflow.backends.finite_volume.space import CellSpace, Layers
from hybridflow.backends.finite_volume.steady import SteadySolver
from hybridflow.backends.finite_volume.transfer import apply_along, interpolate
from hybridflow.backends.finite_volume.walls import Boundary
from hybridflow.errors import NotDistributedError, UnsupportedError
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import OfTwoStates
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import Jet, has_jump
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import can_steepen
from hybridflow.problem.grid import Axis
from hybridflow.problem.interpolation import dense, interpolation
from hybridflow.support.tensors import CachedArray, by_channel, times
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance
from hybridflow.timestepping.intervals import Interval

_MOST_POINT_VALUES = 2048  # along a periodic axis, since their transfers are dense matrices


@lru_cache(64)
def _matrix(axes: tuple[Axis, ...], axis: int, old: int, new: int, order: int = 0) -> CachedArray:
    """The dense matrix that interpolates the derivative of `order` from `old` to `new` points.

    `old` and `new` are the sizes of two grids along `axes[axis]`.
    """
    source = dataclasses.replace(axes[axis], points=old)
    return CachedArray(dense(interpolation(source, source.coordinates(new), order)))


class ImplicitSpace(CellSpace):
    """The finite-volume discretisation with implicit time steps and exact sparse Jacobians.

    States are cell averages, to second order. A problem with a Chebyshev axis, or a smooth periodic
    one, has point values instead. It then uses global polynomials along a Chebyshev axis, and
    fourth-order stencils along a periodic one.
    """

    scheme, precision, is_costly, follows_inputs = "implicit", torch.float64, True, False
    _has_points = False  # whether states are point values, and not cell averages

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement, self._settled(statement))
        self._equations = self._new_equations()
        self._system: Callable[[Points], ReducedSystem] = lru_cache(8)(self._new_system)
        self._mixes = cache(self._conserved_mixes)
        if self.decomp.distributed and any(self._equations.flat):
            raise NotDistributedError("a lump, an integral or a free constant joins all its cells")
        if any(self.axes[axis].spacing != "uniform" for axis in self.decomp.cuts):
            raise NotDistributedError("its implicit steps join all points of a chebyshev axis")
        if self.scheme == "implicit":
            self.decomp.require_solver()

    def _settled(self, statement: Statement) -> Pde:
        """The problem's PDE, with each wall condition assigned to the field that it determines.

        Raises `UnsupportedError` for a constraint on the state or a mixed time derivative.
        """
        if statement.pde.multipliers or statement.pde.mass:
            raise UnsupportedError(
                "The implicit scheme takes no constraint on the state and no mixed time derivative."
            )
        return statement.with_open_ends()

    def _new_equations(self) -> ImplicitEquations:
        """Build the implicit scheme's symbolic terms, and choose cell averages or point values."""
        pde, axes = self.pde, self.axes
        has_jumps = self.is_rough or can_steepen(pde, len(axes)) or any(map(has_jump, pde.nested))
        is_ring = all(axis.periodic and axis.points <= _MOST_POINT_VALUES for axis in axes)
        has_chebyshev = any(axis.spacing != "uniform" for axis in axes)
        self._has_points = has_chebyshev or (is_ring and not has_jumps and not any(pde.storage))
        plain = [a.spacing == "uniform" and not (self._has_points and a.periodic) for a in axes]
        if not any(plain):
            self.error_ratio = 12.0  # a little less than the 16 of fourth order
        return ImplicitEquations(pde, self.statement, plain, self.is_rough)

    def _new_system(self, points: Points) -> ReducedSystem:
        mesh = SparseMesh(self._equations, points, 4 if self._has_points else 2)
        return ReducedSystem(GridDae(mesh, Numbering(mesh)))

    def system(self, points: Points, intervals: Sequence[Interval]) -> ReducedSystem:
        return self._system(points)

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> Linearised:
        grids = self.points, prior.points
        return Linearised(self._system(grids[0]), self._system(grids[1]), grids, self.resample)

    def _trial_points(self) -> Points:
        """The size of a small grid on which random states reveal which integrals are conserved."""
        return tuple(min(axis.points, 64 if len(self.axes) == 1 else 12) for axis in self.axes)

    @np.errstate(all="ignore")
    def _conserved_mixes(self) -> Array:
        """The weights `(total, channel)` of each conserved combination of the components' means."""
        # Trials cannot cover all times, and walls and solids push on a velocity.
        is_flow = len(self._equations.staggered) == self.pde.size
        if self.timeline.driven or is_flow or self.pde.is_steady:
            return np.zeros((0, self.pde.size))
        points = self._trial_points()
        return conserved_mixes(self._system(points), self.resample(self.statement.initial, points))

    def _conserved_weights(self) -> list[Array | None]:
        """The weight of each state component's cells in a conservative transfer between grids.

        It is the component's capacity in each cell if that jumps, and otherwise None.
        """
        mesh, weights = self.mesh(self.points), self._equations.weights
        return [abs(mesh.at_centres(w).at(0)[0, 0]) if has_jump(w) else None for w in weights]

    def conserved_quantities(self) -> list[str]:
        mixes = self._mixes()
        return [", ".join(np.array(self.pde.channels)[mixes.any(0)])] if len(mixes) else []

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if not self._has_points:
            return super().resample(state, points, increment)
        moved: Tensor = interpolate(state, points, self.decomp, partial(_matrix, self.axes))
        return moved

    def projections(self) -> list[OfTwoStates]:
        lumps = by_channel([c in self.pde.uniform for c in range(self.pde.size)], len(self.points))

        def levelled(state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
            return torch.where(lumps.like(state) > 0, self.decomp.grid_mean(state), state)

        chosen: list[OfTwoStates | None] = [levelled if lumps.array.any() else None]
        if len(self._mixes()):
            chosen.append(ConservedTotals(lambda: self._system(self.points).dae, self._mixes()))
        return list(filter(None, (*chosen, self._positivity(self.points))))

    @np.errstate(all="ignore")
    def _completed(self, state: Tensor, t: float) -> Tensor:
        """The evolving and algebraic unknowns of a batch of states, as `(batch, unknown)`."""
        system = self._system(self.points)

        def completed(member: Tensor) -> Tensor:
            if needs_adjoint(dae := system.dae, member):
                solve = partial(system.completed, t)
                return differentiable_unknowns(dae, member, t, lambda y, _: (solve(y),) * 2)
            return torch.tensor(system.completed(t, dae.gathered(member)[0]))

        return torch.stack(list(map(completed, state.split(1))))

    def _with_derived(self, state: Tensor, t: float) -> Tensor:
        dae = self._system(self.points).dae
        return self._completed(state, t)[:, dae.numbering.channels(np.arange(dae.mesh.size))]

    def _closed(self, state: Tensor, wanted: Sequence[Jet], wall: Boundary, t: float) -> Layers:
        held = [x for x in wanted if x.channel in wall.channels]
        mesh, site, layers = self._system(self.points).dae.mesh, Site(wall.axis, wall.side), {}
        y = self._completed(state, t).T.contiguous() if held else None
        for jet in held:
            values = times(mesh.operand(site, jet), y).T
            layers[jet] = mesh.spread(values.reshape(-1, *map(len, mesh.coordinates(site))))
        return layers

    def _derivatives(self, state: Tensor, wanted: Sequence[Jet]) -> list[Tensor]:
        if not self._has_points:
            return super()._derivatives(state, wanted)
        values = [state[:, jet.channel] for jet in wanted]
        for k, jet in enumerate(wanted):
            for axis, (n, order) in enumerate(zip(self.points, jet.order)):
                if order:
                    matrix = _matrix(self.axes, axis, n, n, order)
                    values[k] = apply_along(matrix, values[k], axis, self.points, self.decomp)
        return values

    def growing_waves(self, states: Tensor, times: Sequence[float], span: float) -> Points:
        if self.pde.storage:
            return (0,) * len(self.points)
        return super().growing_waves(states, times, span)

    def difference_solver(self, points: Points, order: int = 2) -> Advance:
        solver = SteadySolver if self.pde.is_steady else ImplicitSolver
        return solver(lambda: self._system(points).dae)

    def refusal(self, backend: str) -> UnsupportedError:
        return UnsupportedError(
            f"The {backend} backend cannot solve this problem, which needs the implicit scheme. "
            "Use the finite-difference backend."
        )
