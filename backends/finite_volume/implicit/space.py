"""The flux form with the implicit scheme: stiff, nonlinear and coupled problems."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.adjoint import differentiable, needs_adjoint
from hybridflow.backends.finite_volume.implicit.dae import GridDae
from hybridflow.backends.finite_volume.implicit.equations import ImplicitEquations
from hybridflow.backends.finite_volume.implicit.invariants import ConservedTotals, conserved_mixes
from hybridflow.backends.finite_volume.implicit.mesh import Mesh
from hybridflow.backends.finite_volume.implicit.numbering import Numbering
from hybridflow.backends.finite_volume.implicit.solver import ImplicitSolver
from hybridflow.backends.finite_volume.implicit.system import ReducedSystem
from hybridflow.backends.finite_volume.space import CellSpace
from hybridflow.backends.finite_volume.transfer import CellTransfer
from hybridflow.errors import NotDistributedError, UnsupportedError
from hybridflow.method.defect import TwoGrid
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import OfTwoStates
from hybridflow.parallel import blocks
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import Jet, has_jump
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import can_steepen, is_inviscid
from hybridflow.problem.grid import Axis
from hybridflow.problem.interpolation import dense, interpolation
from hybridflow.support.tensors import CachedArray, along, by_channel
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Controller
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System


class Linearised(TwoGrid):
    def near(self, system: System, t: float, y: Array) -> System:
        return system.near(t, y)


@functools.lru_cache(64)
def _interpolation(axis: Axis, old: int, new: int, order: int) -> CachedArray:
    own = Axis(axis.bounds, old, axis.periodic, axis.spacing)
    return CachedArray(dense(interpolation(own, axis.coordinates(new), order)))


class ImplicitSpace(CellSpace):
    """It is of second order. A smooth problem on periodic or chebyshev axes has point values
    instead, with stencils of fourth order along the former and polynomials along the latter.
    """

    scheme, precision, is_costly, follows_inputs = "implicit", torch.float64, True, False

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement, self._settled(statement))
        self._set_up()
        self._require_blocks()
        self._mixes = functools.cache(self._conserved_mixes)

    def _settled(self, statement: Statement) -> Pde:
        if statement.pde.multipliers or statement.pde.mass:
            raise UnsupportedError(
                "The implicit scheme takes no constraint on the state and no mixed time derivative."
            )
        return statement.with_open_ends()

    def _require_blocks(self) -> None:
        """That a rank's window holds all that its rows need."""
        if self.decomp.distributed and any(self._equations.flat):
            raise NotDistributedError("a lump, an integral or a free constant joins all its cells")
        if any(self.axes[axis].spacing != "uniform" for axis in self.decomp.cuts):
            raise NotDistributedError("its implicit steps join all points of a chebyshev axis")
        if self.scheme == "implicit":
            self.decomp.require_solver()

    def _set_up(self) -> None:
        pde, axes, statement = self.pde, self.axes, self.statement
        is_smooth = not (
            self.is_rough or can_steepen(pde, len(axes)) or any(map(has_jump, pde.nested))
        )
        has_room = all(axis.points <= 2048 for axis in axes)  # Their transfers are dense.
        self._has_points = any(axis.spacing != "uniform" for axis in axes) or (
            is_smooth and has_room and all(axis.periodic for axis in axes) and not any(pde.storage)
        )
        order = 4 if self._has_points else 2
        plain = [a.spacing == "uniform" and (order == 2 or not a.periodic) for a in axes]
        self._equations = ImplicitEquations(pde, statement, plain, self.is_rough)
        self._system: Callable[[Points], ReducedSystem] = functools.lru_cache(8)(
            functools.partial(self._new_system, order)
        )
        self.error_ratio = (
            12.0 if not any(plain) else 2.0 if self.is_rough and is_inviscid(pde) else 4.0
        )

    def _new_system(self, order: int, points: Points) -> ReducedSystem:
        mesh, names = Mesh(self._equations, points, order), list(self.statement.domain)
        lower = Mesh(self._equations, points, 2) if order > 2 and len(points) > 1 else None
        return ReducedSystem(GridDae(mesh, Numbering(mesh), names, lower))

    def system(self, points: Points, intervals: Sequence[Interval]) -> System:
        return self._system(points)

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> TwoGrid:
        grids = self.points, prior.points
        return Linearised(self._system(grids[0]), self._system(grids[1]), grids, self.resample)

    @np.errstate(all="ignore")
    def _conserved_mixes(self) -> Array:
        if self.timeline.driven:  # Trials cannot cover all times.
            return np.zeros((0, self.pde.size))
        points = tuple(min(axis.points, 64 if len(self.axes) == 1 else 12) for axis in self.axes)
        return conserved_mixes(self._system(points), self.resample(self.statement.initial, points))

    def _conserved_weights(self) -> list[Array | None]:
        """Only a transfer needs them, and only where they jump."""
        cells = self.cells(tuple(axis.points for axis in self.axes))
        return [
            abs(cells.at_centres(w).at(0)[0, 0]) if has_jump(w) else np.ones(cells.window.shape)
            for w in self._equations.weights
        ]

    def conserved_quantities(self) -> list[str]:
        mixes = self._mixes()
        return [", ".join(np.array(self.pde.channels)[mixes.any(0)])] if len(mixes) else []

    def _new_transfer(self) -> CellTransfer:
        weights = torch.from_numpy(np.array([[w for w in self._conserved() if w is not None]]))
        weights = weights / self.decomp.grid_mean(weights)
        weighted = None if self.decomp.everywhere((weights == 1).all()) else weights
        return CellTransfer(self.axes, self.decomp, weighted, lambda _: None)

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if not self._has_points:
            return super().resample(state, points, increment)
        own = self.decomp.points(state)
        for axis, n in enumerate(points):
            if n != own[axis]:
                state = self._interpolated(state, points[:axis] + own[axis:], axis, n, 0)
        return state

    def _interpolated(
        self, state: Tensor, points: Points, axis: int, size: int, order: int
    ) -> Tensor:
        """A derivative along one axis of a grid, at `size` points."""
        matrix, dim = (
            _interpolation(self.axes[axis], points[axis], size, order),
            state.ndim - len(points) + axis,
        )
        found: Tensor = blocks.by_lines(
            self.decomp, lambda x: along(matrix, x, dim), state, points, axis, size
        )
        return found

    def projections(self) -> list[OfTwoStates]:
        lumps = by_channel([c in self.pde.uniform for c in range(self.pde.size)], len(self.points))

        def levelled(state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
            return torch.where(lumps.like(state) > 0, self.decomp.grid_mean(state), state)

        found: list[OfTwoStates | None] = [levelled if lumps.array.any() else None]
        if len(self._mixes()):
            found.append(ConservedTotals(lambda: self._system(self.points), self._mixes()))
        return list(filter(None, (*found, self._positivity(self.points))))

    def _completed(self, state: Tensor, t: float) -> Tensor:
        """With the fields that have no dt, for a batch of one."""
        system = self._system(self.points)
        if needs_adjoint(system.balance, state):
            return differentiable(
                system.balance, state, t, lambda y, _: (system.completed(t, y),) * 2
            )
        y = system.completed(t, system.encode_change(state)[0])
        return torch.from_numpy(system.balance.numbering.channels(y[None]))

    @np.errstate(all="ignore")
    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        if any(jet.channel >= self.pde.size for jet in wanted):
            state = torch.cat([self._completed(member, t) for member in state.split(1)])
        if not self._has_points:
            return super().jet_values(state, wanted, t)
        found = [state[:, jet.channel] for jet in wanted]
        for number, jet in enumerate(wanted):
            for axis, (n, order) in enumerate(zip(self.points, jet.order)):
                if order:
                    found[number] = self._interpolated(found[number], self.points, axis, n, order)
        return found

    def growing_waves(self, states: Tensor, times: Sequence[float], span: float) -> Points:
        return (
            (0,) * len(self.points)
            if self.pde.storage
            else super().growing_waves(states, times, span)
        )

    def difference_solver(self, points: Points, order: int = 2) -> Advance:
        return ImplicitSolver(lambda: self._system(points).balance)

    def coarser_solver(self, tau: float) -> tuple[Points, Callable[[Tensor, float], Tensor]]:
        solver = self.difference_solver(points := tuple(max(4, n // 2) for n in self.points))
        return points, lambda state, t: solver(
            state, self.timeline.intervals(t, tau), Controller(tau, fewest=2)
        )

    def refusal(self, backend: str) -> UnsupportedError:
        return UnsupportedError(
            f"The {backend} backend cannot solve this problem, which needs the implicit scheme. "
            "Use the finite-difference backend."
        )
