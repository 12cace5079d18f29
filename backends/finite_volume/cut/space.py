"""The flux form with solids, or with an enclosed flow."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cut.defect import CutGrids
from hybridflow.backends.finite_volume.cut.equations import CutEquations
from hybridflow.backends.finite_volume.cut.flow import diffusing, flow_of, with_owners
from hybridflow.backends.finite_volume.cut.mesh import CutMesh, known_on
from hybridflow.backends.finite_volume.cut.sampling import Sampling
from hybridflow.backends.finite_volume.cut.solver import ExplicitSolver
from hybridflow.backends.finite_volume.cut.states import States
from hybridflow.backends.finite_volume.cut.system import CutDae, CutSystem
from hybridflow.backends.finite_volume.implicit.dae import on_host
from hybridflow.backends.finite_volume.implicit.invariants import conserved_mixes
from hybridflow.backends.finite_volume.implicit.space import ImplicitSpace
from hybridflow.errors import UnsupportedError
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Rewrite
from hybridflow.problem.discretisation import Statement, Surface
from hybridflow.problem.equations.algebra import Expr, Jet, raised
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.equations.waves import is_inviscid
from hybridflow.problem.grid import walls_of
from hybridflow.problem.solids import nearest
from hybridflow.support.channels import Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance
from hybridflow.timestepping.factorisations import MOST_DIRECT
from hybridflow.timestepping.intervals import Interval, spanning


class CutSpace(ImplicitSpace):
    """Flows and waves take explicit steps, unless they prove stiff. All else is implicit."""

    has_lossy_transfers = True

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
        if self._flow and pde.dimension > 2 and unknowns > MOST_DIRECT[3]:
            if statement.scheme == "implicit":
                raise UnsupportedError(
                    "A flow in 3-D takes explicit steps. Leave the scheme to us."
                )
            is_explicit = True
        self.scheme, self.is_costly = "lines" if is_explicit else "implicit", not is_explicit
        super().__init__(statement)
        in_solids = self.decomp.total(self._solids.inside(self.decomp).sum())
        self.fluid_share = 1 - float(in_solids) / math.prod(self.points)

    def _require_blocks(self) -> None:
        super()._require_blocks()
        if self._flow and self._solids:
            self.decomp.require_solver()

    def _settled(self, statement: Statement) -> Pde:
        """A wall that solids cover needs no conditions, and is given some that do no harm."""
        pde, zero = statement.pde, (0,) * statement.pde.dimension
        covered = self._solids.covered_walls() - {c[:2] for c in pde.conditions}
        added = (
            Condition(axis, side, Jet(c, zero if self._flow else raised(zero, axis)).symbol)
            for axis, side in sorted(covered)
            for c in range(pde.size)
        )
        pde = dataclasses.replace(pde, conditions=(*pde.conditions, *added))
        statement = dataclasses.replace(statement, pde=pde)
        if self._flow:
            return with_owners(
                statement.pde, self._flow, list(statement.domain), walls_of(statement.domain)
            )
        return statement.with_open_ends()

    def _set_up(self) -> None:
        self._equations = equations = CutEquations(
            self.pde, self.statement, self._flow, self.is_rough
        )
        rest = self.pde.size, equations.staggered, self.pde.uniform
        self._states = functools.lru_cache(16)(
            lambda points: States(self._solids, equations.cells(points).window, *rest)
        )
        target = self.points

        def system(points: Points) -> CutSystem:
            mesh, is_fine = CutMesh(equations, self._states(points)), points >= target
            return CutSystem(CutDae(mesh, list(self.statement.domain), is_fine), self.is_costly)

        self._system = self._cut = functools.lru_cache(8)(system)
        self._sampling = functools.lru_cache(2)(lambda points: Sampling(self._mesh(points)))
        self.error_ratio = 2.0 if self.is_rough and is_inviscid(self.pde) else 4.0

    def _mesh(self, points: Points) -> CutMesh:
        return self._cut(points).balance.mesh

    @np.errstate(all="ignore")
    def _conserved_mixes(self) -> Array:
        """A coarser grid might miss a solid."""
        if self.timeline.driven or (self._flow and self.pde.size == len(self.points)):
            return np.zeros((0, self.pde.size))
        return conserved_mixes(self._system(self.points), self.statement.initial)

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if (own := self.decomp.points(state)) == points:
            return state
        found = self._states(points).taken_from(self._states(own), on_host(state))
        return torch.from_numpy(found).to(state)

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> CutGrids:
        grids, tau = (self.points, prior.points), float(f"{spanning(intervals).size:.15g}")
        return CutGrids(self._cut(grids[0]), self._cut(grids[1]), grids, self.resample, prior, tau)

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        end = prior.advance(start := self.resample(state, prior.points), t, tau)
        predicted = self.resample(end, self.points)
        if not needs.defect:
            return Prediction(predicted)
        defect = self.defect_at(prior, t, tau, needs.plain_midpoint)
        motion = cast(CutGrids, defect.grids).known(state, predicted, start, end, t)
        return Prediction(predicted, defect=defect.of(motion).to(state))

    def _positivity(self, points: Points) -> None:
        return None

    def projections(self) -> list[OfTwoStates]:
        floors = torch.tensor([0 if x else -math.inf for x in self.statement.positive])
        floors = floors.view(-1, *[1] * len(self.points))

        @np.errstate(all="ignore")
        def admissible(state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
            system, clipped = self._system(self.points), state.maximum(floors.to(state))
            found: Tensor = system.decode(system.encode(clipped, t), t)
            return found.to(state)

        return [admissible, *super().projections()]

    def damper(self, strength: float) -> Operator:
        plain, states = super().damper(strength), self._states(self.points)
        return lambda state: plain(torch.from_numpy(states.extended(on_host(state))).to(state))

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """With the solids' share of each cell, the cells that they hold, and nearness to each."""
        plain = super().geometry(rewrite)
        if not self._solids:
            return plain
        mesh = self._mesh(self.points)
        which = self._solids.on_window(mesh.window)
        fields = [1 - mesh.fluid_volumes, 1.0 * (which >= 0)]
        fields += [
            np.exp(-nearest(which == k, mesh.window)[0] / 2) for k in range(len(self._solids))
        ]
        return torch.cat([plain, self._geometry(map(mesh.window.crop, fields))], 1)

    @np.errstate(all="ignore")
    def _solved(self, state: Tensor, wanted: Sequence[Jet], t: float) -> Array:
        """`(unknown, batch)`."""
        balance = self._cut(self.points).balance
        rows = [balance.completed(row, t) for row in balance.gathered(on_host(state.detach()))]
        if self._flow and any(jet.channel == self._flow.pressure for jet in wanted):
            rows = [balance.with_pressure(row, t) for row in rows]
        return np.transpose(rows)

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        y, sampling = self._solved(state, wanted, t), self._sampling(self.points)
        window = self._mesh(self.points).window
        found = ((sampling.in_cells(jet) @ y).T.reshape(-1, *window.shape) for jet in wanted)
        return [torch.from_numpy(window.crop(values)) for values in found]

    def fluid_volumes(self) -> Array | None:
        if not self._solids:
            return None
        mesh = self._mesh(self.points)
        return np.asarray(mesh.window.crop(mesh.fluid_volumes))

    def surface(self, solid: int, state: Tensor, wanted: dict[Expr, Jet], t: float) -> Surface:
        y, sampling = self._solved(state, list(wanted.values()), t), self._sampling(self.points)
        patch = sampling.patch(solid)
        values = {s: (sampling.on_surface(solid, jet) @ y).T for s, jet in wanted.items()}
        own = self._mesh(self.points).window.holders[patch.cells] == self.decomp.rank
        values = {symbol: x[..., own] for symbol, x in (values | known_on(patch)).items()}
        return Surface(values, patch.areas[own])

    def breaches(self, state: Tensor, t: float) -> list[str]:
        """It refuses a flow with no way out."""
        names, balance = list(self.statement.domain), self._cut(self.points).balance
        self._solved(state, [], t)
        if not (balance.projection and balance.mesh.outlets):
            return []
        sizes = balance.projection.sizes
        return [
            f"The fluid around {balance.projection.place(int(part), names)} is sealed off from the "
            "outlet, so nothing flows through it. A gap needs a cell or two."
            for part in np.flatnonzero(balance.projection.is_sealed & (sizes > 8))[:3]
        ]

    def growing_waves(self, states: Tensor, times: Sequence[float], span: float) -> Points:
        return (0,) * len(self.points)

    def difference_solver(self, points: Points, order: int = 2) -> Advance:
        if self.scheme == "implicit":
            return super().difference_solver(points)
        return ExplicitSolver(lambda: self._cut(points))

    def refusal(self, backend: str) -> UnsupportedError:
        return UnsupportedError(
            f"The {backend} backend takes no solids, and no-slip walls only on one axis with "
            'spacing = "chebyshev". Use the finite-difference backend of order 2.'
        )
