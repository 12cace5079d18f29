"""The cut-cell finite-volume discretisation, for solids and incompressible flow between walls."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cut.equations import CutEquations
from hybridflow.backends.finite_volume.cut.flow import diffusing, flow_of, with_owners
from hybridflow.backends.finite_volume.cut.mesh import CutMesh
from hybridflow.backends.finite_volume.cut.solver import ExplicitSolver
from hybridflow.backends.finite_volume.cut.states import States
from hybridflow.backends.finite_volume.cut.system import CutDae, CutGrids, CutSystem
from hybridflow.backends.finite_volume.implicit.dae import on_host
from hybridflow.backends.finite_volume.implicit.space import ImplicitSpace
from hybridflow.backends.finite_volume.transfer import interpolate
from hybridflow.errors import UnsupportedError
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Rewrite
from hybridflow.problem.discretisation import Statement, Surface
from hybridflow.problem.equations.algebra import Expr, Jet, raised
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.interpolation import local_cubics
from hybridflow.problem.solids import nearest
from hybridflow.support.channels import Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance
from hybridflow.timestepping.factorisations import MOST_DIRECT
from hybridflow.timestepping.intervals import Interval, spanning

_POCKET = 8  # cells. A sealed body of fluid with no more is not worth a warning.


class CutSpace(ImplicitSpace):
    """The finite-volume discretisation with cut cells round solids, and for enclosed flow.

    Flows and waves take explicit steps, unless they prove stiff. All other steps are implicit.
    """

    has_lossy_transfers = True
    _equations: CutEquations
    _system: Callable[[Points], CutSystem]

    def __init__(self, statement: Statement) -> None:
        pde, self._solids, self._flow = statement.pde, statement.solids, flow_of(statement.pde)
        if pde.mass or (pde.multipliers and not self._flow):
            raise UnsupportedError(
                "Solids and enclosed flow take no mixed time derivative, and no constraint but "
                "'div(u) = 0' with 'grad(p)'."
            )
        moves = self._flow or not any(diffusing(pde, axis) for axis in range(pde.dimension))
        is_explicit = moves and not (pde.needs_newton or pde.stages)
        is_explicit = statement.scheme == "lines" or (statement.scheme == "auto" and is_explicit)
        unknowns = (pde.size + 1) * math.prod(axis.points for axis in statement.domain.values())
        is_large = bool(self._flow) and pde.dimension > 2 and unknowns > MOST_DIRECT[3]
        is_large = is_large and not pde.is_steady
        if pde.is_steady and is_explicit:
            raise UnsupportedError("A steady problem takes the implicit scheme. Leave that to us.")
        if is_large and statement.scheme == "implicit":
            raise UnsupportedError("A flow in 3-D takes explicit steps. Leave the scheme to us.")
        self.is_costly = not (is_explicit or is_large)
        self.scheme = "implicit" if self.is_costly else "lines"
        super().__init__(statement)
        if self._flow and self._solids:
            self.decomp.require_solver()
        self._states = functools.lru_cache(16)(functools.partial(States, self._equations))
        self._cubics = functools.lru_cache(64)(self._new_cubics)
        in_solids = self.decomp.total(self._solids.inside(self.decomp).sum())
        self.fluid_share = 1 - float(in_solids) / math.prod(self.points)

    def _settled(self, statement: Statement) -> Pde:
        # A wall that solids cover needs no conditions, and is given some that do no harm.
        pde, zero = statement.pde, (0,) * statement.pde.dimension
        conditions = list(pde.conditions)
        for axis, side in sorted(self._solids.covered_walls() - {c[:2] for c in pde.conditions}):
            order = zero if self._flow else raised(zero, axis)
            conditions += [Condition(axis, side, Jet(c, order).symbol) for c in range(pde.size)]
        pde = dataclasses.replace(pde, conditions=tuple(conditions))
        if self._flow:
            return with_owners(pde, self._flow, statement.domain)
        return dataclasses.replace(statement, pde=pde).with_open_ends()

    def _new_equations(self) -> CutEquations:
        return CutEquations(self.pde, self.statement, self._flow, self.is_rough)

    def _new_system(self, points: Points) -> CutSystem:
        mesh = CutMesh(self._equations, self._states(points))
        return CutSystem(CutDae(mesh, is_fine=points >= self.points), self.is_costly)

    @property
    def _dae(self) -> CutDae:
        return self._system(self.points).dae

    def _trial_points(self) -> Points:
        return self.points  # A coarser grid might miss a solid.

    def _new_cubics(self, axis: int, old: int, new: int) -> Any:
        source = dataclasses.replace(self.axes[axis], points=old)
        return local_cubics(source, source.coordinates(new))

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        """Extend a state into the solids, and interpolate it by cubics to a grid of `points`."""
        if (old := self.decomp.points(state)) == points:
            return state
        extended = self._states(old).extended(on_host(state))
        moved = np.ascontiguousarray(interpolate(extended, points, self.decomp, self._cubics))
        return torch.from_numpy(self._states(points).filled(moved)).to(state)

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> CutGrids:
        grids, tau = (self.points, prior.points), float(f"{spanning(intervals).size:.15g}")
        fine, coarse = map(self._system, grids)
        return CutGrids(fine, coarse, grids, self.resample, prior, tau)

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        end = prior.advance(start := self.resample(state, prior.points), t, tau)
        predicted = self.resample(end, self.points)
        if not needs.defect:
            return Prediction(predicted)
        defect = self.defect_at(prior, t, tau, needs.defect)
        motion = cast(CutGrids, defect.grids).known(state, predicted, start, end, t)
        return Prediction(predicted, defect=defect.of(motion).to(state))

    def _positivity(self, points: Points) -> None:
        return None  # The first of the `projections` clips instead.

    def projections(self) -> list[OfTwoStates]:
        floors = torch.tensor([0 if x else -math.inf for x in self.statement.positive])
        floors = floors.view(-1, *[1] * len(self.points))

        @np.errstate(all="ignore")
        def admissible(state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
            system, clipped = self._system(self.points), state.maximum(floors.to(state))
            return system.decode(system.encode(clipped, t), t).to(state)

        return [admissible, *super().projections()]

    def damper(self, strength: float) -> Operator:
        plain, states = super().damper(strength), self._states(self.points)
        return lambda state: plain(torch.from_numpy(states.extended(on_host(state))).to(state))

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """The geometry fields `(1, n, *space)` that a network reads: the box's, then the solids'.

        The latter are each cell's solid fraction, whether its centre is in a solid, and for each
        solid `exp(-d/2)`, where d is the distance to it in cells.
        """
        plain = super().geometry(rewrite)
        if not self._solids:
            return plain
        mesh = self._dae.mesh
        which = self._solids.on_window(mesh.window)
        distances = (nearest(which == k, mesh.window)[0] for k in range(len(self._solids)))
        fields = [1 - mesh.cut.volumes, 1.0 * (which >= 0), *(np.exp(-x / 2) for x in distances)]
        return torch.cat([plain, self._geometry(map(mesh.window.crop, fields))], 1)

    @np.errstate(all="ignore")
    def _unknowns(self, state: Tensor, wanted: Sequence[Jet], t: float) -> Array:
        """The evolving and algebraic unknowns of a batch of states, as `(unknown, batch)`.

        The pressure is solved for only if it or a derivative of it is `wanted`, and is otherwise 0.
        """
        rows = [self._dae.completed(row, t) for row in self._dae.gathered(state.detach())]
        if any(jet.channel == self._equations.pressure for jet in wanted):
            rows = [self._dae.with_pressure(row, t) for row in rows]
        return np.transpose(rows)

    def _completed(self, state: Tensor, t: float) -> Tensor:
        return torch.from_numpy(self._unknowns(state, [], t).T)

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        y, mesh = self._unknowns(state, wanted, t), self._dae.mesh
        rows = ((mesh.output_in_cells(jet) @ y).T for jet in wanted)
        return [torch.from_numpy(mesh.window.crop(x.reshape(-1, *mesh.window.shape))) for x in rows]

    def fluid_volumes(self) -> Array | None:
        return self._dae.mesh.window.crop(self._dae.mesh.cut.volumes) if self._solids else None

    def surface(self, solid: int, state: Tensor, wanted: dict[Expr, Jet], t: float) -> Surface:
        y, mesh = self._unknowns(state, list(wanted.values()), t), self._dae.mesh
        patch = mesh.cut.pieces(solid)
        values = {s: (mesh.output_on_surface(solid, jet) @ y).T for s, jet in wanted.items()}
        is_owned = mesh.window.holders[patch.cells] == self.decomp.rank
        values = {symbol: x[..., is_owned] for symbol, x in (values | patch.symbols).items()}
        return Surface(values, patch.areas[is_owned])

    def breaches(self, state: Tensor, t: float) -> list[str]:
        """Warnings about up to three bodies of fluid that solids seal off from a flow's outlet.

        Tiny pockets are ignored. A net inflow into a sealed body raises `InputError`.
        """
        self._unknowns(state, [], t)
        if not ((projection := self._dae.projection) and self._equations.outlets):
            return []
        return [
            f"The fluid around {projection.place(int(part))} is sealed off from the outlet, so "
            "nothing flows through it. A gap needs a cell or two."
            for part in np.flatnonzero(projection.is_sealed & (projection.sizes > _POCKET))[:3]
        ]

    def growing_waves(self, states: Tensor, times: Sequence[float], span: float) -> Points:
        return (0,) * len(self.points)

    def difference_solver(self, points: Points, order: int = 2) -> Advance:
        if self.scheme == "implicit":
            return super().difference_solver(points)
        return ExplicitSolver(lambda: self._system(points))

    def refusal(self, backend: str) -> UnsupportedError:
        return UnsupportedError(
            f"The {backend} backend takes no solids, and no-slip walls only on one axis with "
            'spacing = "chebyshev". Use the finite-difference backend of order 2.'
        )
